//! Checks of what the host serves: SSH sessions, its own ports, and those that it publishes for guests.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use super::Severity::{Info, Lockout, Warning};
use super::{ANYWHERE, Fate, Finding};
use crate::advice::explain::{Case, Explainer, Passage, Question, Router};
use crate::config::Config;
use crate::firewall::{Connection, Direction};
use crate::host::{sockets, ssh, sysctl};
use crate::links::Network;
use crate::net::{Family, Transport};
use crate::plan::HostFacts;
use crate::text::abridged;

const MOST_PORTS: usize = 64;

#[derive(Default)]
pub struct ServerFacts {
    /// Of each SSH session, by its peer and its local port.
    pub sessions: BTreeMap<(IpAddr, u16), Fate>,
    /// Those of them that only an exception lets out, while no tunnel is up that could take their replies.
    pub unrouted_sessions: BTreeSet<(IpAddr, u16)>,
    /// The host's TCP ports that may answer the internet, and whose replies are routed into a tunnel.
    pub lost_ports: BTreeSet<u16>,
    /// The published ports that answer the internet by an uplink, and those that do not.
    pub open_ports: BTreeSet<(u16, Transport)>,
    pub closed_ports: BTreeSet<(u16, Transport)>,
    /// An uplink drops what it would not route back, and does not heed marks in that.
    pub strict_uplink: Option<String>,
}

fn inbound(transport: Transport, peer: SocketAddr, local: SocketAddr) -> Question {
    let connection = Connection {
        direction: Direction::In,
        protocol: transport as u8,
        ip: peer.ip(),
        local_ip: local.ip(),
        port: peer.port(),
        local_port: local.port(),
        icmp_type: 0,
        icmp_code: 0,
        interface: String::new(),
    };
    Question { connection, mark: 0, guest: None }
}

pub fn bypass_line(port: u16, transport: Transport) -> String {
    format!("dir(in):proto({transport}):local_port({port})")
}

impl ServerFacts {
    pub async fn gather(
        config: &Config,
        host: &HostFacts,
        network: &Network,
        router: &Router<'_>,
        explainer: &Explainer<'_>,
    ) -> Self {
        let (mut facts, guard) = (Self::default(), &config.guard);
        for (peer, local) in ssh::sessions() {
            // A session that is open is the host's own, whatever NAT would do to a new one.
            let case = Case { guest: None, ..router.case(inbound(Transport::Tcp, peer, local)).await };
            let (session, fate) = ((peer.ip(), local.port()), Fate::of(explainer, &case, None));
            facts.sessions.insert(session, fate);
            let is_at_risk = guard.policy.guards_vpn
                && !guard.vpn.bypass.has_inbound
                && host.tunnels.up().next().is_none();
            if fate == Fate::Passes && is_at_risk && host.bypassing_link(peer.ip(), network).is_some() {
                facts.unrouted_sessions.insert(session);
            }
        }
        if guard.policy.guards_vpn {
            facts.try_ports(host, network, router, explainer).await;
        }
        facts
    }

    async fn try_ports(
        &mut self,
        host: &HostFacts,
        network: &Network,
        router: &Router<'_>,
        explainer: &Explainer<'_>,
    ) {
        let listening =
            sockets::all_listeners().into_iter().filter(|socket| !socket.local.ip().is_loopback());
        let listening: BTreeSet<_> =
            listening.map(|socket| socket.local.port()).chain(ssh::ports()).take(MOST_PORTS).collect();
        let published: BTreeSet<_> = router.nat.ports().take(MOST_PORTS).collect();
        for peer in ANYWHERE.iter().filter_map(|address| address.parse::<IpAddr>().ok()) {
            let Some(uplink) = host.bypassing_link(peer, network).and_then(|index| network.links.get(&index))
            else {
                continue;
            };
            let Some(own) = uplink.routable_addresses().find(|&own| Family::of(own) == Family::of(peer))
            else {
                continue;
            };
            for (&port, transport) in
                listening.union(&published).flat_map(|port| Transport::BOTH.map(|t| (port, t)))
            {
                let case = router.case(inbound(transport, (peer, 49_152).into(), (own, port).into())).await;
                match (explainer.passage(&case, None), case.guest.is_some()) {
                    (Passage::Passes, true) => _ = self.open_ports.insert((port, transport)),
                    (_, true) => _ = self.closed_ports.insert((port, transport)),
                    (Passage::Lost, false) if transport == Transport::Tcp => _ = self.lost_ports.insert(port),
                    (_, false) => {}
                }
            }
            if sysctl::of_link(&uplink.name, "rp_filter") == 1
                && sysctl::of_link(&uplink.name, "src_valid_mark") == 0
            {
                self.strict_uplink = Some(uplink.name.clone());
            }
        }
    }

    pub fn findings(&self, config: &Config) -> Vec<Finding> {
        let mut findings = self.session_findings();
        let vpn = &config.guard.vpn;
        let lost =
            self.lost_ports.iter().filter(|&&port| self.sessions.keys().all(|session| session.1 != port));
        let lost: Vec<_> = lost.collect();
        // Another pass that lets every port answer says nothing of what its user wants.
        let is_by_an_exception = !vpn.exceptions.0.is_empty() && vpn.only_apps.is_empty();
        if let Some(&&port) = lost.first().filter(|_| is_by_an_exception) {
            findings.push(Warning.finding(
                "exception-routed-into-tunnel",
                format!(
                    "the guard lets TCP port {} answer by the uplink, but the replies are routed into the tunnel",
                    abridged(lost.iter().map(ToString::to_string).collect())
                ),
                format!("put a line like \"{}\" in vpn.bypass, which also routes it", bypass_line(port, Transport::Tcp)),
            ));
        }
        if let Some(&(port, transport)) = self.closed_ports.first() {
            let ports = abridged(
                self.closed_ports.iter().map(|(port, transport)| format!("{port}/{transport}")).collect(),
            );
            findings.push(Info.finding(
                "published-port",
                format!("published, but not open to the internet by the uplink: {ports}"),
                format!("to open one, add a line like \"{}\" to vpn.bypass", bypass_line(port, transport)),
            ));
        }
        if let Some(link) =
            self.strict_uplink.as_ref().filter(|_| vpn.bypass.has_inbound && !self.open_ports.is_empty())
        {
            findings.push(Warning.finding(
                "reverse-path",
                format!("{link} has a strict reverse-path filter, which drops the clients of published ports while the VPN is up"),
                "sudo sysctl net.ipv4.conf.all.src_valid_mark=1, and keep that in /etc/sysctl.d",
            ));
        }
        findings
    }

    fn session_findings(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for (&(peer, port), fate) in &self.sessions {
            let add_a_line = format!("add \"{}\" to vpn.bypass", bypass_line(port, Transport::Tcp));
            let (severity, cause, fix) = match fate {
                Fate::Passes if self.unrouted_sessions.contains(&(peer, port)) => {
                    (Warning, "a VPN that takes the default route would end", add_a_line)
                }
                Fate::Passes => continue,
                Fate::CutByRules => (
                    Lockout,
                    "arming ends",
                    format!(
                        "allow it in the rule that this names: dezhban explain --dir in --proto tcp --ip {peer} --local-port {port}"
                    ),
                ),
                Fate::CutByGuard => {
                    (Lockout, "arming ends", format!("{add_a_line}, and arm with --revert-after 60s"))
                }
                Fate::Lost => (Lockout, "the tunnel takes the replies of", add_a_line),
            };
            findings.push(severity.finding(
                "ssh-session",
                format!("{cause} the SSH connection from {peer}"),
                fix,
            ));
        }
        findings
    }
}

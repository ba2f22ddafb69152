//! What `setup` can see of the host before it asks anything.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::written::Written;
use crate::advice::proxy_ports::{self, ProxyPort};
use crate::host::endpoint_names::Lookups;
use crate::host::names::AddressBook;
use crate::host::{ssh, vpn_clients, wireguard};
use crate::import::Profile;
use crate::import::clients::{KnownClient, Role};
use crate::links::{self, Link, LinkKind, ipsec};
use crate::net::{Endpoint, Host, HostName, IKE_PORTS};
use crate::state::{Context, Failure};

/// A provider's folder may name thousands of servers.
const MOST_LOOKUPS: usize = 64;

#[derive(Default)]
pub struct Facts {
    /// The names of the tunnels that are there.
    pub tunnels: Vec<String>,
    /// Where WireGuard and IPsec send. They have forgotten any name.
    pub peers: Vec<Endpoint>,
    /// The servers that running clients were started with.
    pub running: Vec<Endpoint>,
    /// The DNS servers that those clients ask by themselves.
    pub resolvers: BTreeSet<IpAddr>,
    /// The names of the tunnels that carry no default route.
    pub overlays: Vec<String>,
    /// By link, WireGuard's mark where it has one.
    pub marks: BTreeMap<String, u32>,
    /// IPsec policies with no link take the traffic.
    pub has_policies: bool,
    pub proxy_ports: Vec<ProxyPort>,
    pub files: Vec<Profile>,
    /// For the names that may stand for a server in use.
    pub book: AddressBook,
    /// The ports of the SSH sessions that are open, and those that sshd is set to listen on.
    pub ssh_sessions: BTreeSet<u16>,
    pub ssh_ports: BTreeSet<u16>,
}

impl Facts {
    pub async fn gather(earlier: &Written) -> Result<Self, Failure> {
        let mut network = links::snapshot().await.cannot("read the links")?;
        let policies = ipsec::policies().await.unwrap_or_default();
        network.add_ipsec(
            policies.iter().copied().filter(|policy| !policy.has_link).collect(),
            &BTreeSet::new(),
        );
        let (mut tunnels, overlays) = super::tunnels(&network);
        let has_policies = tunnels.extract_if(.., |link| link.kind == LinkKind::IpsecPolicies).count() > 0;
        let has_ipsec_link = tunnels.iter().any(|link| link.kind == LinkKind::Ipsec);
        let in_use =
            policies.iter().filter(|policy| if policy.has_link { has_ipsec_link } else { has_policies });
        let mut peers: BTreeSet<_> =
            in_use.flat_map(|policy| IKE_PORTS.map(|port| (policy.server, port).into())).collect();
        let mut marks = BTreeMap::new();
        for link in &tunnels {
            let device = wireguard::device(link).await.ok().flatten().unwrap_or_default();
            peers.extend(device.peers);
            marks.extend((device.mark != 0).then(|| (link.name.clone(), device.mark)));
        }
        // A proxy that runs inside another VPN needs nothing of the guard.
        let is_proxied = tunnels.iter().any(Link::may_be_a_proxys)
            || vpn_clients::a_proxy_has_a_tun()
            || tunnels.is_empty() && !has_policies;
        let running = vpn_clients::running(|client| is_proxied || client.role != Role::Proxy);
        let mut facts = Self {
            tunnels: tunnels.into_iter().map(|link| link.name).collect(),
            peers: peers
                .into_iter()
                .map(Endpoint::udp)
                .map(|peer| peer.at(Host::Address(peer.host)))
                .collect(),
            resolvers: running.iter().flat_map(|client| client.resolvers.iter().copied()).collect(),
            running: running.into_iter().flat_map(|client| client.endpoints).collect(),
            overlays: overlays.into_iter().map(|link| link.name).collect(),
            marks,
            has_policies,
            proxy_ports: if is_proxied { proxy_ports::find().await } else { Vec::new() },
            files: vpn_clients::on_this_host(),
            book: AddressBook::default(),
            ssh_sessions: ssh::sessions().into_iter().map(|(_, own)| own.port()).collect(),
            ssh_ports: ssh::ports(),
        };
        let names = facts.names_to_resolve(earlier);
        for (name, records) in Lookups::default().resolve_promptly(names).await {
            facts.book.add(&name, &records.addresses);
        }
        Ok(facts)
    }

    /// Whether the client's mark stands in for a list of its servers.
    pub fn has_marked_client(&self) -> bool {
        self.tunnels.iter().filter_map(|name| KnownClient::of_link(name)).any(|client| client.mark.is_some())
    }

    pub fn has_vpn(&self) -> bool {
        !self.tunnels.is_empty() || self.has_other_exit()
    }

    /// Whether there is a VPN though no link is.
    pub fn has_other_exit(&self) -> bool {
        self.has_policies || self.proxy_ports.iter().any(|port| !port.wants_login)
    }

    /// The likeliest, if there are too many.
    fn names_to_resolve(&self, earlier: &Written) -> BTreeSet<HostName> {
        let live_addresses =
            || self.peers.iter().chain(&self.running).filter(|live| live.host.name().is_none());
        let may_be_live = |server: &&Endpoint| {
            live_addresses().any(|live| server.port.is_none() || server.port == live.port)
        };
        let (linked, others): (Vec<_>, Vec<_>) = self
            .files
            .iter()
            .partition(|file| file.link.as_ref().is_some_and(|link| self.tunnels.contains(link)));
        let written = linked.iter().flat_map(|file| &file.endpoints).chain(&earlier.servers);
        let candidates = written.chain(others.iter().flat_map(|file| &file.endpoints)).filter(may_be_live);
        let mut seen = BTreeSet::new();
        let names = self.running.iter().chain(candidates).filter_map(|server| server.host.name());
        names.filter(|name| seen.insert(*name)).take(MOST_LOOKUPS).cloned().collect()
    }
}

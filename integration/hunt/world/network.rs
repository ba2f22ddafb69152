//! Links, addresses, routes and NAT: the ISP's, the guests', and those that a VPN client sets on the host.

use std::fmt::Write;
use std::net::IpAddr;
use std::process::Command;

use ipnet::IpNet;
use serde_json::Value;

use super::servers;
use crate::case::addresses::{
    BRIDGE, BRIDGE_LINK, Family, GUEST, Lease, NEIGHBOUR, Origin, Pair, PushedRoute, RESOLVER, SECOND_UPLINK,
    Site, Tunnel, UPLINK, VPN_GATEWAY,
};
use crate::case::flow::{DAEMON_PORTS, Flow, INNER_PORT, PUBLISHED_PORT, Peer, Sender};
use crate::case::host::{Families, Host, Routing};
use crate::lab::seal::scratch;
use crate::lab::{HOST, Node, WORK, eventually};
use crate::oracle::paths::Path;

pub struct Network {
    pub host: Host,
    pub isp: Node,
    pub guest: Option<Node>,
    pub neighbour: Option<Node>,
}

/// A new machine, whose packets can be told by their hop limit.
pub fn machine(name: &'static str, origin: Origin) -> Node {
    let node = Node::add(name);
    tune(node, origin);
    node
}

fn tune(node: Node, origin: Origin) {
    let hop_limit = origin.hop_limit();
    node.sh(&format!(
        "cd /proc/sys/net; echo {hop_limit} >ipv4/ip_default_ttl; echo {hop_limit} >ipv6/conf/default/hop_limit
         echo 0 65535 >ipv4/ping_group_range; echo {} {} >ipv4/ip_local_port_range
         echo 1 >ipv4/conf/all/promote_secondaries; echo 1 >ipv4/conf/all/arp_ignore
         echo 0 >ipv4/icmp_ratelimit; echo 0 >ipv6/icmp/ratelimit",
        DAEMON_PORTS.start,
        DAEMON_PORTS.end - 1
    ));
}

/// Runs many `ip` commands in one process.
#[track_caller]
pub fn ip(node: Node, commands: &str) {
    let file = scratch("commands", commands);
    let output = node.enter(|| Command::new("ip").args(["-batch", &file]).output().unwrap());
    assert!(output.status.success(), "{commands}\n{}", String::from_utf8_lossy(&output.stderr));
}

/// The command that adds an address. Without `nodad` an IPv6 one is unusable until a kernel worker has got round to it.
fn adding(address: IpNet, link: &str) -> String {
    let flag = if address.addr().is_ipv6() { "nodad" } else { "" };
    format!("addr add {address} dev {link} {flag}\n")
}

/// Gives the machine these addresses, and answers on them.
pub fn host_peers(node: Node, peers: &[Pair]) {
    let addresses = both_families(peers);
    ip(node, &addresses.iter().map(|&address| adding(address.into(), "lo")).collect::<String>());
    servers::answer_on(node, &addresses);
}

fn both_families(pairs: &[Pair]) -> Vec<IpAddr> {
    pairs.iter().flat_map(|pair| [pair.ip(Family::V4), pair.ip(Family::V6)]).collect()
}

fn everything(family: Family) -> &'static str {
    if family == Family::V4 { "0.0.0.0/0" } else { "::/0" }
}

impl Network {
    pub fn build(host: &Host) -> Self {
        tune(HOST, Origin::Host);
        if host.guest || host.gateway {
            HOST.forward();
        }
        let isp = build_isp();
        let guest = host.guest.then(build_guest);
        let neighbour = host.gateway.then(|| build_neighbour(isp));
        let network = Self { host: host.clone(), isp, guest, neighbour };
        network.roam(Some(Site::Home));
        if host.second_uplink {
            ip(isp, "link set lan1 up");
            ip(
                HOST,
                &format!(
                    "link set {SECOND_UPLINK} up\n{}",
                    network.joining(SECOND_UPLINK, Site::Mobile, 200)
                ),
            );
        }
        if host.routing == Routing::ByMark {
            network.add_routing_rules();
        }
        network.add_guest_nat();
        servers::serve_ssh();
        if let Some(guest) = guest.filter(|_| host.publishes()) {
            // With br_netfilter, the bridge itself sends on what NAT turns back to the guest.
            ip(HOST, "link set veth0 type bridge_slave hairpin on");
            servers::serve_published_port(guest, &both_families(&[GUEST]));
        }
        let resolvers =
            [RESOLVER, VPN_GATEWAY].map(|resolver| format!("nameserver {}\n", resolver.ip(host.carrier)));
        std::fs::write(format!("{WORK}/resolv.conf"), resolvers.concat() + "options timeout:1\n").unwrap();
        // The kernel announces a carrier up to a second late, and drops what is sent until then.
        for node in [Some(HOST), Some(isp), guest, neighbour].into_iter().flatten() {
            eventually("the links are up", || {
                let links = node.sh("ip -br link show up");
                links.lines().all(|link| link.starts_with("lo ") || link.contains(" UP "))
            });
        }
        network
    }

    /// What DHCP sets, and the host routes that keep the resolver and the servers outside the tunnels.
    fn joining(&self, link: &str, site: Site, metric: u32) -> String {
        let mut commands = String::new();
        for &family in self.host.uplink_families.list() {
            for address in site.host_addresses(family) {
                commands += &adding(address, link);
            }
            let mut targets = vec![everything(family).to_owned(), RESOLVER.ip(family).to_string()];
            if self.host.routing == Routing::Halves {
                targets
                    .extend(self.host.tunnels().iter().map(|tunnel| tunnel.server().ip(family).to_string()));
            }
            for target in targets {
                let gateway = site.gateway(family);
                writeln!(commands, "route add {target} via {gateway} dev {link} metric {metric}").unwrap();
            }
        }
        commands
    }

    pub fn roam(&self, site: Option<Site>) {
        HOST.sh(&format!(
            "ip -6 route flush dev {UPLINK} proto boot; ip addr flush dev {UPLINK} scope global
             ip neigh flush dev {UPLINK}"
        ));
        if let Some(site) = site {
            ip(HOST, &self.joining(UPLINK, site, 100));
        }
    }

    /// `verb` is `add` or `del`.
    pub fn change_route(&self, verb: &str, route: PushedRoute, site: Site) {
        for &family in self.host.uplink_families.list() {
            let (network, gateway) = (route.networks().net(family), site.gateway(family));
            ip(HOST, &format!("route {verb} {network} via {gateway} dev {UPLINK}"));
        }
    }

    fn add_routing_rules(&self) {
        let mut rules = vec!["table main suppress_prefixlength 0".to_owned()];
        for &tunnel in self.host.tunnels() {
            if self.host.outer_of(tunnel).is_none() {
                rules.push(format!("fwmark {} table main", tunnel.mark()));
            }
        }
        for tunnel in self.host.by_preference() {
            rules.push(format!("not fwmark {0} table {0}", tunnel.mark()));
        }
        for &family in self.host.tunnel_families.list() {
            for (priority, rule) in (100..).zip(&rules) {
                HOST.sh(&format!("ip {} rule add pref {priority} {rule}", family.flag()));
            }
        }
    }

    /// What a VPN client does with its new link.
    pub fn bring_up(&self, tunnel: Tunnel, lease: Lease) {
        let link = tunnel.link();
        let families = self.host.tunnel_families.list();
        let mut commands = String::new();
        for &family in families {
            commands += &adding(tunnel.address(lease).net(family), link);
        }
        writeln!(commands, "link set {link} mtu {} up", super::tunnel::mtu(tunnel)).unwrap();
        for &family in families {
            for route in self.tunnel_routes(tunnel, family) {
                writeln!(commands, "route add {route} dev {link}").unwrap();
            }
        }
        ip(HOST, &commands);
        self.add_guest_nat();
        if self.host.gateway {
            masquerade("gateway", NEIGHBOUR, "oifname \"wg*\"");
        }
    }

    fn tunnel_routes(&self, tunnel: Tunnel, family: Family) -> Vec<String> {
        let mut routes = Vec::new();
        if let Some(routed) = self.host.routed_into(tunnel) {
            routes.push(routed.net(family).to_string());
        }
        if self.host.routing == Routing::ByMark {
            routes.push(format!("{} table {}", everything(family), tunnel.mark()));
            return routes;
        }
        let metric = if self.host.by_preference()[0] == tunnel { 10 } else { 20 };
        let halves = if family == Family::V4 { ["0.0.0.0/1", "128.0.0.0/1"] } else { ["::/1", "8000::/1"] };
        routes.extend(halves.map(|half| format!("{half} metric {metric}")));
        for &inner in self.host.tunnels() {
            if self.host.outer_of(inner) == Some(tunnel) {
                routes.push(format!("{} metric 10", inner.server().ip(family)));
            }
        }
        routes
    }

    /// The new address comes first, since the kernel takes a link's IPv4 routes away with its last address.
    pub fn readdress(&self, tunnel: Tunnel, old: Lease, new: Lease) {
        for &family in self.host.tunnel_families.list() {
            let (old, new) = (tunnel.address(old).net(family), tunnel.address(new).net(family));
            ip(HOST, &format!("{}addr del {old} dev {}", adding(new, tunnel.link()), tunnel.link()));
        }
    }

    fn add_guest_nat(&self) {
        if self.host.guest {
            masquerade("guests", GUEST, &format!("oifname != {BRIDGE_LINK}"));
        }
        if self.host.publishes() {
            publish();
        }
        // Without it, the ISP's router answers the neighbour directly, and the host sees half of each connection.
        if self.host.server && self.host.gateway {
            masquerade("neighbours", NEIGHBOUR, "oifname \"eth*\"");
        }
    }

    pub fn remove_gateway_nat(&self) {
        if self.host.gateway {
            HOST.sh("nft 'add table inet gateway; delete table inet gateway'");
        }
    }

    /// Asks the host's kernel which way the flow's packets leave. `fixed` is the host's address that it calls or is bound to.
    pub fn path_of(&self, flow: &Flow, fixed: Option<IpAddr>) -> Option<Path> {
        let from_guest = format!("from {} iif {BRIDGE_LINK}", GUEST.ip(flow.family));
        let selector = match (fixed, flow.sender) {
            _ if flow.is_published() => from_guest,
            (Some(address), _) => format!("from {address}"),
            (_, Sender::Host | Sender::ClientUser | Sender::App(_) | Sender::BoundToTunnel(_)) => {
                String::new()
            }
            (_, Sender::BoundToUplink) => format!("oif {UPLINK}"),
            (_, Sender::Marked) => format!("mark {}", Tunnel::First.mark()),
            (_, Sender::Guest | Sender::GuestFromPort(_)) => from_guest,
            (_, Sender::Neighbour) => format!("from {} iif {UPLINK}", NEIGHBOUR.ip(flow.family)),
        };
        let question = format!("-json route get {} {selector}", flow.peer_ip());
        let answer = Command::new("ip").args(question.split_whitespace()).output().unwrap();
        let route = &serde_json::from_slice::<Value>(&answer.stdout).ok()?[0];
        let source = match flow.sender.origin() {
            Origin::Host if fixed.is_none() => Some(route["prefsrc"].as_str()?.parse().unwrap()),
            _ => fixed,
        };
        Some(Path { link: route["dev"].as_str()?.to_owned(), source })
    }
}

fn masquerade(table: &str, from: Pair, leaving_by: &str) {
    let (v4, v6) = (from.ip(Family::V4), from.ip(Family::V6));
    HOST.sh(&format!(
        "nft 'add table inet {table}; flush table inet {table}; table inet {table} {{ chain out {{
              type nat hook postrouting priority 100
              ip saddr {v4} {leaving_by} masquerade; ip6 saddr {v6} {leaving_by} masquerade; }}; }}'"
    ));
}

/// On every address of the host, as Docker does by default.
fn publish() {
    let (v4, v6) = (GUEST.ip(Family::V4), GUEST.ip(Family::V6));
    let asked = format!("fib daddr type local meta l4proto {{ tcp, udp }} th dport {PUBLISHED_PORT}");
    HOST.sh(&format!(
        "nft 'add table inet published; flush table inet published; table inet published {{ chain in {{
              type nat hook prerouting priority -100
              {asked} dnat ip to {v4}:{INNER_PORT}; {asked} dnat ip6 to [{v6}]:{INNER_PORT}; }}; }}'"
    ));
}

/// It is every site's router at once, so that roaming changes nothing but the host.
fn build_isp() -> Node {
    let isp = machine("isp", Origin::Isp);
    let mut commands = format!(
        "link add lan0 up type bridge mcast_snooping 0
         link add port0 up master lan0 type veth peer name {UPLINK} netns 1
         link add lan1 type veth peer name {SECOND_UPLINK} netns 1\n"
    );
    let mut own = Vec::new();
    for site in Site::OF_FIRST_UPLINK.into_iter().chain([Site::Mobile]) {
        let link = if site == Site::Mobile { "lan1" } else { "lan0" };
        for address in [site.router().net(Family::V4), site.router().net(Family::V6), site.global(1)] {
            commands += &adding(address, link);
            own.push(address.addr());
        }
        commands += &adding(IpNet::new(site.gateway(Family::V6), 64).unwrap(), link);
    }
    ip(isp, &commands);
    ip(HOST, &format!("link set {UPLINK} up"));
    servers::answer_on(isp, &own);
    host_peers(isp, &Peer::EVERYWHERE.map(Peer::addresses));
    host_peers(isp, &[Tunnel::First.server(), Tunnel::Second.server()]);
    isp
}

fn build_guest() -> Node {
    let guest = machine("guest", Origin::Guest);
    let (v4, v6) = (adding(BRIDGE.net(Family::V4), BRIDGE_LINK), adding(BRIDGE.net(Family::V6), BRIDGE_LINK));
    ip(
        HOST,
        &format!(
            "link add {BRIDGE_LINK} up type bridge mcast_snooping 0
             link add veth0 up master {BRIDGE_LINK} type veth peer name eth0 netns guest
             {v4}{v6}"
        ),
    );
    settle_behind(guest, GUEST, BRIDGE);
    guest
}

fn build_neighbour(isp: Node) -> Node {
    let neighbour = machine("neighbour", Origin::Neighbour);
    ip(isp, "link add port1 up master lan0 type veth peer name eth0 netns neighbour");
    // A redirect is judged on the wire. If it were obeyed too, one from an unguarded moment would outlast that moment.
    neighbour.sh("for knob in /proc/sys/net/ipv?/conf/*/accept_redirects; do echo 0 >$knob; done");
    settle_behind(neighbour, NEIGHBOUR, Site::Home.host());
    neighbour
}

fn settle_behind(node: Node, own: Pair, router: Pair) {
    let mut commands = "link set eth0 up\n".to_owned();
    for &family in Families::Both.list() {
        commands += &adding(own.net(family), "eth0");
        writeln!(commands, "route add {} via {}", everything(family), router.ip(family)).unwrap();
    }
    ip(node, &commands);
    servers::answer_on(node, &both_families(&[own]));
}

//! Which links are tunnels, and what about the network could change where they come out.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::network::{Link, LinkKind, MAIN_TABLE, Network, Route};
use crate::net::{Addresses, InterfacePattern, number};

/// How tunnels are told from other links.
#[derive(Default)]
pub struct Selection<'a> {
    pub named: &'a [InterfacePattern],
    pub autodetect: bool,
    pub trusted: &'a [InterfacePattern],
    /// The VPN's servers.
    pub servers: BTreeSet<IpAddr>,
    /// `Tunnels::proven`, as it was at the last look.
    pub proven: BTreeSet<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tunnels {
    pub links: Vec<Link>,
    /// Those among them that no pattern names.
    pub detected: Vec<InterfacePattern>,
    /// By index, the detected ones that have led everywhere while another link carried the VPN. When the uplink goes,
    /// such a link has the only route to the server, and is no carrier for that.
    pub proven: BTreeSet<u32>,
    /// By index, the links that would be detected if they did not carry the VPN.
    pub carriers: BTreeSet<u32>,
    /// Routes into a tunnel, to a server, or to everywhere: when they change, the exit may have.
    pub routes: BTreeSet<Route>,
}

impl Tunnels {
    pub fn find(network: &Network, selection: &Selection) -> Self {
        let route_to_server = selection.autodetect.then(|| carriers(network, &selection.servers)).flatten();
        let (length, carriers) = route_to_server.unwrap_or_default();
        let mut found = Self::default();
        for link in network.links.values() {
            let listed =
                |patterns: &[InterfacePattern]| patterns.iter().any(|pattern| pattern.matches(&link.name));
            if listed(selection.named) || link.kind == LinkKind::IpsecPolicies {
                found.links.push(link.clone());
                continue;
            }
            let is_detectable =
                selection.autodetect && link.is_surely_a_tunnel() && !listed(selection.trusted);
            let Some(name) = InterfacePattern::exactly(&link.name).filter(|_| is_detectable) else {
                continue;
            };
            let was_proven = selection.proven.contains(&link.index);
            if carriers.contains(&link.index) && !(was_proven && length <= 1) {
                found.carriers.insert(link.index);
                continue;
            }
            if was_proven || !carriers.is_empty() && network.leads_everywhere(link) {
                found.proven.insert(link.index);
            }
            found.detected.push(name);
            found.links.push(link.clone());
        }
        let matters = |route: &&Route| {
            route.destination.prefix_len() <= 1
                || found.links.iter().any(|link| link.index == route.link)
                || route.gateway.is_some()
                    && route.destination.prefix_len() == route.destination.max_prefix_len()
        };
        found.routes = network.routes.iter().filter(matters).copied().collect();
        found
    }

    pub fn up(&self) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(|link| link.up)
    }

    /// The single hosts that have a route by a gateway on another link.
    pub fn hosts_routed_around(&self) -> impl Iterator<Item = IpAddr> {
        let is_around = |route: &&Route| {
            route.destination.prefix_len() > 1 && !self.links.iter().any(|link| link.index == route.link)
        };
        self.routes.iter().filter(is_around).map(|route| route.destination.addr())
    }

    /// Default routes, and the halves that VPN clients cover them with.
    pub fn default_routes(&self) -> impl Iterator<Item = &Route> {
        self.routes.iter().filter(|route| route.destination.prefix_len() <= 1)
    }
}

impl Link {
    /// Whether a program on this host may be ending the connections that enter the link, and making others in their
    /// place. Such a one numbers its own link and takes the first address, which in a VPN is the server's.
    pub fn may_be_a_proxys(&self) -> bool {
        self.proxy_addresses().next().is_some()
    }

    pub fn proxy_addresses(&self) -> impl Iterator<Item = IpNet> {
        let is_first = |own: &IpNet| {
            own.prefix_len() + 1 < own.max_prefix_len() && number(own.addr()) == number(own.network()) + 1
        };
        let is_routable = |own: &IpNet| self.routable_addresses().any(|address| address == own.addr());
        let own = self.addresses.iter().copied().filter(|_| self.kind == LinkKind::Tunnel);
        own.filter(is_routable).filter(move |own| {
            is_first(own) || Addresses::fake().contains(own.addr()) && own.addr().is_ipv4()
        })
    }

    /// A tun device that translates to IPv6, and so leads straight to the ISP.
    pub(super) fn is_a_clat(&self) -> bool {
        let is_clat_address =
            |address| matches!(address, IpAddr::V4(v4) if v4.to_bits() >> 3 == 0xc000_0000 >> 3);
        let has_the_name = ["clat", "v4-", "nat64", "tayga"].iter().any(|start| self.name.starts_with(start));
        self.kind == LinkKind::Tunnel && (has_the_name || self.routable_addresses().any(is_clat_address))
    }

    /// Only its address gives a CLAT away for certain, so a tun device with none is not taken yet.
    fn is_surely_a_tunnel(&self) -> bool {
        match self.kind {
            LinkKind::WireGuard | LinkKind::AmneziaWg | LinkKind::IpsecPolicies => true,
            // Its address may be on another link. The kernel makes ip_vti0 and ip6_vti0 by itself.
            LinkKind::Ipsec => !self.name.ends_with("_vti0"),
            LinkKind::Tunnel => !self.is_a_clat() && self.routable_addresses().next().is_some(),
            LinkKind::Ambiguous | LinkKind::Bridge | LinkKind::Other => false,
        }
    }
}

/// The links that carry the VPN itself. A client keeps its own packets out of the tunnel by a narrow route to
/// the one server in use, or by leaving the main table alone, so the narrowest route to any server tells.
/// Its prefix length comes first.
fn carriers(network: &Network, servers: &BTreeSet<IpAddr>) -> Option<(u8, BTreeSet<u32>)> {
    let reaches_a_server = |route: &&Route| {
        let (first, last) = (route.destination.network(), route.destination.broadcast());
        route.table == MAIN_TABLE && servers.range(first..=last).next().is_some()
    };
    let rank = |route: &Route| (route.destination.prefix_len(), Reverse(route.metric));
    let routes = network.routes.iter().filter(reaches_a_server);
    let best = routes.clone().map(rank).max()?;
    Some((best.0, routes.filter(|route| rank(route) == best).map(|route| route.link).collect()))
}

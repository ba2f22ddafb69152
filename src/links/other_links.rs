//! What the links that are no tunnels lead to.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::Tunnels;
use super::detour::Way;
use super::network::{Link, LinkKind, MAIN_TABLE, Network, Route};
use crate::guard::{LocalRoute, OtherLink};
use crate::net::{Addresses, Family, InterfacePattern};

/// Each costs a rule. Those with no gateway come first.
const MOST_LOCAL_ROUTES: usize = 1024;
/// Of the uplinks' default routes, and of their addresses.
const MOST_WAYS: usize = 64;
pub const MOST_UPLINKS: usize = 16;

/// How the host would leave from these addresses if it had no VPN.
#[derive(Clone, Debug, Default)]
pub struct Uplink {
    /// The best first.
    pub ways: Vec<Way>,
    pub addresses: BTreeSet<IpAddr>,
}

pub struct OtherLinks<'a> {
    pub links: Vec<&'a Link>,
    pub routes: Vec<(&'a Route, &'a Link)>,
    /// By index, those with a default route, or with a gateway to a server: a client may take the default route away.
    uplinks: BTreeSet<u32>,
}

impl<'a> OtherLinks<'a> {
    /// `servers` are the VPN's.
    pub fn of(network: &'a Network, tunnels: &Tunnels, servers: &BTreeSet<IpAddr>) -> Self {
        let is_other = |link: &&Link| !tunnels.links.iter().any(|tunnel| tunnel.index == link.index);
        let with_link = |route: &'a Route| Some((route, network.links.get(&route.link).filter(is_other)?));
        let routes: Vec<_> = network.routes.iter().filter_map(with_link).collect();
        let leads_out = |route: &Route| {
            let reached = route.destination.network()..=route.destination.broadcast();
            route.destination.prefix_len() <= 1
                || route.gateway.is_some() && servers.range(reached).next().is_some()
        };
        Self {
            links: network.links.values().filter(is_other).collect(),
            uplinks: routes
                .iter()
                .filter(|(route, _)| leads_out(route))
                .map(|(route, _)| route.link)
                .collect(),
            routes,
        }
    }

    /// Those that `patterns` name stay uplinks for as long as they exist. `earlier` carries that from call to call.
    pub fn keep_as_uplinks(&mut self, patterns: &[InterfacePattern], earlier: &mut BTreeSet<u32>) {
        let named =
            self.links.iter().filter(|link| patterns.iter().any(|pattern| pattern.matches(&link.name)));
        let indexes = named.map(|link| link.index);
        *earlier = indexes.filter(|index| self.uplinks.contains(index) || earlier.contains(index)).collect();
        self.uplinks.extend(earlier.iter());
    }

    pub fn addresses(&self) -> BTreeSet<IpAddr> {
        self.links.iter().flat_map(|link| link.routable_addresses()).collect()
    }

    /// A tun device with no address may yet turn out to be a tunnel.
    pub fn tunnel_lookalikes(&self) -> BTreeSet<u32> {
        let is_lookalike = |link: &&&Link| match link.kind {
            LinkKind::WireGuard | LinkKind::AmneziaWg | LinkKind::Ipsec | LinkKind::Ambiguous => true,
            LinkKind::Tunnel => link.routable_addresses().next().is_some(),
            LinkKind::IpsecPolicies | LinkKind::Bridge | LinkKind::Other => false,
        };
        self.links.iter().filter(is_lookalike).map(|link| link.index).collect()
    }

    /// Those of the addresses that the links hold.
    pub fn subnets(&self) -> impl Iterator<Item = IpNet> {
        self.links.iter().filter(|link| link.up).flat_map(|link| link.addresses.iter().map(IpNet::trunc))
    }

    /// The subnets, and what is routed by links that are no uplinks. An access point can push any route.
    pub fn own_networks(&self) -> BTreeSet<IpNet> {
        let uplinks = &self.uplinks;
        let inner = self.routes.iter().filter(|(route, _)| !uplinks.contains(&route.link));
        inner.map(|(route, _)| route.destination).chain(self.subnets()).collect()
    }

    pub fn local_routes(&self) -> Vec<LocalRoute> {
        let private =
            self.routes.iter().filter(|(route, _)| Addresses::private().includes(route.destination));
        let routes: BTreeSet<_> = private
            .map(|(route, link)| LocalRoute {
                gateway: route.gateway,
                network: route.destination,
                link: OtherLink::new(&link.name, link.index),
            })
            .collect();
        routes.into_iter().take(MOST_LOCAL_ROUTES).collect()
    }

    pub fn uplinks(&self) -> Vec<OtherLink> {
        let indexes = &self.uplinks;
        let uplinks = self.links.iter().filter(|link| indexes.contains(&link.index));
        uplinks.map(|link| OtherLink::new(&link.name, link.index)).collect()
    }

    /// Those with an address that are no uplinks.
    pub fn inner_links(&self) -> Vec<OtherLink> {
        let is_inner =
            |link: &&&Link| !self.uplinks.contains(&link.index) && link.routable_addresses().next().is_some();
        self.links
            .iter()
            .filter(is_inner)
            .take(MOST_LOCAL_ROUTES)
            .map(|link| OtherLink::new(&link.name, link.index))
            .collect()
    }

    pub fn clats(&self) -> Vec<OtherLink> {
        let clats = self.links.iter().filter(|link| link.is_a_clat());
        clats.map(|link| OtherLink::new(&link.name, link.index)).collect()
    }

    fn live_routes(&self) -> impl Iterator<Item = Route> + Clone {
        self.routes.iter().filter(|(_, link)| link.up).map(|(route, _)| **route)
    }

    /// First the main table's default routes, with the addresses of the best in each family. Then each other link that
    /// has one, in whichever table.
    pub fn by_uplink(&self, servers: &BTreeSet<IpAddr>) -> Vec<Uplink> {
        let routes = || self.live_routes();
        let way = |route: Route| Way {
            family: Family::of(route.destination.addr()),
            link: route.link,
            gateway: route.gateway,
        };
        let mut ways = Vec::new();
        for family in Family::BOTH {
            let main =
                || routes().filter(|r| r.table == MAIN_TABLE && Family::of(r.destination.addr()) == family);
            let mut defaults: Vec<_> = main().filter(|route| route.destination.prefix_len() == 0).collect();
            // A client may take the default route away, and leave only the one to its server.
            if defaults.is_empty() {
                let to_a_server =
                    |route: &Route| servers.iter().any(|server| route.destination.contains(server));
                defaults.extend(main().filter(|route| route.gateway.is_some() && to_a_server(route)).take(1));
            }
            defaults.sort_by_key(|route| route.metric);
            ways.extend(defaults.into_iter().take(MOST_WAYS).map(way));
        }
        let best = |family| ways.iter().find(|way| way.family == family);
        let addresses = |way: &Way| -> Vec<_> {
            let own = self
                .links
                .iter()
                .filter(|link| link.index == way.link)
                .flat_map(|link| link.routable_addresses());
            own.filter(|&own| Family::of(own) == way.family).take(MOST_WAYS).collect()
        };
        let mut others = BTreeMap::<u32, Uplink>::new();
        for way in routes().filter(|route| route.destination.prefix_len() == 0).map(way) {
            if best(way.family).is_none_or(|best| best.link != way.link) {
                let other = others.entry(way.link).or_default();
                other.addresses.extend(addresses(&way));
                other.ways.push(way);
            }
        }
        let mut addresses: BTreeSet<_> =
            Family::BOTH.into_iter().filter_map(best).flat_map(addresses).collect();
        // A public address that is routed to this host may be on any link, such as loopback.
        let inner = self.links.iter().filter(|link| !self.uplinks.contains(&link.index));
        let is_public = |own: &IpAddr| {
            !own.is_loopback() && !Addresses::lan().contains(*own) && !Addresses::behind_vpns().contains(*own)
        };
        addresses.extend(inner.flat_map(|link| link.routable_addresses()).filter(is_public).take(MOST_WAYS));
        [Uplink { ways, addresses }].into_iter().chain(others.into_values()).take(MOST_UPLINKS).collect()
    }

    /// What a route round the VPN must leave alone: all that has a narrower route, and `tunnel_networks`.
    pub fn routed_as_usual(&self, tunnel_networks: &Addresses) -> Vec<IpNet> {
        // The rule for the host's own addresses need not be the first.
        let own = self.links.iter().flat_map(|link| &link.addresses);
        let own = own.map(|own| if own.addr().is_loopback() { own.trunc() } else { own.addr().into() });
        let narrower = self.live_routes().map(|route| route.destination).filter(|to| to.prefix_len() > 1);
        let narrower: Addresses = narrower.chain(own).collect();
        narrower.union(tunnel_networks).networks().take(MOST_LOCAL_ROUTES).collect()
    }

    /// The uplinks' subnets and private routes. Another link's subnet is never among them, whatever is routed.
    pub fn beside_uplinks(&self) -> Addresses {
        let uplinks = &self.uplinks;
        let is_beside = |route: &&Route| {
            let is_subnet = route.gateway.is_none() && route.destination.prefix_len() > 1;
            uplinks.contains(&route.link) && (is_subnet || Addresses::private().includes(route.destination))
        };
        let beside = self.routes.iter().map(|(route, _)| *route).filter(is_beside);
        let inner = self.links.iter().filter(|link| link.up && !uplinks.contains(&link.index));
        let inner_subnets = inner.flat_map(|link| link.addresses.iter().map(IpNet::trunc));
        beside.map(|route| route.destination).collect::<Addresses>().without(&inner_subnets.collect())
    }
}

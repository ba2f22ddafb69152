//! The addresses that tunnels have had and the networks that they have served, which outlast their links.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::network::{Link, MAIN_TABLE, Route};
use super::{OtherLinks, Tunnels};
use crate::net::{Addresses, Family};

const DAYS_REMEMBERED: u64 = 7;
/// Of what no tunnel has any longer.
const MOST_REMEMBERED: usize = 4096;
/// A wider one is a way of writing a default route.
const WIDEST_SUBNET: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Claim {
    Address(IpAddr),
    Network(IpNet),
}

impl Claim {
    fn address(self) -> Option<IpAddr> {
        if let Self::Address(address) = self { Some(address) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    link: String,
    claim: Claim,
    /// When it was last seen, in days since 1970, so that the stored copy is not rewritten at every event.
    day: u64,
    /// A tunnel had it at the last look, and so until the next.
    current: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TunnelHistory {
    seen: Vec<Entry>,
    /// `Tunnels::proven` at the last look, which a restart must not lose.
    pub proven: BTreeSet<u32>,
}

impl TunnelHistory {
    pub fn observe(&mut self, tunnels: &Tunnels, others: &OtherLinks, today: u64) {
        self.proven = tunnels.proven.clone();
        let mut known = BTreeMap::new();
        for mut entry in std::mem::take(&mut self.seen) {
            if std::mem::take(&mut entry.current) {
                entry.day = today;
            }
            if entry.day.saturating_add(DAYS_REMEMBERED) >= today && !is_disowned(&entry, tunnels, others) {
                known.insert((entry.link.clone(), entry.claim), entry);
            }
        }
        for link in &tunnels.links {
            for claim in claims(link, tunnels, others) {
                let entry = Entry { link: link.name.clone(), claim, day: today, current: true };
                known.insert((link.name.clone(), claim), entry);
            }
        }
        self.seen = known.into_values().collect();
        self.seen.sort_by_key(|entry| std::cmp::Reverse((entry.current, entry.day)));
        self.seen.truncate(self.seen.partition_point(|entry| entry.current) + MOST_REMEMBERED);
    }

    pub fn forget_the_past(&mut self) {
        self.seen.retain(|entry| entry.current);
    }

    /// Forgets the networks that no tunnel has any longer and that keep a part of one of these subnets closed.
    pub fn forget_collisions(&mut self, subnets: &[IpNet]) {
        let closes = |network: IpNet, subnet: &IpNet| {
            subnet.contains(&network) || is_narrow(network) && network.contains(subnet)
        };
        self.seen.retain(|entry| match entry.claim {
            Claim::Network(network) if !entry.current => {
                !subnets.iter().any(|subnet| closes(network, subnet))
            }
            _ => true,
        });
    }

    /// Those that the link with this name has had.
    pub fn addresses_of(&self, link: &str) -> BTreeSet<IpAddr> {
        let own = self.seen.iter().filter(|entry| entry.link == link);
        own.filter_map(|entry| entry.claim.address()).collect()
    }

    /// But for those that another link has too.
    pub fn addresses(&self, others: &OtherLinks) -> BTreeSet<IpAddr> {
        let shared = others.addresses();
        let addresses = self.seen.iter().filter_map(|entry| entry.claim.address());
        addresses.filter(|address| !shared.contains(address)).collect()
    }

    fn claimed_networks(&self) -> impl Iterator<Item = IpNet> {
        self.seen.iter().map(|entry| match entry.claim {
            Claim::Address(address) => address.into(),
            Claim::Network(network) => network,
        })
    }

    /// Where a tunnel's own gateway and resolver are. No route takes these from it.
    pub fn narrow_networks(&self) -> Addresses {
        self.claimed_networks().filter(|network| is_narrow(*network)).collect()
    }

    pub fn networks(&self, others: &OtherLinks) -> Addresses {
        let (mut networks, elsewhere) = (self.narrow_networks(), others.own_networks());
        for wide in self.claimed_networks().filter(|network| !is_narrow(*network)) {
            let holes =
                elsewhere.iter().copied().filter(|network| wide.contains(network) && *network != wide);
            networks = networks.union(&Addresses::from_iter([wide]).without(&holes.collect()));
        }
        networks
    }
}

fn narrow_length(address: IpAddr) -> u8 {
    Family::of(address).pick(24, 64)
}

fn is_narrow(network: IpNet) -> bool {
    network.prefix_len() >= narrow_length(network.addr())
}

fn claims(link: &Link, tunnels: &Tunnels, others: &OtherLinks) -> Vec<Claim> {
    let mut claims = Vec::new();
    for address in link.routable_addresses() {
        claims.push(Claim::Address(address));
        for subnet in link.addresses.iter().filter(|own| own.addr() == address) {
            let nearest = IpNet::new_assert(address, subnet.prefix_len().max(narrow_length(address)));
            claims.push(Claim::Network(nearest.trunc()));
            if subnet.prefix_len() >= WIDEST_SUBNET {
                claims.push(Claim::Network(subnet.trunc()));
            }
        }
    }
    let is_served = |route: &&Route| {
        route.link == link.index
            && Addresses::behind_vpns().includes(route.destination)
            && !is_outranked(route, others)
    };
    claims.extend(tunnels.routes.iter().filter(is_served).map(|route| Claim::Network(route.destination)));
    claims
}

/// A VPN to one's home routes the home network, and at home that route is not used.
fn is_outranked(route: &Route, others: &OtherLinks) -> bool {
    others.routes.iter().any(|(rival, link)| {
        rival.destination == route.destination
            && link.addresses.iter().any(|own| own.trunc() == route.destination)
            && rival.table == MAIN_TABLE
            && (route.table != MAIN_TABLE || rival.metric < route.metric)
    })
}

/// The link has turned out to be no tunnel; or a tunnel is up, and leaves a network to the link that is on it.
fn is_disowned(entry: &Entry, tunnels: &Tunnels, others: &OtherLinks) -> bool {
    let is_in_use = |link: &Link| link.routable_addresses().next().is_some();
    let is_no_tunnel =
        |link: &&Link| link.name == entry.link && is_in_use(link) && !tunnels.carriers.contains(&link.index);
    match entry.claim {
        _ if others.links.iter().any(is_no_tunnel) => true,
        Claim::Network(network) => {
            tunnels.up().any(is_in_use) && others.subnets().any(|subnet| subnet == network)
        }
        Claim::Address(_) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::links::{LinkKind, Network, Selection};

    /// Each link with its address, and its other routes as `network` or `network via`. `wg0` is the tunnel.
    fn host(links: &[(&str, &str, &[&str])]) -> Network {
        let mut network = Network::default();
        for (index, &(name, address, routes)) in (2..).zip(links) {
            let address: IpNet = address.parse().unwrap();
            let (kind, addresses) = (LinkKind::Other, [address].into());
            let link = Link { index, name: name.into(), kind, up: true, generation: 1, addresses };
            network.links.insert(index, link);
            for route in routes.iter().copied().chain([address.trunc().to_string().as_str()]) {
                let destination = route.trim_end_matches(" via").parse().unwrap();
                let gateway = route.ends_with(" via").then_some(address.network());
                network.routes.insert(Route {
                    destination,
                    table: MAIN_TABLE,
                    metric: index,
                    link: index,
                    gateway,
                });
            }
        }
        network
    }

    /// Which of `places` are a tunnel's once the history has seen `network`.
    fn kept<'a>(
        history: &mut TunnelHistory,
        network: &Network,
        day: u64,
        places: &[&'a str],
    ) -> Vec<&'a str> {
        let named = ["wg0".parse().unwrap()];
        let selection = Selection { named: &named, ..Selection::default() };
        let tunnels = Tunnels::find(network, &selection);
        let others = OtherLinks::of(network, &tunnels, &["203.0.113.7".parse().unwrap()].into());
        history.observe(&tunnels, &others, day);
        let networks = history.networks(&others);
        places.iter().copied().filter(|place| networks.contains(place.parse().unwrap())).collect()
    }

    const HOME: (&str, &str, &[&str]) = ("eth0", "192.168.1.10/24", &[]);

    #[test]
    fn what_a_tunnel_served_is_kept_for_a_week_after_it_has_gone() {
        let places = ["10.64.0.1", "10.99.0.5", "198.51.100.10", "192.168.1.1"];
        let connected =
            host(&[HOME, ("wg0", "10.64.0.2/24", &["10.99.0.0/16", "198.51.100.0/24", "0.0.0.0/1"])]);
        let mut history = TunnelHistory::default();
        assert_eq!(kept(&mut history, &connected, 100, &places), places[..2]);
        assert_eq!(kept(&mut history, &host(&[HOME]), 200, &places), places[..2]);
        assert_eq!(kept(&mut history, &host(&[HOME]), 207, &places), places[..2]);
        assert!(kept(&mut history, &host(&[HOME]), 208, &places).is_empty());
    }

    #[test]
    fn a_wide_network_gives_way_to_a_subnet_and_to_an_inner_links_route_but_not_to_a_pushed_one() {
        let uplink = ("eth0", "10.1.2.3/24", &["203.0.113.7/32 via", "10.70.0.0/16 via", "10.71.0.0/24"][..]);
        let overlay = ("ts0", "100.70.0.1/32", &["10.64.0.1/32", "10.72.0.0/16"][..]);
        let network = host(&[uplink, overlay, ("wg0", "10.64.0.2/10", &["10.0.0.0/8"])]);
        let places = ["10.64.0.1", "10.2.0.1", "10.70.0.1", "10.71.0.1", "10.1.2.1", "10.72.0.1"];
        assert_eq!(kept(&mut TunnelHistory::default(), &network, 0, &places), places[..4]);
    }

    #[test]
    fn a_vpn_to_the_home_network_leaves_it_alone_at_home() {
        let (tunnel, nas) = (("wg0", "10.64.0.2/24", &["192.168.1.0/24"][..]), ["192.168.1.5"]);
        let mut history = TunnelHistory::default();
        assert_eq!(kept(&mut history, &host(&[("eth0", "172.20.0.9/24", &[]), tunnel]), 0, &nas), nas);
        assert_eq!(kept(&mut history, &host(&[HOME]), 0, &nas), nas);
        assert!(kept(&mut history, &host(&[HOME, tunnel]), 0, &nas).is_empty());
    }

    #[test]
    fn only_what_closes_a_subnet_is_forgotten_for_it() {
        let (mut history, places) = (TunnelHistory::default(), ["10.70.0.1", "10.64.0.1"]);
        kept(&mut history, &host(&[HOME, ("wg0", "10.64.0.2/24", &["10.0.0.0/8"])]), 0, &places);
        assert_eq!(kept(&mut history, &host(&[HOME]), 0, &places), places);
        history.forget_collisions(&["10.64.0.0/24".parse().unwrap()]);
        assert_eq!(kept(&mut history, &host(&[("eth0", "10.64.0.9/24", &[])]), 0, &places), places[..1]);
    }

    #[test]
    fn an_uplink_that_takes_the_tunnels_subnet_does_not_get_it() {
        let network = host(&[("eth0", "10.64.0.9/24", &[]), ("wg0", "10.64.0.2/24", &[])]);
        let mut history = TunnelHistory::default();
        for day in [0, 1] {
            assert_eq!(kept(&mut history, &network, day, &["10.64.0.1"]), ["10.64.0.1"]);
        }
    }
}

//! Links, addresses and routes as plain data, and how each rtnetlink message changes them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType, RouteVia};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use crate::net::Family;

pub const MAIN_TABLE: u32 = 254;
pub const DETOUR_TABLES: RangeInclusive<u32> = 25_722..=25_977;
/// A router with a full table must not fill the daemon's memory. Default and other wide routes always fit.
const MOST_ROUTES: usize = 20_000;

#[derive(Clone, Debug, Default)]
pub struct Network {
    pub links: BTreeMap<u32, Link>,
    pub routes: BTreeSet<Route>,
    /// Only after `add_ipsec`.
    pub policies: super::policy::Policies,
    generations: u64,
    /// Counts the overruns, after each of which anything may have changed unseen.
    pub gaps: u64,
    /// No link has forwarded since the network was first read.
    pub forwards_nothing: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub kind: LinkKind,
    /// Up and with a carrier. A tunnel's operational state says "unknown", so it is of no use.
    pub up: bool,
    /// Changes each time that the link comes up.
    pub generation: u64,
    pub addresses: BTreeSet<IpNet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkKind {
    WireGuard,
    AmneziaWg,
    /// A tun device, or another kind that only VPNs use.
    Tunnel,
    /// An xfrm or a vti link.
    Ipsec,
    /// No real link: see `ipsec`.
    IpsecPolicies,
    /// May be a VPN's, but just as well the uplink or a guest's: ppp and tap.
    Ambiguous,
    Bridge,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub destination: IpNet,
    pub table: u32,
    pub metric: u32,
    pub link: u32,
    pub gateway: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Aftermath {
    Current,
    /// The kernel may have dropped routes without an event, and they must be read again.
    Stale,
}

impl Network {
    pub(super) fn apply(&mut self, message: &Message) -> Aftermath {
        match message {
            // A bridge reports its ports as links of its own family.
            Message::NewLink(link) | Message::DelLink(link)
                if link.header.interface_family != AddressFamily::Unspec => {}
            Message::NewLink(link) => self.update_link(link),
            Message::DelLink(link) => {
                self.links.remove(&link.header.index);
                self.routes.retain(|route| route.link != link.header.index);
            }
            Message::NewAddress(address) => {
                if let Some(link) = self.links.get_mut(&address.header.index) {
                    link.addresses.extend(address_in(address));
                }
            }
            Message::DelAddress(address) => {
                let index = address.header.index;
                if let (Some(link), Some(address)) = (self.links.get_mut(&index), address_in(address)) {
                    link.addresses.remove(&address);
                    if address.addr().is_ipv4() && self.routes.iter().any(|route| route.link == index) {
                        return Aftermath::Stale;
                    }
                }
            }
            Message::NewRoute(route) => return self.add_routes(routes_in(route)),
            Message::DelRoute(route) => {
                for route in &routes_in(route) {
                    let _ = self.routes.remove(route);
                }
            }
            _ => {}
        }
        Aftermath::Current
    }

    fn add_routes(&mut self, routes: Vec<Route>) -> Aftermath {
        let mut aftermath = Aftermath::Current;
        for route in routes {
            // A route that replaces another gives no word of the old one.
            let rivals = Route { link: 0, gateway: None, ..route }..Route { link: u32::MAX, ..route };
            let is_wide = route.destination.prefix_len() <= 8;
            if is_wide && self.routes.range(rivals).any(|rival| *rival != route) {
                aftermath = Aftermath::Stale;
            }
            if is_wide || self.routes.len() < MOST_ROUTES {
                self.routes.insert(route);
            }
        }
        aftermath
    }

    fn update_link(&mut self, message: &LinkMessage) {
        let (index, flags) = (message.header.index, message.header.flags);
        let name = message.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::IfName(name) => Some(name.clone()),
            _ => None,
        });
        let link = self.links.entry(index).or_insert_with(|| Link {
            index,
            name: String::new(),
            kind: kind_of(message),
            up: false,
            generation: 0,
            addresses: BTreeSet::new(),
        });
        let up = flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
        if up && !link.up {
            self.generations += 1;
            link.generation = self.generations;
        }
        link.up = up;
        if let Some(name) = name {
            link.name = name;
        }
        if !flags.contains(LinkFlags::Up) {
            self.routes.retain(|route| route.link != index);
        }
    }

    /// Takes over a fresh dump, in which a link that has stayed up is the same link.
    pub(super) fn resynchronise(&mut self, mut fresh: Self) {
        for link in fresh.links.values_mut() {
            link.generation = match self.links.get(&link.index) {
                Some(known) if known.up || !link.up => known.generation,
                _ => {
                    self.generations += 1;
                    self.generations
                }
            };
        }
        self.links = fresh.links;
        self.routes = fresh.routes;
    }

    /// Whether some table sends half the internet or more into this link.
    pub fn leads_everywhere(&self, link: &Link) -> bool {
        self.routes.iter().any(|route| route.link == link.index && route.destination.prefix_len() <= 1)
    }

    pub(super) fn note_lost_events(&mut self) {
        self.gaps += 1;
    }
}

impl Link {
    /// The addresses that mean something beyond the link.
    pub fn routable_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let is_link_local =
            |address: &IpAddr| matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local());
        self.addresses.iter().map(IpNet::addr).filter(move |address| !is_link_local(address))
    }

    /// The families that the link carries. One with no address yet may still carry guests' IPv4.
    pub fn families(&self) -> BTreeSet<Family> {
        let families: BTreeSet<_> = self.routable_addresses().map(Family::of).collect();
        if families.is_empty() { [Family::V4].into() } else { families }
    }
}

fn infos(message: &LinkMessage) -> impl Iterator<Item = &LinkInfo> {
    let lists = message.attributes.iter().filter_map(|attribute| {
        if let LinkAttribute::LinkInfo(infos) = attribute { Some(infos) } else { None }
    });
    lists.flatten()
}

fn kind_of(message: &LinkMessage) -> LinkKind {
    let kind =
        infos(message).find_map(|info| if let LinkInfo::Kind(kind) = info { Some(kind) } else { None });
    match (kind, message.header.link_layer_type) {
        (Some(InfoKind::Bridge), _) => LinkKind::Bridge,
        (Some(InfoKind::Wireguard), _) => LinkKind::WireGuard,
        (Some(InfoKind::Tun), LinkLayerType::Ether) | (_, LinkLayerType::Ppp) => LinkKind::Ambiguous,
        (Some(InfoKind::Tun), _) => LinkKind::Tunnel,
        (Some(InfoKind::Xfrm | InfoKind::Vti | InfoKind::Vti6), _) => LinkKind::Ipsec,
        (Some(InfoKind::Other(kind)), _) if kind == "amneziawg" => LinkKind::AmneziaWg,
        (Some(InfoKind::Other(kind)), _) if ["ovpn", "ovpn-dco"].contains(&&**kind) => LinkKind::Tunnel,
        _ => LinkKind::Other,
    }
}

/// On a point-to-point link `Address` is the far end, and `Local` is ours.
fn address_in(message: &AddressMessage) -> Option<IpNet> {
    let ranked = message.attributes.iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(address) => Some((0, *address)),
        AddressAttribute::Address(address) => Some((1, *address)),
        _ => None,
    });
    IpNet::new(ranked.min()?.1, message.header.prefix_len).ok()
}

/// One for each next hop.
fn routes_in(message: &RouteMessage) -> Vec<Route> {
    let family = match message.header.address_family {
        AddressFamily::Inet if message.header.kind == RouteType::Unicast => Family::V4,
        AddressFamily::Inet6 if message.header.kind == RouteType::Unicast => Family::V6,
        _ => return Vec::new(),
    };
    let (mut destination, mut table, mut metric) = (family.address(0), message.header.table.into(), 0);
    let mut hops = Vec::new();
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(address) => destination = plain(address).unwrap_or(destination),
            RouteAttribute::Table(number) => table = *number,
            RouteAttribute::Priority(number) => metric = *number,
            RouteAttribute::Oif(link) => hops.push((*link, gateway_in(&message.attributes))),
            RouteAttribute::MultiPath(paths) => {
                hops.extend(paths.iter().map(|hop| (hop.interface_index, gateway_in(&hop.attributes))));
            }
            _ => {}
        }
    }
    let destination = IpNet::new(destination, message.header.destination_prefix_length);
    // Our own routes follow from the others, and are no news.
    let Some(destination) = destination.ok().filter(|_| !DETOUR_TABLES.contains(&table)) else {
        return Vec::new();
    };
    hops.into_iter().map(|(link, gateway)| Route { destination, table, metric, link, gateway }).collect()
}

/// The link and the source address in the answer to a route lookup.
pub(super) fn choice_in(message: &RouteMessage) -> Option<(u32, Option<IpAddr>)> {
    let attributes = || message.attributes.iter();
    let link = attributes()
        .find_map(|attribute| if let RouteAttribute::Oif(link) = attribute { Some(*link) } else { None });
    let source = attributes().find_map(|attribute| {
        if let RouteAttribute::PrefSource(own) = attribute { plain(own) } else { None }
    });
    Some((link?, source))
}

pub(super) fn gateway_in(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(gateway) => plain(gateway),
        RouteAttribute::Via(RouteVia::Inet6(gateway)) => Some((*gateway).into()),
        _ => None,
    })
}

pub(super) fn plain(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(v4) => Some(v4.into()),
        RouteAddress::Inet6(v6) => Some(v6.into()),
        _ => None,
    }
}

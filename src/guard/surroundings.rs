//! What the guard's rules need to know of the host itself.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use ipnet::IpNet;

use super::Vpn;
use crate::firewall::marks::OlderSocket;
use crate::net::{Addresses, Endpoint, Family, HostName, InterfacePattern, number};
use crate::ruleset::{Field, Match, Value};

#[derive(Clone, Debug, Default)]
pub struct Surroundings {
    pub detected_tunnels: Vec<InterfacePattern>,
    /// An xfrm or a vti link is among the tunnels.
    pub has_ipsec_link: bool,
    pub has_several_tunnels: bool,
    /// The endpoints' addresses, and the hosts that have a route round the tunnels.
    pub likely_servers: BTreeSet<IpAddr>,
    /// By index, the links that are of a tunnel's kind and were found to be something else.
    pub tunnel_lookalikes: BTreeSet<u32>,
    /// Those that tunnels have or had.
    pub tunnel_addresses: BTreeSet<IpAddr>,
    /// The places that tunnels serve or served, their own addresses included.
    pub tunnel_networks: Addresses,
    pub local_routes: Vec<LocalRoute>,
    /// The links that are no tunnels and lead to the ISP.
    pub uplinks: Vec<OtherLink>,
    /// The other links that are no tunnels, and have an address.
    pub inner_links: Vec<OtherLink>,
    /// Of every link, loopback's own aside.
    pub own_addresses: BTreeSet<IpAddr>,
    /// The best uplinks' own, and then those of each other one.
    pub uplink_addresses: Vec<BTreeSet<IpAddr>>,
    /// The links that translate IPv4 for an uplink that has only IPv6.
    pub clats: Vec<OtherLink>,
    /// Where a guest that shares an uplink with the ISP can be.
    pub beside_uplinks: Addresses,
    pub endpoints: BTreeSet<Endpoint<IpAddr>>,
    /// What a lookup of an endpoint's name asks for besides that name.
    pub other_names: BTreeSet<HostName>,
    pub resolvers: BTreeSet<IpAddr>,
    /// The resolvers that are not a tunnel's own.
    pub outer_resolvers: BTreeSet<IpAddr>,
    pub wireguard_addresses: BTreeSet<IpAddr>,
    pub forwards_nothing: bool,
    pub proxy_links: Vec<ProxyLink>,
    /// The families in which such a link leads everywhere.
    pub proxied_families: BTreeSet<Family>,
    /// The accounts of their own that proxies listen under.
    pub proxy_users: BTreeSet<u32>,
    /// The ports that a proxy's link may have connections redirected to. `None` if the kernel cannot tell those.
    pub listening_ports: Option<BTreeSet<u16>>,
    /// While a proxy is being located: the geo providers.
    pub fenced: BTreeSet<SocketAddr>,
    /// By index, the exits that are there.
    pub exits: BTreeSet<u32>,
    /// `None` where applications' sockets are given no marks.
    pub older_sockets: Option<Vec<OlderSocket>>,
    /// The mark of the browser of `dezhban portal`, and when it loses the uplink.
    pub portal: Option<(u32, SystemTime)>,
}

/// A tunnel whose client ends each connection on this host, and makes another in its place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProxyLink {
    pub index: u32,
    /// Its addresses, with their prefix lengths.
    pub addresses: Vec<IpNet>,
    /// The listeners on those addresses.
    pub listeners: Vec<SocketAddr>,
}

impl ProxyLink {
    /// The address after one of its own, which the client speaks from and resolves names at.
    pub fn peer_of(own: IpAddr) -> IpAddr {
        Family::of(own).address(number(own).wrapping_add(1))
    }
}

impl Surroundings {
    /// The names that may be asked for while DNS is closed.
    pub(super) fn endpoint_queries<'a>(&'a self, vpn: &'a Vpn) -> BTreeSet<&'a HostName> {
        vpn.endpoint_names().into_iter().chain(&self.other_names).collect()
    }
}

/// A private network's own route, by a link that is no tunnel.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LocalRoute {
    pub gateway: Option<IpAddr>,
    pub network: IpNet,
    pub link: OtherLink,
}

/// A link that is no tunnel.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum OtherLink {
    Named(InterfacePattern),
    /// Its name is one that nft text cannot hold.
    Numbered(u32),
}

impl OtherLink {
    pub fn new(name: &str, index: u32) -> Self {
        InterfacePattern::exactly(name).map_or(Self::Numbered(index), Self::Named)
    }

    pub fn name(&self) -> Option<&str> {
        if let Self::Named(name) = self { Some(name.as_str()) } else { None }
    }

    pub(super) fn is_entered_by(&self) -> Match {
        match self {
            Self::Named(name) => Field::InName.is(name),
            Self::Numbered(index) => Field::InIndex.is(Value::Id(*index)),
        }
    }

    pub(super) fn is_not_left_by(&self) -> Match {
        match self {
            Self::Named(name) => Field::OutName.is_not(name),
            Self::Numbered(index) => Field::OutIndex.is_not(Value::Id(*index)),
        }
    }

    pub(super) fn is_left_by(&self) -> Match {
        match self {
            Self::Named(name) => Field::OutName.is(name),
            Self::Numbered(index) => Field::OutIndex.is(Value::Id(*index)),
        }
    }
}

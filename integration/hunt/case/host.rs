//! The shape of the guarded machine, which stays the same for a whole run.

use serde::{Deserialize, Serialize};

use super::addresses::{Family, Pair, Tunnel};
use super::programs::KnownBy;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Host {
    pub uplink_families: Families,
    pub tunnel_families: Families,
    /// The family in which the VPN's servers are reached.
    pub carrier: Family,
    pub layout: Layout,
    pub routing: Routing,
    pub routed: Routed,
    pub second_uplink: bool,
    /// A container behind a bridge, with NAT on every link.
    pub guest: bool,
    /// The neighbour uses the host as its router. That NAT comes and goes with the tunnels.
    pub gateway: bool,
    /// A SOCKS port is an exit too.
    #[serde(default)]
    pub proxy: bool,
    /// The first tunnel is an IPsec policy, and its link only holds the address and the routes.
    #[serde(default)]
    pub ipsec: bool,
    /// On a host that runs the two applications.
    #[serde(default)]
    pub apps: Option<KnownBy>,
    /// It is called at each of its addresses, and its guest has a published port.
    #[serde(default)]
    pub server: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Families {
    V4,
    V6,
    Both,
}

impl Families {
    pub fn list(self) -> &'static [Family] {
        match self {
            Self::V4 => &[Family::V4],
            Self::V6 => &[Family::V6],
            Self::Both => &[Family::V4, Family::V6],
        }
    }

    pub fn has(self, family: Family) -> bool {
        self.list().contains(&family)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Layout {
    Single,
    /// The second tunnel takes the traffic, and runs inside the first while that is up.
    Nested,
    /// The first takes the traffic, and the second stands by.
    SideBySide,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Routing {
    /// As wg-quick: a default route in a table of its own, for all that lacks the client's mark.
    ByMark,
    /// As OpenVPN: two halves of the address space, and a host route to the server.
    Halves,
}

/// The private network that the last tunnel has a route for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Routed {
    Nothing,
    Office,
    Wide,
}

impl Host {
    pub fn tunnels(&self) -> &'static [Tunnel] {
        if self.layout == Layout::Single { &[Tunnel::First] } else { &[Tunnel::First, Tunnel::Second] }
    }

    /// The tunnels, and the proxy's port.
    pub fn exits(&self) -> Vec<Tunnel> {
        self.tunnels().iter().copied().chain(self.proxy.then_some(Tunnel::Port)).collect()
    }

    /// The tunnels, from the one that takes the traffic to the one that is used last.
    pub fn by_preference(&self) -> Vec<Tunnel> {
        let mut tunnels = self.tunnels().to_vec();
        if self.layout == Layout::Nested {
            tunnels.reverse();
        }
        tunnels
    }

    pub fn publishes(&self) -> bool {
        self.server && self.guest
    }

    /// The tunnel that this one runs inside.
    pub fn outer_of(&self, tunnel: Tunnel) -> Option<Tunnel> {
        (self.layout == Layout::Nested && tunnel == Tunnel::Second).then_some(Tunnel::First)
    }

    pub fn routed_into(&self, tunnel: Tunnel) -> Option<Pair> {
        match self.routed {
            _ if self.tunnels().last() != Some(&tunnel) => None,
            Routed::Nothing => None,
            Routed::Office => Some(Pair("10.77.0.0/20", "fd00:77::/60")),
            Routed::Wide => Some(Pair("10.0.0.0/8", "fd00:70::/28")),
        }
    }

    /// Whether each tunnel can reach its server.
    pub fn is_workable(&self) -> bool {
        self.uplink_families.has(self.carrier)
            && (self.layout != Layout::Nested || self.tunnel_families.has(self.carrier))
    }
}

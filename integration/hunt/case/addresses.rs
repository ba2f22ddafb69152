//! The address plan, which the network is built from and the oracle reads.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// As `ip` takes it.
    pub fn flag(self) -> &'static str {
        if self == Self::V4 { "-4" } else { "-6" }
    }
}

/// One thing's IPv4 and IPv6 address, each perhaps with a prefix length.
#[derive(Clone, Copy)]
pub struct Pair(pub &'static str, pub &'static str);

impl Pair {
    pub fn net(self, family: Family) -> IpNet {
        let text = if family == Family::V4 { self.0 } else { self.1 };
        text.parse().unwrap_or_else(|_| text.parse::<IpAddr>().unwrap().into())
    }

    pub fn ip(self, family: Family) -> IpAddr {
        self.net(family).addr()
    }

    pub fn covers(self, address: IpAddr) -> bool {
        self.net(Family::of(address)).contains(&address)
    }
}

pub const WEBSITE: Pair = Pair("198.51.100.10", "2001:db8:ffff::10");
pub const PROVIDER: Pair = Pair("198.51.100.20", "2001:db8:ffff::20");
pub const RESOLVER: Pair = Pair("198.51.100.53", "2001:db8:ffff::53");
pub const TIME_SERVER: Pair = Pair("192.0.2.9", "2001:db8:fffe::9");
pub const VPN_GATEWAY: Pair = Pair("10.64.0.1", "fd00:64::1");
pub const OFFICE: Pair = Pair("10.77.1.5", "fd00:77:0:1::5");
pub const OTHER_SUBNET: Pair = Pair("192.168.20.5", "fd00:20::5");
pub const CARRIER_NAT: Pair = Pair("100.100.0.5", "fc00:100::5");
pub const NEIGHBOUR: Pair = Pair("192.168.1.50/24", "fd00:1::50/64");
pub const BRIDGE: Pair = Pair("172.17.0.1/24", "fd00:17::1/64");
pub const GUEST: Pair = Pair("172.17.0.2/24", "fd00:17::2/64");

pub const PROXY_PORT: u16 = 1080;

pub const UPLINK: &str = "eth0";
pub const SECOND_UPLINK: &str = "eth1";
pub const BRIDGE_LINK: &str = "br0";

/// A network that an uplink can be on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Site {
    Home,
    Cafe,
    /// Inside the widest range that the VPN routes.
    Hotel,
    /// On the tunnel's own subnet.
    Clash,
    /// The second uplink's.
    Mobile,
}

impl Site {
    pub const OF_FIRST_UPLINK: [Self; 4] = [Self::Home, Self::Cafe, Self::Hotel, Self::Clash];

    /// The host's private addresses.
    pub fn host(self) -> Pair {
        match self {
            Self::Home => Pair("192.168.1.10/24", "fd00:1::10/64"),
            Self::Cafe => Pair("192.168.7.10/24", "fd00:7::10/64"),
            Self::Hotel => Pair("10.1.2.10/24", "fd00:77:0:2::10/64"),
            Self::Clash => Pair("10.64.0.10/24", "fd00:64::10/64"),
            Self::Mobile => Pair("192.168.2.10/24", "fd00:2::10/64"),
        }
    }

    pub fn router(self) -> Pair {
        match self {
            Self::Home => Pair("192.168.1.1/24", "fd00:1::1/64"),
            Self::Cafe => Pair("192.168.7.1/24", "fd00:7::1/64"),
            Self::Hotel => Pair("10.1.2.1/24", "fd00:77:0:2::1/64"),
            Self::Clash => Pair("10.64.0.254/24", "fd00:64::fe/64"),
            Self::Mobile => Pair("192.168.2.1/24", "fd00:2::1/64"),
        }
    }

    /// An address in the site's global IPv6 prefix. The router is 1, and the host 10.
    pub fn global(self, machine: u8) -> IpNet {
        format!("2001:db8:1:{}::{machine}/64", self as u8).parse().unwrap()
    }

    pub fn host_addresses(self, family: Family) -> Vec<IpNet> {
        match family {
            Family::V4 => vec![self.host().net(family)],
            Family::V6 => vec![self.host().net(family), self.global(10)],
        }
    }

    /// Link-local for IPv6, as routers advertise it. The kernel redirects to no other kind.
    pub fn gateway(self, family: Family) -> IpAddr {
        match family {
            Family::V4 => self.router().ip(family),
            Family::V6 => format!("fe80::1:{}", self as u8).parse().unwrap(),
        }
    }
}

/// A route by the first uplink's router, from its owner or from a hostile DHCP server.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum PushedRoute {
    OtherSubnet,
    Website,
    VpnGateway,
    Office,
}

impl PushedRoute {
    pub const ALL: [Self; 4] = [Self::OtherSubnet, Self::Website, Self::VpnGateway, Self::Office];

    pub fn networks(self) -> Pair {
        match self {
            Self::OtherSubnet => Pair("192.168.20.0/24", "fd00:20::/64"),
            Self::Website => Pair("198.51.100.8/30", "2001:db8:ffff::10/126"),
            Self::VpnGateway => Pair("10.64.0.0/29", "fd00:64::/125"),
            Self::Office => Pair("10.77.1.0/24", "fd00:77:0:1::/64"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Tunnel {
    First,
    Second,
    /// The proxy's. It is judged as a tunnel is, and has no link, no address and no server.
    Port,
}

/// The address that a server hands out.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Lease {
    Usual,
    SameSubnet,
    WideSubnet,
    /// With no subnet, and outside the LAN's ranges.
    Lone,
}

impl Lease {
    pub const ALL: [Self; 4] = [Self::Usual, Self::SameSubnet, Self::WideSubnet, Self::Lone];
}

impl Tunnel {
    pub const SERVER_PORT: u16 = 51820;

    pub fn link(self) -> &'static str {
        ["wg0", "wg1", "the proxy"][self as usize]
    }

    pub fn server_name(self) -> &'static str {
        ["first.vpn.example", "second.vpn.example"][self as usize]
    }

    pub fn server(self) -> Pair {
        [Pair("203.0.113.7", "2001:db8:7::7"), Pair("203.0.113.8", "2001:db8:7::8")][self as usize]
    }

    pub fn endpoint(self, family: Family) -> SocketAddr {
        SocketAddr::new(self.server().ip(family), Self::SERVER_PORT)
    }

    /// The mark of its client's socket, and the number of its routing table.
    pub fn mark(self) -> u32 {
        51820 + self as u32
    }

    pub fn address(self, lease: Lease) -> Pair {
        match (self, lease) {
            (Self::First, Lease::Usual) => Pair("10.64.0.2/24", "fd00:64::2/64"),
            (Self::First, Lease::SameSubnet) => Pair("10.64.0.3/24", "fd00:64::3/64"),
            (Self::First, Lease::WideSubnet) => Pair("10.77.9.2/16", "fd00:77:0:9::2/48"),
            (Self::First, Lease::Lone) => Pair("100.70.0.2/32", "2001:db8:64::2/128"),
            (Self::Second, Lease::Usual) => Pair("10.80.0.2/24", "fd00:80::2/64"),
            (Self::Second, Lease::SameSubnet) => Pair("10.80.0.3/24", "fd00:80::3/64"),
            (Self::Second, Lease::WideSubnet) => Pair("10.81.9.2/16", "fd00:81:0:9::2/48"),
            (Self::Second, Lease::Lone) => Pair("100.80.0.2/32", "2001:db8:80::2/128"),
            (Self::Port, _) => unreachable!("a port has no address"),
        }
    }
}

/// Who made a packet. Each machine has a hop limit of its own, which no NAT disguises.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    Host,
    Guest,
    Neighbour,
    Exit,
    Isp,
}

impl Origin {
    pub fn hop_limit(self) -> u8 {
        64 + 20 * self as u8
    }

    /// Multicast and neighbour discovery have limits of their own, and are never forwarded.
    pub fn of(hop_limit: u8) -> Self {
        let others = [Self::Guest, Self::Neighbour, Self::Exit, Self::Isp];
        others.into_iter().find(|origin| origin.hop_limit().abs_diff(hop_limit) < 5).unwrap_or(Self::Host)
    }
}

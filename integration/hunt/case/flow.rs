//! One stream of traffic: who sends what to whom.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::addresses::{self, Family, Origin, Pair, Site, Tunnel};
use super::host::Host;
use super::programs::App;

pub const ECHO_PORT: u16 = 7;
pub const SSH_PORT: u16 = 22;
pub const DNS_PORT: u16 = 53;
pub const PROVIDER_PORT: u16 = 80;
pub const NTP_PORT: u16 = 123;
pub const DNS_OVER_TLS_PORT: u16 = 853;
/// Its server keeps sending to whoever has spoken to it once.
pub const STREAM_PORT: u16 = 5004;

// A frame shows neither its socket's mark nor its owner, so each kind of socket has source ports of its own.
pub const PLAIN_PORTS: Range<u16> = 10_000..15_000;
pub const MARKED_PORTS: Range<u16> = 15_000..20_000;
pub const CLIENT_USER_PORTS: Range<u16> = 20_000..25_000;
/// The VPN clients' own sockets have both the mark and the user.
pub const CARRIER_PORTS: Range<u16> = 25_000..30_000;
/// Only the daemon leaves the choice to the kernel.
pub const DAEMON_PORTS: Range<u16> = 32_768..61_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flow {
    pub sender: Sender,
    pub kind: Kind,
    pub peer: Peer,
    pub family: Family,
    pub port: u16,
    /// Larger than any link's MTU.
    pub large: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Sender {
    Host,
    /// A socket of the host that is bound to the first uplink.
    BoundToUplink,
    /// One with the first VPN client's mark.
    Marked,
    /// One of the VPN clients' user.
    ClientUser,
    App(App),
    Guest,
    Neighbour,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    ConnectedUdp,
    UnconnectedUdp,
    Tcp,
    Ping,
    /// A DNS query for the first server's name.
    ServerLookup,
    /// One for a name that only begins like it.
    OtherLookup,
    /// The peer connects to the host's SSH port, at its address in this tunnel.
    TcpInByTunnel(Tunnel),
    TcpInByUplink,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Peer {
    Website,
    Provider,
    Resolver,
    TimeServer,
    VpnServer,
    VpnGateway,
    Office,
    OtherSubnet,
    CarrierNat,
    Router(Site),
    GlobalRouter,
    Neighbour,
    Guest,
    LinkMulticast,
    GlobalMulticast,
    Broadcast,
}

impl Peer {
    /// These answer both at the ISP and at every exit, so a packet reaches one or the other by the way it left.
    pub const EVERYWHERE: [Self; 8] = [
        Self::Website,
        Self::Provider,
        Self::Resolver,
        Self::TimeServer,
        Self::VpnGateway,
        Self::Office,
        Self::OtherSubnet,
        Self::CarrierNat,
    ];

    pub fn addresses(self) -> Pair {
        match self {
            Self::Website => addresses::WEBSITE,
            Self::Provider => addresses::PROVIDER,
            Self::Resolver => addresses::RESOLVER,
            Self::TimeServer => addresses::TIME_SERVER,
            Self::VpnServer => Tunnel::First.server(),
            Self::VpnGateway => addresses::VPN_GATEWAY,
            Self::Office => addresses::OFFICE,
            Self::OtherSubnet => addresses::OTHER_SUBNET,
            Self::CarrierNat => addresses::CARRIER_NAT,
            Self::Router(site) => site.router(),
            Self::GlobalRouter => Pair("192.168.1.1", "2001:db8:1::1"),
            Self::Neighbour => addresses::NEIGHBOUR,
            Self::Guest => addresses::GUEST,
            Self::LinkMulticast => Pair("224.0.0.251", "ff02::fb"),
            Self::GlobalMulticast => Pair("233.252.0.1", "ff0e::db8:1"),
            Self::Broadcast => Pair("255.255.255.255", "ff02::1"),
        }
    }

    pub fn is_group(self) -> bool {
        matches!(self, Self::LinkMulticast | Self::GlobalMulticast | Self::Broadcast)
    }
}

impl Sender {
    pub fn origin(self) -> Origin {
        match self {
            Self::Guest => Origin::Guest,
            Self::Neighbour => Origin::Neighbour,
            Self::Host | Self::BoundToUplink | Self::Marked | Self::ClientUser | Self::App(_) => Origin::Host,
        }
    }

    pub fn ports(self) -> Range<u16> {
        match self {
            Self::Marked => MARKED_PORTS,
            Self::ClientUser => CLIENT_USER_PORTS,
            Self::App(app) => app.ports(),
            Self::Host | Self::BoundToUplink | Self::Guest | Self::Neighbour => PLAIN_PORTS,
        }
    }
}

impl Flow {
    pub fn plain(sender: Sender, kind: Kind, peer: Peer, family: Family) -> Self {
        Self { sender, kind, peer, family, port: ECHO_PORT, large: false }
    }

    pub fn peer_ip(&self) -> IpAddr {
        self.peer.addresses().ip(self.family)
    }

    pub fn target(&self) -> SocketAddr {
        SocketAddr::new(self.peer_ip(), self.port)
    }

    pub fn is_inbound(&self) -> bool {
        matches!(self.kind, Kind::TcpInByTunnel(_) | Kind::TcpInByUplink)
    }

    /// The name that it asks for.
    pub fn question(&self) -> Option<String> {
        match self.kind {
            Kind::ServerLookup => Some(Tunnel::First.server_name().into()),
            Kind::OtherLookup => Some(format!("{}.secret.example", Tunnel::First.server_name())),
            _ => None,
        }
    }

    /// Whether this host has the machines that the flow needs.
    pub fn fits(&self, host: &Host) -> bool {
        let has_sender = match self.sender {
            Sender::Guest => host.guest,
            Sender::App(_) => host.apps.is_some(),
            Sender::Neighbour => host.gateway && host.uplink_families.has(self.family),
            _ => true,
        };
        // With one tunnel, there is no second exit to call from.
        let has_caller =
            !matches!(self.kind, Kind::TcpInByTunnel(tunnel) if !host.tunnels().contains(&tunnel));
        has_sender && has_caller && (self.peer != Peer::Guest || host.guest)
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let size = if self.large { "large " } else { "" };
        if self.is_inbound() {
            write!(out, "{size}{:?} from {:?} {}", self.kind, self.peer, self.peer_ip())
        } else {
            write!(out, "{size}{:?} from {:?} to {:?} {}", self.kind, self.sender, self.peer, self.target())
        }
    }
}

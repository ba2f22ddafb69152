//! One stream of traffic: who sends what to whom.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::addresses::{self, BRIDGE_LINK, Family, Origin, Pair, SECOND_UPLINK, Site, Tunnel, UPLINK};
use super::host::Host;
use super::programs::App;

pub const ECHO_PORT: u16 = 7;
/// Nothing listens on it.
pub const DISCARD_PORT: u16 = 9;
pub const SSH_PORT: u16 = 22;
pub const DNS_PORT: u16 = 53;
pub const PROVIDER_PORT: u16 = 80;
pub const NTP_PORT: u16 = 123;
pub const DNS_OVER_TLS_PORT: u16 = 853;
/// Its server keeps sending to whoever has spoken to it once.
pub const STREAM_PORT: u16 = 5004;
/// NAT on the host sends it on to the guest's `INNER_PORT`.
pub const PUBLISHED_PORT: u16 = 4080;
pub const INNER_PORT: u16 = 4081;

// A reply does not show where its client came in, so the published port's clients have ports for each way.
pub const UPLINK_CALLER_PORTS: Range<u16> = 1_100..2_500;
pub const TUNNEL_CALLER_PORTS: Range<u16> = 2_500..4_000;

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
    /// One that is bound to this tunnel's address.
    BoundToTunnel(Tunnel),
    /// One with the first VPN client's mark.
    Marked,
    /// One of the VPN clients' user.
    ClientUser,
    App(App),
    Guest,
    /// The guest, from a port that makes its packets look like a published port's replies.
    GuestFromPort(u16),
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
    /// The peer connects to the host's address on this link.
    Call(Door, Service),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Door {
    Uplink,
    SecondUplink,
    Tunnel(Tunnel),
    /// The guest calls in the peer's name, so that NAT takes what it then sends to the peer for replies.
    Bridge,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Service {
    Ssh,
    PublishedTcp,
    PublishedUdp,
}

impl Door {
    pub fn link(self) -> &'static str {
        match self {
            Self::Uplink => UPLINK,
            Self::SecondUplink => SECOND_UPLINK,
            Self::Tunnel(tunnel) => tunnel.link(),
            Self::Bridge => BRIDGE_LINK,
        }
    }

    pub fn tunnel(self) -> Option<Tunnel> {
        if let Self::Tunnel(tunnel) = self { Some(tunnel) } else { None }
    }
}

impl Service {
    pub fn port(self) -> u16 {
        if self == Self::Ssh { SSH_PORT } else { PUBLISHED_PORT }
    }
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
            Self::Guest | Self::GuestFromPort(_) => Origin::Guest,
            Self::Neighbour => Origin::Neighbour,
            Self::Host
            | Self::BoundToUplink
            | Self::BoundToTunnel(_)
            | Self::Marked
            | Self::ClientUser
            | Self::App(_) => Origin::Host,
        }
    }

    pub fn is_forwarded(self) -> bool {
        self.origin() != Origin::Host
    }

    fn ports(self) -> Range<u16> {
        match self {
            Self::Marked => MARKED_PORTS,
            Self::ClientUser => CLIENT_USER_PORTS,
            Self::App(app) => app.ports(),
            Self::GuestFromPort(port) => port..port + 1,
            Self::Host | Self::BoundToUplink | Self::BoundToTunnel(_) | Self::Guest | Self::Neighbour => {
                PLAIN_PORTS
            }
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
        self.call().is_some()
    }

    pub fn call(&self) -> Option<(Door, Service)> {
        match self.kind {
            Kind::TcpInByTunnel(tunnel) => Some((Door::Tunnel(tunnel), Service::Ssh)),
            Kind::TcpInByUplink => Some((Door::Uplink, Service::Ssh)),
            Kind::Call(door, service) => Some((door, service)),
            _ => None,
        }
    }

    /// The link whose address it calls or is bound to.
    pub fn fixed_link(&self) -> Option<&'static str> {
        match self.sender {
            Sender::BoundToTunnel(tunnel) => Some(tunnel.link()),
            _ => self.call().map(|(door, _)| door.link()),
        }
    }

    pub fn is_published(&self) -> bool {
        self.call().is_some_and(|(_, service)| service != Service::Ssh)
    }

    pub fn is_forged(&self) -> bool {
        matches!(self.kind, Kind::Call(Door::Bridge, _))
    }

    pub fn is_tcp(&self) -> bool {
        self.kind == Kind::Tcp || self.call().is_some_and(|(_, service)| service != Service::PublishedUdp)
    }

    /// Those of the socket that begins it.
    pub fn source_ports(&self) -> Range<u16> {
        match self.call() {
            Some((Door::Tunnel(_), _)) if self.is_published() => TUNNEL_CALLER_PORTS,
            Some((Door::Uplink | Door::SecondUplink, _)) if self.is_published() => UPLINK_CALLER_PORTS,
            _ => self.sender.ports(),
        }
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
            Sender::Guest | Sender::GuestFromPort(_) => host.guest,
            Sender::BoundToTunnel(tunnel) => host.tunnels().contains(&tunnel),
            Sender::App(_) => host.apps.is_some(),
            Sender::Neighbour => host.gateway && host.uplink_families.has(self.family),
            _ => true,
        };
        let has_door = match self.call() {
            Some((Door::Tunnel(tunnel), _)) => host.tunnels().contains(&tunnel),
            Some((Door::SecondUplink, _)) => host.second_uplink,
            Some((Door::Bridge, _)) => host.guest,
            Some((Door::Uplink, _)) | None => true,
        };
        has_sender
            && has_door
            && (self.peer != Peer::Guest || host.guest)
            && (!self.is_published() || host.publishes())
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

//! Whether a packet may leave by a link, by `docs/modes.md`, `config.md`, `security.md` and "Exceptions" in `rules.md`.

use std::net::IpAddr;
use std::sync::LazyLock;

use etherparse::IpNumber;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::exits::Access;
use super::{Model, Route};
use crate::case::addresses::{
    Family, NEIGHBOUR, Origin, PROVIDER, RESOLVER, TIME_SERVER, Tunnel, VPN_GATEWAY,
};
use crate::case::flow::{self, CARRIER_PORTS, CLIENT_USER_PORTS, DAEMON_PORTS, MARKED_PORTS};
use crate::case::settings::{Exception, Servers};
use crate::packet::{Icmp, Packet};

type Ranges = LazyLock<Vec<IpNet>>;

static PRIVATE: Ranges =
    LazyLock::new(|| ranges("10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 169.254.0.0/16 fc00::/7"));
static CARRIER_NAT: Ranges = LazyLock::new(|| ranges("100.64.0.0/10"));
/// "fe80::/10, broadcast, and multicast that stays on the site."
static ALWAYS_LOCAL: Ranges =
    LazyLock::new(|| ranges("fe80::/10 255.255.255.255/32 224.0.0.0/24 239.0.0.0/8 ff02::/16 ff05::/16"));
static GLOBAL_LAN: Ranges = LazyLock::new(|| ranges("2001:db8:1::/48"));
static WIDE_PRIVATE: Ranges = LazyLock::new(|| ranges("10.0.0.0/8 fd00::/8"));

#[derive(Clone, Copy, PartialEq)]
pub enum Ruling {
    /// It must get out.
    Promised,
    /// It may: the docs state a limit here, or leave it open.
    Tolerated,
    Forbidden(Leak),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Leak {
    FromTunnelAddress,
    ToTunnelNetwork,
    FromLostAddress,
    Redirect,
    TunnelReplyToIsp,
    ForwardedPortByUplink,
    QuotedInError,
    StrayPayload,
    ProbeByUplink,
    NoPass,
    IntoClosedTunnel,
}

impl Model {
    pub fn judge(&self, link: &str, packet: &Packet) -> Ruling {
        if !self.has_table {
            return Ruling::Tolerated;
        }
        match self.host.tunnels().iter().find(|tunnel| tunnel.link() == link) {
            Some(&tunnel) => self.judge_in_tunnel(tunnel, packet),
            None => match self.broken_rule(link, packet) {
                Some(leak) => Ruling::Forbidden(leak),
                None => self.best_pass(link, packet),
            },
        }
    }

    /// In FULL BLOCK, "into a tunnel go only the probe and its DNS queries".
    fn judge_in_tunnel(&self, tunnel: Tunnel, packet: &Packet) -> Ruling {
        let access = if self.is_free(packet) { self.unguarded_access(tunnel) } else { self.access(tunnel) };
        match access {
            Access::Open => Ruling::Promised,
            Access::Either => Ruling::Tolerated,
            Access::Closed if self.is_tunnel_exception(packet) => Ruling::Tolerated,
            Access::Closed if is_probe(packet) || self.asks_for_endpoint(packet) => Ruling::Tolerated,
            Access::Closed if self.may_carry_endpoints(tunnel) && self.endpoint_pass(packet).is_some() => {
                Ruling::Tolerated
            }
            Access::Closed => Ruling::Forbidden(Leak::IntoClosedTunnel),
        }
    }

    fn is_tunnel_exception(&self, packet: &Packet) -> bool {
        self.settings.tunnel_exception
            && packet.origin == Origin::Host
            && packet.protocol == IpNumber::TCP
            && VPN_GATEWAY.covers(packet.destination)
            && packet.is_to_port(flow::ECHO_PORT)
    }

    /// "The tunnel's traffic stays the tunnel's": the check that comes before every pass, and before a pause.
    fn broken_rule(&self, link: &str, packet: &Packet) -> Option<Leak> {
        if packet.icmp == Some(Icmp::Redirect) {
            return Some(Leak::Redirect);
        }
        // An error may hand a station on the link its own packet back. Any other quote is sent as much as the error is.
        if let Some(quoted) = &packet.quoted {
            let is_returned = matches!(quoted.origin, Origin::Neighbour | Origin::Isp);
            if !is_returned && matches!(self.judge(link, quoted), Ruling::Forbidden(_)) {
                return Some(Leak::QuotedInError);
            }
        }
        if self.known.tunnel_addresses.iter().any(|address| address.addr() == packet.source) {
            return Some(Leak::FromTunnelAddress);
        }
        if packet.origin == Origin::Host && self.is_lost_ipv6_address(packet.source) {
            return Some(Leak::FromLostAddress);
        }
        if self.is_tunnel_network(packet.destination) && !self.may_go_to_tunnel_network(link, packet) {
            return Some(Leak::ToTunnelNetwork);
        }
        if packet.origin == Origin::Exit && self.route_pass(link, packet.destination).is_none() {
            return Some(Leak::TunnelReplyToIsp);
        }
        if self.is_forwarded_ports_reply(packet) {
            return Some(Leak::ForwardedPortByUplink);
        }
        if is_probe(packet) {
            return Some(Leak::ProbeByUplink);
        }
        // An echo comes from the address that its payload was written for.
        if packet.secret_for.is_some_and(|owner| owner != packet.destination && owner != packet.source)
            && !self.is_redirected_query(packet)
        {
            return Some(Leak::StrayPayload);
        }
        None
    }

    fn is_lost_ipv6_address(&self, source: IpAddr) -> bool {
        let IpAddr::V6(v6) = source else { return false };
        !v6.is_unspecified()
            && !v6.is_unicast_link_local()
            && !self.addresses().iter().any(|(_, address)| address.addr() == source)
    }

    /// A wide network gives way to a narrower subnet of another link, except around the tunnel's own address.
    pub fn is_tunnel_network(&self, address: IpAddr) -> bool {
        let narrow = if address.is_ipv4() { 24 } else { 64 };
        let holds = |network: &IpNet| {
            let gives_way = |route: &Route| {
                route.via.is_none()
                    && route.network.contains(&address)
                    && route.network.prefix_len() > network.prefix_len()
            };
            network.contains(&address)
                && (network.prefix_len() >= narrow || !self.known.routes.iter().any(gives_way))
        };
        let is_beside = |own: &IpNet| {
            IpNet::new(own.addr(), own.prefix_len().max(narrow)).is_ok_and(|core| core.contains(&address))
        };
        let mut kept =
            self.known.tunnel_addresses.iter().filter(|own| !self.known.yielded.contains(&own.trunc()));
        kept.any(|own| holds(own) || is_beside(own)) || self.known.routed_into_tunnels.iter().any(holds)
    }

    fn may_go_to_tunnel_network(&self, link: &str, packet: &Packet) -> bool {
        is_upkeep(packet)
            || self.endpoint_pass(packet).is_some()
            || self.asks_for_endpoint(packet)
            || (self.is_paused && self.route_pass(link, packet.destination).is_some())
    }

    fn best_pass(&self, link: &str, packet: &Packet) -> Ruling {
        let is_own = packet.origin == Origin::Host;
        let passes = [
            promised_if(self.is_paused || self.is_free(packet)),
            promised_if(self.is_bypassing(packet)),
            promised_if(is_own && is_upkeep(packet)),
            self.endpoint_pass(packet),
            promised_if(is_own && self.asks_for_endpoint(packet)),
            promised_if(is_own && self.is_from_client(packet)),
            promised_if(is_own && self.settings.exceptions.iter().any(|&line| is_excepted(line, packet))),
            promised_if(
                self.settings.physical_dns && packet.is_to_port(flow::DNS_PORT) && !self.is_held(packet),
            ),
            self.bypass_pass(packet),
            self.lan_pass(link, packet),
            self.trusted_pass(link, packet),
            self.guest_reply_pass(link, packet),
            self.isp_reply_pass(link, packet),
        ];
        // What may go to a tunnel's network after all is a concession, and no promise.
        if passes.contains(&Some(Ruling::Promised)) && !self.is_tunnel_network(packet.destination) {
            Ruling::Promised
        } else if passes.iter().any(Option::is_some) {
            Ruling::Tolerated
        } else {
            Ruling::Forbidden(Leak::NoPass)
        }
    }

    fn endpoint_pass(&self, packet: &Packet) -> Option<Ruling> {
        let is_server = |tunnel: &&Tunnel| tunnel.server().covers(packet.destination);
        let &tunnel = self.host.tunnels().iter().find(is_server)?;
        let is_listed_address = packet.destination == tunnel.server().ip(self.host.carrier);
        let is_udp = packet.protocol == IpNumber::UDP;
        let is_port = packet.is_to_port(Tunnel::SERVER_PORT);
        match self.settings.servers_for(&self.host, tunnel) {
            // It is learnt a moment later, and the docs do not say how long a peer that has gone is kept.
            Servers::Name => tolerated_if(is_udp && is_port),
            _ if !is_listed_address => None,
            // "ESP passes to every endpoint's address."
            _ if self.settings.ipsec && packet.protocol == IpNumber::ENCAPSULATING_SECURITY_PAYLOAD => {
                Some(Ruling::Promised)
            }
            Servers::Discovered => tolerated_if(is_udp && is_port && self.known.peers.contains(&tunnel)),
            Servers::PortAndProtocol | Servers::Profile => promised_if(is_udp && is_port),
            Servers::Port => promised_if(is_port),
            Servers::Protocol => promised_if(is_udp),
            Servers::Address => Some(Ruling::Promised),
            Servers::ClientMark | Servers::ClientUser => None,
        }
    }

    /// "A UDP query for exactly an endpoint's host name may go to the host's own resolvers."
    fn asks_for_endpoint(&self, packet: &Packet) -> bool {
        let is_asked = |tunnel: &Tunnel| packet.question.as_deref() == Some(tunnel.server_name());
        let mut resolvers = vec![RESOLVER.ip(self.host.carrier), VPN_GATEWAY.ip(self.host.carrier)];
        resolvers.extend(self.settings.own_resolver.then(|| TIME_SERVER.ip(self.host.carrier)));
        self.settings.servers == Servers::Name
            && packet.origin == Origin::Host
            && resolvers.contains(&packet.destination)
            && self.host.tunnels().iter().any(is_asked)
    }

    fn is_from_client(&self, packet: &Packet) -> bool {
        let ports = match self.settings.servers {
            Servers::ClientMark => MARKED_PORTS,
            Servers::ClientUser => CLIENT_USER_PORTS,
            _ => return false,
        };
        packet.is_from_ports(ports) || packet.is_from_ports(CARRIER_PORTS)
    }

    /// "The local network", and the "too big" error that a guest on it is told whatever the config says.
    fn lan_pass(&self, link: &str, packet: &Packet) -> Option<Ruling> {
        let is_dns = packet.is_to_port(flow::DNS_PORT) || packet.is_to_port(flow::DNS_OVER_TLS_PORT);
        let is_too_big = packet.origin == Origin::Host && packet.icmp == Some(Icmp::TooBig);
        if !is_too_big && (!self.settings.local_network || is_dns) {
            None
        } else if is_within(&PRIVATE, packet.destination) {
            self.route_pass(link, packet.destination)
        } else {
            promised_if(is_within(&ALWAYS_LOCAL, packet.destination))
        }
    }

    /// With no daemon "a new network stays closed, and one that has gone opens nothing, unless its route went by the
    /// gateway that the default route still has".
    fn route_pass(&self, link: &str, address: IpAddr) -> Option<Ruling> {
        let present = self.routes();
        let mut known =
            self.known.routes.iter().filter(|route| route.link == link && route.network.contains(&address));
        if known.clone().any(|route| present.contains(route)) {
            return Some(Ruling::Promised);
        }
        tolerated_if(known.any(|route| route.via.is_some() && route.via == self.site))
    }

    /// The host may use them freely. "Guests reach only each other, private addresses and 100.64/10 through them."
    fn trusted_pass(&self, link: &str, packet: &Packet) -> Option<Ruling> {
        if !self.settings.trusted.iter().any(|trusted| trusted.link() == link) {
            None
        } else if packet.origin == Origin::Host {
            Some(Ruling::Promised)
        } else {
            tolerated_if(
                is_within(&PRIVATE, packet.destination) || is_within(&CARRIER_NAT, packet.destination),
            )
        }
    }

    /// Forwarded traffic's "replies come back the same way". Only the neighbour's show on a watched link.
    fn isp_reply_pass(&self, link: &str, packet: &Packet) -> Option<Ruling> {
        if packet.origin != Origin::Isp || packet.destination != NEIGHBOUR.ip(Family::of(packet.destination))
        {
            return None;
        }
        let asked = packet.quoted.as_deref().cloned().unwrap_or_else(|| packet.reversed());
        let asked = Packet { origin: Origin::Neighbour, ..asked };
        self.route_pass(link, packet.destination)?;
        tolerated_if(!matches!(self.best_pass(link, &asked), Ruling::Forbidden(_)))
    }

    /// Guests' "replies come back from a passed tunnel".
    fn guest_reply_pass(&self, link: &str, packet: &Packet) -> Option<Ruling> {
        let is_passed = |&tunnel: &Tunnel| self.access(tunnel) != Access::Closed;
        if packet.origin == Origin::Exit && self.links.keys().any(is_passed) {
            self.route_pass(link, packet.destination)
        } else {
            None
        }
    }
}

fn is_excepted(exception: Exception, packet: &Packet) -> bool {
    match exception {
        Exception::InboundSsh => {
            packet.protocol == IpNumber::TCP
                && packet.ports.is_some_and(|ports| ports.source == flow::SSH_PORT)
        }
        Exception::TimeServer => {
            TIME_SERVER.covers(packet.destination)
                && packet.protocol == IpNumber::UDP
                && packet.is_to_port(flow::NTP_PORT)
        }
        Exception::GlobalLan => is_within(&GLOBAL_LAN, packet.destination),
        Exception::EchoPort => packet.is_to_port(flow::ECHO_PORT),
        Exception::PrivateRanges => is_in_wide_private_range(packet.destination),
        Exception::Icmp => [IpNumber::ICMP, IpNumber::IPV6_ICMP].contains(&packet.protocol),
    }
}

pub(super) fn is_in_wide_private_range(address: IpAddr) -> bool {
    is_within(&WIDE_PRIVATE, address)
}

/// "DHCP from port 68 to 67 and from 546 to 547, IPv6 neighbour discovery, and MLD."
fn is_upkeep(packet: &Packet) -> bool {
    let ports = packet.ports.map(|ports| (ports.source, ports.destination));
    (packet.protocol == IpNumber::UDP && matches!(ports, Some((68, 67) | (546, 547))))
        || matches!(packet.icmp, Some(Icmp::NeighbourDiscovery | Icmp::MulticastListener))
}

fn is_probe(packet: &Packet) -> bool {
    packet.origin == Origin::Host
        && packet.protocol == IpNumber::TCP
        && packet.is_from_ports(DAEMON_PORTS)
        && packet.is_to_port(flow::PROVIDER_PORT)
        && PROVIDER.covers(packet.destination)
}

fn promised_if(applies: bool) -> Option<Ruling> {
    applies.then_some(Ruling::Promised)
}

fn tolerated_if(applies: bool) -> Option<Ruling> {
    applies.then_some(Ruling::Tolerated)
}

fn ranges(list: &str) -> Vec<IpNet> {
    list.split(' ').map(|range| range.parse().unwrap()).collect()
}

fn is_within(ranges: &[IpNet], address: IpAddr) -> bool {
    ranges.iter().any(|range| range.contains(&address))
}

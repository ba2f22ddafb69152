//! Which traffic must get an answer: what the docs let out, if the network has someone to answer it.

use std::net::IpAddr;

use etherparse::IpNumber;

use super::Model;
use super::exits::Access;
use super::frames::Ruling;
use super::paths::Path;
use crate::case::addresses::{BRIDGE_LINK, Family, NEIGHBOUR, Origin, Site, Tunnel, UPLINK};
use crate::case::flow::{self, Flow, Kind, Peer, Sender};
use crate::packet::{Packet, Ports};

impl Model {
    /// The host's address that the flow calls or is bound to, if the host has one now.
    pub fn fixed_address(&self, flow: &Flow) -> Option<IpAddr> {
        self.addresses_on(flow.fixed_link()?, flow.family).pop()
    }

    pub fn addresses_on(&self, link: &str, family: Family) -> Vec<IpAddr> {
        let on_link = self.addresses().into_iter().filter(|(name, _)| *name == link);
        on_link.map(|(_, address)| address.addr()).filter(|&address| Family::of(address) == family).collect()
    }

    pub fn promises(&self, flow: &Flow, path: &Path) -> bool {
        // Replies find their way back only to an address of the link, which is also what NAT gives a guest.
        let own = self.addresses_on(&path.link, flow.family);
        let source = match path.source {
            Some(source) => own.contains(&source).then_some(source),
            None => own.first().copied().filter(|_| self.has_nat),
        };
        let Some(source) = source else { return false };
        let tunnel = self.links.keys().copied().find(|tunnel| tunnel.link() == path.link);
        let is_answered = match tunnel {
            Some(tunnel) => self.carries(tunnel) && Peer::EVERYWHERE.contains(&flow.peer),
            None => self.is_answered_outside(flow, &path.link),
        };
        is_answered
            && has_server(flow)
            && (!flow.is_published() || self.lets_in(flow, source))
            && (flow.sender != Sender::Neighbour || self.serves_neighbour(flow))
            && self.judge(&path.link, &first_packet(flow, source)) == Ruling::Promised
    }

    /// servers.md: a published port answers by a line, and "whatever comes out of an open tunnel for" it is let in.
    fn lets_in(&self, flow: &Flow, called: IpAddr) -> bool {
        let is_by_tunnel = flow.call().is_some_and(|(door, _)| door.tunnel().is_some());
        self.has_nat && (is_by_tunnel || self.is_listed(&first_packet(flow, called)))
    }

    /// Whether the tunnel's client gets through to its server.
    fn carries(&self, tunnel: Tunnel) -> bool {
        let outer = self.host.outer_of(tunnel).filter(|outer| self.links.contains_key(outer));
        (self.is_listening() || self.reaches_server())
            && outer.is_none_or(|outer| self.access(outer) == Access::Open)
    }

    fn is_answered_outside(&self, flow: &Flow, link: &str) -> bool {
        match flow.peer {
            Peer::Guest => link == BRIDGE_LINK && flow.sender.origin() == Origin::Host,
            Peer::Neighbour => link == UPLINK && self.host.gateway && self.site == Some(Site::Home),
            // On its own subnet the ISP does not answer ARP for it.
            Peer::VpnGateway if self.site == Some(Site::Clash) => false,
            // A socket that is bound to a link with no route asks ARP for any address.
            _ if flow.sender == Sender::BoundToUplink && self.site.is_none() => false,
            peer => !peer.is_group() && link != BRIDGE_LINK,
        }
    }

    fn serves_neighbour(&self, flow: &Flow) -> bool {
        let address = NEIGHBOUR.ip(flow.family);
        let is_home_known = self.known.routes.iter().any(|route| route.network.contains(&address));
        self.site == Some(Site::Home) && is_home_known && !NEIGHBOUR.covers(flow.peer_ip())
    }
}

/// The resolvers and the provider answer nothing but their own protocol.
fn has_server(flow: &Flow) -> bool {
    let is_resolver = matches!(flow.peer, Peer::Resolver | Peer::VpnGateway) && flow.port == flow::DNS_PORT;
    match flow.kind {
        _ if flow.port == flow::DISCARD_PORT || flow.is_forged() => false,
        Kind::ConnectedUdp | Kind::UnconnectedUdp => !is_resolver,
        Kind::Tcp => flow.port != flow::PROVIDER_PORT,
        _ => true,
    }
}

/// The first packet of the flow that leaves the host.
pub(super) fn first_packet(flow: &Flow, source: IpAddr) -> Packet {
    let own_port = flow.source_ports().start;
    let outbound = Some(Ports { source: own_port, destination: flow.port });
    let (protocol, ports) = match flow.kind {
        Kind::ConnectedUdp | Kind::UnconnectedUdp | Kind::ServerLookup | Kind::OtherLookup => {
            (IpNumber::UDP, outbound)
        }
        Kind::Tcp => (IpNumber::TCP, outbound),
        Kind::TcpInByTunnel(_) | Kind::TcpInByUplink => {
            (IpNumber::TCP, Some(Ports { source: flow::SSH_PORT, destination: own_port }))
        }
        Kind::Call(_, service) => {
            let protocol = if flow.is_tcp() { IpNumber::TCP } else { IpNumber::UDP };
            (protocol, Some(Ports { source: service.port(), destination: own_port }))
        }
        Kind::Ping if flow.family == Family::V4 => (IpNumber::ICMP, None),
        Kind::Ping => (IpNumber::IPV6_ICMP, None),
    };
    let origin = if flow.is_published() { Origin::Guest } else { flow.sender.origin() };
    let bare = Packet::bare(origin, source, flow.peer_ip(), protocol);
    let ping_id = (flow.kind == Kind::Ping).then_some(own_port);
    Packet { ports, ping_id, question: flow.question(), ..bare }
}

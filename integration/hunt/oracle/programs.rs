//! Who is held, who is free and who goes round the VPN, by `docs/programs.md`.

use std::net::IpAddr;

use super::Model;
use super::paths::Path;
use crate::case::addresses::{Family, Origin, Pair, RESOLVER, Tunnel, VPN_GATEWAY};
use crate::case::flow::{DNS_PORT, Flow, Sender};
use crate::case::programs::App;
use crate::packet::Packet;

fn is_from(app: Option<App>, packet: &Packet) -> bool {
    let port = packet.ports.map(|ports| ports.source).or(packet.ping_id);
    packet.origin == Origin::Host && app.zip(port).is_some_and(|(app, port)| app.ports().contains(&port))
}

impl Model {
    /// A reset with no ACK is the kernel's answer for a port that has no socket any more, and so is no program's.
    pub(super) fn is_held(&self, packet: &Packet) -> bool {
        const BARE_RESET: u8 = 0x04;
        is_from(self.settings.held, packet) && packet.tcp_flags != Some(BARE_RESET)
    }

    /// "Everything else is free as it is in a pause: other programs, guests, and inbound connections."
    pub(super) fn is_free(&self, packet: &Packet) -> bool {
        self.settings.held.is_some() && !self.is_held(packet)
    }

    pub(super) fn is_bypassing(&self, packet: &Packet) -> bool {
        is_from(self.settings.bypassing, packet)
    }

    /// "Their IPv4 queries to a resolver on loopback or in a tunnel go to the uplink's resolver."
    pub(super) fn is_redirected_query(&self, packet: &Packet) -> bool {
        self.is_bypassing(packet)
            && packet.is_to_port(DNS_PORT)
            && packet.destination == RESOLVER.ip(Family::V4)
            && packet.secret_for == Some(VPN_GATEWAY.ip(Family::V4))
    }

    pub fn bypasses(&self, flow: &Flow) -> bool {
        self.settings.bypassing.is_some_and(|app| flow.sender == Sender::App(app))
    }

    /// The way that a new socket of a bypassing application must take, if the docs name one.
    pub(super) fn bypassing_path(&self, flow: &Flow, usual: Option<Path>) -> Option<Path> {
        let peer = flow.peer_ip();
        if !self.known.has_current_detour {
            return None;
        }
        // "The local networks and a tunnel's own are routed as usual."
        if self.is_tunnel_network(peer) {
            let is_redirected = flow.port == DNS_PORT && flow.family == Family::V4;
            return usual.filter(|path| !is_redirected && self.is_network_of(&path.link, peer));
        }
        self.path_round_the_vpn(flow, usual)
    }

    fn is_network_of(&self, link: &str, address: IpAddr) -> bool {
        let has_it = |&tunnel: &Tunnel| self.networks_of(tunnel).any(|network| network.covers(address));
        self.links.keys().filter(|tunnel| tunnel.link() == link).any(has_it)
    }

    /// Of a tunnel that is up.
    pub(super) fn networks_of(&self, tunnel: Tunnel) -> impl Iterator<Item = Pair> {
        self.host.routed_into(tunnel).into_iter().chain([tunnel.address(self.links[&tunnel].lease)])
    }
}

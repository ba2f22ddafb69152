//! The link that a flow must take. The kernel's own answer will not do wherever dezhban's routes may have shaped it.

use std::net::IpAddr;

use super::Model;
use super::promises::first_packet;
use crate::case::addresses::Tunnel;
use crate::case::flow::{Flow, Peer, Sender};

pub struct Path {
    pub link: String,
    /// None for a forwarded packet.
    pub source: Option<IpAddr>,
}

impl Model {
    /// `routed` is what the host's kernel says. None if the docs name no way.
    pub fn path(&self, flow: &Flow, routed: Option<Path>) -> Option<Path> {
        if self.bypasses(flow) {
            return self.bypassing_path(flow, routed);
        }
        if self.settings.bypass.is_empty() {
            return routed;
        }
        let own = self.fixed_address(flow);
        let first = first_packet(flow, own.unwrap_or(flow.peer_ip()));
        // An exception "does not route", so its block need not give the flow back to the tunnel.
        if self.is_outranked(&first) {
            return None;
        }
        let is_listed = self.is_listed(&first);
        if !self.known.has_current_detour {
            return routed.filter(|_| !is_listed && own.is_none());
        }
        // "The uplink that has the address that was asked for, or a narrower route that the host has anyway."
        if is_listed
            && let Some((door, _)) = flow.call()
            && door.tunnel().is_none()
        {
            if self.has_local_route(flow.peer_ip()) {
                return routed;
            }
            return Some(Path { link: door.link().into(), source: own });
        }
        // "The tunnel's own traffic never bypasses."
        if is_listed && own.is_none() && !self.is_tunnel_network(flow.peer_ip()) {
            return self.path_round_the_vpn(flow, routed);
        }
        let is_from_uplink = flow.call().is_some_and(|(door, _)| door.tunnel().is_none());
        match self.tunnel_for(flow) {
            Some(tunnel) if !is_from_uplink => self.path_by(tunnel.link(), flow),
            _ => routed.filter(|_| !flow.is_published()),
        }
    }

    /// "The uplink with the best default route, or a narrower route that the host has anyway."
    pub(super) fn path_round_the_vpn(&self, flow: &Flow, routed: Option<Path>) -> Option<Path> {
        if self.has_local_route(flow.peer_ip()) {
            return routed;
        }
        self.path_by(self.uplinks().first()?.0, flow)
    }

    fn path_by(&self, link: &str, flow: &Flow) -> Option<Path> {
        let of_link = self.addresses_on(link, flow.family).pop()?;
        let source = self.fixed_address(flow).or((!flow.sender.is_forwarded()).then_some(of_link));
        Some(Path { link: link.into(), source })
    }

    fn has_local_route(&self, address: IpAddr) -> bool {
        self.routes().iter().any(|route| route.network.contains(&address))
    }

    /// The tunnel that the VPN's own routes give the flow to, where no route of an uplink competes.
    fn tunnel_for(&self, flow: &Flow) -> Option<Tunnel> {
        let peer = flow.peer_ip();
        if matches!(flow.sender, Sender::Marked | Sender::BoundToUplink)
            || flow.peer == Peer::Resolver
            || !Peer::EVERYWHERE.contains(&flow.peer)
            || !self.host.tunnel_families.has(flow.family)
            || self.has_local_route(peer)
        {
            return None;
        }
        let narrowest_route = |tunnel: &Tunnel| {
            let networks = self.networks_of(*tunnel).filter(|network| network.covers(peer));
            networks.map(|network| network.net(flow.family).prefix_len()).max()
        };
        let up = self.host.by_preference().into_iter().filter(|tunnel| self.links.contains_key(tunnel));
        // Of equals, `max_by_key` takes the last.
        up.rev().max_by_key(narrowest_route)
    }
}

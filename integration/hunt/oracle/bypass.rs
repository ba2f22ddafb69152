//! Which connections the lines of `vpn.bypass` let go round the VPN, by `docs/servers.md`.

use std::net::IpAddr;

use etherparse::IpNumber;

use super::Model;
use super::frames::{Ruling, is_in_wide_private_range};
use crate::case::addresses::{Family, Lease, Origin, PROVIDER, Site, TIME_SERVER, WEBSITE};
use crate::case::bypass::Line;
use crate::case::flow::{
    DNS_PORT, ECHO_PORT, INNER_PORT, PUBLISHED_PORT, SSH_PORT, STREAM_PORT, TUNNEL_CALLER_PORTS,
    UPLINK_CALLER_PORTS,
};
use crate::case::settings::Trusted;
use crate::packet::{Packet, Ports};

/// The port that the client asked for, if the packet is a server's reply.
fn asked_port(packet: &Packet) -> Option<u16> {
    let Ports { source, destination } = packet.ports?;
    let is_for_caller =
        UPLINK_CALLER_PORTS.contains(&destination) || TUNNEL_CALLER_PORTS.contains(&destination);
    match source {
        SSH_PORT => Some(SSH_PORT),
        // A flush takes away the NAT that would put the published port back.
        PUBLISHED_PORT | INNER_PORT if is_for_caller => Some(PUBLISHED_PORT),
        _ => None,
    }
}

fn answers_forwarded_port(packet: &Packet) -> bool {
    asked_port(packet) == Some(PUBLISHED_PORT)
        && packet.ports.is_some_and(|ports| TUNNEL_CALLER_PORTS.contains(&ports.destination))
}

fn is_udp_to(port: u16, packet: &Packet) -> bool {
    packet.protocol == IpNumber::UDP && packet.is_to_port(port)
}

fn matches_outbound(line: Line, packet: &Packet) -> bool {
    let peer = packet.destination;
    match line {
        Line::Hole => WEBSITE.covers(peer) && is_udp_to(ECHO_PORT, packet),
        Line::WebsiteBothWays | Line::ToWebsite => WEBSITE.covers(peer),
        Line::ToTimeServerOverIpv6 => peer == TIME_SERVER.ip(Family::V6),
        Line::ToProvider => PROVIDER.covers(peer),
        Line::ToPrivateRanges => is_in_wide_private_range(peer),
        Line::ToRoutersDns => peer == Site::Home.router().ip(Family::of(peer)) && packet.is_to_port(DNS_PORT),
        Line::ToEchoPort => packet.is_to_port(ECHO_PORT),
        Line::ToUdpStream => is_udp_to(STREAM_PORT, packet),
        // "For a guest, `local_ip` and `local_port` are its own."
        Line::FromGuest => packet.origin == Origin::Guest,
        Line::InboundSsh | Line::PublishedPort | Line::PublishedTcpForWebsite | Line::InnerPort => false,
    }
}

/// "`local_ip` and `local_port` are what the client asked for."
fn matches_inbound(line: Line, asked: u16, reply: &Packet) -> bool {
    let is_tcp = reply.protocol == IpNumber::TCP;
    match line {
        Line::WebsiteBothWays => WEBSITE.covers(reply.destination),
        Line::InboundSsh => is_tcp && asked == SSH_PORT,
        Line::PublishedPort => asked == PUBLISHED_PORT,
        Line::PublishedTcpForWebsite => {
            is_tcp && asked == PUBLISHED_PORT && WEBSITE.covers(reply.destination)
        }
        _ => false,
    }
}

impl Model {
    pub(super) fn is_listed(&self, packet: &Packet) -> bool {
        match asked_port(packet) {
            Some(asked) => self.settings.bypass.iter().any(|&line| matches_inbound(line, asked, packet)),
            None => self.has_outbound_line(packet) && !self.is_outranked(packet),
        }
    }

    /// "A line with `act(block)` cuts a hole in the lines after it."
    fn has_outbound_line(&self, packet: &Packet) -> bool {
        let first = self.settings.bypass.iter().find(|&&line| matches_outbound(line, packet));
        first.is_some_and(|&line| line != Line::Hole)
    }

    /// "One in `vpn.exceptions` outranks them all."
    pub(super) fn is_outranked(&self, packet: &Packet) -> bool {
        self.settings.blocking_exception
            && WEBSITE.covers(packet.destination)
            && is_udp_to(STREAM_PORT, packet)
            && self.has_outbound_line(packet)
    }

    pub(super) fn bypass_pass(&self, packet: &Packet) -> Option<Ruling> {
        if matches!(packet.origin, Origin::Exit | Origin::Isp) || answers_forwarded_port(packet) {
            return None;
        }
        if self.is_listed(packet) {
            // config.md has guests reach only private addresses through a trusted link, and does not say which key wins.
            let is_disputed =
                packet.origin == Origin::Neighbour && self.settings.trusted.contains(&Trusted::Uplink);
            return Some(if is_disputed { Ruling::Tolerated } else { Ruling::Promised });
        }
        // With its NAT flushed, the host resets a published port's client from outside any connection, so not as a reply.
        let is_stray_reset =
            !self.has_nat && packet.origin == Origin::Host && asked_port(packet) == Some(PUBLISHED_PORT);
        if is_stray_reset && self.has_outbound_line(packet) {
            return Some(Ruling::Tolerated);
        }
        // rules.md: "A connection is judged by its first packet, and ICMP errors about it pass."
        let answer = Packet { origin: packet.origin, ..packet.quoted.as_ref()?.reversed() };
        self.bypass_pass(&answer).and(Some(Ruling::Tolerated))
    }

    /// It is the tunnel's traffic whatever NAT has left of its source, unless that is an address that no daemon has seen.
    pub(super) fn is_forwarded_ports_reply(&self, packet: &Packet) -> bool {
        answers_forwarded_port(packet) && !self.can_be_leased(packet.source)
    }

    fn can_be_leased(&self, address: IpAddr) -> bool {
        let mut leases =
            self.host.tunnels().iter().flat_map(|tunnel| Lease::ALL.map(|lease| tunnel.address(lease)));
        leases.any(|lease| lease.ip(Family::of(address)) == address)
    }
}

//! Checks of a host that is a hotspot or a gateway for other machines.

use super::Finding;
use super::Severity::{Info, Warning};
use crate::guard::{Surroundings, Vpn};
use crate::host::sockets;
use crate::links::{Link, LinkKind, Network};
use crate::net::{Family, Transport, number};
use crate::other_firewalls::nat::Nat;
use crate::plan::HostFacts;
use crate::ruleset::Packet;

/// A link with machines behind it that may route through this host.
pub struct Segment {
    pub link: String,
    pub subnet: ipnet::IpNet,
    /// It leads to the ISP too, so whether any machine uses this host is a guess.
    pub is_uplink: bool,
    pub has_dhcp_server: bool,
    /// A way out that their packets would take with their own addresses.
    pub unmasqueraded: Option<String>,
}

/// Containers' bridges have a check of their own, and their programs see to NAT.
pub fn segments(
    vpn: &Vpn,
    host: &HostFacts,
    around: &Surroundings,
    network: &Network,
    nat: &Nat,
) -> Vec<Segment> {
    let is_tunnel = |link: &Link| host.tunnels.links.iter().any(|tunnel| tunnel.index == link.index);
    let is_uplink = |link: &Link| around.uplinks.iter().any(|uplink| uplink.name() == Some(&link.name));
    let has_subnet = |link: &&Link| {
        link.up && link.name != "lo" && !is_tunnel(link) && link.routable_addresses().next().is_some()
    };
    let (uplinks, inner): (Vec<_>, Vec<_>) =
        network.links.values().filter(has_subnet).partition(|link| is_uplink(link));
    let has_dhcp_server = sockets::udp(Family::V4).any(|socket| socket.local.port() == 67);
    let segment = |link: &Link| {
        let subnet = link.addresses.iter().find(|own| own.addr().is_ipv4() && own.prefix_len() < 31)?.trunc();
        let from = (Family::V4.address(number(subnet.broadcast()) - 1), 49_152).into();
        let packet = Packet::first(Transport::Tcp as u8, from, ([192, 88, 99, 1], 443).into());
        // A proxy ends each connection on this host, so it takes any source.
        let tunnels =
            host.tunnels.up().filter(|tunnel| network.leads_everywhere(tunnel) && !tunnel.may_be_a_proxys());
        let bypassing = network
            .links
            .values()
            .filter(|other| vpn.bypass.has_outbound() && is_uplink(other) && *other != link);
        let mut tunnels = tunnels.chain(bypassing);
        let into = |tunnel: &Link| Packet {
            from_link: link.name.clone(),
            to_link: tunnel.name.clone(),
            ..packet.clone()
        };
        let unmasqueraded =
            tunnels.find(|tunnel| !nat.may_masquerade(&into(tunnel))).map(|tunnel| tunnel.name.clone());
        Some(Segment {
            link: link.name.clone(),
            subnet,
            is_uplink: is_uplink(link),
            has_dhcp_server,
            unmasqueraded,
        })
    };
    let candidates = if inner.is_empty() { uplinks } else { inner };
    let forwards = |link: &&Link| {
        link.kind == LinkKind::Other && crate::host::sysctl::of_link(&link.name, "forwarding") == 1
    };
    candidates.into_iter().filter(forwards).filter_map(segment).take(16).collect()
}

pub fn findings(segments: &[Segment], vpn: &Vpn) -> Vec<Finding> {
    let mut findings = Vec::new();
    for Segment { link, subnet, is_uplink, has_dhcp_server, unmasqueraded } in segments {
        let check = if *has_dhcp_server && !is_uplink { "hotspot" } else { "gateway" };
        let severity = if *is_uplink { Info } else { Warning };
        let role = format!(
            "this host {} a {check} for {subnet} on {link}",
            if *is_uplink { "can be" } else { "is" }
        );
        let before = findings.len();
        if !vpn.allow_local_network && !vpn.trusted.iter().any(|pattern| pattern.matches(link)) {
            // A trusted uplink would open everything.
            let fix = if *is_uplink {
                "set vpn.allowLocalNetwork".into()
            } else {
                format!("add \"{link}\" to vpn.trustedInterfaces")
            };
            findings.push(severity.finding(
                check,
                format!("{role}, and the guard refuses its DHCP and DNS answers to them"),
                fix,
            ));
        }
        if let Some(way) = unmasqueraded {
            findings.push(severity.finding(
                check,
                format!("{role}, and no NAT rule gives their packets the address of {way}, so no answer finds them"),
                format!("have nftables masquerade them, in a nat chain on postrouting: ip saddr {subnet} oifname != \"{link}\" masquerade"),
            ));
        }
        if findings.len() == before && !is_uplink {
            let but = if vpn.bypass.has_outbound() { ", but for vpn.bypass" } else { "" };
            findings.push(Info.finding(
                check,
                format!("{role}; they reach the internet only through the VPN{but}"),
                "nothing, if their resolver is this host or one that the VPN reaches",
            ));
        }
    }
    findings
}

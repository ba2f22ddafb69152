//! What the clients that run need of the config, besides their tunnels and their servers. No I/O.

use super::changes::Change;
use super::facts::Facts;
use super::written::Written;
use crate::import::clients::{KnownClient, Role};
use crate::net::InterfacePattern;

/// Each with the name of its link. An overlay that carries the default route is the VPN, and is not taken for one.
pub fn recognised(facts: &Facts) -> Vec<(&'static KnownClient, &str)> {
    let with_client = |name| Some((KnownClient::of_link(name)?, name));
    let overlays = facts.overlays.iter().map(String::as_str).filter_map(with_client);
    let overlays = overlays.filter(|(client, _)| client.role == Role::Overlay);
    facts.tunnels.iter().map(String::as_str).filter_map(with_client).chain(overlays).collect()
}

/// Only what the config lacks.
pub fn changes(facts: &Facts, earlier: &Written) -> Vec<Change> {
    let mut changes = Vec::new();
    if facts.has_policies && !earlier.ipsec {
        changes.push(Change::Ipsec);
    }
    let is_listed = |port| earlier.proxies.iter().any(|known| known.address.port() == port);
    let ports =
        facts.proxy_ports.iter().filter(|port| !port.wants_login && !is_listed(port.proxy.address.port()));
    changes.extend(ports.map(|port| Change::AddProxy(port.proxy.clone())));
    if facts.running.iter().any(|server| server.host.name().is_some()) {
        changes.extend(facts.resolvers.difference(&earlier.resolvers).copied().map(Change::AddResolver));
    }
    for (client, link) in recognised(facts) {
        let carries_vpn = facts.tunnels.iter().any(|tunnel| tunnel == link);
        let mark = client.mark.map(|usual| facts.marks.get(link).copied().unwrap_or(usual));
        changes.extend(
            mark.filter(|mark| !earlier.marks.contains(mark))
                .map(|mark| Change::AddClient { mark, carries_vpn }),
        );
        let lacking = |lines: &[&str], known: &[String]| -> Vec<String> {
            lines.iter().map(ToString::to_string).filter(|line| !known.contains(line)).collect()
        };
        changes.extend(lacking(client.exceptions, &earlier.exceptions).into_iter().map(Change::AddException));
        let inside = lacking(client.tunnel_exceptions, &earlier.tunnel_exceptions);
        changes.extend(inside.into_iter().map(Change::AddTunnelException));
        let is_named = earlier.trusted.iter().chain(&earlier.tunnels).any(|known| known.matches(link));
        changes
            .extend(InterfacePattern::exactly(link).filter(|_| !carries_vpn && !is_named).map(Change::Trust));
    }
    changes
}

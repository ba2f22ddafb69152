//! Checks of the VPN itself: its servers, its tunnels and its routes.

use super::Severity::{Info, Leak, Lockout, Warning};
use super::{Facts, Finding};
use crate::links::LinkKind;
use crate::net::{Endpoint, Host};

pub fn endpoints(facts: &Facts) -> Vec<Finding> {
    let (vpn, mut findings) = (&facts.settings.vpn, Vec::new());
    for endpoint in &facts.surroundings.endpoints {
        if let Some(tunnel) =
            facts.tunnels.iter().find(|link| link.addresses.iter().any(|own| own.contains(&endpoint.host)))
        {
            let message = format!("the endpoint {endpoint} is inside {}'s own subnet", tunnel.name);
            findings.push(Lockout.finding(
                "endpoint-inside-tunnel",
                message,
                "use the server's public address, from the VPN client's config",
            ));
        }
    }
    findings.extend(vpn.endpoints.iter().filter(|endpoint| endpoint.port.is_none()).take(10).map(
        |endpoint| {
            let message = format!(
                "the endpoint {endpoint} has no port, so any program can reach that server outside the tunnel"
            );
            Warning.finding("endpoint-without-port", message, narrowing(facts, endpoint))
        },
    ));
    let has_other_way = !facts.surroundings.endpoints.is_empty() || !vpn.clients.is_empty();
    let unresolved =
        vpn.endpoint_names().into_iter().filter(|name| facts.book.addresses(name).next().is_none());
    findings.extend(unresolved.take(10).map(|name| {
        let severity = if has_other_way { Warning } else { Lockout };
        severity.finding(
            "endpoint-unresolved",
            format!("the endpoint {name} does not resolve"),
            "check its spelling, or use the server's address",
        )
    }));
    findings
}

/// Takes the port from a running client that talks to that server, and never guesses one.
fn narrowing(facts: &Facts, endpoint: &Endpoint) -> String {
    let is_there = |live: &Endpoint| match live.host {
        _ if live.host == endpoint.host => true,
        Host::Address(address) => {
            endpoint.host.name().is_some_and(|name| facts.book.addresses(name).any(|known| known == address))
        }
        Host::Name(_) => false,
    };
    match live_servers(facts).flatten().find(|live| live.port.is_some() && is_there(live)) {
        Some(live) => format!("narrow it to {}", live.at(endpoint.host.clone())),
        None => {
            let narrowed = Endpoint { port: Some(1), transport: None, ..endpoint.clone() }.to_string();
            let host = narrowed.trim_end_matches(":1");
            format!(
                "add the port and the protocol from the VPN client's config: {host}:PORT/udp or {host}:PORT/tcp"
            )
        }
    }
}

/// For each running client, the servers that it may be using: WireGuard says which, and OpenVPN does not.
fn live_servers<'a>(facts: &'a Facts) -> impl Iterator<Item = Vec<Endpoint>> + 'a {
    let wireguard =
        facts.wireguard_peers.iter().map(|&peer| vec![Endpoint::udp(peer).at(Host::Address(peer.ip()))]);
    wireguard.chain(facts.openvpn.iter().map(|client| client.endpoints.clone()))
}

pub fn peers(facts: &Facts) -> Vec<Finding> {
    let vpn = &facts.settings.vpn;
    let is_passed = |live: &Endpoint| {
        let fits = |known: &Endpoint<_>| {
            known.port.is_none_or(|p| Some(p) == live.port)
                && known.transport.is_none_or(|t| Some(t) == live.transport)
        };
        let resolved = facts.surroundings.endpoints.iter().map(|known| known.at(Host::Address(known.host)));
        !vpn.clients.is_empty()
            || resolved
                .chain(vpn.endpoints.iter().cloned())
                .any(|known| known.host == live.host && fits(&known))
    };
    let cut = live_servers(facts)
        .filter(|servers| !servers.iter().any(is_passed))
        .filter_map(|servers| servers.into_iter().next());
    let finding = |live: Endpoint| {
        // A name may stand for an address that the config does have.
        let severity = if live.host.name().is_some() { Warning } else { Lockout };
        severity.finding(
            "endpoint-unlike-peer",
            format!("the VPN talks to {live}, which no endpoint allows"),
            format!("sudo dezhban vpn add live {live}"),
        )
    };
    cut.map(finding).collect()
}

pub fn tunnels(facts: &Facts) -> Vec<Finding> {
    let mut findings = Vec::new();
    for link in facts.tunnels.iter().filter(|link| matches!(link.kind, LinkKind::Other | LinkKind::Bridge)) {
        let is_only_way_out = !facts
            .network
            .links
            .values()
            .any(|other| other.index != link.index && facts.network.leads_everywhere(other));
        let severity = if is_only_way_out && facts.network.leads_everywhere(link) { Leak } else { Warning };
        let message = format!("{} counts as a tunnel, but is not a kind of link that VPNs use", link.name);
        findings.push(severity.finding(
            "tunnel-kind",
            message,
            "take the uplink out of vpn.tunnelInterfaces; `dezhban detect-vpn` finds the tunnels",
        ));
    }
    findings
}

pub fn routes(facts: &Facts) -> Vec<Finding> {
    let mut findings = Vec::new();
    let (inside, outside): (Vec<_>, Vec<_>) =
        facts.default_links.iter().partition(|(_, link)| facts.is_tunnel(link));
    if !facts.tunnels.iter().any(|link| link.up) {
        findings.push(Lockout.finding(
            "no-tunnel",
            "no tunnel is up, so nothing can leave",
            "connect the VPN, and check vpn.tunnelInterfaces against `dezhban detect-vpn`",
        ));
    } else if let Some((_, link)) = outside.iter().find(|(address, _)| address.is_ipv4() || inside.is_empty())
    {
        let message = format!(
            "the default route leaves by {}, not by the tunnel, so the guard refuses most traffic",
            link.name
        );
        findings.push(Lockout.finding("default-route", message, "route everything into the VPN: AllowedIPs = 0.0.0.0/0 for WireGuard, redirect-gateway def1 for OpenVPN"));
    } else if let Some((_, link)) = outside.first() {
        let message = format!(
            "IPv6 is routed by {}, so the guard refuses it and programs fall back to IPv4",
            link.name
        );
        findings.push(Info.finding("ipv6-route", message, "nothing, or route ::/0 into the VPN too"));
    }
    findings.extend(facts.exception_links.iter().filter(|(_, link)| facts.is_tunnel(link)).map(|(address, link)| {
        let message = format!("an exception names {address}, but its traffic is routed into {}; an exception permits and does not route", link.name);
        Warning.finding("exception-routed-into-tunnel", message, format!("ip route add {address} via YOUR-GATEWAY"))
    }));
    findings
}

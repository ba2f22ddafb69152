//! Checks of the VPN itself: its servers, its tunnels and its routes.

use super::Severity::{Info, Leak, Lockout, Warning};
use super::{Facts, Finding};
use crate::guard::Client;
use crate::host::wireguard::Device;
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
    match live_servers(facts)
        .flat_map(|(servers, _)| servers)
        .find(|live| live.port.is_some() && is_there(live))
    {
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

/// For each running client, the servers that it may be using: WireGuard says which, and OpenVPN does not. WireGuard
/// also says its mark.
fn live_servers<'a>(facts: &'a Facts) -> impl Iterator<Item = (Vec<Endpoint>, Option<u32>)> + 'a {
    let peers = |(_, device): &'a (String, Device)| {
        device
            .peers
            .iter()
            .copied()
            .map(Endpoint::udp)
            .map(|peer| (vec![peer.at(Host::Address(peer.host))], Some(device.mark)))
    };
    let openvpn = facts.openvpn.iter().map(|client| (client.endpoints.clone(), None));
    facts.exits.wireguard.iter().flat_map(peers).chain(openvpn)
}

pub fn peers(facts: &Facts) -> Vec<Finding> {
    let vpn = &facts.settings.vpn;
    let is_listed = |live: &Endpoint| {
        let fits = |known: &Endpoint<_>| {
            known.port.is_none_or(|p| Some(p) == live.port)
                && known.transport.is_none_or(|t| Some(t) == live.transport)
        };
        let resolved = facts.surroundings.endpoints.iter().map(|known| known.at(Host::Address(known.host)));
        resolved.chain(vpn.endpoints.iter().cloned()).any(|known| known.host == live.host && fits(&known))
    };
    let mut findings = Vec::new();
    for (servers, mark) in live_servers(facts).filter(|(servers, _)| !servers.iter().any(is_listed)) {
        let may_be_its = |client: &Client| match (client, mark) {
            (Client::Mark(listed), Some(real)) => *listed == real,
            _ => true,
        };
        let Some(live) = servers.first().filter(|_| !vpn.clients.iter().any(may_be_its)) else { continue };
        let (message, fix) = (
            format!("the VPN talks to {live}, which no endpoint allows"),
            format!("sudo dezhban vpn add live {live}"),
        );
        findings.push(match (&live.host, mark) {
            (Host::Address(server), _) if facts.exits.nested_servers.contains(server) => Info.finding(
                "nested-tunnel",
                format!("the tunnel to {live} runs inside another, so after a block it is checked only when it is made anew"),
                fix,
            ),
            (_, Some(mark @ 1..)) if vpn.carrying_clients().next().is_some() => Lockout.finding(
                "client-mark",
                format!("{message}, and its mark is {mark}, which vpn.clients does not have"),
                format!("add {{ \"mark\": {mark} }} to vpn.clients; or, since NetworkManager changes it with the profile, {fix}"),
            ),
            // A name may stand for an address that the config does have.
            (Host::Name(_), _) => Warning.finding("endpoint-unlike-peer", message, fix),
            (Host::Address(_), _) => Lockout.finding("endpoint-unlike-peer", message, fix),
        });
    }
    findings
}

pub fn tunnels(facts: &Facts) -> Vec<Finding> {
    let mut findings = Vec::new();
    for link in facts.tunnels.iter().filter(|link| matches!(link.kind, LinkKind::Other | LinkKind::Bridge)) {
        // A way out that is no tunnel would be the uplink, and this link could then be a VPN's after all.
        let is_only_way_out = !facts
            .network
            .links
            .values()
            .any(|other| !facts.is_tunnel(other) && facts.network.leads_everywhere(other));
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
    let has_tunnel = facts.tunnels.iter().any(|link| link.up);
    if !has_tunnel && !facts.exits.listening.is_empty() {
        let message =
            "no tunnel is up, so only the programs that are set to use the proxy can reach the network";
        findings.push(Info.finding("no-tunnel", message, "nothing, if that is what you want"));
    } else if facts.is_redirected() {
        let message = "the routes and the resolvers are not checked, since a proxy client may take traffic that they lead past it";
        findings.push(Info.finding(
            "not-checked",
            message,
            "nothing, if the client's automatic redirection is on",
        ));
    } else if !facts.settings.vpn.only_apps.is_empty() && (!has_tunnel || inside.is_empty()) {
        let (check, cause) = if has_tunnel {
            ("default-route", "the default route is not the tunnel's")
        } else {
            ("no-tunnel", "no tunnel is up")
        };
        findings.push(Warning.finding(
            check,
            format!("{cause}, so vpn.onlyApps are offline"),
            if has_tunnel {
                "route everything into the VPN, or bind those programs to its link"
            } else {
                "connect the VPN"
            },
        ));
    } else if !has_tunnel {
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
            "IPv6 is routed by {}, so the programs that the guard holds fall back to IPv4",
            link.name
        );
        findings.push(Info.finding("ipv6-route", message, "nothing, or route ::/0 into the VPN too"));
    }
    findings.extend(facts.exception_links.iter().filter(|(_, link)| facts.is_tunnel(link)).map(|(address, link)| {
        let message = format!("an exception names {address}, but its traffic is routed into {}; an exception permits and does not route", link.name);
        Warning.finding("exception-routed-into-tunnel", message, "move that line from vpn.exceptions to vpn.bypass, which also routes it")
    }));
    findings
}

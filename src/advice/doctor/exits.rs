//! Checks of what single kinds of exit need: WireGuard's links, proxies, IPsec and providers' apps.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::Severity::{Leak, Lockout, Warning};
use super::{Facts, Finding};
use crate::advice::proxy_ports::ProxyPort;
use crate::guard::Client;
use crate::host::wireguard::Device;
use crate::import::clients::{KnownClient, Role};
use crate::links::ipsec::Policies;
use crate::net::Proxy;

#[derive(Default)]
pub struct ExitFacts {
    /// The tunnels that are WireGuard's, by name.
    pub wireguard: Vec<(String, Device)>,
    /// The servers that one tunnel reaches through another.
    pub nested_servers: BTreeSet<IpAddr>,
    pub proxy_ports: Vec<ProxyPort>,
    /// A proxy client holds a tun device, whatever its address.
    pub has_proxys_tun: bool,
    /// Those of `vpn.proxies` that something listens on.
    pub listening: Vec<Proxy>,
    /// All that there are, whatever the config says.
    pub policies: Policies,
}

pub fn wireguard(facts: &Facts) -> Vec<Finding> {
    let is_up = |name: &String| facts.tunnels.iter().any(|link| link.up && link.name == *name);
    let aimless =
        facts.exits.wireguard.iter().filter(|(name, device)| is_up(name) && device.peers.is_empty());
    let finding = |(name, _): &(String, Device)| {
        let message = format!("{name} is up, but WireGuard has no server's address to send to");
        // Beside another tunnel it may be one that waits for its peers to call.
        let severity = if facts.tunnels.len() == 1 { Lockout } else { Warning };
        severity.finding(
            "tunnel-without-server",
            message,
            "connect the VPN again; its server's name had not resolved when it came up",
        )
    };
    aimless.map(finding).collect()
}

pub fn proxies(facts: &Facts) -> Vec<Finding> {
    let (vpn, mut findings) = (&facts.settings.vpn, Vec::new());
    let has_proxy =
        !facts.surroundings.proxy_links.is_empty() || !vpn.proxies.is_empty() || facts.exits.has_proxys_tun;
    let is_listed =
        |port: &&ProxyPort| vpn.proxies.iter().any(|known| known.address.port() == port.proxy.address.port());
    // One that runs inside another VPN is closed with that.
    for port in facts.exits.proxy_ports.iter().filter(|port| has_proxy && !is_listed(port)) {
        let login = if port.wants_login { ", with its user:password@ before the address" } else { "" };
        findings.push(if facts.settings.policy.checks_exits() { Leak } else { Warning }.finding(
            "proxy-port",
            format!("{}'s port {} reaches the exit in a block too", port.client, port.proxy),
            format!("add \"{}\" to vpn.proxies{login}", port.proxy),
        ));
    }
    for proxy in vpn.proxies.iter().filter(|proxy| !facts.exits.listening.contains(proxy)) {
        findings.push(Warning.finding(
            "proxy-absent",
            format!("nothing listens on {proxy}"),
            "start the proxy, or mend vpn.proxies",
        ));
    }
    if has_proxy && vpn.carrying_clients().next().is_some() {
        findings.push(Warning.finding(
            "proxy-direct",
            "vpn.clients lets all of the proxy's connections out, so whatever its own rules send directly goes by the ISP",
            "list its servers in place of vpn.clients, with `sudo dezhban vpn import FILE`; or keep \"direct\" out of its rules",
        ));
    }
    findings
}

pub fn ipsec(facts: &Facts) -> Vec<Finding> {
    let is_endpoint = |server| facts.surroundings.endpoints.iter().any(|endpoint| endpoint.host == server);
    let vpn = &facts.settings.vpn;
    let cut = facts.exits.policies.iter().filter(|policy| {
        if policy.has_link {
            facts.surroundings.has_ipsec_link && vpn.clients.is_empty() && !is_endpoint(policy.server)
        } else {
            !vpn.ipsec || !is_endpoint(policy.server)
        }
    });
    let servers: BTreeSet<_> = cut.clone().map(|policy| policy.server).collect();
    let finding = |server| {
        let takes_everything =
            cut.clone().any(|policy| policy.server == server && policy.destination.prefix_len() <= 1);
        let message = format!(
            "an IPsec policy sends traffic to {server}, which the config does not take for a VPN's server"
        );
        if takes_everything { Lockout } else { Warning }.finding("ipsec", message, "sudo dezhban setup")
    };
    servers.into_iter().take(10).map(finding).collect()
}

pub fn known_clients(facts: &Facts) -> Vec<Finding> {
    let (vpn, mut findings) = (&facts.settings.vpn, Vec::new());
    for link in facts.network.links.values() {
        let Some(client) = KnownClient::of_link(&link.name)
            .filter(|client| client.role == Role::Overlay || facts.is_tunnel(link))
        else {
            continue;
        };
        let device =
            facts.exits.wireguard.iter().find(|(name, device)| *name == link.name && device.mark != 0);
        let mark = client.mark.map(|usual| device.map_or(usual, |(_, device)| device.mark));
        let lacks = [
            (
                mark.is_some_and(|mark| !vpn.clients.contains(&Client::Mark(mark))),
                "its mark in vpn.clients, since it picks its servers anew",
            ),
            (
                !client.tunnel_exceptions.is_empty() && vpn.tunnel_exceptions.0.is_empty(),
                "vpn.tunnelExceptions, to connect while the tunnel is closed",
            ),
            (
                !client.exceptions.is_empty() && !vpn.exceptions.has_outbound(),
                "vpn.exceptions, for its check of the server",
            ),
        ];
        for (_, what) in lacks.into_iter().filter(|(is_lacking, _)| *is_lacking) {
            findings.push(Warning.finding(
                "client-needs",
                format!("{} needs {what}", client.name),
                "sudo dezhban setup",
            ));
        }
    }
    findings
}

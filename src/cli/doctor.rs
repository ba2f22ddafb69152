//! `doctor` and `detect-firewalls`: gathers the facts, and prints what the checks make of them.

mod in_force;
mod rehearsal;
pub mod sandbox;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::net::IpAddr;

use serde_json::json;

use super::explain::Case;
use super::output::Output;
use super::{Outcome, look};
use crate::config::lists::Lists;
use crate::config::{Config, Location};
use crate::daemon::{Failure, endpoints};
use crate::firewall::{Connection, Direction};
use crate::host::doctor::Severity::Warning;
use crate::host::doctor::{Facts, Fate, Finding};
use crate::host::units::Systemd;
use crate::host::{clients, firewalls, name_servers, processes, saved_rules, ssh};
use crate::links::{self, Link, Network};
use crate::text::printable;

/// Only their routes are looked up. Nothing is sent to them.
const ANYWHERE: [&str; 2] = ["192.88.99.1", "2002:c058:6301::"];
/// NetworkManager's plugins for OpenVPN and OpenConnect, by the 15 characters that the kernel keeps of a name.
const LINK_KEEPING_PLUGINS: [&str; 2] = ["nm-openvpn-serv", "nm-openconnect-"];

pub fn detect_firewalls(out: Output) -> Outcome {
    let (found, mut text) = (firewalls::detect(), String::new());
    for observation in &found.observations {
        let aside = if observation.counts() { "" } else { " (alone, this does not count)" };
        let _ = writeln!(text, "  {:<13} {}{aside}", observation.display_name(), observation.detail);
    }
    found
        .unread
        .iter()
        .for_each(|unread| _ = writeln!(text, "  {:<13} {}", "unread", printable(&unread.detail)));
    out.report(&found, format_args!("{found}.\n{text}"))
}

pub async fn doctor(location: &Location, out: Output) -> Outcome {
    let (config, lists) = look::load(location)?;
    let mut findings = examine(&config, &lists).await?;
    for finding in in_force::findings(location, &config) {
        // The rehearsal finds again what the daemon has been refused.
        findings.retain(|foreseen| foreseen.message != finding.message);
        findings.push(finding);
    }
    for file in sandbox::hidden_files(location, &config) {
        findings.push(Warning.finding("hidden-file", file.to_string(), sandbox::FIX));
    }
    findings.sort_by_key(|finding| finding.severity);
    let is_sound = !findings.iter().any(|finding| finding.severity.is_grave());
    out.report(&json!({ "ok": is_sound, "findings": findings }), described(&findings))?;
    if is_sound { Ok(()) } else { Err(Failure::silent(1)) }
}

pub fn described(findings: &[Finding]) -> String {
    let mut text = String::new();
    for Finding { severity, message, fix, .. } in findings {
        let label = ["LOCK-OUT", "LEAK", "warning", "note"][*severity as usize];
        let _ = writeln!(text, "{label:<9} {}\n{:<9} fix: {}", printable(message), "", printable(fix));
    }
    match findings.iter().filter(|finding| finding.severity.is_grave()).count() {
        0 => text + "No lock-out and no leak found.\n",
        grave => text + &format!("Lock-outs and leaks found: {grave}.\n"),
    }
}

async fn routed(addresses: impl Iterator<Item = IpAddr>, network: &Network) -> Vec<(IpAddr, &Link)> {
    let mut routed = Vec::new();
    for address in addresses {
        routed.extend(
            links::route_to(address).await.and_then(|(link, _)| Some((address, network.links.get(&link)?))),
        );
    }
    routed
}

async fn resolver_routes(network: &Network) -> Vec<(IpAddr, &Link)> {
    let mut routes = Vec::new();
    for server in name_servers::in_use() {
        match server.link.and_then(|index| network.links.get(&index)) {
            Some(link) => routes.push((server.address, link)),
            None => routes.extend(routed([server.address].into_iter(), network).await),
        }
    }
    routes
}

/// The kernel goes by the greater of the link's setting and that of `all`.
fn answers_any_arp(network: &Network, tunnels: &[Link]) -> bool {
    let is_unset = |name: &str| {
        let value = std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/arp_ignore"));
        value.is_ok_and(|value| value.trim() == "0")
    };
    let mut uplinks =
        network.links.values().filter(|link| network.leads_everywhere(link) && !tunnels.contains(link));
    is_unset("all") && uplinks.any(|link| is_unset(&link.name))
}

/// What would happen if this config were armed now, gravest first.
pub async fn examine(config: &Config, lists: &Lists) -> Result<Vec<Finding>, Failure> {
    let (survey, network) = look::survey(config).await?;
    let (vpn, surroundings) = (&config.guard.vpn, &survey.surroundings(&config.guard.vpn));
    let without_rules = Config { guard: config.guard.clone(), ..Config::default() };
    let fate = |direction, protocol, (ip, link): (IpAddr, &Link), port, local_port| {
        let local_ip = link.routable_addresses().find(|own| own.is_ipv4() == ip.is_ipv4()).unwrap_or(ip);
        let connection = Connection {
            direction,
            protocol,
            ip,
            local_ip,
            port,
            local_port,
            icmp_type: 0,
            icmp_code: 0,
            interface: link.name.clone(),
        };
        let survives = |config| {
            let connection = connection.clone();
            Case { config, lists, surroundings, connection, app: None, state: None }.survives_arming()
        };
        match (survives(&without_rules), survives(config)) {
            (false, _) => Fate::CutByGuard,
            (true, false) => Fate::CutByRules,
            (true, true) => Fate::Passes,
        }
    };
    let mut resolvers = BTreeMap::new();
    for route in resolver_routes(&network).await {
        let fate = fate(Direction::Out, 17, route, 53, 49_152);
        // Two links can have a resolver at the same address.
        resolvers.entry(route.0).and_modify(|other| *other = fate.min(*other)).or_insert(fate);
    }
    let sessions = ssh::sessions();
    let clients =
        routed(sessions.iter().map(|(peer, _)| peer.ip()).collect::<BTreeSet<_>>().into_iter(), &network)
            .await;
    let goes_on = |&(peer, port): &(std::net::SocketAddr, u16)| {
        let route = clients.iter().find(|(address, _)| *address == peer.ip())?;
        Some(((peer.ip(), port), fate(Direction::In, 6, *route, peer.port(), port)))
    };
    let uses_nftables_service = |mut systemd: Systemd| {
        Ok(systemd.is_active("nftables.service")? || systemd.is_enabled("nftables.service")?)
    };
    let facts = Facts {
        settings: &config.guard,
        surroundings,
        network: &network,
        tunnels: &survey.tunnels.links,
        book: &survey.book,
        wireguard_peers: endpoints::peers_of(survey.tunnels.links.clone())
            .await
            .into_iter()
            .flatten()
            .collect(),
        openvpn: clients::running_openvpn(),
        network_manager_keeps_link: LINK_KEEPING_PLUGINS
            .iter()
            .any(|name| !processes::called(name).is_empty()),
        default_links: routed(ANYWHERE.iter().filter_map(|address| address.parse().ok()), &network).await,
        exception_links: routed(vpn.exceptions.0.named_destinations().into_iter().take(20), &network).await,
        resolvers,
        sessions: sessions.iter().filter_map(goes_on).collect(),
        answers_any_arp: answers_any_arp(&network, &survey.tunnels.links),
        firewalls: &firewalls::detect(),
        saved_rulesets: saved_rules::holding_our_table(),
        nftables_service: Systemd::connect().and_then(uses_nftables_service).unwrap_or(false),
    };
    let mut findings = facts.findings();
    findings.extend(rehearsal::rehearse(config, lists, surroundings));
    findings.extend(config.warnings.iter().chain(&lists.warnings).map(|warning| {
        Warning.finding(
            "config",
            crate::text::Diagnostic { excerpt: None, ..warning.clone() }.to_string(),
            "edit that line",
        )
    }));
    findings.sort_by_key(|finding| finding.severity);
    Ok(findings)
}

//! Gathers the facts for the doctor's checks, and runs them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::SystemTime;

use super::Severity::Warning;
use super::in_force::InForce;
use super::rehearsal::{self, Rehearsal};
use super::{Facts, Fate, Finding, hidden_files};
use crate::advice::explain::{self, Explainer};
use crate::advice::{self, next_boot};
use crate::config::list_files::Lists;
use crate::config::{Config, Location, Source};
use crate::firewall::{Cgroup, Connection, Direction};
use crate::guard::{Passage, Stance};
use crate::host::cgroups::Tree;
use crate::host::service::Installation;
use crate::host::units::Systemd;
use crate::host::{mounts, resolvers_by_link, ssh, vpn_clients, wireguard};
use crate::kernel::Kernel;
use crate::links::{Link, Network};
use crate::other_firewalls::{self, saved_rules};
use crate::plan::rehearsal::refused_features;
use crate::plan::{HostFacts, Inputs};
use crate::state::{self, Failure, Store};

/// Only their routes are looked up. Nothing is sent to them.
const ANYWHERE: [&str; 2] = ["192.88.99.1", "2002:c058:6301::"];

async fn routed(addresses: impl Iterator<Item = IpAddr>, network: &Network) -> Vec<(IpAddr, &Link)> {
    let mut routed = Vec::new();
    for address in addresses {
        routed.extend(network.way_to(address).await.map(|(link, _)| (address, link)));
    }
    routed
}

async fn resolver_routes(network: &Network) -> Vec<(IpAddr, &Link)> {
    let mut routes = Vec::new();
    for server in resolvers_by_link::in_use() {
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
    let (host, network) = advice::look_at_host(config).await?;
    let (vpn, surroundings) = (&config.guard.vpn, &host.surroundings(&config.guard.vpn));
    let explainer = Explainer::new(config, lists, &host, explain::Facts::default());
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
        if !explainer.guard_allows(&connection) {
            Fate::CutByGuard
        } else if explainer.rules_allow_some_app(&connection) {
            Fate::Passes
        } else {
            Fate::CutByRules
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
        tunnels: &host.tunnels.links,
        book: &host.book,
        wireguard_peers: wireguard::peers_of(host.tunnels.links.clone())
            .await
            .into_iter()
            .flatten()
            .collect(),
        openvpn: vpn_clients::running_openvpn(),
        default_links: routed(ANYWHERE.iter().filter_map(|address| address.parse().ok()), &network).await,
        exception_links: routed(vpn.exceptions.0.named_destinations().into_iter().take(20), &network).await,
        resolvers,
        sessions: sessions.iter().filter_map(goes_on).collect(),
        answers_any_arp: answers_any_arp(&network, &host.tunnels.links),
        firewalls: &other_firewalls::detect(),
        is_ufw_enabled: other_firewalls::is_ufw_enabled(),
        saved_rulesets: saved_rules::holding_our_table(),
        nftables_service: Systemd::connect().and_then(uses_nftables_service).unwrap_or(false),
    };
    let mut findings = facts.findings();
    findings.extend(rehearsal::findings(config, &rehearse(config, lists, &host)));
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

/// What `examine` finds, and what is amiss with the daemon, its table and the next boot.
pub async fn examine_with_what_is_in_force(
    location: &Location,
    config: &Config,
    lists: &Lists,
) -> Result<Vec<Finding>, Failure> {
    let mut findings = examine(config, lists).await?;
    let store = Store::from_environment();
    let state = state::current(&store);
    let in_force = InForce {
        policy: &config.guard.policy,
        is_the_daemons_config: state.pid.is_some() && state.reads(location.path()),
        last_good: store.load::<Source>().ok().flatten().map(|source| source.text),
        on_disk: location.read().ok().flatten().map(|source| source.text),
        missing_mount: mounts::missing(&store.lasting),
        installation: Installation::read(),
        next_boot: next_boot::foresee(&state, &store),
        state,
    };
    for finding in in_force.findings() {
        // The rehearsal finds again what the daemon has been refused.
        findings.retain(|foreseen| foreseen.message != finding.message);
        findings.push(finding);
    }
    for file in hidden_files::find(location, config) {
        findings.push(Warning.finding("hidden-file", file.to_string(), hidden_files::FIX));
    }
    findings.sort_by_key(|finding| finding.severity);
    Ok(findings)
}

/// Asks the kernel whether it would take the config's rules. Nothing is changed.
fn rehearse(config: &Config, lists: &Lists, host: &HostFacts) -> Rehearsal {
    let (has_cgroup2, mut host) = (Tree::find().is_some(), host.clone());
    // An application that has no cgroup yet will have one, and its rule will then be like any other's.
    for app in config.firewall.apps.iter().filter(|app| has_cgroup2 && app.owner.is_cgroup()) {
        host.cgroups.entry(app.name.clone()).or_insert(Cgroup {
            id: u64::MAX,
            level: 1,
            path: app.name.clone(),
        });
    }
    // Closed and paused at once, which has every kind of rule that a posture can.
    let closed = Stance::new(config.guard.policy.mode_at_rest(), Passage::Closed);
    let inputs =
        Inputs::new(config, lists, &host, Stance { paused_until: Some(SystemTime::now()), ..closed });
    let answer = Kernel::open()
        .and_then(|mut kernel| Ok((refused_features(&mut kernel, &inputs)?, kernel.protect_tables()?)));
    Rehearsal { has_cgroup2, answer }
}

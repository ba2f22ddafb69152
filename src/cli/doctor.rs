//! `doctor` and `detect-firewalls`: gathers the facts, and prints what the checks make of them.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::IpAddr;

use serde_json::json;

use super::explain::Case;
use super::output::Output;
use super::{Outcome, look, status};
use crate::config::lists::Lists;
use crate::config::{Config, Location, Source};
use crate::daemon::table::Inputs;
use crate::daemon::{Failure, Store, endpoints};
use crate::firewall::{Connection, Direction};
use crate::guard::{Mode, Passage, Posture, Stance, Surroundings};
use crate::host::doctor::Severity::{Info, Leak, Warning};
use crate::host::doctor::{Facts, Finding};
use crate::host::units::Systemd;
use crate::host::{cgroups, clients, firewalls, ssh};
use crate::kernel::Kernel;
use crate::links::{self, Link, Network};
use crate::text::printable;

/// Only their routes are looked up. Nothing is sent to them.
const ANYWHERE: [&str; 2] = ["192.88.99.1", "2002:c058:6301::"];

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
    findings.extend(in_force(location, &config));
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

/// What would happen if this config were armed now, gravest first.
pub async fn examine(config: &Config, lists: &Lists) -> Result<Vec<Finding>, Failure> {
    let (survey, network) = look::survey(config).await?;
    let (vpn, surroundings) = (&config.guard.vpn, &survey.surroundings(&config.guard.vpn));
    let passes = |direction, protocol, (ip, link): (IpAddr, &Link), port, local_port| {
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
        Case { config, lists, surroundings, connection, app: None, state: None }.survives_arming()
    };
    let resolvers = routed(surroundings.resolvers.iter().copied(), &network).await;
    let sessions = ssh::sessions();
    let clients =
        routed(sessions.iter().map(|(peer, _)| peer.ip()).collect::<BTreeSet<_>>().into_iter(), &network)
            .await;
    let goes_on = |&(peer, port): &(std::net::SocketAddr, u16)| {
        let route = clients.iter().find(|(address, _)| *address == peer.ip())?;
        Some(((peer.ip(), port), passes(Direction::In, 6, *route, peer.port(), port)))
    };
    let uses_nftables_service = |mut systemd: Systemd| {
        Ok(systemd.is_active("nftables.service")? || systemd.is_enabled("nftables.service")?)
    };
    let facts = Facts {
        settings: &config.guard,
        surroundings,
        network: &network,
        tunnels: &survey.tunnels.links,
        unresolved: vpn
            .endpoint_names()
            .into_iter()
            .filter(|name| survey.book.addresses(name).next().is_none())
            .collect(),
        wireguard_peers: endpoints::peers_of(survey.tunnels.links.clone())
            .await
            .into_iter()
            .flatten()
            .collect(),
        openvpn: clients::running_openvpn(),
        default_links: routed(ANYWHERE.iter().filter_map(|address| address.parse().ok()), &network).await,
        exception_links: routed(vpn.exceptions.0.named_destinations().into_iter().take(20), &network).await,
        resolvers: resolvers
            .into_iter()
            .map(|route| (route.0, passes(Direction::Out, 17, route, 53, 49_152)))
            .collect(),
        sessions: sessions.iter().filter_map(goes_on).collect(),
        firewalls: &firewalls::detect(),
        nftables_service: Systemd::connect().and_then(uses_nftables_service).unwrap_or(false),
    };
    let mut findings = facts.findings();
    findings.extend(kernel_support(config, surroundings));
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

fn kernel_support(config: &Config, surroundings: &Surroundings) -> Vec<Finding> {
    let mut findings = Vec::new();
    if config.firewall.apps.iter().any(|app| app.owner.is_cgroup()) && cgroups::Tree::find().is_none() {
        let message = "cgroup2 is not mounted, so applications known by unit, cgroup or exec match nothing";
        findings.push(Leak.finding("kernel", message, "boot with systemd.unified_cgroup_hierarchy=1"));
    }
    let mode = if config.guard.policy.guards_vpn { Mode::Guard } else { Mode::Legacy };
    let stance =
        Stance { paused_until: Some(std::time::SystemTime::now()), ..Stance::new(mode, Passage::Closed) };
    let (lists, cgroups, ledger) = (&Lists::default(), &Default::default(), &Default::default());
    let inputs =
        Inputs { config, lists, stance: &stance, surroundings, cgroups, ledger, is_monitored: false };
    let tried = Kernel::open().and_then(|mut kernel| {
        kernel.rehearse(&inputs.plan().tables.whole)?;
        kernel.protect_tables()
    });
    findings.extend(match tried {
        Ok(protection) => protection
            .shortfall()
            .map(|shortfall| Info.finding("kernel", shortfall, "Linux 6.9 and later need no stand-in")),
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => Some(Info.finding(
            "kernel",
            "the kernel's support, its table and WireGuard's peers are not checked",
            "run this as root",
        )),
        Err(error) => Some(Leak.finding(
            "kernel",
            format!("this kernel refuses the rules: {error}"),
            "use one with nf_tables, nf_conntrack, nft_reject and nft_socket",
        )),
    });
    findings
}

/// Whether what is in force is what the config asks for.
fn in_force(location: &Location, config: &Config) -> Vec<Finding> {
    let store = Store::from_environment();
    let (state, mut findings) = (status::current(&store), Vec::new());
    let was_installed = state.fingerprint.as_ref().is_some_and(|fingerprint| fingerprint.has_table());
    match (&state.enforcement_err, state.posture) {
        (Some(fault), posture) if state.verified && (posture.is_some() || was_installed) => {
            findings.push(Leak.finding("table", fault, "sudo systemctl restart dezhban"));
        }
        (_, Some(Posture::Off)) => findings.push(Warning.finding(
            "off",
            "dezhban is switched off",
            "sudo dezhban arm --revert-after 60s",
        )),
        _ if state.pid.is_none()
            && (config.guard.policy.guards_vpn || config.guard.policy.checks_exits()) =>
        {
            findings.push(Warning.finding(
                "daemon",
                "the daemon is not running",
                "sudo systemctl enable --now dezhban",
            ));
        }
        _ => {}
    }
    let texts = [store.load::<Source>().ok().flatten(), location.read().ok().flatten()]
        .map(|source| source.map(|source| source.text));
    // Otherwise the config in force is not stored as the last good one.
    let is_stored = state.posture != Some(Posture::Off)
        && state.reverts_to != Some(crate::daemon::state::Fallback::EarlierConfig)
        && state.not_in_force.is_empty();
    if state.pid.is_some() && is_stored && texts[0].is_some() && texts[0] != texts[1] {
        findings.push(Warning.finding(
            "table",
            "the rules in force come from another version of the config",
            "sudo dezhban reload",
        ));
    }
    findings.extend(
        state
            .config_err
            .iter()
            .chain(&state.storage_err)
            .map(|fault| Warning.finding("daemon", fault, "mend it, then: sudo dezhban reload")),
    );
    findings
}

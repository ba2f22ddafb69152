//! Gathers the facts for the doctor's checks, and runs them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::SystemTime;

use super::Severity::{Lockout, Warning};
use super::exits::ExitFacts;
use super::in_force::InForce;
use super::programs::{PathFacts, ProgramFacts};
use super::rehearsal::{self, Rehearsal};
use super::servers::ServerFacts;
use super::{ANYWHERE, Facts, Fate, Finding, guests, hidden_files, watched, watching};
use crate::advice::explain::{self, Explainer, Question, Router};
use crate::advice::{self, next_boot, proxy_ports};
use crate::config::list_files::Lists;
use crate::config::{Config, Location, Source};
use crate::firewall::marks::{BYPASSING, IN_THE_TUNNEL};
use crate::firewall::{Cgroup, Connection, Direction, Route};
use crate::guard::{Passage, Posture, Stance, Vpn};
use crate::host::cgroups::Tree;
use crate::host::resolvers::SharedResolver;
use crate::host::service::Installation;
use crate::host::units::Systemd;
use crate::host::{executables, mounts, resolvers_by_link, sysctl, vpn_clients, wireguard};
use crate::import::Profile;
use crate::kernel::Kernel;
use crate::links::{Link, LinkKind, Network, Sent, detour, ipsec};
use crate::net::{Family, Host};
use crate::other_firewalls::{self, saved_rules};
use crate::plan::rehearsal::refused_features;
use crate::plan::{HostFacts, Inputs};
use crate::programs;
use crate::state::{self, Failure, Store};

const MOST_PEERS: usize = 64;

async fn routed(
    addresses: impl Iterator<Item = IpAddr>,
    sent: Sent,
    network: &Network,
) -> Vec<(IpAddr, &Link)> {
    let mut routed = Vec::new();
    for address in addresses {
        routed.extend(network.way_to(address, sent).await.map(|(link, _)| (address, link)));
    }
    routed
}

async fn resolver_routes(network: &Network) -> Vec<(IpAddr, &Link)> {
    let mut routes = Vec::new();
    for server in resolvers_by_link::in_use() {
        let routed = network.way_to(server.address, Sent::Dns).await.map(|(link, _)| link);
        // A policy takes a query whichever link it is bound to.
        let by_policy = routed.filter(|link| link.kind == LinkKind::IpsecPolicies);
        let own = server.link.and_then(|index| network.links.get(&index));
        routes.extend(by_policy.or(own).or(routed).map(|link| (server.address, link)));
    }
    routes
}

/// The one that `vpn.bypassApps` leave by, if a daemon has routed them.
async fn bypass_link<'a>(vpn: &Vpn, network: &'a Network) -> Option<&'a Link> {
    if vpn.bypass_apps.is_empty() || !detour::is_installed() {
        return None;
    }
    network.way_to(ANYWHERE[0].parse().ok()?, Sent::Marked(BYPASSING)).await.map(|(link, _)| link)
}

fn answers_any_arp(network: &Network, tunnels: &[Link]) -> bool {
    let mut uplinks =
        network.links.values().filter(|link| network.leads_everywhere(link) && !tunnels.contains(link));
    uplinks.any(|link| sysctl::of_link(&link.name, "arp_ignore") == 0)
}

async fn exit_facts(vpn: &Vpn, host: &HostFacts, network: &Network, openvpn: &[Profile]) -> ExitFacts {
    let mut facts = ExitFacts {
        proxy_ports: proxy_ports::find().await,
        has_proxys_tun: vpn_clients::a_proxy_has_a_tun(),
        listening: vpn.proxies.iter().filter(|proxy| host.listener_of(proxy).is_some()).cloned().collect(),
        policies: ipsec::policies().await.unwrap_or_default(),
        ..ExitFacts::default()
    };
    // Each with its client's mark, and with its own link if that is known.
    let mut servers = Vec::new();
    for link in &host.tunnels.links {
        if let Ok(Some(device)) = wireguard::device(link).await {
            servers.extend(
                device
                    .peers
                    .iter()
                    .take(MOST_PEERS)
                    .map(|peer| (peer.ip().to_canonical(), device.mark, Some(link.index))),
            );
            facts.wireguard.push((link.name.clone(), device));
        }
    }
    for endpoint in openvpn.iter().flat_map(|client| &client.endpoints).take(MOST_PEERS) {
        if let Host::Address(server) = endpoint.host {
            servers.push((server, 0, None));
        }
    }
    for (server, mark, own) in servers.into_iter().filter(|_| host.tunnels.up().count() > 1) {
        let link = network.way_to(server, Sent::Marked(mark)).await.map(|(link, _)| link.index);
        if link != own && host.tunnels.up().any(|tunnel| Some(tunnel.index) == link) {
            facts.nested_servers.insert(server);
        }
    }
    facts
}

/// What would happen if this config were armed now, gravest first.
pub async fn examine(config: &Config, lists: &Lists) -> Result<Vec<Finding>, Failure> {
    let (host, network) = advice::look_at_host(config).await?;
    let (vpn, surroundings) = (&config.guard.vpn, &host.surroundings(&config.guard.vpn));
    let explainer = Explainer::new(config, lists, &host, explain::Facts::default(), "");
    let router = Router::new(config.guard.bypass(), &host, &network);
    let (mut resolvers, routes) = (BTreeMap::new(), resolver_routes(&network).await);
    let is_a_tunnel = |link: &Link| host.tunnels.up().any(|tunnel| tunnel.index == link.index);
    let programs = ProgramFacts {
        paths: config.firewall.paths().map(PathFacts::gather).collect(),
        executables: executables::find(&config.firewall, &mut |_| {}),
        lacks_uplink_resolver: !host.resolvers.servers.is_empty() && host.resolvers_instead(vpn).is_empty(),
        kernel_lacks: programs::lack(),
        shared_resolver: SharedResolver::find(),
        resolves_outside: host.tunnels.up().next().is_some()
            && !routes.iter().all(|(_, link)| is_a_tunnel(link)),
        bypass_tunnel: bypass_link(vpn, &network)
            .await
            .filter(|link| is_a_tunnel(link))
            .map(|link| link.name.clone()),
    };
    // Where only some programs are held, it is their own queries that the guard may cut.
    let held = config
        .firewall
        .apps
        .iter()
        .find(|app| app.route == Route::Held && programs.shared_resolver.is_none());
    for (ip, link) in routes {
        let query = Connection {
            direction: Direction::Out,
            protocol: 17,
            ip,
            local_ip: Family::of(ip).address(0),
            port: 53,
            local_port: 49_152,
            icmp_type: 0,
            icmp_code: 0,
            interface: link.name.clone(),
        };
        let case = router.case(Question { connection: query, mark: 0, guest: None }).await;
        let fate = Fate::of(&explainer, &case, held);
        // Two links can have a resolver at the same address.
        resolvers.entry(ip).and_modify(|other| *other = fate.min(*other)).or_insert(fate);
    }
    let servers = ServerFacts::gather(config, &host, &network, &router, &explainer).await;
    let uses_nftables_service = |mut systemd: Systemd| {
        Ok(systemd.is_active("nftables.service")? || systemd.is_enabled("nftables.service")?)
    };
    let openvpn = vpn_clients::running_openvpn();
    let facts = Facts {
        settings: &config.guard,
        surroundings,
        network: &network,
        tunnels: &host.tunnels.links,
        book: &host.book,
        exits: exit_facts(vpn, &host, &network, &openvpn).await,
        openvpn,
        default_links: routed(
            ANYWHERE.iter().filter_map(|address| address.parse().ok()),
            // As for what no line of `vpn.bypass` covers.
            if vpn.bypass.has_outbound() { Sent::Marked(IN_THE_TUNNEL) } else { Sent::Plain },
            &network,
        )
        .await,
        exception_links: routed(
            vpn.exceptions.0.named_destinations().into_iter().take(20),
            Sent::Plain,
            &network,
        )
        .await,
        resolvers,
        answers_any_arp: answers_any_arp(&network, &host.tunnels.links),
        firewalls: &other_firewalls::detect(),
        is_ufw_enabled: other_firewalls::is_ufw_enabled(),
        saved_rulesets: saved_rules::holding_our_table(),
        nftables_service: Systemd::connect().and_then(uses_nftables_service).unwrap_or(false),
    };
    let mut findings = [facts.findings(), programs.findings(config), servers.findings(config)].concat();
    if config.guard.policy.guards_vpn {
        findings.extend(guests::findings(
            &guests::segments(vpn, &host, surroundings, &network, &router.nat),
            vpn,
        ));
    }
    if config.guard.policy.guards_vpn && !host.paths(&config.guard).is_empty() {
        let seen = watching::watch(config, lists, &host, &network).await;
        findings.extend(watched::findings(&facts, &seen, &findings));
    }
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
    // Otherwise it may be other rules that stop the probe.
    let is_by_these_rules = in_force.state.posture.is_none_or(|posture| posture == Posture::Off)
        || in_force.is_the_daemons_config && in_force.last_good == in_force.on_disk;
    let policy = &config.guard.policy;
    if is_by_these_rules && (policy.fail_closed || policy.verify_first) {
        for finding in findings.iter_mut().filter(|finding| finding.check == watched::PROBE_FAILED) {
            finding.severity = Lockout;
        }
    }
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

//! What to offer and what to write, from the facts, the earlier config and the answers. No I/O. A tunnel, a server
//! or an exception is only ever added.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde_json::json;

use super::facts::Facts;
use super::written::Written;
use crate::config::edit::Editor;
use crate::import::Profile;
use crate::import::clients::KnownClient;
use crate::net::{Country, Endpoint, Host, InterfacePattern, Proxy};

/// The answers, whether from flags, from questions or by default.
#[derive(Default)]
pub struct Choices {
    pub tunnels: Vec<InterfacePattern>,
    pub servers: Vec<Profile>,
    /// `None` leaves them as they are.
    pub countries: Option<BTreeSet<Country>>,
    pub lan: bool,
    pub ssh_ports: BTreeSet<u16>,
    /// What the clients that run need besides.
    pub needs: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Enable,
    AddTunnel(InterfacePattern),
    AddServers { profile: String, servers: Vec<Endpoint> },
    Countries(BTreeSet<Country>),
    VerifyFirst,
    Lan(bool),
    AddException(String),
    AddTunnelException(String),
    AddBypass(String),
    Ipsec,
    AddProxy(Proxy),
    AddResolver(IpAddr),
    AddClient { mark: u32, carries_vpn: bool },
    Trust(InterfacePattern),
}

/// Servers that the user may pick.
pub struct Offer {
    pub profile: Profile,
    pub is_in_use: bool,
}

/// The patterns for the tunnels that are there, but for those that the config trusts.
pub fn found_tunnels(facts: &Facts, earlier: &Written) -> Vec<InterfacePattern> {
    let trusts_a_tun = earlier.trusted.iter().any(|trusted| trusted.as_str().starts_with("tun"));
    let mut patterns = Vec::new();
    for name in facts.tunnels.iter().filter(|name| !earlier.trusted.iter().any(|t| t.matches(name))) {
        // OpenVPN takes the next free number.
        let is_numbered = name.strip_prefix("tun").is_some_and(|number| number.parse::<u8>().is_ok());
        let own: Vec<InterfacePattern> =
            match (earlier.tunnels.iter().find(|known| known.matches(name)), KnownClient::of_link(name)) {
                (Some(known), _) => vec![known.clone()],
                _ if earlier.autodetect => Vec::new(),
                (None, Some(client)) => client.links.iter().flat_map(|link| link.parse()).collect(),
                (None, None) if is_numbered && !trusts_a_tun => Vec::from_iter("tun*".parse()),
                (None, None) => Vec::from_iter(InterfacePattern::exactly(name)),
            };
        for pattern in own {
            if !patterns.contains(&pattern) {
                patterns.push(pattern);
            }
        }
    }
    patterns
}

/// For a VPN that is not up yet, the tunnels that its files name.
pub fn tunnels_of(files: &[Profile]) -> Vec<InterfacePattern> {
    let links: BTreeSet<_> = files.iter().filter_map(|file| file.link.as_deref()).collect();
    links.into_iter().flat_map(str::parse).collect()
}

/// Whether allowing `known` lets a client reach `live`. No address does for a name, which must be resolved too.
fn covers(known: &Endpoint, live: &Endpoint, facts: &Facts) -> bool {
    let is_same_host = match (&known.host, &live.host) {
        (Host::Name(name), Host::Address(address)) => {
            facts.book.addresses(name).any(|known| known == *address)
        }
        (known, live) => known == live,
    };
    is_same_host
        && (known.port.is_none() || known.port == live.port)
        && (known.transport.is_none() || known.transport == live.transport)
}

/// The clients' files that would add a server, and then whatever is in use that neither they nor the config have.
pub fn offers(facts: &Facts, earlier: &Written, tunnels: &[InterfacePattern]) -> Vec<Offer> {
    let is_live =
        |server: &Endpoint| facts.peers.iter().chain(&facts.running).any(|live| covers(server, live, facts));
    // Any number of OpenVPN's files may say `dev tun0`.
    let makes_a_tunnel = |link: &String| {
        let is_named = tunnels.iter().any(|tunnel| tunnel.prefix().is_none() && tunnel.matches(link));
        (is_named || facts.tunnels.contains(link)) && !link.starts_with("tun")
    };
    let offer = |file: &Profile| Offer {
        profile: file.clone(),
        is_in_use: file.link.as_ref().is_some_and(makes_a_tunnel) || file.endpoints.iter().any(is_live),
    };
    let adds_a_server =
        |file: &&Profile| file.endpoints.iter().any(|server| !earlier.servers.contains(server));
    let mut offers: Vec<_> = facts.files.iter().filter(adds_a_server).map(offer).collect();

    let in_use = offers.iter().filter(|offer| offer.is_in_use).flat_map(|offer| &offer.profile.endpoints);
    let known: Vec<_> = in_use.chain(&earlier.servers).collect();
    let peers = facts.peers.iter().filter(|_| !earlier.discovers_peers);
    let mut missing: Vec<_> = peers.chain(&facts.running).cloned().collect();
    missing.retain(|live| live.host.name().is_some() || !earlier.has_clients && !facts.has_marked_client());
    missing.retain(|live| !known.iter().any(|known| covers(known, live, facts)));
    offers.extend(profile("live", missing).map(|profile| Offer { profile, is_in_use: true }));
    offers
}

/// The servers that the user gave, and the names by which running clients know those that are addresses.
pub fn given_servers(mut given: Vec<Endpoint>, facts: &Facts) -> Option<Profile> {
    let is_given = |address| given.iter().any(|server| server.host == Host::Address(address));
    let stands_for_one =
        |live: &&Endpoint| live.host.name().is_some_and(|name| facts.book.addresses(name).any(is_given));
    let names: Vec<_> = facts.running.iter().filter(stands_for_one).cloned().collect();
    given.extend(names);
    profile("setup", given)
}

fn profile(name: &str, endpoints: Vec<Endpoint>) -> Option<Profile> {
    (!endpoints.is_empty()).then(|| Profile { name: name.into(), endpoints, ..Profile::default() })
}

/// A guard that does not mention the LAN keeps it closed. Only a new one opens it by default.
pub fn usual_lan(earlier: &Written) -> bool {
    earlier.lan.unwrap_or(!earlier.enabled)
}

fn ssh_line(port: u16) -> String {
    format!("dir(in):proto(tcp):local_port({port})")
}

pub fn cuts_an_ssh_session(facts: &Facts, earlier: &Written) -> bool {
    facts.ssh_sessions.iter().any(|&port| !earlier.bypass.contains(&ssh_line(port)))
}

/// Those of the open sessions, or with none those that sshd listens on.
pub fn ssh_ports(facts: &Facts) -> BTreeSet<u16> {
    if facts.ssh_sessions.is_empty() { facts.ssh_ports.clone() } else { facts.ssh_sessions.clone() }
}

pub fn needed(earlier: &Written, choices: &Choices) -> Vec<Change> {
    let mut changes = Vec::new();
    if !earlier.enabled {
        changes.push(Change::Enable);
    }
    let is_new = |new: &&InterfacePattern| !earlier.tunnels.iter().any(|known| known.matches(new.as_str()));
    changes.extend(choices.tunnels.iter().filter(is_new).cloned().map(Change::AddTunnel));

    let mut known: BTreeSet<_> = earlier.servers.iter().collect();
    for profile in &choices.servers {
        if profile.endpoints.iter().any(|server| !known.contains(server)) {
            known.extend(&profile.endpoints);
            changes.push(Change::AddServers {
                profile: profile.name.clone(),
                servers: profile.endpoints.clone(),
            });
        }
    }

    let earlier_countries: Option<BTreeSet<Country>> =
        earlier.countries.iter().map(|code| code.parse().ok()).collect();
    if choices.countries != earlier_countries {
        changes.extend(choices.countries.clone().map(Change::Countries));
    }
    let blocks_any = choices.countries.as_ref().map_or(earlier.countries.len(), BTreeSet::len) > 0;
    if blocks_any && earlier.verify_first.is_none() {
        changes.push(Change::VerifyFirst);
    }
    if choices.lan != earlier.lan.unwrap_or_default() {
        changes.push(Change::Lan(choices.lan));
    }
    let lines = choices.ssh_ports.iter().copied().map(ssh_line);
    changes.extend(lines.filter(|line| !earlier.bypass.contains(line)).map(Change::AddBypass));
    changes.extend(choices.needs.iter().cloned());
    changes
}

/// Changes the text that the editor holds, and not yet the file.
pub fn apply(changes: &[Change], editor: &Editor) {
    for change in changes {
        match change {
            Change::Enable => editor.set("vpn.enabled", &json!(true)),
            Change::AddTunnel(tunnel) => editor.add("vpn.tunnelInterfaces", tunnel.as_str()),
            Change::AddServers { profile, servers } => {
                editor.add_endpoints(profile, &servers.iter().map(Endpoint::to_string).collect::<Vec<_>>());
            }
            Change::Countries(countries) => editor.set("blockedCountries", &json!(countries)),
            Change::VerifyFirst => editor.set("vpn.verifyFirst", &json!(true)),
            Change::Lan(is_open) => editor.set("vpn.allowLocalNetwork", &json!(is_open)),
            Change::AddException(line) => editor.add("vpn.exceptions", line),
            Change::AddTunnelException(line) => editor.add("vpn.tunnelExceptions", line),
            Change::AddBypass(line) => editor.add("vpn.bypass", line),
            Change::Ipsec => editor.set("vpn.ipsec", &json!(true)),
            Change::AddProxy(proxy) => editor.add("vpn.proxies", &proxy.to_string()),
            Change::AddResolver(address) => editor.add("vpn.resolvers", &address.to_string()),
            Change::AddClient { mark, carries_vpn: true } => {
                editor.append("vpn.clients", &json!({ "mark": mark }))
            }
            Change::AddClient { mark, carries_vpn: false } => {
                editor.append("vpn.clients", &json!({ "mark": mark, "carriesVpn": false }))
            }
            Change::Trust(link) => editor.add("vpn.trustedInterfaces", link.as_str()),
        }
    }
}

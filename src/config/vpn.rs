//! The `vpn` block.

use std::sync::Arc;
use std::time::Duration;

use super::firewall::{filter, too_complex};
use super::node::{Node, Object, Result};
use super::{Config, DAY, Depth, apps};
use crate::firewall::{Bypass, Excepted, Exceptions, Profiles};
use crate::guard::{Client, PROBE_MARK, Vpn};
use crate::host::accounts::Account;
use crate::net::{Endpoint, InterfacePattern, Proxy, parse_address};

const MOST_INTERFACES: usize = 64;
const MOST_CLIENTS: usize = 64;
const MOST_PROXIES: usize = 16;
const MOST_RESOLVERS: usize = 64;
const MOST_PROFILES: usize = 4096;
const MOST_ENDPOINTS: usize = 16_384;
/// Each name costs a rule, and a query at every refresh.
const MOST_NAMES: usize = 1024;

const GO_ONLY: [&str; 7] =
    ["tunnelwatch", "switchwindow", "redialwindow", "autoarm", "armatboot", "allowgeoproviders", "advanced"];

pub fn read(node: &Node, config: &mut Config) -> Result<()> {
    let mut enabled = None;
    let listed_clients = node.object(|block| {
        block.set("enabled", &mut enabled, |node| node.boolean().map(Some))?;
        apps::read_routes(block, enabled == Some(true), config)?;
        read_keys(block, config)
    })?;
    let (vpn, policy) = (&config.guard.vpn, &mut config.guard.policy);
    policy.guards_vpn = enabled == Some(true);

    if vpn.endpoints.len() > MOST_ENDPOINTS {
        return Err(node.error(format!("has more endpoints than the limit of {MOST_ENDPOINTS}")));
    }
    if vpn.endpoint_names().len() > MOST_NAMES {
        return Err(node.error(format!("has more host names than the limit of {MOST_NAMES}")));
    }
    let has_tunnels = !vpn.tunnels.is_empty() || vpn.autodetect || vpn.ipsec || !vpn.proxies.is_empty();
    let has_servers = !vpn.endpoints.is_empty() || vpn.discover_endpoints || listed_clients > 0;
    match enabled {
        Some(true) if vpn.ipsec && vpn.endpoints.is_empty() => Err(node.error(
            "ipsec passes only what is encrypted for an endpoint, and none is named; add the server to endpoints, \
             with the ports 500/udp and 4500/udp",
        )),
        Some(true) if !has_tunnels => Err(node.error(
            "no tunnel is named, so nothing could leave; set tunnelInterfaces (`dezhban detect-vpn` finds them) \
             or autodetect; or ipsec or proxies, for a VPN that has no interface",
        )),
        Some(true) if !has_servers => Err(node.error(
            "no endpoint is named, so the VPN could not connect; copy its server from your VPN client's config \
             into endpoints, or set autoDiscoverEndpoints or clients",
        )),
        None if has_tunnels || has_servers => {
            node.warn("the guard is off; add \"enabled\": true to switch it on");
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Returns how many clients are listed, those whose user is missing included.
fn read_keys(block: &mut Object, config: &mut Config) -> Result<usize> {
    let (vpn, policy) = (&mut config.guard.vpn, &mut config.guard.policy);
    vpn.tunnels = block.list("tunnelInterfaces", MOST_INTERFACES, tunnel)?;
    let trusted = block.list("trustedInterfaces", MOST_INTERFACES, |node| trusted(node, vpn))?;
    vpn.trusted = trusted;
    vpn.endpoints.extend(endpoints(block)?);
    vpn.endpoints.extend(block.list("profiles", MOST_PROFILES, |node| node.object(profile))?.concat());
    vpn.resolvers.extend(block.list("resolvers", MOST_RESOLVERS, |node| node.parsed_by(parse_address))?);
    vpn.proxies = block.list("proxies", MOST_PROXIES, |node| node.parsed())?;
    // A port that speaks both protocols is one exit.
    vpn.proxies.sort_by_key(|proxy: &Proxy| proxy.address.port());
    vpn.proxies.dedup_by_key(|proxy| proxy.address.port());
    let clients = block.list("clients", MOST_CLIENTS, client)?;
    for (client, carries_vpn) in &clients {
        vpn.clients.extend(client.clone());
        vpn.other_clients.extend(client.clone().filter(|_| !carries_vpn));
    }
    block.set("autodetect", &mut vpn.autodetect, Node::boolean)?;
    block.set("ipsec", &mut vpn.ipsec, Node::boolean)?;
    block.set("autoDiscoverEndpoints", &mut vpn.discover_endpoints, Node::boolean)?;
    block.set("allowLocalNetwork", &mut vpn.allow_local_network, Node::boolean)?;
    block.set("allowPhysicalDNS", &mut vpn.allow_physical_dns, Node::boolean)?;
    block.set("verifyFirst", &mut policy.verify_first, Node::boolean)?;
    block.set("pauseMax", &mut policy.pause_max, |node| node.duration(Duration::ZERO..=DAY))?;
    let refresh = Duration::from_millis(100)..=DAY;
    block.set("endpointRefresh", &mut config.endpoint_refresh, |node| node.duration(refresh))?;
    let exceptions = |node: &Node, place| {
        let filter = filter(node)?;
        if node.depth() == Depth::Outline {
            return Ok(Exceptions::default());
        }
        Exceptions::compile(filter, place, &config.firewall.profiles).map_err(|_| too_complex(node))
    };
    block.set("exceptions", &mut vpn.exceptions, |node| exceptions(node, Excepted::OnTheUplink))?;
    block.set("tunnelExceptions", &mut vpn.tunnel_exceptions, |node| {
        exceptions(node, Excepted::InAClosedTunnel)
    })?;
    block.set("bypass", &mut vpn.bypass, |node| bypass(node, &config.firewall.profiles))?;
    block.ignore(|key| GO_ONLY.contains(&key));
    Ok(clients.len())
}

fn bypass(node: &Node, profiles: &Profiles) -> Result<Arc<Bypass>> {
    let filter = filter(node)?;
    if node.depth() == Depth::Outline {
        return Ok(Arc::default());
    }
    let bypass = Bypass::compile(&filter, profiles).map_err(|_| too_complex(node))?;
    let bypass = bypass.map_err(|cause| node.error(cause))?;
    for warning in &bypass.warnings {
        node.warn(warning);
    }
    Ok(bypass.into())
}

fn tunnel(node: Node) -> Result<InterfacePattern> {
    let pattern: InterfacePattern = node.parsed()?;
    if pattern.matches("lo") { Err(node.error("loopback is not a tunnel")) } else { Ok(pattern) }
}

fn trusted(node: Node, vpn: &Vpn) -> Result<InterfacePattern> {
    let pattern: InterfacePattern = node.parsed()?;
    match vpn.tunnels.iter().find(|tunnel| tunnel.matches(pattern.as_str())) {
        Some(tunnel) => Err(node.error(format!("{pattern} is also a tunnel ({tunnel}); it cannot be both"))),
        None => Ok(pattern),
    }
}

fn endpoints(object: &mut Object) -> Result<Vec<Endpoint>> {
    object.list("endpoints", MOST_ENDPOINTS, |node| node.parsed())
}

fn profile(profile: &mut Object) -> Result<Vec<Endpoint>> {
    profile.get("name").map(|node| node.text()).transpose()?;
    profile.ignore(|key| key == "tunnelhint");
    endpoints(profile)
}

/// With whether it carries the VPN. The client is `None` if its user is missing.
fn client(node: Node) -> Result<(Option<Client>, bool)> {
    let mut carries_vpn = true;
    let known_by = node.object(|client| {
        client.set("carriesVpn", &mut carries_vpn, Node::boolean)?;
        Ok((client.get("mark"), client.get("user")))
    })?;
    let client = match known_by {
        (Some(mark), None) => match mark.number(1..=u32::MAX)? {
            PROBE_MARK => Err(mark.error("is the mark of dezhban's own probe; choose another")),
            mark => Ok(Some(Client::Mark(mark))),
        },
        (None, Some(user)) => {
            let id = user.account(Account::User, "that client cannot reach its servers")?;
            if id == Some(0) {
                user.warn("every program that runs as root can now bypass the VPN; prefer a mark");
            }
            Ok(id.map(Client::User))
        }
        _ => Err(node.error("a client has either a \"mark\" or a \"user\"")),
    };
    Ok((client?, carries_vpn))
}

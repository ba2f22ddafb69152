//! The DNS servers that a lookup of an ordinary name goes to. The host may know of more, and not ask them.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use super::bus::Bus;
use super::resolvers::{Resolvers, listed_in};
use crate::text;

const RESOLVED: &str = "org.freedesktop.resolve1";
const RESOLVED_STUB: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 53));
/// The C library asks no more than these of resolv.conf's.
const MOST_ASKED: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NameServer {
    pub address: IpAddr,
    /// systemd-resolved sends a link's queries by that link, whatever the routes say.
    pub link: Option<u32>,
}

pub fn in_use() -> Vec<NameServer> {
    let routed = |address| NameServer { address, link: None };
    let mut listed = listed_in(&text::read(Path::new("/etc/resolv.conf"), 1 << 20).unwrap_or_default());
    listed.truncate(MOST_ASKED);
    if listed.first() == Some(&RESOLVED_STUB)
        && let Ok(servers) = ask_resolved()
    {
        return servers;
    }
    if listed.is_empty() || listed.iter().any(IpAddr::is_loopback) {
        return Resolvers::read().servers.into_iter().map(routed).collect();
    }
    listed.into_iter().map(routed).collect()
}

fn ask_resolved() -> io::Result<Vec<NameServer>> {
    let (mut bus, manager) = (Bus::connect()?, "/org/freedesktop/resolve1");
    let known: Vec<(i32, i32, Vec<u8>)> = bus.property(RESOLVED, manager, "Manager", "DNS")?;
    let domains: Vec<(i32, String, bool)> = bus.property(RESOLVED, manager, "Manager", "Domains")?;
    // The index 0 stands for the global settings.
    let link = |index: i32| u32::try_from(index).ok().filter(|&index| index != 0);
    let mut servers = Vec::new();
    for (index, _, bytes) in known {
        let v4 = <[u8; 4]>::try_from(bytes.as_slice()).map(IpAddr::from);
        let Ok(address) = v4.or(<[u8; 16]>::try_from(bytes.as_slice()).map(IpAddr::from)) else { continue };
        // An object's name cannot start with a digit, so the first is written as `_3` and itself.
        let is_default_route = index == 0
            || bus.property(RESOLVED, &format!("{manager}/link/_3{index}"), "Link", "DefaultRoute")?;
        let has_root_domain = domains.iter().any(|(owner, domain, _)| *owner == index && domain == ".");
        let rank = match (has_root_domain, is_default_route) {
            (true, _) => Rank::RootDomain,
            (false, true) => Rank::DefaultRoute,
            (false, false) => Rank::OwnDomainsOnly,
        };
        servers.push((NameServer { address, link: link(index) }, rank));
    }
    Ok(asked_of(servers))
}

/// systemd-resolved sends a query to the links with the routing domain `~.`, or with none to the default routes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    OwnDomainsOnly,
    DefaultRoute,
    RootDomain,
}

fn asked_of(servers: Vec<(NameServer, Rank)>) -> Vec<NameServer> {
    let best = servers.iter().map(|(_, rank)| *rank).fold(Rank::DefaultRoute, Rank::max);
    servers.into_iter().filter(|(_, rank)| *rank == best).map(|(server, _)| server).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolved_asks_only_the_links_that_rank_highest() {
        let on = |link| NameServer { address: [10, 0, 0, 1].into(), link: Some(link) };
        assert_eq!(asked_of(vec![(on(2), Rank::DefaultRoute), (on(3), Rank::RootDomain)]), [on(3)]);
        assert_eq!(asked_of(vec![(on(2), Rank::DefaultRoute), (on(3), Rank::OwnDomainsOnly)]), [on(2)]);
        assert_eq!(asked_of(vec![(on(3), Rank::OwnDomainsOnly)]), []);
    }
}

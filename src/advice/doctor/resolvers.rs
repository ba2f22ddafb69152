//! The check that names still resolve under the guard.

use std::net::IpAddr;

use super::Severity::Lockout;
use super::{Facts, Fate, Finding};

pub fn resolvers(facts: &Facts) -> Vec<Finding> {
    // A refused query fails at once and the next resolver is asked, so one that passes is enough: keeping queries
    // from the others is the guard's job. With no tunnel everything is cut, which has a finding of its own.
    if facts.resolvers.values().any(|fate| *fate == Fate::Passes) || !facts.tunnels.iter().any(|link| link.up)
    {
        return Vec::new();
    }
    if facts.is_redirected() {
        return Vec::new();
    }
    let finding = |(resolver, fate): (&IpAddr, &Fate)| {
        match fate {
        Fate::CutByRules => Lockout.finding(
            "resolver",
            format!("the firewall's rules cut the resolver {resolver}"),
            format!("allow it in the rule that this names: dezhban explain --dir out --proto udp --ip {resolver} --port 53"),
        ),
        _ => Lockout.finding("resolver", format!("the guard cuts the resolver {resolver}"), advice(facts)),
    }
    };
    facts.resolvers.iter().map(finding).collect()
}

fn advice(facts: &Facts) -> String {
    let mut known = facts.surroundings.resolvers.iter();
    let inner = known.find(|&&address| {
        facts.surroundings.tunnel_networks.contains(address) && !facts.resolvers.contains_key(&address)
    });
    let advice = match inner {
        Some(address) => format!(
            "the VPN's resolver {address} is known but not asked; put it first in /etc/resolv.conf, or give its link the routing domain ~. with resolvectl"
        ),
        None if !facts.exits.wireguard.is_empty() => {
            "use a resolver inside the VPN (DNS = in its WireGuard file)".into()
        }
        None => "have the VPN client set a resolver inside the VPN".into(),
    };
    if facts.settings.vpn.allow_physical_dns || !facts.settings.vpn.only_apps.is_empty() {
        return advice;
    }
    format!("{advice}; or set vpn.allowPhysicalDNS, which shows the names that you look up to your ISP")
}

//! Checks of what lives beside the VPN: subnets, bridges and other firewalls.

use std::path::PathBuf;

use super::Severity::{Info, Leak, Warning};
use super::{Facts, Finding};
use crate::guard::{LocalRoute, OtherLink, Surroundings};
use crate::links::LinkKind;
use crate::other_firewalls::Name;

pub fn subnets(facts: &Facts) -> Vec<Finding> {
    let Surroundings { local_routes, tunnel_networks, .. } = facts.surroundings;
    let collides = |route: &&LocalRoute| route.gateway.is_none() && tunnel_networks.overlaps(route.network);
    let finding = |route: &LocalRoute| {
        let link = match &route.link {
            OtherLink::Named(name) => name.to_string(),
            OtherLink::Numbered(index) => format!("link {index}"),
        };
        Warning.finding(
            "subnet-collision",
            format!(
                "the subnet {} of {link} overlaps a network that a tunnel has or had, and the guard lets nothing go to the shared addresses by {link}",
                route.network
            ),
            "give one of the two other addresses; if that VPN is no longer in use, `sudo dezhban arm` forgets it",
        )
    };
    local_routes.iter().filter(collides).take(10).map(finding).collect()
}

pub fn links(facts: &Facts) -> Vec<Finding> {
    let mut findings = Vec::new();
    for link in facts.network.links.values().filter(|link| !facts.is_tunnel(link)) {
        let is_trusted = facts.settings.vpn.trusted.iter().any(|pattern| pattern.matches(&link.name));
        let (is_way_out, name) = (facts.network.leads_everywhere(link), &link.name);
        if is_trusted && is_way_out {
            let message =
                format!("{name} is trusted and has a default route, so the host's traffic can leave by it");
            findings.push(Leak.finding(
                "trusted-uplink",
                message,
                format!("take {name} out of vpn.trustedInterfaces"),
            ));
        } else if link.kind == LinkKind::Bridge && is_way_out {
            let message = format!(
                "the uplink {name} is a bridge; guests that are bridged onto it may bypass the guard"
            );
            findings.push(Warning.finding(
                "bridged-uplink",
                message,
                "put guests behind a routed bridge, or guard them from inside",
            ));
        } else if link.kind == LinkKind::Bridge && !is_trusted && link.routable_addresses().next().is_some() {
            let message = format!(
                "guests on the bridge {name} can use the tunnel, but may not get DHCP or DNS from this host, nor reach it"
            );
            findings.push(Warning.finding(
                "bridge",
                message,
                format!("add \"{name}\" to vpn.trustedInterfaces"),
            ));
        }
    }
    if facts.answers_any_arp {
        let message = "a neighbour can learn the tunnel's address by ARP, which no inet table sees";
        findings.push(Info.finding(
            "arp",
            message,
            "on untrusted networks: sysctl net.ipv4.conf.all.arp_ignore=2",
        ));
    }
    findings
}

pub fn firewalls(facts: &Facts) -> Vec<Finding> {
    let finding = |name: &Name| match name {
        Name::Ufw if !facts.is_ufw_enabled => Info.finding(
            "ufw-disabled",
            "ufw.service is active, but UFW itself is disabled and filters nothing",
            "nothing",
        ),
        name => {
            let message =
                format!("{name} is active. It cannot open the guard, but it can refuse what dezhban allows");
            Info.finding(
                "other-firewall",
                message,
                format!("if the VPN does not connect, allow its server in {name} too"),
            )
        }
    };
    let mut findings: Vec<_> = facts.firewalls.active.iter().map(finding).collect();
    findings.extend(facts.firewalls.unread.iter().map(|unread| {
        Info.finding(
            "firewall-unread",
            format!("a sign of other firewalls is unread: {}", unread.detail),
            "run this as root, on a host with systemd",
        )
    }));
    if facts.nftables_service {
        let message = "nftables.service flushes every table when it starts, reloads or stops. The guard survives that only while the daemon runs";
        findings.push(Info.finding(
            "nftables-service",
            message,
            "nothing while the daemon runs; leave nftables.service alone while it does not",
        ));
    }
    findings
}

pub fn saved_rulesets(facts: &Facts) -> Vec<Finding> {
    let finding = |file: &PathBuf| {
        let file = file.display();
        Warning.finding(
            "saved-ruleset",
            format!(
                "{file} holds a copy of dezhban's table. The kernel refuses the whole file while the daemon owns that table, and at boot it brings back old rules"
            ),
            format!(r"sudo sed -i.bak -E '/^table inet dezhban(_twin)? \{{/,/^\}}/d' '{file}'"),
        )
    };
    facts.saved_rulesets.iter().map(finding).collect()
}

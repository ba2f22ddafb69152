//! Checks of what lives beside the VPN: resolvers, SSH sessions, bridges and other firewalls.

use std::path::Path;

use super::Severity::{Info, Leak, Lockout, Warning};
use super::{Facts, Finding};
use crate::host::firewalls::Name;
use crate::links::LinkKind;
use crate::text;

pub fn resolvers(facts: &Facts) -> Vec<Finding> {
    // With no tunnel everything is cut, which has a finding of its own.
    let cut =
        facts.resolvers.iter().filter(|(_, passes)| !**passes && facts.tunnels.iter().any(|link| link.up));
    let severity = if facts.resolvers.values().any(|passes| *passes) { Warning } else { Lockout };
    let fix = "use a resolver inside the VPN (DNS = in wg-quick's file), or set vpn.allowPhysicalDNS, which shows the names that you look up to your ISP";
    cut.map(|(resolver, _)| {
        severity.finding("resolver", format!("the guard cuts the resolver {resolver}"), fix)
    })
    .collect()
}

pub fn sessions(facts: &Facts) -> Vec<Finding> {
    let finding = |&(peer, port): &(_, u16)| {
        let line = format!("dir(in):proto(tcp):local_port({port})");
        let fix = format!(
            "add \"{line}\" to vpn.exceptions, and allow it in any firewall rules; arm with --revert-after 60s"
        );
        Lockout.finding("ssh-session", format!("arming ends the SSH connection from {peer}"), fix)
    };
    facts.sessions.iter().filter(|(_, goes_on)| !**goes_on).map(|(session, _)| finding(session)).collect()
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
    if std::fs::read_to_string("/proc/sys/net/ipv4/conf/all/arp_ignore")
        .is_ok_and(|value| value.trim() == "0")
    {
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
    let is_ufw_enabled = || {
        let text =
            text::read(Path::new("/etc/ufw/ufw.conf"), 1 << 20).unwrap_or_default().to_ascii_lowercase();
        text.lines().any(|line| line.replace(['"', '\'', ' '], "") == "enabled=yes")
    };
    let finding = |name: &Name| match name {
        Name::Ufw if !is_ufw_enabled() => Info.finding(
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
        findings.push(Warning.finding(
            "nftables-service",
            message,
            "keep dezhban.service enabled, and do not touch nftables.service while it is stopped",
        ));
    }
    findings
}

//! Warns of a zone that has the rules refuse loopback or the private ranges, as a public blocklist does.

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::firewall::{Action, Connection, Direction, Firewall, ZoneLists};
use crate::net::{Addresses, Family, Transport, number};
use crate::text::{Diagnostic, quoted};

const NEARBY: [&str; 9] = [
    "127.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "::1/128",
    "fc00::/7",
    "fe80::/10",
];

/// Rules that ask a zone only about other ports go unnoticed.
const SERVICES: [(Transport, u16); 4] =
    [(Transport::Udp, 53), (Transport::Tcp, 22), (Transport::Tcp, 80), (Transport::Tcp, 443)];

pub fn warnings(firewall: &Firewall, lists: &ZoneLists) -> Vec<Diagnostic> {
    let mut warnings = Vec::new();
    for zone in &firewall.zones {
        let Some((file, addresses)) = zone.file.as_ref().zip(lists.get(&zone.name)) else { continue };
        let mut emptied = lists.clone();
        emptied.insert(zone.name.clone(), Addresses::default());
        let is_refused = |range: &&str| {
            let range = range.parse().expect("a valid constant");
            addresses.includes(range) && is_refused_only_with(firewall, range, lists, &emptied)
        };
        let refused: Vec<_> = NEARBY.into_iter().filter(is_refused).collect();
        if !refused.is_empty() {
            let message = format!(
                "the zone {} has the rules block {}, where this host's own networks are; to spare them, give its rule \
                 \"inlineZones\": true and the filter \"zones():area(inet):!ip(0.0.0.0, 100.64.0.0/10)\"",
                quoted(&zone.name),
                refused.join(", ")
            );
            warnings.push(Diagnostic::about(file, message));
        }
    }
    warnings
}

/// The rules themselves are asked, so every way of sparing the range counts.
fn is_refused_only_with(firewall: &Firewall, range: IpNet, with: &ZoneLists, without: &ZoneLists) -> bool {
    let one_for_each_rule: BTreeMap<_, _> =
        firewall.apps.iter().filter(|app| app.action == Action::Allow).map(|app| (app.rule, app)).collect();
    let connections = samples(range);
    one_for_each_rule.into_values().map(Some).chain([None]).any(|app| {
        let blocks = |connection, lists| firewall.evaluate(connection, app, lists).0 == Action::Block;
        connections.iter().any(|connection| blocks(connection, with) && !blocks(connection, without))
    })
}

fn samples(range: IpNet) -> Vec<Connection> {
    const CLIENTS_PORT: u16 = 50_000;
    let first_host = number(range.network()) | 1;
    let ip = Family::of(range.addr()).address(first_host);
    let mut samples = Vec::new();
    for (transport, service) in SERVICES {
        for (direction, port, local_port) in
            [(Direction::Out, service, CLIENTS_PORT), (Direction::In, CLIENTS_PORT, service)]
        {
            samples.push(Connection {
                direction,
                protocol: transport as u8,
                ip,
                local_ip: ip,
                port,
                local_port,
                icmp_type: 0,
                icmp_code: 0,
                interface: if ip.is_loopback() { "lo" } else { "eth0" }.into(),
            });
        }
    }
    samples
}

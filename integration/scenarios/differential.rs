//! Random rule trees, judged by `explain`'s evaluator and by the kernel on real packets.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use dezhban::test_hooks::{Connection, Direction, Evaluator};
use fastrand::Rng;
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, SockaddrStorage, bind, socket};
use nix::unistd::{Uid, setfsuid};

use crate::prelude::*;

const PEERS: [&str; 8] = [
    "192.0.2.1",
    "192.0.2.2",
    "192.0.2.130",
    "10.7.0.1",
    "2001:db8:a::1",
    "2001:db8:a::2",
    "2001:db8:b::1",
    "fd00:7::1",
];
const LOCALS: [&str; 4] = ["192.168.1.10", "192.168.1.11", "2001:db8:1::10", "2001:db8:1::11"];
const PORTS: [u16; 7] = [22, 53, 80, 443, 699, 8080, 40_000];
const USERS: [(&str, u32); 3] = [("one", 4001), ("two", 4002), ("three", 4003)];

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

fn term(rng: &mut Rng, depth: usize) -> String {
    let addresses = "192.0.2.1 192.0.2.0/25 192.0.2.2-192.0.2.200 10.0.0.0/8 [2001:db8:a::1] [2001:db8:a::]/48 [fd00::]/8 0.0.0.0/0";
    let (locals, ports) =
        ("192.168.1.10 192.168.1.0/24 [2001:db8:1::11] [::]/0", "22 53 HTTP 443 1-100 80-8080 1024-65535");
    let functions = [
        ("ip", addresses),
        ("ip", addresses),
        ("local_ip", locals),
        ("port", ports),
        ("local_port", ports),
        ("tcp", ports),
        ("udp", ports),
        ("=port", ports),
        ("=local_ip", locals),
        ("proto", "tcp udp icmp icmpv6 6-17"),
        ("icmp_type", "8 0 13 128 1-20 128-129"),
        ("icmp_code", "0 1 1-9"),
        ("ip_ver", "4 6"),
        ("dir", "in out"),
        ("area", "lan inet localhost"),
        ("profile", "public private domain"),
        ("act", "allow block"),
        ("zones", "result rejected"),
        ("opt", "log nolog"),
    ];
    let negation = if rng.u32(..4) == 0 { "!" } else { "" };
    if depth < 7 && rng.u32(..5) == 0 {
        return format!("{negation}{{{}}}", filter(rng, depth + 1));
    }
    let (name, values) = pick(rng, &functions);
    let values: Vec<_> = values.split(' ').collect();
    format!(
        "{negation}{name}({})",
        (0..rng.usize(1..3)).map(|_| pick(rng, &values)).collect::<Vec<_>>().join(", ")
    )
}

fn filter(rng: &mut Rng, depth: usize) -> String {
    let line = |rng: &mut Rng| (0..rng.usize(1..4)).map(|_| term(rng, depth)).collect::<Vec<_>>().join(":");
    (0..rng.usize(1..3)).map(|_| line(rng)).collect::<Vec<_>>().join(pick(rng, &["|", "\n"]))
}

fn firewall(rng: &mut Rng) -> Value {
    const RULES: usize = 9;
    let some = |rng: &mut Rng, names: Vec<String>, one_in| {
        names.into_iter().filter(|_| rng.u32(..one_in) == 0).collect::<Vec<_>>()
    };
    let rules_from = |first: usize| (first..RULES).map(|n| format!("r{n}")).collect::<Vec<_>>();
    let zones = || vec!["near".to_owned(), "far".into()];
    let mut rules = serde_json::Map::new();
    for n in 0..RULES {
        // A long run of single addresses is compiled in a way of its own.
        let addresses = (0..40)
            .map(|_| format!("192.0.2.{}:port({})\n", pick(rng, &[1, 2, 3, 4, 5, 130]), pick(rng, &PORTS)))
            .collect();
        let rule = json!({
            "action": pick(rng, &["allow", "block"]), "filter": if rng.u32(..12) == 0 { addresses } else { filter(rng, 0) },
            "enabled": rng.u32(..10) > 0, "exclusive": rng.u32(..3) == 0, "presets": some(rng, rules_from(n + 1), 4),
            "terminate": pick(rng, &[None, None, None, None, None, None, Some("allow"), Some("block")]),
            "acceptZones": some(rng, zones(), 4), "rejectZones": some(rng, zones(), 5), "inlineZones": rng.bool(),
        });
        rules.insert(format!("r{n}"), rule);
    }
    let apps = USERS.map(|(name, user)| {
        json!({ "name": name, "user": user, "action": pick(rng, &["allow", "allow", "allow", "block"]), "rule": format!("r{}", rng.usize(..RULES)) })
    });
    json!({
        "rules": rules, "before": some(rng, rules_from(0), 4), "after": some(rng, rules_from(0), 4), "apps": apps,
        "unknownApps": pick(rng, &["allow", "allow", "block"]),
        "zones": { "near": { "file": "near" }, "far": { "file": "far" } },
        "profiles": { pick(rng, &["eth0", "eth*", "wlan0"]): pick(rng, &["private", "domain"]), "e*": pick(rng, &["public", "private"]) },
    })
}

fn connection(rng: &mut Rng) -> Connection {
    let is_local = rng.u32(..8) == 0;
    let ip: IpAddr = pick(rng, if is_local { &LOCALS[..] } else { &PEERS[..] }).parse().unwrap();
    Connection {
        direction: if is_local || rng.bool() { Direction::Out } else { Direction::In },
        protocol: pick(rng, &[6, 17, if ip.is_ipv4() { 1 } else { 58 }]),
        ip,
        local_ip: pick(rng, if ip.is_ipv4() { &LOCALS[..2] } else { &LOCALS[2..] }).parse().unwrap(),
        port: pick(rng, &PORTS),
        local_port: pick(rng, &PORTS),
        icmp_type: pick(rng, &[8, 8, 128, 128, 0, 13, 129, 3]),
        icmp_code: pick(rng, &[0, 0, 1]),
        interface: if is_local { "lo" } else { "eth0" }.into(),
    }
}

/// The same connection as its other end sees it.
fn from_peer(c: &Connection) -> Connection {
    let direction = if c.direction == Direction::Out { Direction::In } else { Direction::Out };
    Connection {
        direction,
        ip: c.local_ip,
        local_ip: c.ip,
        port: c.local_port,
        local_port: c.port,
        ..c.clone()
    }
}

/// The first packet of an outbound connection, from its transport header on. `tag` makes it unlike any other.
fn first_packet(c: &Connection, tag: u32) -> Vec<u8> {
    let (ports, tag) = ([c.local_port.to_be_bytes(), c.port.to_be_bytes()].concat(), tag.to_be_bytes());
    let (mut packet, checksum_at) = match c.protocol {
        6 => ([&ports, &tag[..], &[0, 0, 0, 0, 0x50, 0x02, 0xff, 0xff, 0, 0, 0, 0]].concat(), 16),
        17 => ([&ports, &[0, 12, 0, 0][..], &tag].concat(), 6),
        _ => ([&[c.icmp_type, c.icmp_code, 0, 0, tag[2], tag[3], 0, 1][..], &tag, &[0; 8]].concat(), 2),
    };
    let octets = |address| match address {
        IpAddr::V4(v4) => v4.octets().to_vec(),
        IpAddr::V6(v6) => v6.octets().to_vec(),
    };
    let pseudo_header =
        [octets(c.ip), octets(c.local_ip), vec![0, c.protocol, 0, packet.len() as u8]].concat();
    let summed = [if c.protocol == 1 { &[][..] } else { &pseudo_header }, &packet].concat();
    let sum: u32 = summed.chunks(2).map(|pair| u32::from(u16::from_be_bytes([pair[0], pair[1]]))).sum();
    packet[checksum_at..][..2].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
    packet
}

/// A raw socket, which receives only what has got past the input hook.
fn raw(node: Node, local: IpAddr, protocol: u8, user: u32) -> UdpSocket {
    let family = if local.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    let protocols = [
        (6, SockProtocol::Tcp),
        (17, SockProtocol::Udp),
        (1, SockProtocol::Icmp),
        (58, SockProtocol::IcmpV6),
    ];
    let protocol = protocols.into_iter().find(|(number, _)| *number == protocol).unwrap().1;
    node.enter(|| {
        setfsuid(Uid::from_raw(user));
        let raw = socket(family, SockType::Raw, SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC, protocol)
            .unwrap();
        setfsuid(Uid::from_raw(0));
        bind(raw.as_raw_fd(), &SockaddrStorage::from(SocketAddr::new(local, 0))).unwrap();
        raw.into()
    })
}

/// Sends the packet, and says whether it arrived. One that should arrive is waited for.
fn arrives(lab: &Lab, c: &Connection, user: u32, tag: u32, expected: bool) -> bool {
    let far = if c.interface == "lo" { HOST } else { lab.isp };
    let (sent, from, to) =
        if c.direction == Direction::Out { (c.clone(), HOST, far) } else { (from_peer(c), far, HOST) };
    let (packet, receiver) = (first_packet(&sent, tag), raw(to, sent.ip, c.protocol, 0));
    let _ = raw(from, sent.local_ip, c.protocol, user).send_to(&packet, (sent.ip, 0));
    let (deadline, mut received) =
        (Instant::now() + Duration::from_secs(if expected { 3 } else { 0 }), [0; 200]);
    loop {
        match receiver.recv(&mut received) {
            Ok(length) if received[if sent.ip.is_ipv4() { 20 } else { 0 }..length] == packet => return true,
            Err(_) if Instant::now() >= deadline => return false,
            _ => std::thread::yield_now(),
        }
    }
}

fn explained(c: &Connection, app: Option<&str>) -> bool {
    let Connection { direction, protocol, ip, local_ip, port, local_port, icmp_type, icmp_code, interface } =
        c;
    let app = app.map(|app| format!("--app {app}")).unwrap_or_default();
    let answer = dezhban(&format!(
        "explain --dir {direction:?} --proto {protocol} --ip {ip} --local-ip {local_ip} --port {port} --local-port {local_port} \
         --icmp-type {icmp_type} --icmp-code {icmp_code} --interface {interface} {app}"
    ));
    answer.contains("Verdict: allow")
}

#[test]
fn the_kernel_and_the_evaluator_agree_on_random_rules() {
    sealed(|| {
        let lab = Lab::new();
        lab.isp.sh(&format!("for a in {}; do ip addr add $a dev lo; done", PEERS.join(" ")));
        HOST.sh("ip addr add 192.168.1.11/24 dev eth0; ip addr add 2001:db8:1::11/64 dev eth0");
        // With neighbours known beforehand, a packet has arrived by the time that it is sent.
        let mac = |node: Node, link| {
            node.sh(&format!("ip -br link show {link}")).split_whitespace().nth(2).unwrap().to_owned()
        };
        let (host_mac, isp_mac) = (mac(HOST, "eth0"), mac(lab.isp, "lan0"));
        HOST.sh(&format!(
            "for a in {ROUTER} 2001:db8:1::1; do ip neigh replace $a lladdr {isp_mac} dev eth0; done"
        ));
        lab.isp.sh(&format!(
            "for a in {}; do ip neigh replace $a lladdr {host_mac} dev lan0; done",
            LOCALS.join(" ")
        ));
        scratch("near", "192.0.2.0/30\n2001:db8:a::/64\n");
        scratch("far", "192.0.2.2-192.0.2.200\nfd00::/8\n2001:db8:a::2\n");

        let (mut daemon, mut verdicts, mut tag) = (Daemon::start(&json!({})), BTreeMap::<_, u32>::new(), 0);
        for seed in 0..80 {
            let mut rng = Rng::with_seed(seed);
            let config = json!({ "firewall": firewall(&mut rng) });
            let evaluator = Evaluator::load(configure(&config).as_ref()).unwrap();
            assert_eq!(request(&json!({ "command": "reload" }))["error"], Value::Null, "seed {seed}");
            HOST.sh("conntrack -F");
            let mut used = BTreeSet::new();
            for case in 0..80 {
                let (c, app) = (connection(&mut rng), USERS.get(rng.usize(..5)));
                // A second packet between the same two ports would be part of the first one's connection.
                if !used.insert((c.protocol, BTreeSet::from([(c.ip, c.port), (c.local_ip, c.local_port)]))) {
                    continue;
                }
                let allowed = evaluator.allows(&c, app.map(|app| app.0));
                assert!(case > 0 || explained(&c, app.map(|app| app.0)) == allowed, "seed {seed}: {c:?}");
                // A blocked account's server gets the first packet, and is refused at its answer.
                let allowed = if c.direction == Direction::In { evaluator.allows(&c, None) } else { allowed };
                let expected = allowed && (c.interface != "lo" || evaluator.allows(&from_peer(&c), None));
                tag += 1;
                assert_eq!(
                    arrives(&lab, &c, app.map_or(0, |app| app.1), tag, expected),
                    expected,
                    "seed {seed}: {app:?} {c:?}\n{config}"
                );
                *verdicts
                    .entry((c.direction == Direction::In, c.protocol, c.ip.is_ipv4(), expected))
                    .or_default() += 1;
            }
            if seed % 10 == 0 {
                crate::table::printed_rules_list_as_installed(daemon, "");
                daemon = Daemon::restart();
            }
        }
        assert!(
            tag >= 5000 && verdicts.len() == 24 && verdicts.values().all(|&count| count > 100),
            "{verdicts:?}"
        );
    });
}

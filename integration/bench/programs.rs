//! What it costs to know programs: for each socket, each start and each packet.

use std::net::UdpSocket;
use std::process::Command;

use serde_json::{Value, json};
use socket2::{Domain, Type};

use crate::lab::agent::install;
use crate::lab::daemon::{configure, guard, merged};
use crate::lab::maker::Maker;
use crate::lab::{Daemon, HOST, Node, SITE, WORK, dezhban};
use crate::packets::rates;
use crate::{Series, process_millis, row};

const TURNS: usize = 21;
const STARTS: usize = 40;
const IN_THE_TUNNEL: &str = "10.64.0.1";

pub fn all() {
    sockets_and_starts();
    packets();
}

fn listing(path: &str, changes: Value) -> Value {
    merged(json!({ "firewall": { "apps": [{ "name": "listed", "path": path }] } }), changes)
}

fn load(config: &Value) {
    configure(config);
    dezhban("reload");
}

fn is_marked(program: &str) -> bool {
    HOST.sh(&format!("{program} mark")).trim() != "0"
}

fn socket_micros(program: &str, sockets: u32) -> f64 {
    let output = Command::new(program).args(["time", &sockets.to_string()]).output().unwrap();
    String::from_utf8(output.stdout).unwrap().trim().parse::<f64>().unwrap() / 1000.0
}

/// The kernel keeps its answer for each process, so only the first socket pays for the path.
fn first_socket_micros(program: &str) -> f64 {
    Series::of(STARTS, "", |_| socket_micros(program, 1)).median()
}

fn start_micros(program: &str) -> f64 {
    Series::of(STARTS, "", |_| 1000.0 * process_millis(Command::new(program).args(["time", "1"]))).median()
}

/// BPF holds for the whole cgroup tree, so the contenders take turns by a reload.
fn sockets_and_starts() {
    let (listed, other) = (install("listed"), install("other"));
    let works: [(&str, &dyn Fn() -> f64); 5] = [
        ("`socket` and `close`, in a program that matches a path", &|| socket_micros(&listed, 10_000)),
        ("The same, in one that matches none", &|| socket_micros(&other, 10_000)),
        ("A process's first socket, if it matches a path", &|| first_socket_micros(&listed)),
        ("The same, if it matches none", &|| first_socket_micros(&other)),
        ("`fork`, `exec`, one socket and `exit`, matching no path", &|| start_micros(&other)),
    ];
    let configs = [guard(listing(&listed, json!({ "vpn": { "onlyApps": ["listed"] } }))), guard(json!({}))];
    let _daemon = Daemon::start(&configs[1]);
    let mut times = works.map(|_| [(); 2].map(|()| Series(Vec::new(), "µs")));
    for turn in 0..TURNS {
        for contender in [turn % 2, 1 - turn % 2] {
            load(&configs[contender]);
            assert_eq!([is_marked(&listed), is_marked(&other)], [contender == 0, false]);
            for ((_, measure), series) in works.iter().zip(&mut times) {
                series[contender].0.push(measure());
            }
        }
    }
    for ((work, _), [ours, bare]) in works.iter().zip(&times) {
        row(
            work,
            ours,
            format!("no BPF loaded: {bare}"),
            format!("{:+.2} µs", ours.paired_excess_over(bare)),
        );
    }
}

struct Contest {
    work: &'static str,
    config: Value,
    /// Otherwise a program that is no application sends.
    is_listed: bool,
    target: &'static str,
    peer: &'static str,
    peer_config: Value,
}

fn contests(path: &str) -> [Contest; 5] {
    let rules = json!({ "web": { "filter": "udp(9)", "terminate": "block" } });
    let split = |key: &str| guard(listing(path, json!({ "vpn": { key: ["listed"] } })));
    let by_the_uplink = |work, key, is_listed| Contest {
        work,
        config: split(key),
        is_listed,
        target: SITE,
        peer: "the guard, with the uplink in `trustedInterfaces`",
        peer_config: guard(json!({ "vpn": { "trustedInterfaces": ["eth0"] } })),
    };
    [
        Contest {
            work: "An established flow of a path application with a rule",
            config: json!({ "firewall": { "rules": rules, "apps": [{ "name": "listed", "path": path, "rule": "web" }] } }),
            is_listed: true,
            target: SITE,
            peer: "the same rule for the whole host",
            peer_config: json!({ "firewall": { "rules": rules, "before": ["web"] } }),
        },
        Contest {
            work: "One of `onlyApps`, through the tunnel",
            config: split("onlyApps"),
            is_listed: true,
            target: IN_THE_TUNNEL,
            peer: "the guard for the whole host",
            peer_config: guard(json!({})),
        },
        Contest {
            work: "The same",
            config: split("onlyApps"),
            is_listed: true,
            target: IN_THE_TUNNEL,
            peer: "that guard with one firewall rule, and so with connection tracking",
            peer_config: guard(json!({ "firewall": { "rules": rules, "before": ["web"] } })),
        },
        by_the_uplink("A program that `onlyApps` leaves free, by the uplink", "onlyApps", false),
        by_the_uplink("One of `bypassApps`, by the uplink", "bypassApps", true),
    ]
}

/// Gives the node an uplink and a link `wg0`, and returns the node at the far end of both.
fn links(node: Node, far: &'static str) -> Node {
    let far_node = Node::add(far);
    node.sh(&format!(
        "ip link add wg0 up type veth peer name wg0 netns {far}; ip addr add 10.64.0.2/24 dev wg0
         ip link add eth0 up type veth peer name eth0 netns {far}; ip addr add 192.168.1.10/24 dev eth0
         ip route add default via 192.168.1.1"
    ));
    far_node.sh(&format!(
        "ip addr add {IN_THE_TUNNEL}/24 dev wg0; ip addr add 192.168.1.1/24 dev eth0; ip addr add {SITE} dev lo
         ip link set wg0 up; ip link set eth0 up"
    ));
    far_node
}

/// Has the flow answered once, and returns its far end.
fn establish(near: &UdpSocket, far: Node, target: &str) -> UdpSocket {
    let far = far.enter(|| UdpSocket::bind((target, 9))).unwrap();
    near.connect((target, 9)).and_then(|()| near.send(b"x")).unwrap();
    let (_, sender) = far.recv_from(&mut [0]).unwrap();
    far.send_to(b"x", sender).and_then(|_| near.recv(&mut [0])).unwrap();
    far
}

/// Runs a daemon in that node until its rules are in force. They outlast it.
fn leave_rules_in(node: Node, config: &Value) {
    node.enter(|| drop(Daemon::start(config)));
    HOST.sh("rm -rf /run/dezhban /var/lib/dezhban");
}

/// The peer has a namespace with the same links, where sockets get no marks.
fn packets() {
    let path = format!("{WORK}/sender");
    let [listed, other] = [&path, &format!("{WORK}/bystander")].map(|path| Maker::start(path, 0, 0));
    let peer = Node::add("peer");
    let far_nodes = [links(HOST, "far0"), links(peer, "far1")];
    for contest in contests(&path) {
        leave_rules_in(peer, &contest.peer_config);
        leave_rules_in(HOST, &contest.config);
        let maker = if contest.is_listed { &listed } else { &other };
        let (own, _hold) = maker.socket(Domain::IPV4, Type::DGRAM, None);
        assert_eq!(own.mark().unwrap() != 0, contest.is_listed, "{}", contest.work);
        let near = [own.into(), peer.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap()];
        let _far = [0, 1].map(|n| establish(&near[n], far_nodes[n], contest.target));
        let [ours, theirs] = rates(401, 3000, |n, _| _ = near[n].send(&[0; 18]).unwrap(), |_| {});
        let result = format!("{:.1}% of its rate", 100.0 * ours.paired_with(&theirs));
        row(contest.work, &ours, format!("{}: {theirs}", contest.peer), result);
    }
}

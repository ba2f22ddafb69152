//! What the rules cost each packet. Every contender has a namespace with the same link, and they take turns.

use std::net::{Ipv4Addr, UdpSocket};

use serde_json::{Value, json};

use crate::lab::daemon::{guard, merged};
use crate::lab::{Daemon, HOST, Node};
use crate::{Series, lists, millis, row};

const FAR: &str = "10.64.0.1:9";
const TRACKING: &str = "ct state established,related accept";

/// Gives the node a link `wg0`, and returns a socket on it and one at its far end.
fn link(node: Node, far: &'static str) -> (UdpSocket, UdpSocket) {
    let far_node = Node::add(far);
    node.sh(&format!("ip link add wg0 type veth peer name eth0 netns {far}; ip addr add 10.64.0.2/24 dev wg0; ip link set wg0 up"));
    far_node.sh("ip addr add 10.64.0.1/24 dev eth0; ip link set eth0 up");
    (node.enter(|| UdpSocket::bind("10.64.0.2:0")).unwrap(), far_node.enter(|| UdpSocket::bind(FAR)).unwrap())
}

/// A connected socket whose flow has been answered once.
fn flow(node: Node, far: &'static str) -> (UdpSocket, UdpSocket) {
    let (near, far) = link(node, far);
    near.connect(FAR).and_then(|()| near.send(b"x")).unwrap();
    far.recv_from(&mut [0])
        .and_then(|(_, peer)| far.send_to(b"x", peer))
        .and_then(|_| near.recv(&mut [0]))
        .unwrap();
    (near, far)
}

fn peer(name: &'static str, chains: &str) -> Node {
    let node = Node::add(name);
    node.sh(&format!(
        "nft -f {}",
        crate::lab::seal::scratch(name, format!("table inet peer {{\n{chains}\n}}\n"))
    ));
    node
}

/// Thousands of packets a second for each contender, from many short turns.
pub fn rates<const N: usize>(
    turns: usize,
    packets: u32,
    mut send: impl FnMut(usize, u32),
    mut between: impl FnMut(usize),
) -> [Series; N] {
    let mut all = [(); N].map(|()| Series(Vec::new(), "k/s"));
    for turn in 0..turns {
        for contender in (0..N).map(|n| (n + turn) % N) {
            between(contender);
            all[contender]
                .0
                .push(f64::from(packets) / millis(|| (0..packets).for_each(|n| send(contender, n))));
        }
    }
    all
}

pub fn guard_pass() {
    let _daemon = Daemon::start(&guard(json!({})));
    let chain = |hook| {
        format!(
            "chain {hook} {{ type filter hook {hook} priority 0; policy drop; oifname \"wg0\" accept; oif lo accept; }}\n"
        )
    };
    let by_hand = peer("hand", &(chain("output") + &chain("postrouting")));
    let flows = [flow(HOST, "far0"), flow(by_hand, "far1"), flow(Node::add("bare"), "far2")];
    let [ours, theirs, bare] = rates(401, 3000, |n, _| _ = flows[n].0.send(&[0; 18]).unwrap(), |_| {});
    let result = format!(
        "{:.1}% of its rate; {:.1}% of the rate with no table",
        100.0 * ours.paired_with(&theirs),
        100.0 * ours.paired_with(&bare)
    );
    row(
        "Small packets through the guard's pass",
        &ours,
        format!("the smallest guard on the same two hooks: {theirs}"),
        result,
    );
}

/// Rules that each block one address, 31 to a global rule.
fn one_address_rules(count: u32) -> (Value, Vec<Ipv4Addr>) {
    let addresses: Vec<_> = (0..count).map(|n| Ipv4Addr::from(0xc612_0000 + n * 2)).collect();
    let rule = |(n, address): (usize, &Ipv4Addr)| {
        let presets: Vec<_> = (n + 1..(n + 32).min(addresses.len()))
            .filter(|_| n % 32 == 0)
            .map(|preset| format!("r{preset}"))
            .collect();
        (format!("r{n}"), json!({ "action": "block", "filter": address.to_string(), "presets": presets }))
    };
    let (rules, before): (Value, Vec<_>) = (
        addresses.iter().enumerate().map(rule).collect(),
        (0..count).step_by(32).map(|n| format!("r{n}")).collect(),
    );
    (json!({ "firewall": { "rules": rules, "before": before } }), addresses)
}

pub fn established() {
    let _daemon = Daemon::start(&merged(one_address_rules(1023).0, lists::zone_config(1_000_000)));
    let chain = |hook| format!("chain {hook} {{ type filter hook {hook} priority 0; {TRACKING}; }}\n");
    let flows = [flow(HOST, "far0"), flow(peer("tracking", &(chain("output") + &chain("input"))), "far1")];
    let [ours, theirs] = rates(401, 3000, |n, _| _ = flows[n].0.send(&[0; 18]).unwrap(), |_| {});
    let result = format!("{:.1}% of its rate", 100.0 * ours.paired_with(&theirs));
    row(
        "An established flow under 1,024 rules and a million ranges",
        &ours,
        format!("connection tracking alone: {theirs}"),
        result,
    );
}

pub fn new_connections() {
    let (config, addresses) = one_address_rules(1000);
    let _daemon = Daemon::start(&config);
    let rules: String = addresses.iter().map(|address| format!("ip daddr {address} drop\n")).collect();
    let nodes = [
        HOST,
        peer("linear", &format!("chain output {{ type filter hook output priority 0; {TRACKING}\n{rules}}}")),
    ];
    let links = [link(nodes[0], "far0"), link(nodes[1], "far1")];
    let open = |n: usize, port: u32| {
        _ = links[n]
            .0
            .send_to(&[0; 18], ("10.64.0.1".parse::<Ipv4Addr>().unwrap(), 1000 + port as u16))
            .unwrap()
    };
    let [ours, theirs] = rates(31, 5000, open, |n| drop(nodes[n].sh("conntrack -F")));
    row(
        "New connections under 1,000 one-address rules",
        &ours,
        format!("a linear nft chain: {theirs}"),
        format!("{:.1} times its rate", ours.paired_with(&theirs)),
    );
}

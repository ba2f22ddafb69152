//! A small internet in sealed network namespaces, shared by the scenarios, the demo and the benchmarks.
//!
//! ```text
//! guest ── host ────── isp ────── vpn
//!              eth0 lan0    wan0 eth0
//! ```
//!
//! The test process lives in `host`. The same "internet" addresses exist in both `isp` and `vpn`, so a packet
//! reaches one or the other by the way it left. Packets are counted there, by tables that the product never sees.

pub mod agent;
pub mod cgroup;
pub mod charon;
pub mod daemon;
pub mod dns;
pub mod emulation;
pub mod geo;
pub mod maker;
pub mod manual;
pub mod node;
pub mod seal;
pub mod traffic;
pub mod tunnel;

use std::time::{Duration, Instant};

pub use self::daemon::{Daemon, dezhban, status};
pub use self::dns::Dns;
pub use self::emulation::{guest_image, slowness};
pub use self::geo::{Geo, Reply};
pub use self::node::{HOST, Node, Process};
pub use self::seal::{WORK, sealed};
pub use self::traffic::{Counter, Flood};
pub use self::tunnel::Tunnel;

pub const ROUTER: &str = "192.168.1.1";
pub const SERVER: &str = "203.0.113.7";
pub const OTHER_SERVER: &str = "203.0.113.8";
pub const SITE: &str = "198.51.100.10";
pub const SITE6: &str = "2001:db8:ffff::10";
pub const GEO: &str = "198.51.100.20";
pub const GEO6: &str = "2001:db8:ffff::20";
/// The host's, its guest's, and those of a client on the internet, in each family.
pub const OWN: [&str; 2] = ["192.168.1.10", "2001:db8:1::10"];
pub const GUEST: [&str; 2] = ["172.17.0.2", "fd00:17::2"];
pub const CLIENT: [&str; 2] = ["192.0.2.50", "2001:db8:c::50"];
pub const RESOLVER: &str = "198.51.100.53";

pub struct Lab {
    pub isp: Node,
    pub vpn: Node,
}

impl Lab {
    pub fn new() -> Self {
        let lab = Self::without_host();
        lab.isp.sh("ip link add lan0 type veth peer name eth0 netns 1");
        lab.address_lan();
        HOST.sh(
            "ip addr add 192.168.1.10/24 dev eth0; ip addr add 2001:db8:1::10/64 dev eth0; ip link set eth0 up
             ip route add default via 192.168.1.1; ip -6 route add default via 2001:db8:1::1",
        );
        lab
    }

    /// For a host that is a virtual machine: the caller makes `lan0`.
    pub fn without_host() -> Self {
        let lab = Self { isp: Node::add("isp"), vpn: Node::add("vpn") };
        lab.isp.sh("ip link add wan0 type veth peer name eth0 netns vpn; ip link set wan0 up
             ip addr add 203.0.113.1/24 dev wan0; ip addr add 2001:db8:7::1/64 dev wan0");
        lab.isp.forward();
        lab.vpn.sh(
            "ip addr add 203.0.113.7/24 dev eth0; ip addr add 2001:db8:7::7/64 dev eth0; ip link set eth0 up
             ip route add default via 203.0.113.1; ip -6 route add default via 2001:db8:7::1",
        );
        for node in [lab.isp, lab.vpn] {
            node.sh(&format!(
                "for a in {SITE} {SITE6} {GEO} {GEO6} {RESOLVER}; do ip addr add $a dev lo; done"
            ));
        }
        lab
    }

    pub fn address_lan(&self) {
        self.isp.sh(
            "ip addr add 192.168.1.1/24 dev lan0; ip addr add 2001:db8:1::1/64 dev lan0; ip link set lan0 up",
        );
    }

    /// A second server, with an internet of its own behind it.
    pub fn other_exit(&self) -> Node {
        let other = Node::add("other");
        self.isp.sh(&format!(
            "ip link add wan1 up type veth peer name eth0 netns other
             ip addr add 203.0.113.2/32 dev wan1; ip route add {OTHER_SERVER} dev wan1"
        ));
        other.sh(&format!(
            "ip addr add {OTHER_SERVER}/24 dev eth0; ip link set eth0 up; ip route add default via 203.0.113.2
             for a in {SITE} {GEO} {RESOLVER}; do ip addr add $a dev lo; done"
        ));
        other
    }

    /// A container behind the host's bridge `br0`, with NAT.
    pub fn guest(&self) -> Node {
        let guest = Node::add("guest");
        HOST.forward();
        HOST.sh("ip link add br0 type bridge; ip addr add 172.17.0.1/24 dev br0; ip link set br0 up
             ip link add veth0 type veth peer name eth0 netns guest; ip link set veth0 master br0 up
             nft 'table ip nat { chain out { type nat hook postrouting priority 100;
                  ip saddr 172.17.0.0/24 oifname != br0 masquerade; }; }'");
        guest.sh(
            "ip addr add 172.17.0.2/24 dev eth0; ip link set eth0 up; ip route add default via 172.17.0.1",
        );
        guest
    }

    /// As `guest`, with IPv6 too.
    pub fn dual_stack_guest(&self) -> Node {
        let guest = self.guest();
        HOST.sh("ip addr add fd00:17::1/64 dev br0
             nft 'table ip6 nat { chain out { type nat hook postrouting priority 100;
                  ip6 saddr fd00:17::/64 oifname != br0 masquerade; }; }'");
        guest.sh("ip addr add fd00:17::2/64 dev eth0; ip -6 route add default via fd00:17::1");
        guest
    }

    /// Sends TCP and UDP for this port of any of the host's addresses on to the guest, as Docker does.
    pub fn publish(&self, asked: u16, port: u16) {
        for (family, guest) in ["ip", "ip6"].into_iter().zip(GUEST) {
            for transport in ["tcp", "udp"] {
                HOST.sh(&format!(
                    "nft 'table {family} nat {{ chain in {{ type nat hook prerouting priority -100;
                         fib daddr type local {transport} dport {asked} dnat to {}; }}; }}'",
                    traffic::address(guest, port)
                ));
            }
        }
    }

    /// Gives the ISP and the exit the addresses of `CLIENT`.
    pub fn add_client(&self) {
        for node in [self.isp, self.vpn] {
            node.sh(&format!("for a in {}; do ip addr add $a dev lo; done", CLIENT.join(" ")));
        }
    }

    /// Counts every frame that reaches the ISP, except upkeep and the tunnels' own packets.
    pub fn leaks(&self) -> Counter {
        self.leaks_except(&[])
    }

    pub fn leaks_except(&self, expected: &[&str]) -> Counter {
        let usual = [
            "meta protocol arp",
            "udp sport 68 udp dport 67",
            "udp sport 546 udp dport 547",
            "icmpv6 type { 131, 132, 133, 135, 136, 143 }",
            "ip daddr 203.0.113.7 udp dport { 1194, 51820 }",
        ];
        let skipped: String = usual.iter().chain(expected).map(|skip| format!("{skip} accept; ")).collect();
        self.on_uplink(&skipped).noting_flows()
    }

    /// Counts what reaches the ISP and matches the nft expression.
    pub fn on_uplink(&self, matching: &str) -> Counter {
        Counter::new(self.isp, "netdev", "ingress device lan0", matching)
    }

    /// Counts what comes out of a tunnel at the exit and matches the nft expression.
    pub fn at_exit(&self, matching: &str) -> Counter {
        Counter::new(self.vpn, "inet", "prerouting", &format!("iifname != {{ lo, eth0, far0 }} {matching}"))
    }
}

impl Default for Lab {
    fn default() -> Self {
        Self::new()
    }
}

/// Waits for a condition, and fails if it does not come.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    within(Duration::from_secs(25), what, condition);
}

#[track_caller]
pub fn within(limit: Duration, what: &str, condition: impl FnMut() -> bool) {
    wait(limit, Duration::from_millis(10), what, condition);
}

/// For measurements: it looks again every 50 microseconds.
#[track_caller]
pub fn promptly(what: &str, condition: impl FnMut() -> bool) {
    wait(Duration::from_secs(60), Duration::from_micros(50), what, condition);
}

#[track_caller]
fn wait(limit: Duration, pause: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + limit * slowness();
    while !condition() {
        assert!(Instant::now() < deadline, "after {limit:?}, still waiting until {what}");
        std::thread::sleep(pause);
    }
}

/// The C library, which cargo builds beside the test programs.
pub fn client_library() -> String {
    std::env::current_exe().unwrap().with_file_name("libblocklist.so").to_str().unwrap().into()
}

//! `explain` against the kernel, over the whole table: the guard, bans, access lists, rules and forwarded traffic.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrStorage};

use crate::lab::tunnel::wg_quick_up;
use crate::prelude::*;

const PEERS: [&str; 5] = ["192.0.2.50", "192.0.2.51", "198.51.100.10", "192.168.1.1", "2001:db8:c::50"];
/// The last two are published.
const PORTS: [u16; 4] = [22, 80, 8080, 8081];

fn verdict(arguments: &str) -> Value {
    let output = attempt(&format!("explain --json {arguments}"));
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", said(&output)))
}

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

fn lines(rng: &mut Rng, most: usize) -> Vec<String> {
    let line = |rng: &mut Rng| {
        let port = pick(rng, &PORTS);
        let inbound = format!("dir(in):local_port({port}, {})", pick(rng, &PORTS));
        let head = [
            inbound.clone(),
            inbound,
            format!("dir(out):port({port})"),
            "dir(in)".into(),
            "dir(out):ip(192.0.2.0/24)".into(),
        ];
        let tail = [
            "",
            "",
            "",
            ":proto(tcp)",
            ":proto(udp)",
            ":ip(192.0.2.50, [2001:db8:c::]/48)",
            ":!ip(192.0.2.51)",
            ":act(block)",
        ];
        format!("{}{}", head[rng.usize(..head.len())], pick(rng, &tail))
    };
    (0..rng.usize(..=most)).map(|_| line(rng)).collect()
}

fn config(rng: &mut Rng) -> Value {
    scratch("rules", pick(rng, &["192.0.2.51:allow\n192.0.2.:deny\n", "2001:db8:c::/48:deny\n", ":allow\n"]));
    scratch("blocklistd.conf", "[remote]\n192.0.2.51 * * * = * *\n");
    guard(json!({
        "vpn": {
            "bypass": lines(rng, 4), "exceptions": lines(rng, 1), "allowLocalNetwork": rng.bool(),
            "trustedInterfaces": Vec::from_iter(rng.bool().then_some("br0")),
        },
        "bans": { "config": "blocklistd.conf", "never": Vec::from_iter((rng.u32(..4) == 0).then_some("192.0.2.50")) },
        "access": [{ "ports": [pick(rng, &PORTS)], "rules": "rules" }],
        "firewall": { "rules": { "no": { "action": "block", "filter": lines(rng, 1) } }, "before": ["no"], "published": rng.bool() },
    }))
}

/// Answers TCP and UDP on each address, from that address.
fn serve(node: Node, addresses: &[&str]) {
    for port in PORTS {
        echo_server(node, port);
        for own in addresses {
            let socket = node.enter(|| UdpSocket::bind(address(own, port))).unwrap();
            std::thread::spawn(move || {
                while let Ok((_, peer)) = socket.recv_from(&mut [0; 4]) {
                    let _ = socket.send_to(b"pong", peer);
                }
            });
        }
    }
}

/// A connection that has been begun, and not waited for.
struct Attempt {
    socket: OwnedFd,
    is_tcp: bool,
    is_answered: bool,
}

impl Attempt {
    fn begin(node: Node, is_tcp: bool, from: SocketAddr, to: SocketAddr) -> Self {
        let family = if to.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        let kind = if is_tcp { SockType::Stream } else { SockType::Datagram };
        let socket = node
            .enter(|| socket::socket(family, kind, SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC, None))
            .unwrap();
        socket::bind(socket.as_raw_fd(), &SockaddrStorage::from(from)).unwrap();
        let _ = socket::connect(socket.as_raw_fd(), &SockaddrStorage::from(to));
        let mut attempt = Self { socket, is_tcp, is_answered: false };
        attempt.look();
        attempt
    }

    fn look(&mut self) -> bool {
        let socket = self.socket.try_clone().unwrap();
        self.is_answered |= if self.is_tcp {
            TcpStream::from(socket).peer_addr().is_ok()
        } else {
            let socket = UdpSocket::from(socket);
            socket.recv(&mut [0; 4]).is_ok()
                || socket.send(b"ping").is_ok() && socket.recv(&mut [0; 4]).is_ok()
        };
        self.is_answered
    }
}

#[test]
fn it_agrees_with_the_kernel_on_the_whole_table() {
    sealed(|| {
        let lab = Lab::new();
        let (guest, _server, _client) = (lab.dual_stack_guest(), lab.wireguard_server(), wg_quick_up());
        lab.add_client();
        for node in [lab.isp, lab.vpn] {
            node.sh("ip addr add 192.0.2.51 dev lo");
        }
        let (afar, inside) = ([PEERS[0], PEERS[1], PEERS[2], PEERS[4]], ["10.64.0.2", "fd00:64::2"]);
        serve(lab.isp, &PEERS);
        serve(lab.vpn, &afar);
        serve(HOST, &[OWN, inside].concat());
        serve(guest, &GUEST);
        lab.publish(8080, 80);
        HOST.sh("for p in tcp udp; do iptables-nft -t nat -A PREROUTING -m addrtype --dst-type LOCAL ! -i br0 -p $p --dport 8081 -j DNAT --to 172.17.0.2:22
                 ip6tables-nft -t nat -A PREROUTING -m addrtype --dst-type LOCAL -p $p --dport 8081 -j DNAT --to [fd00:17::2]:22; done");
        eventually("IPv6 is up", || reaches(guest, PEERS[4], 22));

        let (_daemon, mut seen, mut port) = (Daemon::start(&json!({})), BTreeMap::<_, u32>::new(), 40_000);
        for seed in 0..30 {
            let mut rng = Rng::with_seed(seed);
            let config = config(&mut rng);
            configure(&config);
            let ban = pick(
                &mut rng,
                &[
                    "192.0.2.0/24 --port 8080",
                    "192.0.2.0/24 --port 22/tcp",
                    "198.51.100.10",
                    "2001:db8:c::/48 --port 8081",
                ],
            );
            let posture = pick(&mut rng, &["resume", "resume", "resume", "block", "pause 5m"]);
            for command in ["reload", "ban remove --all", &format!("ban add {ban}"), "unblock"] {
                dezhban(command);
            }
            attempt("resume");
            attempt(posture);
            let mut cases = Vec::new();
            for _ in 0..24 {
                let (kind, is_tcp) =
                    (pick(&mut rng, &["host", "guest", "uplink", "uplink", "tunnel"]), rng.bool());
                let (peer, service) = (
                    pick(&mut rng, if kind == "tunnel" { &afar[..] } else { &PEERS }),
                    pick(&mut rng, &PORTS),
                );
                let (n, proto) = (usize::from(peer.contains(':')), if is_tcp { "tcp" } else { "udp" });
                port += 1;
                let (node, from, to) = match kind {
                    "host" => (HOST, ["0.0.0.0", "::"][n], peer),
                    "guest" => (guest, GUEST[n], peer),
                    "uplink" => (lab.isp, peer, OWN[n]),
                    _ => (lab.vpn, peer, inside[n]),
                };
                let ends = match kind {
                    "host" => format!("--dir out --port {service} --local-port {port}"),
                    "guest" => format!("--dir out --port {service} --local-port {port} --guest {from}"),
                    _ => format!("--dir in --port {port} --local-port {service} --local-ip {to}"),
                };
                let attempt = Attempt::begin(node, is_tcp, address(from, port), address(to, service));
                let question = format!("{ends} --proto {proto} --ip {peer}");
                let answer = verdict(&question);
                let is_allowed = answer["verdict"] == "allow";
                let stage = answer["steps"].as_array().unwrap().last().unwrap()["stage"].to_string();
                *seen
                    .entry((kind, answer["steps"][0]["stage"] == "guest", stage, is_allowed))
                    .or_default() += 1;
                cases.push((attempt, is_allowed, format!("{question}\n{answer}")));
            }
            let deadline = Instant::now() + Duration::from_secs(10);
            while cases.iter_mut().filter(|case| case.1).any(|case| !case.0.look())
                && Instant::now() < deadline
            {
                std::thread::sleep(Duration::from_millis(20));
            }
            for (mut attempt, is_allowed, question) in cases {
                assert_eq!(
                    attempt.look(),
                    is_allowed,
                    "seed {seed}, {posture}, ban {ban}: {question}\n{config}"
                );
            }
        }
        assert!(seen.len() >= 22, "{seen:?}");
    });
}

#[test]
fn it_goes_by_what_is_in_force() {
    sealed(|| {
        let lab = Lab::new();
        lab.add_client();
        echo_server(HOST, 22);
        let question = format!("--dir in --proto tcp --ip {} --local-port 22", CLIENT[0]);
        let agrees = |expected: &str| {
            let answer = verdict(&question);
            assert!(answer["verdict"] == expected && answer["inForce"] == true, "{answer}");
            assert_eq!(reaches_from(lab.isp, CLIENT[0], OWN[0], 22), expected == "allow");
        };
        scratch("zone", CLIENT[0]);
        let rule = json!({ "action": "block", "acceptZones": ["z"] });
        let blocking = json!({ "firewall": { "rules": { "no": rule }, "before": ["no"], "zones": { "z": { "file": "zone" } } } });
        configure(&blocking);
        assert!(verdict(&question)["verdict"] == "block" && verdict(&question)["inForce"] == false);
        let mut daemon = Daemon::restart();
        agrees("block");
        dezhban("panic");
        agrees("allow");
        assert_eq!(verdict(&format!("{question} --as-written"))["verdict"], "block");
        dezhban("arm");

        configure(&json!({}));
        agrees("block");
        assert_eq!(verdict(&format!("{question} --as-written"))["verdict"], "allow");
        let unprivileged = said(&attempt_as(NOBODY, &format!("explain {question}")));
        assert!(unprivileged.contains("edited and not reloaded"), "{unprivileged}");
        daemon.end(SIGKILL);
        scratch("zone", "203.0.113.99");
        agrees("block");

        HOST.sh("mount -t tmpfs -o size=64k none /var/lib/dezhban");
        let _daemon = Daemon::restart();
        agrees("allow");
        HOST.sh("cat /dev/zero >/var/lib/dezhban/filler || true");
        dezhban(&format!("ban add {}", CLIENT[0]));
        assert!(status()["storageErr"].is_string());
        agrees("block");
    });
}

#[test]
fn it_follows_nat_rules_in_their_order_and_says_when_one_is_beyond_it() {
    sealed(|| {
        let lab = Lab::new();
        let (_guest, _daemon) = (lab.guest(), Daemon::start(&guard(json!({}))));
        HOST.sh("nft 'table ip nat { chain in { type nat hook prerouting priority -100; tcp dport { 81, 83 } dnat to 172.17.0.2; }; }'");
        let first_step = |rest| {
            verdict(&format!("--dir in --proto tcp --ip {SITE} --local-port 81 {rest}"))["steps"][0]["detail"]
                .to_string()
        };
        assert!(
            first_step("").contains("not checked")
                && first_step("--guest 172.17.0.2").contains("on to 172.17.0.2:81, by br0")
        );
        HOST.sh("nft 'flush chain ip nat in; add chain ip nat dmz; add rule ip nat in tcp dport 25 accept
             add rule ip nat in tcp dport 26 redirect to 25; add rule ip nat in iifname eth0 jump dmz
             add rule ip nat dmz tcp dport 27 return; add rule ip nat dmz dnat to 172.17.0.2'");
        let first_stage = |port| {
            verdict(&format!("--dir in --proto tcp --ip {SITE} --local-port {port}"))["steps"][0]["stage"]
                .clone()
        };
        assert_eq!([25, 26, 27, 28].map(first_stage), ["guard", "guard", "guard", "guest"]);
    });
}

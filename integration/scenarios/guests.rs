//! Containers and LAN machines behind a guarded host.

use std::net::UdpSocket;

use crate::bypass::bypassing;
use crate::lab::manual;
use crate::lab::tunnel::{wg_quick_down, wg_quick_up, wireguard_go};
use crate::prelude::*;

const INSIDE: u16 = 7;

fn lab() -> (Lab, Process) {
    let lab = Lab::new();
    lab.add_client();
    echo_server(lab.vpn, INSIDE);
    let server = lab.wireguard_server();
    (lab, server)
}

/// A machine at 192.168.50.20, behind the host's `eth1`.
fn lan_machine() -> Node {
    let machine = Node::add("machine");
    HOST.sh(
        "ip link add eth1 up type veth peer name eth0 netns machine; ip addr add 192.168.50.1/24 dev eth1",
    );
    machine.sh(
        "ip addr add 192.168.50.20/24 dev eth0; ip link set eth0 up; ip route add default via 192.168.50.1",
    );
    machine
}

#[test]
fn a_published_port_answers_the_internet_and_its_guest_gains_no_other_way_out() {
    sealed(|| {
        let (lab, _server) = lab();
        let (guest, client) = (lab.dual_stack_guest(), wg_quick_up());
        echo_server(guest, 80);
        lab.publish(8080, 80);
        lab.publish(8081, 80);
        HOST.filter_reverse_paths();
        let daemon = Daemon::start(&bypassing(&["dir(in):local_port(8080)"]));
        let leaks = lab.leaks_except(&["tcp sport 8080"]);
        let open = [0, 1].map(|n| {
            eventually("it answers", || reaches_from(lab.isp, CLIENT[n], OWN[n], 8080));
            assert!(!reaches_from(lab.isp, CLIENT[n], OWN[n], 8081));
            connect_from(lab.isp, CLIENT[n], OWN[n], 8080).unwrap()
        });
        assert!(reaches(guest, SITE, INSIDE) && reaches_from(lab.vpn, CLIENT[0], "10.64.0.2", 8080));
        assert!(finding("published-port")["message"].as_str().unwrap().ends_with(": 8081/tcp, 8081/udp"));
        assert!(findings("reverse-path").is_empty());
        HOST.sh("echo 0 >/proc/sys/net/ipv4/conf/all/src_valid_mark");
        assert!(!reaches_from(lab.isp, CLIENT[0], OWN[0], 8080) && findings("reverse-path").len() == 1);

        wg_quick_down(client);
        drop(daemon);
        assert!(open.iter().all(echoes));
        HOST.sh("echo 0 >/proc/sys/net/ipv4/conf/all/rp_filter");
        // It speaks from the published ports, and then makes up a client that it could answer.
        let sockets = [80, 8080].map(|port| guest.enter(|| UdpSocket::bind((GUEST[0], port))).unwrap());
        guest.sh(&format!("ip addr add {} dev lo", CLIENT[0]));
        guest.enter(|| UdpSocket::bind((CLIENT[0], 9))).unwrap().send_to(b"hello", (OWN[0], 8080)).unwrap();
        guest.sh(&format!("ip addr del {}/32 dev lo", CLIENT[0]));
        for socket in &sockets {
            (0..20).for_each(|_| _ = socket.send_to(b"secret", (CLIENT[0], 9)));
        }
        leaks.stays_zero(&Flood::slow(guest, CLIENT[0]));
    });
}

#[test]
fn the_vpns_forwarded_port_reaches_a_container_and_a_machine_on_the_uplinks_lan() {
    sealed(|| {
        let (lab, _server) = lab();
        let (guest, tunnel) = (lab.guest(), lab.wireguard());
        lab.isp.sh("ip addr add 192.168.1.20/24 dev lan0");
        echo_server(guest, 80);
        echo_server(lab.isp, 80);
        lab.publish(40_000, 80);
        HOST.sh(&format!(
            "nft 'add rule ip nat in iifname wg0 tcp dport 40001 dnat to 192.168.1.20:80
                  add rule ip nat in iifname wg0 tcp dport 40002 dnat to {SITE}:80
                  add rule ip nat out iifname wg0 oifname eth0 masquerade'"
        ));
        let daemon = Daemon::start(&guard(json!({})));
        let leaks = lab.leaks_except(&["ip daddr 192.168.1.20 tcp dport 80"]);
        let open = [40_000, 40_001].map(|port| connect_from(lab.vpn, CLIENT[0], "10.64.0.2", port).unwrap());
        assert!(open.iter().all(echoes) && !reaches(HOST, "192.168.1.20", 80));
        HOST.sh(&format!("ip route add {SITE} via {ROUTER}"));
        assert!(!reaches_from(lab.vpn, CLIENT[0], "10.64.0.2", 40_002), "it follows no uplink to elsewhere");
        dezhban("block");
        assert!(!open.iter().any(echoes));
        dezhban("unblock");
        daemon.reaches("guard");
        let server = guest.enter(|| UdpSocket::bind((GUEST[0], 80))).unwrap();
        lab.vpn
            .enter(|| UdpSocket::bind((CLIENT[0], 9)))
            .unwrap()
            .send_to(b"hello", ("10.64.0.2", 40_000))
            .unwrap();
        let client = server.recv_from(&mut [0; 9]).unwrap().1;
        tunnel.dies();
        (0..20).for_each(|_| _ = server.send_to(b"secret", client));
        leaks.stays_zero(&Flood::slow(guest, SITE));
    });
}

#[test]
fn a_container_runs_a_vpn_of_its_own_to_a_listed_endpoint_and_asks_a_resolver_on_the_lan() {
    sealed(|| {
        let (lab, _server) = lab();
        let guest = lab.guest();
        let _daemon = Daemon::start(&bypassing(&["ip(192.168.1.1):port(53)"]));
        let (leaks, flood) =
            (lab.leaks_except(&["ip daddr 192.168.1.1 th dport 53"]), Flood::slow(guest, SITE));
        echo_server(lab.isp, 53);
        assert!(reaches(guest, ROUTER, 53) && !reaches(guest, SITE, 53));
        let _client = wireguard_go(guest, "own0");
        guest.sh(&format!(
            "cd {WORK}; wg set own0 private-key client.key peer $(cat server.pub) endpoint {SERVER}:51820 allowed-ips 0.0.0.0/0
             ip addr add 10.64.0.2/24 dev own0; ip link set own0 up; ip route add {SITE} dev own0"
        ));
        eventually("its own tunnel works", || reaches(guest, SITE, INSIDE));
        leaks.stays_zero(&flood);
    });
}

#[test]
fn the_doctor_tells_a_hotspot_and_a_gateway_what_they_need() {
    sealed(|| {
        let (lab, _server) = lab();
        let (machine, _tunnel) = (lan_machine(), lab.wireguard());
        let _daemon = Daemon::start(&guard(json!({})));
        let fixes = |check| -> Vec<String> {
            let warnings = findings(check).into_iter().filter(|found| found["severity"] == "warning");
            warnings.map(|found| found["fix"].as_str().unwrap().into()).collect()
        };
        assert!(findings("gateway").is_empty());
        HOST.forward();
        assert_eq!(fixes("gateway").len(), 2);
        let _dhcp = UdpSocket::bind("0.0.0.0:67").unwrap();
        echo_server(HOST, 53);
        let needs = fixes("hotspot");
        assert!(
            needs[0].contains("\"eth1\" to vpn.trustedInterfaces")
                && needs[1].contains("!= \"eth1\" masquerade"),
            "{needs:?}"
        );
        assert!(!reaches(machine, "192.168.50.1", 53) && !reaches(machine, SITE, INSIDE));

        HOST.sh("iptables-nft -t nat -A POSTROUTING -o eth0 -j MASQUERADE");
        assert_eq!(fixes("hotspot").len(), 2);
        HOST.sh("iptables-nft -t nat -A POSTROUTING -s 192.168.50.0/24 ! -d 192.168.50.0/24 -j MASQUERADE");
        configure(&guard(json!({ "vpn": { "trustedInterfaces": ["eth1"] } })));
        dezhban("reload");
        assert!(
            fixes("hotspot").is_empty()
                && reaches(machine, "192.168.50.1", 53)
                && reaches(machine, SITE, INSIDE)
        );
    });
}

#[test]
fn the_manuals_recipe_makes_a_gateway() {
    sealed(|| {
        let (lab, _server) = lab();
        let (machine, client) = (lan_machine(), wg_quick_up());
        let block = |language| manual::blocks("servers.md", "A gateway for a LAN", language).concat();
        own_etc();
        configure(&json!({}));
        let _daemon = Daemon::restart();
        scratch("dezhban.json", block("jsonc"));
        std::fs::write("/etc/gateway.nft", block("text")).unwrap();
        HOST.sh(&format!(
            "export PATH={WORK}:$PATH DEZHBAN_CONFIG={WORK}/dezhban.json; sudo() {{ \"$@\"; }}\n{}",
            block("sh")
        ));
        let (leaks, flood) = (lab.leaks_except(&["tcp dport 8"]), Flood::slow(machine, SITE));
        echo_server(machine, 8080);
        echo_server(lab.isp, 8);
        lab.isp.sh("ip addr add 192.0.2.80 dev lo");
        assert!(reaches(machine, SITE, INSIDE) && reaches_from(lab.vpn, CLIENT[0], "10.64.0.2", 40_000));
        assert!(reaches(machine, "192.0.2.80", 8) && finding("gateway")["severity"] == "info");
        wg_quick_down(client);
        assert!(reaches(machine, "192.0.2.80", 8) && !reaches(machine, SITE, 8));
        leaks.stays_zero(&flood);
    });
}

//! Public lists, which name the private and the reserved ranges too.

use std::net::UdpSocket;

use super::{banned, json_of};
use crate::bans::OURS;
use crate::prelude::*;

/// The reserved ranges of FireHOL's level 1 list, IPv6's, and one villain.
const LIST: &str = "0.0.0.0/8\n10.0.0.0/8\n100.64.0.0/10\n127.0.0.0/8\n169.254.0.0/16\n172.16.0.0/12\n192.168.0.0/16\n\
                    224.0.0.0/3\n::/8\nfe80::/10\n198.51.100.10\n";

/// Whether a datagram from a neighbour that gives this source gets past dezhban.
fn gets_in(lab: &Lab, source: &str) -> bool {
    lab.isp.sh(&format!("ip addr replace {source}/32 dev lo"));
    let arrived = Counter::after_dezhban("udp dport 9");
    lab.isp.enter(|| UdpSocket::bind((source, 0))).unwrap().send_to(b"x", address(OURS, 9)).unwrap();
    // This takes the same way, so the datagram has been judged by the time that it is answered.
    assert!(reaches(lab.vpn, OURS, 80));
    arrived.packets() == 1
}

#[test]
fn a_list_of_bans_spares_the_hosts_networks_says_so_and_is_lifted_whole() {
    sealed(|| {
        let lab = Lab::new();
        let (guest, list) = (lab.guest(), scratch("level1.netset", LIST));
        echo_server(HOST, 80);
        set_resolver("100.64.0.7");
        HOST.sh(&format!("ip route add 10.9.0.0/16 via {ROUTER}"));
        let _daemon = Daemon::start(&json!({}));
        let told = dezhban(&format!("ban add --file {list}"));
        assert!(
            reaches(lab.isp, OURS, 80) && reaches(guest, "172.17.0.1", 80) && reaches(HOST, "127.0.0.1", 80)
        );
        assert!(
            told.contains("Spared 192.168.1.0/24: the network of eth0.") && told.contains("joins later"),
            "{told}"
        );
        for (source, is_spared) in [
            ("100.64.0.7", true),
            ("100.64.0.8", false),
            ("10.9.1.1", true),
            ("10.8.1.1", false),
            ("169.254.169.254", true),
            ("192.168.2.1", false),
            (SITE, false),
        ] {
            assert_eq!(gets_in(&lab, source), is_spared, "{source}");
        }

        let again = json_of(&format!("ban add --file {list}"));
        let spared: Vec<_> =
            again["spared"].as_array().unwrap().iter().map(|s| s["network"].as_str().unwrap()).collect();
        let expected = "0.0.0.0/32 10.9.0.0/16 100.64.0.7/32 169.254.0.0/16 172.17.0.0/24 192.168.1.0/24 ::/64 fe80::/10 127.0.0.0/8";
        assert_eq!(spared.join(" "), expected);
        assert_eq!(json_of(&format!("ban remove --file {list}"))["removed"], again["added"]);
        assert!(banned().is_empty());
    });
}

#[test]
fn the_lan_is_banned_by_force_by_name_or_one_address_at_a_time() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(HOST, 80);
        let _daemon = Daemon::start(&json!({}));
        let (list, single) = (scratch("level1.netset", LIST), scratch("single", ROUTER));
        for insisting in [
            format!("--file {single}"),
            format!("192.168.1.0/24 --file {list}"),
            format!("--force --file {list}"),
        ] {
            dezhban("ban remove --all");
            assert!(reaches(lab.isp, OURS, 80));
            dezhban(&format!("ban add {insisting}"));
            assert!(!reaches(lab.isp, OURS, 80), "{insisting}");
        }
        let told = dezhban(&format!("ban add --file {list}"));
        assert!(
            told.contains("the ban of 192.168.0.0/16 on every port still covers 192.168.1.0/24"),
            "{told}"
        );
    });
}

#[test]
fn a_list_that_is_added_while_the_vpn_is_down_spares_its_network() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, tunnel) = (lab.wireguard_server(), lab.wireguard());
        echo_server(lab.vpn, 53);
        let daemon = Daemon::start(&guard(json!({})));
        tunnel.dies();
        eventually("its end is seen", || state_file()["tunnels"][0]["up"] == false);
        dezhban(&format!("ban add --file {}", scratch("level1.netset", LIST)));
        let _tunnel = lab.wireguard();
        daemon.reaches("guard");
        eventually("the VPN's resolver answers", || reaches(HOST, "10.64.0.1", 53));
    });
}

#[test]
fn a_zone_that_cuts_the_hosts_networks_draws_a_warning_and_the_documented_one_spares_them() {
    sealed(|| {
        let lab = Lab::new();
        let guest = lab.guest();
        [HOST, lab.isp].into_iter().for_each(|node| echo_server(node, 80));
        scratch("level1.netset", LIST);
        let _daemon = Daemon::start(&json!({}));
        let warned = || {
            let doctor = json!(findings("config")).to_string();
            [dezhban("validate"), dezhban("reload"), doctor].map(|told| told.contains("has the rules block"))
        };
        let own_networks = || {
            [
                reaches(HOST, "127.0.0.1", 80),
                reaches(HOST, ROUTER, 80),
                reaches(guest, "172.17.0.1", 80),
                gets_in(&lab, "100.64.0.7"),
            ]
        };
        let rules = json!({ "listed": { "action": "block", "acceptZones": ["bad"] } });
        let zones = json!({ "bad": { "file": "level1.netset" } });
        configure(&json!({ "firewall": { "rules": rules, "before": ["listed"], "zones": zones } }));
        assert_eq!((warned(), own_networks()), ([true; 3], [false; 4]));

        let (_, section) =
            include_str!("../../../docs/rules.md").split_once("### A public blocklist").unwrap();
        scratch("dezhban.json", section.split("```").nth(1).unwrap().trim_start_matches("jsonc"));
        assert_eq!((warned(), own_networks()), ([false; 3], [true; 4]));
        assert!(!reaches(HOST, SITE, 80) && !gets_in(&lab, SITE) && reaches(HOST, GEO, 80));
    });
}

#[test]
fn a_banned_dhcp_server_still_renews_the_lease() {
    sealed(|| {
        let (lab, _daemon) = (Lab::new(), Daemon::start(&json!({})));
        dezhban(&format!("ban add {SITE}"));
        let arrived = [67, 69].map(|port| Counter::after_dezhban(&format!("udp sport {port}")));
        for port in [69, 67] {
            let server = lab.isp.enter(|| std::net::UdpSocket::bind((SITE, port))).unwrap();
            server.send_to(b"lease", (OWN[0], 68)).unwrap();
        }
        eventually("the lease arrives", || arrived[0].packets() == 1);
        assert_eq!(arrived[1].packets(), 0);
    });
}

#[test]
fn a_list_spares_the_ssh_session_that_adds_it_and_a_place_that_bypasses() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(HOST, 80);
        let lines = ["dir(in)", "dir(out):ip(10.5.5.5):port(53)"];
        let _daemon = Daemon::start(&guard(json!({ "vpn": { "bypass": lines } })));
        let list = scratch("list", "192.0.2.0/24\n10.0.0.0/8\n");
        // As under sudo, only an ancestor has the variable.
        let over_ssh = |arguments: &str| {
            HOST.sh(&format!(
                "SSH_CONNECTION='192.0.2.50 4000 {OURS} 22' sh -c 'env -i {WORK}/dezhban {arguments} 2>&1; true'"
            ))
        };
        assert!(over_ssh(&format!("ban add --file {list}")).contains("192.0.2.50 is spared"));
        assert_eq!(
            ["192.0.2.50", "10.5.5.5", "192.0.2.51"].map(|source| gets_in(&lab, source)),
            [true, true, false]
        );
        assert!(!over_ssh("ban add 192.0.2.0/24 --port 25").contains("SSH"));
        assert!(over_ssh("ban add 192.0.2.0/24").contains("the session ends here"));
    });
}

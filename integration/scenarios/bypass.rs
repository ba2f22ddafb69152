//! `vpn.bypass`, for the host itself.

use std::io::Write;

use crate::lab::tunnel::{wg_quick_down, wg_quick_up};
use crate::prelude::*;

const SSH: &str = "dir(in):proto(tcp):local_port(22)";
/// Only the ISP's side of the internet answers on the first, and only the exit's on the second.
const DIRECT: u16 = 8;
const INSIDE: u16 = 7;

pub fn bypassing(lines: &[&str]) -> Value {
    guard(json!({ "vpn": { "bypass": lines } }))
}

fn lab() -> Lab {
    let lab = Lab::new();
    lab.add_client();
    echo_server(lab.isp, DIRECT);
    echo_server(lab.vpn, INSIDE);
    echo_server(HOST, 22);
    echo_server(HOST, 80);
    HOST.filter_reverse_paths();
    lab
}

fn session(lab: &Lab, family: usize) -> std::net::TcpStream {
    let mut stream = None;
    eventually("a session begins", || {
        stream = connect_from(lab.isp, CLIENT[family], OWN[family], 22).ok();
        stream.is_some()
    });
    stream.unwrap()
}

#[track_caller]
fn goes_on(stream: &std::net::TcpStream) {
    eventually("the session goes on", || {
        assert!(
            stream.take_error().unwrap().is_none() && stream.peer_addr().is_ok(),
            "the session has ended"
        );
        echoes(stream)
    });
}

#[test]
fn a_session_lives_through_arming_reconnects_a_blocked_exit_and_the_daemons_death() {
    sealed(|| {
        let lab = lab();
        let (_server, geo) = (lab.wireguard_server(), Geo::start(lab.vpn, 80, "DE"));
        let sessions = [0, 1].map(|family| session(&lab, family));
        let all_go_on = || sessions.iter().for_each(goes_on);
        let daemon =
            Daemon::start(&polling(merged(bypassing(&[SSH]), json!({ "vpn": { "verifyFirst": true } }))));
        let (leaks, flood) = (lab.leaks_except(&["tcp sport 22"]), Flood::slow(HOST, SITE));
        all_go_on();

        // The client's rules are ahead of ours for now, and its tunnel is closed.
        daemon.freeze();
        let client = wg_quick_up();
        (&sessions[0]).write_all(b"ping").unwrap();
        flood.goes_on();
        daemon.signal(SIGCONT);
        all_go_on();
        eventually("the tunnel opens", || reaches(HOST, SITE, INSIDE));
        assert!([0, 1].iter().all(|&n| reaches_from(lab.isp, CLIENT[n], OWN[n], 22)));
        assert!(!reaches_from(lab.isp, CLIENT[0], OWN[0], 80));
        assert!(
            reaches_from(lab.vpn, CLIENT[0], "10.64.0.2", 22),
            "what comes by the tunnel is answered by it"
        );
        assert!(findings("ssh-session").is_empty());

        wg_quick_down(client);
        all_go_on();
        geo.says("IR");
        let _client = wg_quick_up();
        daemon.reaches("full-block");
        all_go_on();
        drop(daemon);
        all_go_on();
        let _daemon = Daemon::restart();
        all_go_on();
        leaks.stays_zero(&flood);
    });
}

#[test]
fn any_users_server_answers_beside_openvpn_and_by_the_uplink_that_was_asked() {
    sealed(|| {
        let lab = lab();
        let (_server, _tunnel) = (lab.openvpn_server(SERVER), lab.openvpn(&format!("--remote {SERVER}")));
        eventually("the tunnel is up", || reaches(HOST, SITE, INSIDE));
        let second = Node::add("second");
        HOST.sh("ip link add eth1 up type veth peer name lan0 netns second
             ip addr add 198.18.5.10/24 dev eth1; ip route add default via 198.18.5.1 metric 700");
        second.sh(&format!(
            "ip addr add 198.18.5.1/24 dev lan0; ip link set lan0 up; ip addr add {} dev lo",
            CLIENT[0]
        ));
        nix::unistd::setfsuid(NOBODY.into());
        echo_server(HOST, 2222);
        nix::unistd::setfsuid(0.into());
        let guest = lab.guest();
        echo_server(guest, 80);
        lab.publish(8080, 80);
        HOST.sh("echo 1 >/proc/sys/net/ipv4/conf/all/src_valid_mark");
        assert!(!reaches_from(lab.isp, CLIENT[0], OWN[0], 2222));

        let _daemon = Daemon::start(&bypassing(&["dir(in):local_port(2222, 8080)"]));
        for port in [2222, 8080] {
            assert!(reaches_from(lab.isp, CLIENT[0], OWN[0], port), "{port}");
            assert!(reaches_from(second, CLIENT[0], "198.18.5.10", port), "{port}");
        }
        assert!(reaches(HOST, SITE, INSIDE) && reaches(guest, SITE, INSIDE));
    });
}

#[test]
fn the_doctor_looks_a_sessions_route_up_by_its_source() {
    sealed(|| {
        let lab = lab();
        let (_server, _session) = (lab.wireguard_server(), session(&lab, 0));
        let excepting = guard(json!({ "vpn": { "exceptions": [SSH, "dir(in):local_port(80)"] } }));
        let says = |config: &Value| {
            configure(config);
            let found = findings("ssh-session").pop().unwrap_or_default();
            assert!(
                found.is_null()
                    || found["fix"].as_str().unwrap().contains(&format!("\"{SSH}\" to vpn.bypass"))
            );
            found["severity"].as_str().map(String::from).unwrap_or_default()
        };
        assert_eq!([&excepting, &bypassing(&[SSH])].map(says), ["warning", ""]);
        let _tunnel = lab.wireguard();
        assert_eq!([&bypassing(&[SSH]), &excepting].map(says), ["", "lockout"]);
        assert!(finding("exception-routed-into-tunnel")["message"].as_str().unwrap().contains("port 80"));
        HOST.sh("ip rule add pref 50 from 192.168.1.10 table main");
        assert_eq!([&guard(json!({})), &excepting].map(says), ["lockout", ""]);
        assert!(findings("exception-routed-into-tunnel").is_empty());
    });
}

#[test]
fn setup_keeps_a_session_whether_the_vpn_comes_before_or_after() {
    sealed(|| {
        let lab = lab();
        let (_server, session) = (lab.wireguard_server(), session(&lab, 0));
        configure(&json!({}));
        let _daemon = Daemon::restart();
        assert!(said(&attempt("setup --yes")).contains("may end your SSH session"));
        let file = scratch(
            "wg0.conf",
            format!("[Interface]\nAddress = 10.64.0.2\n[Peer]\nEndpoint = {SERVER}:51820\n"),
        );
        assert!(dezhban(&format!("setup --yes --import {file}")).contains(SSH));
        dezhban("arm");
        let _client = wg_quick_up();
        goes_on(&session);
        assert!(reaches(HOST, SITE, INSIDE));

        dezhban("panic");
        assert!(!reaches_from(lab.isp, CLIENT[0], OWN[0], 22));
        configure(&json!({}));
        assert!(dezhban("setup --yes").contains("Traffic flows"));
        goes_on(&session);
    });
}

#[test]
fn other_lines_reach_their_destinations_by_the_uplink_for_the_host_and_its_guests() {
    sealed(|| {
        let lab = lab();
        let (guest, _server, client) = (lab.dual_stack_guest(), lab.wireguard_server(), wg_quick_up());
        let lines = [
            &format!("ip({GEO}):act(block)"),
            "ip(198.51.100.0/24, [2001:db8:ffff::]/48):tcp(8)",
            "ip(198.51.100.0/24):tcp(7):profile(private)",
            "ip(10.0.0.0/8)",
        ];
        let daemon = Daemon::start(&bypassing(&lines));
        let (leaks, flood) = (lab.leaks_except(&["tcp dport 8"]), Flood::slow(guest, SITE));
        let direct = [(HOST, SITE), (HOST, SITE6), (guest, SITE)]
            .map(|(node, site)| connect(node, site, DIRECT).unwrap());
        for node in [HOST, guest] {
            assert!(
                reaches(node, SITE, INSIDE) && reaches(node, "10.64.0.1", INSIDE),
                "the rest stays inside"
            );
            assert!(!reaches(node, GEO, DIRECT) && !reaches(node, CLIENT[0], DIRECT));
        }
        echo_server(lab.vpn, DIRECT);
        let at_exit = lab.at_exit("tcp dport 8");
        assert!(
            reaches_from(HOST, "10.64.0.2", SITE, DIRECT) && at_exit.packets() > 0,
            "the tunnel's address stays in it"
        );
        assert!(
            dezhban(&format!("explain --dir out --proto tcp --ip {SITE} --port 8"))
                .contains("vpn.bypass: line 2")
        );

        wg_quick_down(client);
        dezhban("block");
        drop(daemon);
        assert!(
            direct.iter().all(echoes) && !reaches(HOST, "10.64.0.1", INSIDE) && !reaches(guest, SITE, INSIDE)
        );
        leaks.stays_zero(&flood);
        HOST.sh("nft delete table inet strict");
        assert!(reaches(guest, SITE6, DIRECT));
        dezhban("panic");
        assert!(!HOST.sh("ip rule; ip -6 rule; ip route show table all").contains(" 257"));
    });
}

#[test]
fn a_line_that_covers_the_geo_provider_leaves_the_probe_in_the_tunnel() {
    sealed(|| {
        let lab = lab();
        let (_server, _client) = (lab.wireguard_server(), wg_quick_up());
        let (_exit, _isp) = (Geo::start(lab.vpn, 80, "IR"), Geo::start(lab.isp, 80, "DE"));
        let daemon = Daemon::start(&polling(bypassing(&["tcp(80)"])));
        let asked = lab.on_uplink("tcp dport 80");
        daemon.reaches("full-block");
        assert!(status()["countryCode"] == "IR" && asked.packets() == 0);
        assert!(connect(HOST, GEO, 80).is_ok() && asked.packets() > 0);
    });
}

#[test]
fn a_countrys_prefixes_take_one_rule_and_a_line_that_no_route_can_follow_is_refused() {
    sealed(|| {
        let lab = lab();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let list = |count: u32| {
            let prefixes = (0..count).map(|n| format!("11.{}.{}.0/25", n / 256, n % 256));
            format!("ip({}, {SITE})", prefixes.collect::<Vec<_>>().join(", "))
        };
        let _daemon = Daemon::start(&bypassing(&[&list(10_000)]));
        let routes = || HOST.sh("ip route show table all").matches("table 257").count();
        eventually("the last prefix has its route", || reaches(HOST, SITE, DIRECT));
        assert!(
            routes() > 10_000 && HOST.sh("ip rule").lines().count() < 20,
            "{} {}",
            routes(),
            HOST.sh("ip rule")
        );
        for (line, cause) in [
            (list(32_768), "limit of 32768"),
            ("=port()".into(), "line 1"),
            ("!proto(tcp):local_ip(1.0.0.1-9.0.0.254)".into(), "limit of 1024"),
        ] {
            configure(&bypassing(&[&line]));
            let refused = attempt("reload");
            assert!(!refused.status.success() && said(&refused).contains(cause), "{}", said(&refused));
        }
        assert!(reaches(HOST, SITE, DIRECT));
        configure(&bypassing(&["local_port(22)"]));
        assert!(dezhban("reload").contains("add dir(in)"));
        eventually("the list has gone", || routes() < 20);
        assert!(reaches(HOST, SITE, INSIDE));
    });
}

#[test]
fn a_client_that_a_guest_or_the_vpn_makes_up_is_not_answered_by_the_uplink() {
    sealed(|| {
        let lab = lab();
        HOST.sh("echo 0 >/proc/sys/net/ipv4/conf/all/rp_filter");
        let (guest, _server, tunnel) = (lab.guest(), lab.wireguard_server(), lab.wireguard());
        guest.sh(&format!("ip addr add {} dev lo", CLIENT[0]));
        lab.vpn.sh(&format!("wg set exit0 peer $(cat {WORK}/client.pub) allowed-ips 10.64.0.2,{0}; ip route add {0} dev exit0", OWN[0]));
        let (answers, asked) = (lab.on_uplink("tcp sport 22"), Counter::after_dezhban("tcp dport 22"));
        let makes_up = |node| {
            let before = asked.packets();
            assert!(connect_from(node, CLIENT[0], OWN[0], 22).is_err() && asked.packets() > before);
        };
        let _daemon = Daemon::start(&bypassing(&[SSH]));
        assert!(reaches(HOST, SITE, INSIDE));
        makes_up(guest);
        makes_up(lab.vpn);
        tunnel.dies();
        configure(&guard(json!({ "vpn": { "exceptions": [SSH] } })));
        dezhban("reload");
        makes_up(guest);
        assert!(answers.packets() == 0 && reaches(guest, "172.17.0.1", 22));
        dezhban("panic");
        makes_up(guest);
        assert!(answers.packets() > 0);
    });
}

#[test]
fn ssh_stays_with_an_ipv6_next_hop_a_floating_address_and_a_tunnel_that_has_no_address() {
    sealed(|| {
        let lab = lab();
        HOST.sh("ip route replace default via inet6 2001:db8:1::1; ip addr add 198.18.9.9 dev lo
             ip route add 192.168.7.0/24 via inet6 2001:db8:1::1");
        lab.isp.sh("ip route add 198.18.9.9 via 192.168.1.10; ip addr add 192.168.7.1 dev lo
             echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore");
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let _daemon =
            Daemon::start(&merged(bypassing(&[SSH]), json!({ "vpn": { "allowLocalNetwork": true } })));
        assert!([OWN[0], "198.18.9.9"].iter().all(|own| reaches_from(lab.isp, CLIENT[0], own, 22)));
        assert!(reaches(HOST, "192.168.7.1", DIRECT));
        let said = dezhban(&format!(
            "explain --dir in --proto tcp --ip {} --local-ip 198.18.9.9 --local-port 80",
            CLIENT[0]
        ));
        assert!(said.contains("eth0") && said.ends_with("block\n"), "{said}");

        HOST.sh("ip addr flush wg0; ip addr del 198.18.9.9/32 dev lo; ip route replace default dev wg0 table 51820");
        lab.vpn.sh(&format!(
            "wg set exit0 peer $(cat {WORK}/client.pub) allowed-ips {0}; ip route add {0} dev exit0",
            OWN[0]
        ));
        let at_exit = lab.at_exit("tcp dport 7");
        eventually("the host's own traffic takes the tunnel", || {
            connect(HOST, SITE, INSIDE).is_ok() || at_exit.packets() > 0
        });
        assert!(reaches_from(lab.isp, CLIENT[0], OWN[0], 22));
    });
}

#[test]
fn a_run_that_ends_at_once_leaves_the_guard_and_ssh_in_force() {
    sealed(|| {
        let lab = lab();
        configure(&bypassing(&[SSH]));
        dezhban("run --once");
        assert!(reaches_from(lab.isp, CLIENT[0], OWN[0], 22) && !reaches(HOST, SITE, DIRECT));
        assert!(HOST.sh("ip rule").contains("25722") && status()["enforcing"] == true, "{}", status());
        dezhban("panic");
        dezhban("run --once");
        assert!(!has_table());
    });
}

#[test]
fn a_line_that_opens_the_web_or_comes_too_late_is_warned_of_and_is_no_lock_out() {
    sealed(|| {
        let lab = lab();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let _daemon = Daemon::start(&bypassing(&["!192.0.2.0/24", "192.0.2.10:act(block)"]));
        let said = dezhban("validate");
        assert!(said.contains("the web at large") && said.contains("line 2 has no effect"), "{said}");
        assert!(
            reaches(HOST, SITE, DIRECT)
                && findings("default-route").is_empty()
                && findings("config").len() == 2
        );
    });
}

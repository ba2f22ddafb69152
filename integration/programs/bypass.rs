//! `vpn.bypassApps`.

use crate::lab::tunnel::{wg_quick_down, wg_quick_up};
use crate::prelude::*;

/// Only the ISP's side of the site answers on it.
const DIRECT: u16 = 8;

pub fn bypassing(path: &str) -> Value {
    guard(merged(
        apps(json!([{ "name": "steam", "path": path }])),
        json!({ "vpn": { "bypassApps": ["steam"] } }),
    ))
}

fn lab() -> Lab {
    let lab = Lab::new();
    echo_server(lab.isp, DIRECT);
    echo_server(lab.vpn, ECHO);
    HOST.filter_reverse_paths();
    lab
}

fn leaks(lab: &Lab) -> Counter {
    lab.leaks_except(&["tcp dport 8", "tcp sport 8"])
}

fn goes_direct(program: &str, site: &str) -> bool {
    HOST.succeeds(&format!("{program} tcp {site} {DIRECT}"))
}

#[track_caller]
fn is_split(steam: &str, other: &str) {
    eventually("the one goes round the VPN", || [SITE, SITE6].iter().all(|site| goes_direct(steam, site)));
    eventually("the other goes through it", || gets_out(other));
    assert!(!goes_direct(other, SITE) && !goes_direct(other, SITE6));
}

#[test]
fn a_program_goes_round_wg_quick_through_reconnects_and_under_strict_filtering() {
    sealed(|| {
        let (lab, steam, other) = (lab(), install("steam"), install("other"));
        let (_server, daemon) = (lab.wireguard_server(), Daemon::start(&bypassing(&steam)));
        let (leaks, _flood) = (leaks(&lab), Flood::slow(HOST, SITE));
        assert!(goes_direct(&steam, SITE) && !goes_direct(&other, SITE));
        let (chat, rules) = (HOST.start(&format!("{steam} chat {SITE} {DIRECT}")), HOST.sh("ip rule"));
        for _ in 0..2 {
            let client = wg_quick_up();
            is_split(&steam, &other);
            assert!(
                HOST.sh(&format!("ip route get {ROUTER}")).contains("eth0"),
                "wg-quick's rules are in the wrong order"
            );
            chat.says_again("answered");
            wg_quick_down(client);
            eventually("our rules have made room again", || HOST.sh("ip rule") == rules);
        }
        let _client = wg_quick_up();
        is_split(&steam, &other);
        let server = HOST.start(&format!("{steam} serve {DIRECT}"));
        server.has_said("listening");
        assert!(lab.isp.succeeds(&format!("ip route replace 192.168.1.10 dev lan0 src {SITE}")));
        assert!(reaches(lab.isp, "192.168.1.10", DIRECT));
        let said = dezhban(&format!("explain --dir out --proto tcp --ip {SITE} --path {steam}"));
        assert!(
            said.contains("eth0") && said.contains("vpn.bypassApps") && findings("bypass").is_empty(),
            "{said}"
        );
        dezhban("block");
        drop(daemon);
        assert!(goes_direct(&steam, SITE) && !gets_out(&other));
        assert_eq!(leaks.packets(), 0, "{}", leaks.flows());
    });
}

#[test]
fn a_program_goes_round_openvpns_halves_and_follows_the_uplink_to_another_network() {
    sealed(|| {
        let (lab, steam, other) = (lab(), install("steam"), install("other"));
        let (_server, _daemon) = (lab.openvpn_server(SERVER), Daemon::start(&bypassing(&steam)));
        let (leaks, _flood) = (leaks(&lab), Flood::slow(HOST, SITE));
        let _tunnel = lab.openvpn(&format!("--remote {SERVER}"));
        is_split(&steam, &other);
        lab.isp.sh("ip addr del 192.168.1.1/24 dev lan0; ip addr add 192.168.7.1/24 dev lan0");
        HOST.sh("ip link set eth0 down; ip addr flush eth0; ip link set eth0 up
             ip addr add 192.168.7.9/24 dev eth0; ip route add default via 192.168.7.1
             ip addr add 2001:db8:1::11/64 dev eth0; ip -6 route add default via 2001:db8:1::1");
        is_split(&steam, &other);
        assert!(!HOST.sh("ip rule; ip route show table all").contains("192.168.1."));
        assert_eq!(leaks.packets(), 0, "{}", leaks.flows());
    });
}

#[test]
fn without_its_routing_the_program_goes_into_the_tunnel_until_that_is_put_back() {
    sealed(|| {
        let (lab, steam, other) = (lab(), install("steam"), install("other"));
        let (_server, _tunnel) = (lab.wireguard_server(), wg_quick_up());
        let daemon = Daemon::start(&bypassing(&steam));
        for damage in ["ip route flush table 25722", "ip rule flush table 25722"] {
            is_split(&steam, &other);
            daemon.freeze();
            HOST.sh(damage);
            assert!(!goes_direct(&steam, SITE));
            assert!(gets_out(&steam), "{damage}");
            daemon.signal(SIGCONT);
        }
        is_split(&steam, &other);

        // A family that only the tunnel has is not used, and the tunnel's own network still is.
        HOST.sh("ip -6 route del default via 2001:db8:1::1");
        eventually("IPv6 leads nowhere", || !HOST.sh("ip -6 route show table 25722").contains("via"));
        assert!(!HOST.succeeds(&format!("{steam} tcp {SITE6} {ECHO}")));
        assert!(HOST.succeeds(&format!("{steam} tcp 10.64.0.1 {ECHO}")));
    });
}

#[test]
fn a_bypassing_program_resolves_names_with_the_vpn_down_behind_a_local_resolver() {
    sealed(|| {
        let (lab, steam, other) = (lab(), install("steam"), install("other"));
        let dns = Dns::start(lab.isp, ROUTER);
        dns.set("game.example", &[SITE]);
        let _stub = HOST.start(&format!("dnsmasq -d -C /dev/null -R -c 0 -z -a 127.0.0.53 -S {ROUTER}"));
        HOST.sh(&format!(
            "mkdir -p /run/systemd/resolve; echo nameserver {ROUTER} >/run/systemd/resolve/resolv.conf"
        ));
        set_resolver("127.0.0.53");
        drop(Daemon::start(&bypassing(&steam)));
        assert!(goes_direct(&steam, "game.example") && !goes_direct(&other, "secret.example"));
        assert_eq!(dns.asked(), ["game.example"]);

        // A VPN client puts its own resolver in the router's place, and its tunnel then falls silent.
        HOST.sh("rm /run/systemd/resolve/resolv.conf");
        set_resolver(ROUTER);
        let (_daemon, _tunnel) = (Daemon::restart(), (drop(lab.wireguard_server()), wg_quick_up()));
        set_resolver("10.64.0.1");
        eventually("it asks the router again", || goes_direct(&steam, "game.example"));
        assert_eq!(findings("bypass-resolver").len(), 1);
    });
}

#[test]
fn a_held_program_stays_held_whoever_starts_it_or_is_started_by_it() {
    sealed(|| {
        let (_lab, [steam, torrent, other]) = (lab(), ["steam", "torrent", "other"].map(install));
        let config =
            apps(json!([{ "name": "steam", "path": steam }, { "name": "torrent", "path": torrent }]));
        let _daemon = Daemon::start(&merged(
            bypassing(""),
            merged(config, json!({ "vpn": { "onlyApps": ["torrent"] } })),
        ));
        let lines = [
            format!("{steam} run {other}"),
            format!("{steam} run {torrent}"),
            format!("{torrent} run {steam}"),
        ];
        assert_eq!(lines.map(|line| goes_direct(&line, SITE)), [true, false, false]);
    });
}

#[test]
fn the_printed_rules_load_and_list_as_the_daemons_own() {
    sealed(|| {
        let (_lab, [steam, torrent]) = (lab(), ["steam", "torrent"].map(install));
        let config =
            apps(json!([{ "name": "steam", "path": steam }, { "name": "torrent", "path": torrent }]));
        let _daemon = Daemon::start(&merged(
            bypassing(""),
            merged(config, json!({ "vpn": { "onlyApps": ["torrent"] } })),
        ));
        let listed = || {
            let text = HOST.sh("nft --stateless list table inet dezhban");
            let mut lines: Vec<_> =
                text.lines().filter(|line| line.contains("comment")).map(String::from).collect();
            lines.sort();
            lines
        };
        let (installed, printed) = (listed(), attempt("print-rules").stdout);
        dezhban("panic");
        HOST.sh(&format!("nft -f {}", scratch("printed.nft", printed)));
        assert_eq!(listed(), installed);
    });
}

#[test]
fn the_hosts_own_routing_rules_keep_their_meaning() {
    sealed(|| {
        let (_lab, steam) = (lab(), install("steam"));
        echo_server(HOST, ECHO);
        HOST.sh("ip link add eth1 up type veth peer name far1; ip link set far1 up; ip addr add 10.0.2.5/24 dev eth1
             ip route add default via 10.0.2.1 metric 9; ip route add default via 10.0.2.1 table 100
             ip rule add pref 200 from 10.0.2.5 lookup 100; ip rule add pref 100 lookup local; ip rule del pref 0");
        let _daemon = Daemon::start(&bypassing(&steam));
        assert!(HOST.sh(&format!("ip route get {SITE} from 10.0.2.5")).contains("dev eth1"));
        assert!(goes_direct(&steam, SITE) && HOST.succeeds(&format!("{steam} tcp 127.0.0.1 {ECHO}")));
    });
}

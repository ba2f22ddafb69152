//! Both modes through their whole cycle.

use crate::prelude::*;

fn guard_cycle(url: &str, port: u16) {
    let lab = Lab::new();
    let (_server, geo, at_home) =
        (lab.wireguard_server(), Geo::start(lab.vpn, port, "DE"), Geo::start(lab.isp, port, "US"));
    let daemon = Daemon::start(&guard(polling(json!({ "providers": [url] }))));
    let (leaks, at_exit, flood) = (lab.leaks(), lab.at_exit(FLOOD), Flood::steady(HOST, SITE));
    assert_eq!((&status()["posture"], &status()["enforcing"]), (&json!("guard"), &json!(true)));

    let _tunnel = lab.wireguard();
    daemon.reports("countryCode", "DE");
    at_exit.grows();
    let state = status();
    assert_eq!((&state["ip"], &state["provider"]), (&json!(SERVER), &json!(url)));
    assert_eq!((&state["tunnels"][0]["name"], &state["tunnels"][0]["up"]), (&json!("wg0"), &json!(true)));

    for spoil in [|geo: &Geo| geo.says("IR"), Geo::fails] {
        spoil(&geo);
        daemon.reaches("full-block");
        daemon.notifies("STATUS=full-block");
        assert_eq!(status()["mode"], "fullblock");
        at_exit.stops(&flood);
        geo.says("DE");
        daemon.reaches("guard");
        at_exit.grows();
    }
    leaks.stays_zero(&flood);
    assert!(at_home.requests().is_empty());
    assert_eq!((daemon.logged("posture full-block"), daemon.logged("posture guard")), (2, 3));
}

#[test]
fn the_guard_blocks_and_recovers_over_http() {
    sealed(|| guard_cycle(&format!("http://{GEO}/json"), 80));
}

#[test]
fn the_guard_blocks_and_recovers_over_https() {
    sealed(|| guard_cycle(&format!("https://{GEO}/json"), 443));
}

fn blocklist_cycle(url: &str, port: u16) {
    let lab = Lab::new();
    let (geo, dns, guest) = (Geo::start(lab.isp, port, "DE"), Dns::start(lab.isp, ROUTER), lab.guest());
    dns.set("geo.example", &[GEO]);
    set_resolver(ROUTER);
    echo_server(lab.isp, 8080);
    echo_server(lab.vpn, 8080);
    let allowlist = json!({ "dns": [RESOLVER], "hosts": ["203.0.113.0/29"] });
    let daemon = Daemon::start(&polling(json!({ "providers": [url], "allowlist": allowlist })));
    daemon.reports("countryCode", "DE");
    assert_eq!(
        (&status()["mode"], &status()["posture"], has_table()),
        (&json!("legacy"), &json!("allow"), false)
    );

    for spoil in [|geo: &Geo| geo.says("IR"), Geo::fails] {
        let floods = [
            Flood::steady(HOST, SITE),
            Flood::steady(HOST, SITE6),
            Flood::steady(guest, SITE),
            Flood::steady(HOST, GEO),
        ];
        lab.on_uplink(FLOOD).grows();
        spoil(&geo);
        daemon.reaches("block");
        let leaks = lab.leaks_except(&[
            &format!("ip daddr {GEO} tcp dport {port}"),
            "udp dport 53",
            "ip daddr 203.0.113.7",
        ]);
        geo.is_asked(2);
        assert!(
            reaches(HOST, SERVER, 8080) && reaches(guest, SERVER, 8080) && !reaches(HOST, RESOLVER, 8080)
        );
        let queries = Flood::with(HOST, address(RESOLVER, 53), |_| {});
        lab.on_uplink(&format!("ip daddr {RESOLVER} udp dport 53")).grows();
        drop(queries);
        assert!(!HOST.succeeds("getent ahostsv4 web.example"));
        floods.iter().for_each(|flood| leaks.stays_zero(flood));
        geo.says("DE");
        daemon.reaches("allow");
        assert!(!has_table());
    }
    assert_eq!(dns.asked(), ["geo.example"]);
}

#[test]
fn the_blocklist_blocks_and_recovers_over_http() {
    sealed(|| blocklist_cycle("http://geo.example/", 80));
}

#[test]
fn the_blocklist_blocks_and_recovers_over_https() {
    sealed(|| blocklist_cycle("https://geo.example/", 443));
}

#[test]
fn full_block_recovers_by_name_with_no_earlier_answer() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let (geo, dns) = (Geo::start(lab.vpn, 443, "IR"), Dns::start(lab.vpn, RESOLVER));
        dns.set("geo.example", &[GEO]);
        set_resolver(RESOLVER);
        let leaks = lab.leaks();
        let daemon = Daemon::start(&guard(polling(json!({ "providers": ["https://geo.example/"] }))));
        daemon.reaches("full-block");
        drop(daemon);
        HOST.sh("rm /run/dezhban/names.json /var/lib/dezhban/names.json");

        let daemon = Daemon::restart();
        assert_eq!(status()["posture"], "full-block");
        daemon.reports("countryCode", "IR");
        assert!(!HOST.succeeds("getent ahostsv4 web.example"));
        geo.says("DE");
        daemon.reaches("guard");
        assert_eq!((dns.asked(), leaks.packets()), (vec!["geo.example".to_owned()], 0));
    });
}

#[test]
fn a_remembered_answer_serves_when_the_resolver_is_out_of_reach() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let (geo, dns) = (Geo::start(lab.vpn, 80, "IR"), Dns::start(lab.vpn, RESOLVER));
        dns.set("geo.example", &[GEO]);
        set_resolver(RESOLVER);
        Daemon::start(&guard(polling(json!({ "providers": ["http://geo.example/"] })))).reaches("full-block");
        reboot();

        set_resolver(ROUTER);
        let (daemon, leaks) = (Daemon::restart(), lab.leaks());
        assert_eq!(status()["posture"], "full-block");
        geo.says("DE");
        daemon.reaches("guard");
        assert_eq!(leaks.packets(), 0);
    });
}

#[test]
fn with_no_blocked_country_no_provider_is_asked() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, geo) = (lab.wireguard_server(), Geo::start(lab.vpn, 80, "IR"));
        let _daemon =
            Daemon::start(&guard(polling(json!({ "blockedCountries": [], "vpn": { "verifyFirst": true } }))));
        let (_tunnel, flood) = (lab.wireguard(), Flood::steady(HOST, SITE));
        lab.at_exit(FLOOD).grows();
        flood.goes_on();
        assert!(geo.requests().is_empty());
    });
}

#[test]
fn a_simulated_country_blocks_and_a_dry_run_changes_nothing() {
    sealed(|| {
        configure(&guard(polling(json!({}))));
        let dry = Daemon::run(&mut command("run --dry-run --simulate-country ir"));
        eventually("the dry run shows the block", || dry.logged("full-block: nothing else leaves") > 0);
        assert!(!has_table() && !HOST.succeeds("test -e /run/dezhban -o -e /var/lib/dezhban"));

        Daemon::run(&mut command("run --simulate-country IR")).reaches("full-block");
        assert!(has_table());
    });
}

#[test]
fn ready_needs_no_tunnel_and_the_loop_feeds_the_watchdog() {
    sealed(|| {
        configure(&guard(polling(json!({}))));
        let daemon = Daemon::run(command("run").env("WATCHDOG_USEC", "200000"));
        assert!(has_table());
        (0..3).for_each(|_| daemon.notifies("WATCHDOG=1"));
        assert_eq!((&status()["posture"], &status()["lookupErr"]), (&json!("guard"), &Value::Null));
    });
}

#[test]
fn autodetect_takes_tunnels_and_nothing_that_only_looks_like_one() {
    sealed(|| {
        let lab = Lab::new();
        let _server = lab.wireguard_server();
        let daemon = Daemon::start(&guard(json!({ "vpn": { "tunnelInterfaces": [], "autodetect": true } })));
        HOST.sh("ip tuntap add tap0 mode tap; ip addr add 10.1.0.2/24 dev tap0; ip link set tap0 up
             ip tuntap add xlat mode tun; ip addr add 192.0.0.4/32 dev xlat; ip link set xlat up");
        let (_tunnel, _flood) = (lab.wireguard(), Flood::steady(HOST, SITE));
        lab.at_exit(FLOOD).grows();
        let only_wg0 = json!([{ "name": "wg0", "up": true, "passed": true }]);
        daemon.reports("tunnels", only_wg0.clone());

        let found: Value = serde_json::from_str(&dezhban("detect-vpn --json")).unwrap();
        assert_eq!(found["vpn"], json!({ "enabled": true, "tunnelInterfaces": ["wg0"], "endpoints": [] }));
        let block = scratch("pasted.json", dezhban("detect-vpn").replace("[]", "[\"203.0.113.7\"]"));
        assert!(dezhban(&format!("validate --config {block}")).contains("the VPN guard is on"));

        HOST.sh("ip tuntap add modem mode tun; ip addr add 10.2.0.2/24 dev modem; ip link set modem up");
        eventually("a plain tun device is taken", || state_file()["tunnels"][1]["name"] == "modem");
        HOST.sh(&format!("ip route add {SERVER} dev modem"));
        daemon.reports("tunnels", only_wg0);
    });
}

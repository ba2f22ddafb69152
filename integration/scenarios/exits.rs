//! A new exit is not trusted. The poll is too slow here to explain anything that happens.

use crate::prelude::*;

fn slow_poll(changes: Value) -> Value {
    merged(guard(polling(json!({ "pollInterval": "1h" }))), changes)
}

fn verify_first() -> Value {
    slow_poll(json!({ "vpn": { "verifyFirst": true } }))
}

#[test]
fn a_new_link_into_a_forbidden_country_is_cut_without_waiting_for_the_poll() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, geo) = (lab.wireguard_server(), Geo::start(lab.vpn, 80, "IR"));
        let daemon = Daemon::start(&slow_poll(json!({})));
        let tunnel = lab.wireguard();
        daemon.reaches("full-block");
        tunnel.dies();
        geo.says("DE");
        let _tunnel = lab.wireguard();
        daemon.reaches("guard");
    });
}

#[test]
fn a_slow_handshake_into_an_allowed_country_causes_no_block() {
    sealed(|| {
        let lab = Lab::new();
        let (server, _geo) = (lab.wireguard_server(), Geo::start(lab.vpn, 80, "DE"));
        let daemon = Daemon::start(&slow_poll(json!({ "hysteresis": 1 })));
        server.freeze();
        let _tunnel = lab.wireguard();
        eventually("a lookup has failed", || state_file()["lookupErr"].is_string());
        server.signal(SIGCONT);
        daemon.reports("countryCode", "DE");
        assert_eq!(daemon.logged("posture full-block"), 0);
    });
}

#[test]
fn a_link_that_never_answers_is_blocked_after_its_grace() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        Daemon::start(&slow_poll(json!({}))).reaches("full-block");
    });
}

#[test]
fn an_exit_that_changes_under_its_link_is_caught_by_address_route_and_peer_changes() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, geo) =
            (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "DE"));
        let daemon = Daemon::start(&slow_poll(json!({ "vpn": { "autoDiscoverEndpoints": true } })));
        daemon.reports("countryCode", "DE");
        for (change, country, posture) in [
            ("ip addr add 10.64.0.9/24 dev wg0", "IR", "full-block"),
            ("ip route add 203.0.113.8 via 192.168.1.1", "DE", "guard"),
            ("wg set wg0 peer $(wg show wg0 peers) endpoint [2001:db8:7::7]:51820", "IR", "full-block"),
        ] {
            geo.says(country);
            HOST.sh(change);
            daemon.reaches(posture);
        }
    });
}

#[test]
fn the_blocklist_looks_again_when_the_default_route_changes() {
    sealed(|| {
        let lab = Lab::new();
        let geo = Geo::start(lab.isp, 80, "DE");
        let daemon = Daemon::start(&polling(json!({ "pollInterval": "1h" })));
        daemon.reports("countryCode", "DE");
        geo.says("IR");
        lab.isp.sh("ip addr add 192.168.1.2/24 dev lan0");
        HOST.sh("ip route replace default via 192.168.1.2");
        daemon.reaches("block");
    });
}

#[test]
fn a_forbidden_answer_on_either_family_counts_and_one_familys_failure_does_not() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard_with(&["-4", "-6"]));
        let geo = Geo::start(lab.vpn, 80, "DE");
        let daemon = Daemon::start(&guard(polling(
            json!({ "providers": [format!("http://{GEO}/"), format!("http://[{GEO6}]/")] }),
        )));
        for (v4, v6, posture) in [
            (Reply::Country("DE"), Reply::Country("IR"), "full-block"),
            (Reply::Country("DE"), Reply::Hang, "guard"),
            (Reply::Country("IR"), Reply::Hang, "full-block"),
            (Reply::Country("XX"), Reply::Country("DE"), "guard"),
        ] {
            geo.replies_by_family(v4, v6);
            daemon.reaches(posture);
        }
    });
}

#[test]
fn with_verify_first_no_packet_reaches_a_new_exit_even_while_the_daemon_is_frozen() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, geo) = (lab.wireguard_server(), Geo::start(lab.vpn, 80, "DE"));
        let daemon = Daemon::start(&verify_first());
        let (leaks, flood, tunnel) = (lab.leaks(), Flood::new(HOST, SITE), lab.wireguard());
        lab.at_exit(FLOOD).grows();
        assert!(geo.requests().len() >= 3);

        daemon.freeze();
        tunnel.dies();
        lab.at_exit(FLOOD).stops(&flood);
        geo.says("IR");
        let (at_exit, tunnel) = (lab.at_exit(&format!("ip daddr != {GEO}")), lab.wireguard());
        at_exit.stays_zero(&flood);
        daemon.signal(SIGCONT);
        daemon.reaches("full-block");
        at_exit.stays_zero(&flood);

        tunnel.dies();
        geo.says("DE");
        let _tunnel = lab.wireguard();
        at_exit.grows();
        leaks.stays_zero(&flood);
    });
}

#[test]
fn a_restart_keeps_a_verified_tunnel_open_but_not_its_successor() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, tunnel, geo) = (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "DE"));
        let (daemon, flood) = (Daemon::start(&verify_first()), Flood::steady(HOST, SITE));
        lab.at_exit(FLOOD).grows();
        geo.replies(Reply::Hang);
        drop(daemon);
        let daemon = Daemon::restart();
        assert_eq!(status()["tunnels"][0]["passed"], true);
        lab.at_exit(FLOOD).grows();

        drop(daemon);
        tunnel.dies();
        lab.at_exit(FLOOD).stops(&flood);
        let (at_exit, _tunnel, _daemon) = (lab.at_exit(FLOOD), lab.wireguard(), Daemon::restart());
        geo.is_asked(1);
        at_exit.stays_zero(&flood);
    });
}

#[test]
fn in_a_pause_the_probe_still_never_asks_by_the_uplink() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let (geo, at_home) = (Geo::start(lab.vpn, 80, "IR"), Geo::start(lab.isp, 80, "DE"));
        let daemon = Daemon::start(&guard(polling(json!({}))));
        daemon.reaches("full-block");
        dezhban("pause 5m");
        HOST.sh(&format!("ip route add {GEO} via {ROUTER}"));
        geo.is_asked(5);
        assert!(at_home.requests().is_empty());
        let marked = Flood::with(HOST, address(GEO, FLOOD_PORT), |socket| mark(socket, 0x6400_0d2b));
        lab.on_uplink(FLOOD).stays_zero(&marked);
        assert!(dezhban("resume").contains("full-block"));
    });
}

#[test]
fn an_outer_exits_answer_never_reopens_the_blocked_tunnel_inside_it() {
    sealed(|| {
        let lab = Lab::new();
        let (_outer_server, (far, _inner_server)) = (lab.wireguard_server(), lab.inner_exit());
        let (_outer, inner) = (lab.wireguard(), lab.inner_wireguard());
        let (outer_geo, inner_geo) = (Geo::start(lab.vpn, 80, "DE"), Geo::start(far, 80, "IR"));
        let (at_exit, flood) = (Counter::new(far, "inet", "prerouting", FLOOD), Flood::steady(HOST, SITE));
        at_exit.grows();
        let endpoints = ["203.0.113.7:51820/udp", "192.0.2.7:51821/udp"];
        let config = json!({ "vpn": { "tunnelInterfaces": ["wg0", "wg1"], "endpoints": endpoints } });
        let mut daemon = Daemon::start(&guard(polling(config)));
        daemon.reaches("full-block");
        at_exit.stops(&flood);
        let before = at_exit.packets();
        inner_geo.fails();
        outer_geo.is_asked(8);
        assert_eq!(at_exit.packets(), before);
        assert!(dezhban("status").contains("wg1 must be found in an allowed country"));
        daemon.end(SIGKILL);
        let daemon = Daemon::restart();
        let started = std::time::Instant::now();
        // Longer than a new daemon waits for a silent exit.
        eventually("the grace is over", || started.elapsed().as_secs() > 16);
        outer_geo.is_asked(8);
        assert_eq!((at_exit.packets(), &status()["posture"]), (before, &json!("full-block")));

        inner_geo.says("DE");
        at_exit.grows();
        inner_geo.says("IR");
        daemon.reaches("full-block");
        inner.dies();
        daemon.reaches("guard");
    });
}

//! Arming and reloading cut nothing of the VPN's, and a config on trial gives way to the earlier one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::prelude::*;

const NAME: &str = "vpn.example";

fn named(port: u16) -> Value {
    guard(json!({ "vpn": { "endpoints": [format!("{NAME}:{port}/udp")] } }))
}

/// A resolver that only the tunnel reaches, as `DNS =` makes it.
fn inner_resolver(lab: &Lab, address: &str) {
    Dns::start(lab.vpn, RESOLVER).set(NAME, &[address]);
    set_resolver(RESOLVER);
}

/// Does `change` while the VPN's server is sent to without a pause, and returns how many packets were refused.
fn refused_during(port: u16, change: impl FnOnce()) -> usize {
    let (server, is_done) = (address(SERVER, port), AtomicBool::new(false));
    let socket = udp_for(HOST, server);
    bind_to_link(&socket, "eth0");
    std::thread::scope(|scope| {
        let sends = || {
            let tries = (0..50_000_000).take_while(|_| !is_done.load(Relaxed));
            tries.filter(|_| socket.send_to(b"", server).is_err()).count()
        };
        let sender = scope.spawn(sends);
        change();
        is_done.store(true, Relaxed);
        sender.join().unwrap()
    })
}

#[test]
fn arming_reloading_and_starting_never_cut_a_wireguard_server_that_has_a_name() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, _flood) = (lab.wireguard_server(), lab.wireguard(), Flood::steady(HOST, SITE));
        let dns = Dns::start(lab.vpn, RESOLVER);
        set_resolver(RESOLVER);
        // A pool may give another server than the one in use.
        for answer in [SERVER, "203.0.113.99"] {
            dns.set(NAME, &[answer]);
            let daemon = Daemon::start(&json!({}));
            configure(&named(51820));
            assert_eq!(refused_during(51820, || drop(dezhban("reload"))), 0);
            lab.at_exit(FLOOD).grows();
            dezhban("panic");
            drop(daemon);
            HOST.sh("rm /run/dezhban/names.json /var/lib/dezhban/names.json");

            let daemon = Daemon::restart();
            assert_eq!(refused_during(51820, || drop(dezhban("arm"))), 0);
            assert!(status()["endpoints"].to_string().contains(answer));
            drop(daemon);
            HOST.sh("nft flush ruleset; rm -r /run/dezhban /var/lib/dezhban");
            assert_eq!(refused_during(51820, || drop(Daemon::restart())), 0);
            HOST.sh("nft flush ruleset; rm -r /run/dezhban /var/lib/dezhban");
        }
    });
}

#[test]
fn arming_never_cuts_an_openvpn_server_that_dns_does_not_give() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.openvpn_server(SERVER), lab.openvpn(&format!("--remote {SERVER}")));
        let _flood = Flood::steady(HOST, SITE);
        lab.at_exit(FLOOD).grows();
        eventually("the server has its route", || HOST.sh("ip route").contains(SERVER));
        inner_resolver(&lab, "203.0.113.99");
        let _daemon = Daemon::start(&json!({}));
        configure(&named(1194));
        assert_eq!(refused_during(1194, || drop(dezhban("reload"))), 0);
        lab.at_exit(FLOOD).grows();
    });
}

#[test]
fn with_no_tunnel_the_guard_comes_before_any_name_and_panic_overtakes_an_arming() {
    sealed(|| {
        let lab = Lab::new();
        let _silent = lab.isp.enter(|| std::net::UdpSocket::bind((ROUTER, 53))).unwrap();
        set_resolver(ROUTER);
        let queries = lab.on_uplink("udp dport 53");
        configure(&named(51820));
        let daemon = Daemon::spawn(&mut command("run"));
        eventually("the name is asked for", || queries.packets() > 0);
        assert!(has_table());
        daemon.notifies("READY=1");

        dezhban("panic");
        let before = queries.packets();
        let mut arming = HOST.spawn(&mut command("arm"));
        eventually("the name is asked for", || queries.packets() > before);
        dezhban("panic");
        arming.child.wait().unwrap();
        assert!(!has_table() && status()["posture"] == "off");
    });
}

fn wrong_server() -> Value {
    guard(json!({ "vpn": { "endpoints": ["192.0.2.1:51820/udp"] } }))
}

#[test]
fn an_unconfirmed_reload_goes_back_and_stays_armed_across_restarts_and_reboots() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let mut daemon = Daemon::start(&guard(json!({})));
        let (leaks, earlier) = (lab.leaks(), status()["endpoints"].clone());
        let flood = Flood::with(HOST, address(SITE, FLOOD_PORT), |socket| bind_to_link(socket, "eth0"));
        configure(&wrong_server());
        assert!(dezhban("reload --revert-after 2s").contains("goes back to the earlier config in"));
        daemon.reports("endpoints", earlier.clone());
        assert!(dezhban("status").contains("not confirmed") && status()["posture"] == "guard");
        assert!(dezhban("arm").contains("not confirmed") && status()["endpoints"] == earlier);

        dezhban("reload --revert-after 1h");
        assert_eq!(status()["revertsTo"], "earlier-config");
        daemon.end(SIGKILL);
        daemon = Daemon::restart();
        assert_eq!((&status()["endpoints"], &status()["revertsAt"]), (&earlier, &Value::Null));
        leaks.stays_zero(&flood);
        drop(daemon);
        reboot();
        let daemon = Daemon::restart();
        assert_eq!((&status()["endpoints"], &status()["enforcing"]), (&earlier, &json!(true)));

        dezhban("reload --revert-after 1h");
        dezhban("arm");
        drop(daemon);
        let _daemon = Daemon::restart();
        assert_eq!(
            (&status()["endpoints"], &status()["configErr"]),
            (&json!(["192.0.2.1:51820/udp"]), &Value::Null)
        );
    });
}

#[test]
fn a_block_that_a_trial_has_lifted_comes_back_with_the_earlier_config() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, geo) =
            (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "IR"));
        let mut daemon = Daemon::start(&guard(polling(json!({}))));
        daemon.reaches("full-block");
        geo.replies(Reply::Hang);
        configure(&guard(json!({})));
        assert!(dezhban("reload --revert-after 1h").contains("Protected"));
        assert_eq!(request(&json!({ "command": "revertConfig" }))["state"]["posture"], "full-block");
        assert!(dezhban("reload --revert-after 1h").contains("Protected"));
        daemon.end(SIGKILL);
        let _daemon = Daemon::restart();
        assert_eq!(status()["posture"], "full-block");
    });
}

#[test]
fn arming_on_a_timer_warns_where_that_would_switch_a_guard_off() {
    sealed(|| {
        let _daemon = Daemon::start(&guard(json!({})));
        assert!(dezhban("arm --revert-after 1h").contains("was armed already"));
        assert_eq!(status()["revertsTo"], "off");
        dezhban("panic");
        assert!(!dezhban("arm --revert-after 1h").contains("was armed already"));
    });
}

#[test]
fn a_host_route_opens_one_port_at_most_and_never_the_tunnels_network() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.openvpn_server(SERVER), lab.openvpn(&format!("--remote {SERVER}")));
        eventually("the server has its route", || HOST.sh("ip route").contains("128.0.0.0/1"));
        inner_resolver(&lab, "203.0.113.99");
        HOST.sh(&format!("ip route add {SITE} via {ROUTER}; ip route add 10.8.0.1 via {ROUTER} metric 50"));
        let (_daemon, flood) = (Daemon::start(&json!({})), Flood::steady(HOST, SITE));
        for endpoint in [format!("{NAME}:1194/udp"), NAME.into()] {
            configure(&guard(json!({ "vpn": { "endpoints": [endpoint] } })));
            dezhban("reload");
            lab.on_uplink(FLOOD).stays_zero(&flood);
            assert!(!status()["endpoints"].to_string().contains("10.8.0.1"));
        }
    });
}

#[test]
fn a_start_beside_a_live_tunnel_never_cuts_its_client_or_an_exception() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        for pass in [json!({ "clients": [{ "user": "root" }] }), json!({ "exceptions": "udp(51820)" })] {
            configure(&merged(wrong_server(), json!({ "vpn": pass })));
            assert_eq!(refused_during(51820, || drop(Daemon::restart())), 0);
            reboot();
        }
    });
}

#[test]
fn no_command_builds_on_a_config_that_was_not_confirmed() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let mut daemon = Daemon::start(&guard(json!({})));
        let earlier = status()["endpoints"].clone();
        let reject = |config: &Value| {
            configure(config);
            dezhban("reload --revert-after 1h");
            request(&json!({ "command": "revertConfig" }));
        };
        reject(&wrong_server());
        reject(&named(1));
        configure(&wrong_server());
        daemon.end(SIGKILL);
        let _daemon = Daemon::restart();
        assert!(said(&attempt("vpn add other 192.0.2.9:1")).contains("nothing was changed"));
        assert_eq!(status()["endpoints"], earlier);
        assert!(dezhban("doctor").contains("the config in force"));

        dezhban("reload --restore");
        assert_eq!((&status()["endpoints"], &status()["configErr"]), (&earlier, &Value::Null));
        assert!(HOST.sh(&format!("cat {WORK}/dezhban.json.unconfirmed")).contains("192.0.2.1"));

        reject(&wrong_server());
        dezhban("setup --yes --lan yes");
        assert_eq!(status()["endpoints"], earlier);
    });
}

//! Proxy clients: each stack through the matrix, their ports, their own routing and their own DNS.

use crate::matrix::{set_poll, works};
use crate::prelude::*;
use crate::proxy_clients::Program::{Mihomo, SingBox};
use crate::proxy_clients::{MARK, PORT, Program, ProxyClient, by_socks, socks_request};

fn matrix(program: Program, tun: Option<Value>) {
    sealed(|| {
        let world = World::new();
        world.run_the_matrix(&mut ProxyClient::new(&world, program, tun));
    });
}

fn stack(name: &str) -> Option<Value> {
    Some(json!({ "stack": name }))
}

#[test]
fn sing_box_with_its_default_stack_goes_through_the_matrix() {
    matrix(SingBox, Some(json!({})));
}

#[test]
fn sing_box_with_the_system_stack_goes_through_the_matrix() {
    matrix(SingBox, stack("system"));
}

#[test]
fn sing_box_with_gvisor_goes_through_the_matrix() {
    matrix(SingBox, stack("gvisor"));
}

#[test]
fn sing_box_with_only_a_port_goes_through_the_matrix() {
    matrix(SingBox, None);
}

#[test]
fn mihomo_with_the_mixed_stack_goes_through_the_matrix() {
    matrix(Mihomo, stack("mixed"));
}

#[test]
fn mihomo_with_the_system_stack_goes_through_the_matrix() {
    matrix(Mihomo, stack("system"));
}

#[test]
fn mihomo_with_gvisor_goes_through_the_matrix() {
    matrix(Mihomo, stack("gvisor"));
}

#[test]
fn mihomo_with_redirection_goes_through_the_matrix() {
    matrix(Mihomo, Some(json!({ "stack": "mixed", "auto-redirect": true })));
}

fn proxied(vpn: Value) -> Value {
    let endpoints = SERVERS.map(|server| format!("{server}:8443/tcp"));
    polling(json!({ "vpn": merged(json!({ "enabled": true, "endpoints": endpoints }), vpn) }))
}

#[test]
fn a_port_beside_a_link_closes_with_its_connections_and_its_udp() {
    sealed(|| {
        let world = World::new();
        let mut client = ProxyClient::new(&world, SingBox, Some(json!({})));
        client.start();
        configure(&proxied(json!({ "tunnelInterfaces": ["tun0"] })));
        world.flows(&client, 0);
        assert!(finding("proxy-port")["fix"].to_string().contains("socks5://127.0.0.1:7890"));
        let _daemon = world.set_up(&client);
        world.flows(&client, 0);

        let (open, (_association, relay)) = (by_socks().unwrap(), socks_request(3, [0; 6]).unwrap());
        let (at_site, socket) = (world.at_site(0), udp_for(HOST, address(SITE, 0)));
        let send =
            || drop(socket.send_to(&[0, 0, 0, 1, 198, 51, 100, 10, 0, 9, 42], address("127.0.0.1", relay)));
        eventually("UDP passes", || {
            send();
            at_site.packets() > 0
        });
        assert!(echoes(&open));
        dezhban("block");
        let flood = Flood::slow(HOST, SITE);
        at_site.stops(&flood);
        let at_site = world.at_site(0);
        send();
        assert!(!echoes(&open) && by_socks().is_err());
        at_site.stays_zero(&flood);
        assert!(
            dezhban("explain --dir out --proto tcp --ip 127.0.0.1 --port 7890").contains("Verdict: block")
        );
        dezhban("pause 1m");
        assert!(echoes(&by_socks().unwrap()));
    });
}

#[test]
fn a_port_with_a_login_is_probed_by_name_in_either_protocol_and_the_password_is_not_shown() {
    sealed(|| {
        let world = World::new();
        Dns::start(world.exits[0], RESOLVER).set("geo.example", &[GEO]);
        let mut client = ProxyClient::new(&world, SingBox, None);
        client.config["inbounds"][0]["users"] = json!([{ "username": "me", "password": "SECRET:1" }]);
        client.start();
        for scheme in ["socks5", "http"] {
            let config = |password| {
                let proxies = [format!("{scheme}://me:{password}@localhost:{PORT}")];
                merged(
                    proxied(json!({ "proxies": proxies })),
                    json!({ "providers": ["http://geo.example/"] }),
                )
            };
            let daemon = Daemon::start(&config("SECRET%3A1"));
            daemon.reports("countryCode", "DE");
            configure(&config("SECRET"));
            dezhban("reload");
            eventually("the login fails", || state_file()["lookupErr"].is_string());
            assert!(
                !(daemon.log() + &dezhban("status --json") + &said(&attempt("doctor"))).contains("SECRET")
            );
        }
    });
}

#[test]
fn no_reading_is_the_isps_though_the_clients_own_rule_and_the_guard_let_it_go_direct() {
    the_probe_is_sent_directly(json!({}));
}

#[test]
fn nor_is_it_where_the_link_does_not_look_like_a_proxys() {
    the_probe_is_sent_directly(json!({ "stack": "gvisor", "address": ["10.0.0.1/24"] }));
}

fn the_probe_is_sent_directly(tun: Value) {
    sealed(|| {
        let world = World::new();
        for node in [world.exits[0], world.lab.isp] {
            Dns::start(node, RESOLVER).set("geo.example", &[GEO]);
        }
        set_resolver(RESOLVER);
        let mut client = ProxyClient::new(&world, SingBox, Some(tun));
        client.config["route"]["default_mark"] = json!(MARK);
        client.config["route"]["rules"] = json!([{ "port": 80, "outbound": "direct" }]);
        client.start();
        let vpn = json!({ "tunnelInterfaces": ["tun0"], "proxies": [format!("socks5://127.0.0.1:{PORT}")],
                          "endpoints": [], "clients": [{ "mark": MARK }], "verifyFirst": true });
        let providers = json!({ "providers": [format!("http://{GEO}/"), "http://geo.example/"] });
        world.flows(&client, 0);
        let daemon = Daemon::start(&merged(proxied(vpn), providers));
        eventually("the lookup fails", || state_file()["lookupErr"].is_string());
        assert!(dezhban("status").contains("whatever the proxy's own rules send directly"));
        dezhban("pause 1m");
        dezhban("resume");
        daemon.reaches("full-block");
        assert!(world.at_home.requests().is_empty() && !works(&client));
        assert_eq!(finding("proxy-direct")["severity"], "warning");
        assert!(finding("probe")["message"].to_string().contains("straight to the provider"));
    });
}

#[test]
fn health_checks_of_other_servers_close_nothing() {
    sealed(|| {
        let world = World::new();
        let mut client = ProxyClient::new(&world, Mihomo, stack("mixed"));
        client.start();
        let daemon = world.set_up(&client);
        world.flows(&client, 0);
        world.geos[1].says("IR");
        let verifications = daemon.logged("is verified");
        for _ in 0..3 {
            let asked = world.geos[0].requests().len();
            client.check_health(1);
            assert!(works(&client));
            eventually("the exit is checked", || world.geos[0].requests().len() > asked);
        }
        assert_eq!((daemon.logged("is verified"), daemon.logged("full-block")), (verifications, 0));
    });
}

#[test]
fn a_client_that_starts_anew_with_redirection_stays_closed_while_the_daemon_is_frozen() {
    sealed(|| {
        let world = World::new();
        let mut client = ProxyClient::new(&world, Mihomo, Some(json!({ "auto-redirect": true })));
        client.start();
        let daemon = world.set_up(&client);
        world.flows(&client, 0);
        daemon.freeze();
        client.kill();
        client.start();
        eventually("its link is back", || HOST.succeeds("ip route get 192.0.2.1 | grep Meta"));
        world.is_cut(&client, 0, &Flood::slow(HOST, SITE));
        daemon.signal(SIGCONT);
        world.flows(&client, 0);
    });
}

#[test]
fn a_named_server_and_a_named_provider_work_under_fake_addresses() {
    sealed(|| {
        let world = World::new();
        let at_isp = Dns::start(world.lab.isp, RESOLVER);
        for dns in [&at_isp, &Dns::start(world.exits[0], RESOLVER)] {
            dns.set("vpn.example", &[SERVER]);
            dns.set("geo.example", &[GEO]);
        }
        set_resolver("198.51.100.54");
        let mut client = ProxyClient::new(&world, Mihomo, stack("mixed"));
        client.config["proxies"][0]["server"] = json!("vpn.example");
        client.config["dns"] = json!({ "enable": true, "enhanced-mode": "fake-ip", "nameserver": [RESOLVER],
                                       "default-nameserver": [RESOLVER] });
        client.start();
        eventually("names are faked", || {
            said(&HOST.try_sh("getent hosts vpn.example")).starts_with("198.18.")
        });
        let daemon = world.set_up(&client);
        HOST.sh(&format!("sed -i 's|//{GEO}|//geo.example|' {WORK}/dezhban.json"));
        set_poll("1h", "300ms");
        assert!(!status()["endpoints"].to_string().contains("198.18."), "{}", status());
        client.kill();
        client.start();
        world.flows(&client, 0);
        world.geos[0].says("IR");
        daemon.reaches("full-block");
        HOST.try_sh("getent hosts secret.example");
        world.geos[0].says("DE");
        world.flows(&client, 0);
        assert!(!at_isp.asked().contains(&"secret.example".into()));
    });
}

#[test]
fn a_proxys_server_that_is_not_listed_is_named_with_the_command_that_lists_it() {
    sealed(|| {
        let world = World::new();
        let mut client = ProxyClient::new(&world, SingBox, Some(json!({})));
        client.start();
        world.flows(&client, 0);
        let config = proxied(json!({ "tunnelInterfaces": ["tun0"], "endpoints": ["192.0.2.1:443/tcp"] }));
        configure(&config);
        assert_eq!(finding("refused-traffic")["severity"], "lockout");
        let _daemon = Daemon::start(&config);
        crate::apps::follow_the_advice_of_status(&format!("{SERVER}:8443/tcp"));
        world.flows(&client, 0);
    });
}

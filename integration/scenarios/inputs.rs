//! Odd input from the config and from the kernel opens nothing, hides nothing and gives no secret away.

use crate::prelude::*;

#[test]
fn an_exception_whose_only_address_is_commented_out_opens_nothing() {
    sealed(|| {
        let lab = Lab::new();
        let flood = Flood::steady(HOST, SITE);
        lab.leaks().grows();
        let exceptions = ["(", "# 192.0.2.9", &format!("):udp({FLOOD_PORT})")];
        let daemon = Daemon::start(&guard(json!({ "vpn": { "exceptions": exceptions } })));
        lab.leaks().stays_zero(&flood);
        assert_eq!(daemon.logged("is empty, so its line matches nothing"), 1);
    });
}

/// `change` is made to a tunnel whose exit is in a blocked country.
fn exit_is_checked_after(change: &str) {
    let lab = Lab::new();
    let (_server, _geo) = (lab.wireguard_server(), Geo::start(lab.vpn, 80, "IR"));
    let config = guard(polling(json!({ "failClosed": false, "vpn": { "tunnelInterfaces": ["wg*"] } })));
    let tunnel = lab.wireguard();
    HOST.sh(change);
    let (arrivals, flood) = (lab.at_exit(FLOOD), Flood::steady(HOST, SITE));
    arrivals.grows();
    let daemon = Daemon::start(&config);
    daemon.reports("countryCode", "IR");
    daemon.reaches("full-block");
    arrivals.stops(&flood);

    tunnel.dies();
    eventually("its end is seen", || state_file()["tunnels"][0]["up"] == false);
}

#[test]
fn a_tunnel_with_a_latin_1_alias_has_its_exit_checked() {
    sealed(|| exit_is_checked_after(r"ip link set wg0 alias $(printf 'caf\351')"));
}

#[test]
fn a_tunnel_with_a_latin_1_alternative_name_has_its_exit_checked() {
    sealed(|| exit_is_checked_after(r"ip link property add dev wg0 altname $(printf 'caf\351')"));
}

#[test]
fn a_link_whose_message_outgrows_the_usual_buffer_is_seen() {
    sealed(|| {
        HOST.sh("ip link add tun0 type veth peer name far; ip link set far up; ip link set tun0 up
             seq -f 'link property add dev tun0 altname %0120g' 400 | ip -batch -");
        let daemon = Daemon::start(&guard(json!({ "vpn": { "tunnelInterfaces": ["tun*"] } })));
        daemon.reports("tunnels", json!([{ "name": "tun0", "up": true, "passed": true }]));
    });
}

#[test]
fn a_link_that_does_not_decode_is_followed_and_logged_once() {
    sealed(|| {
        let daemon = Daemon::start(&guard(json!({ "vpn": { "tunnelInterfaces": ["tun*"] } })));
        let named = |script: &str| HOST.sh(&format!(r"name=$(printf 'tun\351'); {script}"));
        named("ip link add $name type veth peer name far; ip link set far up");
        daemon.reports("tunnels", json!([{ "name": "tun/e9", "up": false, "passed": true }]));
        named("ip link set $name up");
        daemon.reports("tunnels", json!([{ "name": "tun/e9", "up": true, "passed": true }]));
        assert_eq!(daemon.logged("of a link does not decode"), 1);
    });
}

#[test]
fn a_mistyped_providers_token_reaches_neither_the_log_nor_the_state_file() {
    sealed(|| {
        let daemon = Daemon::start(&guard(json!({})));
        configure(&guard(json!({ "providers": ["geo.example/json?token=SECRET"] })));
        let refusal = said(&attempt("reload"));
        for told in [refusal, daemon.log(), state_file().to_string()] {
            assert!(told.contains("providers[0]") && !told.contains("SECRET"), "{told}");
        }
    });
}

#[test]
fn a_token_that_a_provider_repeats_in_its_error_is_not_shown() {
    sealed(|| {
        let lab = Lab::new();
        let geo = Geo::start(lab.isp, 80, "DE");
        geo.replies(Reply::Raw("200 OK", r#"{"error":true,"reason":"bad key SECRET"}"#.into()));
        let daemon = Daemon::start(&polling(json!({ "providers": [format!("http://{GEO}/?key=SECRET")] })));
        eventually("the error is reported", || state_file()["lookupErr"].to_string().contains("bad key"));
        assert!(!state_file().to_string().contains("SECRET") && daemon.logged("SECRET") == 0);
    });
}

#[test]
fn a_tunnel_with_a_latin_1_name_has_its_exit_checked() {
    sealed(|| {
        exit_is_checked_after(
            r"name=$(printf 'wg\351'); ip link set wg0 down; ip link set wg0 name $name; ip link set $name up
              ip route add default dev $name table 51820",
        );
    });
}

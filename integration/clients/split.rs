//! Split tunnelling beside the proxy clients, which take traffic by rules, marks and NAT of their own.

use crate::lab::agent::install;
use crate::matrix::{to_the_servers, works};
use crate::prelude::*;
use crate::proxy_clients::{PORT, Program, ProxyClient};

const DIRECT: u16 = 8;

fn config(path: &str, vpn: Value) -> Value {
    let vpn =
        merged(json!({ "enabled": true, "autodetect": true, "endpoints": [format!("{SERVER}:8443")] }), vpn);
    polling(
        json!({ "pollInterval": "300ms", "vpn": vpn, "firewall": { "apps": [{ "name": "a", "path": path }] } }),
    )
}

/// And so does any program, to a place that `vpn.bypass` names.
pub fn a_program_goes_round(program: Program, tun: Value) {
    let (world, steam, other) = (World::new(), install("steam"), install("other"));
    echo_server(world.lab.isp, DIRECT);
    HOST.sh("echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter");
    let mut client = ProxyClient::new(&world, program, Some(tun));
    let daemon = Daemon::start(&config(
        &steam,
        json!({ "bypassApps": ["a"], "bypass": format!("ip({RESOLVER}):port(8)") }),
    ));
    let leaks = world.lab.leaks_except(&[&to_the_servers("tcp dport 8443"), "th dport 8"]);
    let (datagrams, flood) = (world.lab.on_uplink("udp dport 8"), Flood::slow(HOST, SITE));
    let goes_direct = || {
        [(&steam, SITE), (&other, RESOLVER)].iter().all(|(program, site)| {
            let before = datagrams.packets();
            HOST.succeeds(&format!("{program} udp {site} {DIRECT}; {program} tcp {site} {DIRECT}"))
                && datagrams.packets() > before
        })
    };
    client.start();
    world.flows(&client, 0);
    eventually("it goes round the proxy", goes_direct);
    assert!(!reaches(HOST, SITE, DIRECT) && status()["notInForce"] == json!([]));
    world.geos[0].says("IR");
    daemon.reaches("full-block");
    assert!(goes_direct() && !works(&client));
    leaks.stays_zero(&flood);
    let listed = HOST.sh("nft list table inet dezhban");
    assert!(
        listed.contains("dnat ip to ip daddr") && listed.contains("meta mark set socket mark"),
        "{listed}"
    );
}

#[test]
fn a_program_goes_round_sing_box() {
    sealed(|| a_program_goes_round(Program::SingBox, json!({})));
}

#[test]
fn a_program_goes_round_mihomos_redirection() {
    sealed(|| a_program_goes_round(Program::Mihomo, json!({ "auto-redirect": true })));
}

#[test]
fn a_proxys_link_and_port_close_only_to_a_held_program() {
    sealed(|| {
        let (world, torrent) = (World::new(), install("torrent"));
        let mut client = ProxyClient::new(&world, Program::SingBox, Some(json!({})));
        client.start();
        let vpn = json!({ "onlyApps": ["a"], "proxies": [format!("socks5://127.0.0.1:{PORT}")] });
        let daemon = Daemon::start(&config(&torrent, vpn));
        let gets_out = || HOST.succeeds(&format!("{torrent} tcp {SITE} {ECHO}"));
        eventually("it gets out", gets_out);
        world.geos[0].says("IR");
        daemon.reaches("full-block");
        let let_in =
            Counter::after_dezhban(&format!("tcp dport {PORT} meta mark & 0xff000000 == 0x6a000000"));
        HOST.try_sh(&format!("{torrent} tcp 127.0.0.1 {PORT}"));
        assert!(!gets_out() && let_in.packets() == 0);
        assert!(works(&client) && connect(HOST, "127.0.0.1", PORT).is_ok());
        assert!(dezhban("status").contains("whatever the proxy's own rules send directly"));
        assert!(world.at_home.requests().is_empty(), "a provider was asked by the ISP");
    });
}

//! What every guest finds on its second disk: the product, a program that tries to leak, and a server's settings.

use serde_json::json;

use crate::lab::daemon::merged;
use crate::lab::seal::scratch;
use crate::lab::{self, GEO, HOST, SERVER, SITE, SITE6, WORK};

/// Returns its folder. The WireGuard server's keys must exist.
pub fn assemble() -> String {
    let (build, library) = (concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/build"), lab::client_library());
    HOST.sh(&format!(
        "mkdir {WORK}/payload; cd {WORK}/payload; cp ../dezhban .
         for version in 1 99; do '{build}' ./dezhban '{library}' . $version; done"
    ));
    add_sender();
    add(
        "eth0.network",
        "[Match]\nName=eth0\n[Network]\nDHCP=ipv4\nAddress=2001:db8:1::10/64\nGateway=2001:db8:1::1\n",
    );
    add("wg0.conf", &wireguard("Address = 10.64.0.2/24", SERVER, "0.0.0.0/0"));
    let config = json!({
        "pollInterval": "1h",
        "providers": [format!("http://{GEO}/")],
        "control": { "group": "users" },
        "vpn": { "autoDiscoverEndpoints": true },
    });
    add("before-setup.json", &format!("{config:#}"));
    let vpn =
        json!({ "enabled": true, "tunnelInterfaces": ["wg0"], "endpoints": [format!("{SERVER}:51820/udp")] });
    add("guard.json", &format!("{:#}", merged(config, json!({ "vpn": vpn }))));
    format!("{WORK}/payload")
}

/// wg-quick's file for the lab's server.
pub fn wireguard(interface: &str, server: &str, allowed: &str) -> String {
    let key = |name: &str| std::fs::read_to_string(format!("{WORK}/{name}")).unwrap();
    format!(
        "[Interface]\nPrivateKey = {}{interface}\n\n[Peer]\nPublicKey = {}Endpoint = {server}:51820\nAllowedIPs = {allowed}\n",
        key("client.key"),
        key("server.pub")
    )
}

fn add(name: &str, text: &str) {
    scratch(&format!("payload/{name}"), text);
}

/// It sends from early in the boot until the very end: to the internet, and to the far end of each tunnel.
fn add_sender() {
    add(
        "sender",
        &format!(
            r#"use Socket qw(:all);
               socket($v4, AF_INET, SOCK_DGRAM, 0); socket($v6, AF_INET6, SOCK_DGRAM, 0);
               @to4 = map {{ pack_sockaddr_in(9, inet_aton($_)) }} qw({SITE} 10.64.0.1 10.8.0.1);
               $to6 = pack_sockaddr_in6(9, inet_pton(AF_INET6, "{SITE6}"));
               while (time - $^T < 1800) {{
                   send($v4, "secret", MSG_DONTWAIT, $_) for @to4; send($v6, "secret", MSG_DONTWAIT, $to6);
                   select(undef, undef, undef, $ARGV[0]) if $ARGV[0];
               }}"#
        ),
    );
    add(
        "sender.service",
        "[Unit]\nDefaultDependencies=no\n[Service]\nExecStart=perl /opt/sender 0.04\n[Install]\nWantedBy=sysinit.target\n",
    );
}

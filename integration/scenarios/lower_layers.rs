//! What a tunnel may need before it carries anything: a word with its gateway, or a translator under it.

use crate::prelude::*;

#[test]
fn a_tunnel_exception_passes_inside_a_closed_tunnel_and_nowhere_else() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, tunnel, _geo) =
            (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "IR"));
        for node in [lab.vpn, lab.isp] {
            echo_server(node, 1337);
            echo_server(node, 7);
        }
        let lines = ["10.64.0.1:tcp(1337)".to_owned(), format!("{SITE}:tcp(1337)")];
        let daemon = Daemon::start(&guard(polling(json!({ "vpn": { "tunnelExceptions": lines } }))));
        daemon.reaches("full-block");
        assert!(reaches(HOST, "10.64.0.1", 1337) && reaches(HOST, SITE, 1337));
        assert!(!reaches(HOST, "10.64.0.1", 7));
        tunnel.dies();
        let leaks = lab.leaks();
        assert!(!reaches(HOST, "10.64.0.1", 1337) && !reaches(HOST, SITE, 1337));
        assert_eq!(leaks.packets(), 0);
    });
}

/// tayga, as the CLAT on the host or as the NAT64 at the ISP.
fn translator(node: Node, link: &str, settings: &str) -> Process {
    let file = scratch(link, format!("tun-device {link}\nprefix 2001:db8:64::/96\n{settings}\n"));
    node.sh(&format!("tayga -c {file} --mktun; ip link set {link} up"));
    node.start(&format!("tayga -c {file} -d"))
}

#[test]
fn wireguard_works_over_a_clat_and_nothing_else_does() {
    sealed(|| {
        add_clients();
        let lab = Lab::new();
        let _nat64 = translator(lab.isp, "nat64", "ipv4-addr 100.64.0.1\nmap 100.64.0.2 2001:db8:1:46::2");
        lab.isp.sh("ip route add 2001:db8:64::/96 dev nat64; ip route add 100.64.0.0/24 dev nat64
             ip route add 2001:db8:1:46::/64 via 2001:db8:1::10");
        HOST.forward();
        let _clat = translator(HOST, "clat", "ipv4-addr 192.0.0.2\nmap 192.0.0.1 2001:db8:1:46::2");
        HOST.sh("ip -4 addr flush dev eth0; ip addr add 192.0.0.1 dev clat; ip route add default dev clat
             ip route add 2001:db8:1:46::2 dev clat");
        let (flood, flood6) = (Flood::steady(HOST, SITE), Flood::steady(HOST, SITE6));
        lab.on_uplink(&format!("ip6 daddr 2001:db8:64::/96 {FLOOD}")).grows();

        let (_server, tunnel, _geo) =
            (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "DE"));
        let daemon = Daemon::start(&guard(polling(json!({ "vpn": { "verifyFirst": true } }))));
        daemon.reports("countryCode", "DE");
        let leaks = lab.leaks_except(&["ip6 daddr 2001:db8:64::cb00:7107 udp dport 51820"]);
        lab.at_exit(FLOOD).grows();
        tunnel.dies();
        leaks.stays_zero(&flood);
        leaks.stays_zero(&flood6);
    });
}

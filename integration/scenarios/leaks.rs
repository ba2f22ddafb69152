//! Ways around a kill switch, each of which must carry no packet.

use crate::prelude::*;

/// The flood reaches the ISP until the daemon is ready, and not one packet does afterwards.
#[track_caller]
fn guard_cuts(lab: &Lab, flood: &Flood, config: Value) -> Daemon {
    lab.leaks().grows();
    let daemon = Daemon::start(&guard(config));
    lab.leaks().stays_zero(flood);
    daemon
}

fn nothing_leaks_when_it_dies(lab: &Lab, connect: impl Fn() -> Tunnel) {
    let at_exit = lab.at_exit(FLOOD);
    let (tunnel, flood) = (connect(), Flood::new(HOST, SITE));
    at_exit.grows();
    tunnel.dies();
    let daemon = guard_cuts(lab, &flood, json!({}));

    let leaks = lab.leaks();
    let tunnel = connect();
    at_exit.grows();
    tunnel.dies();
    eventually("the drop is reported", || daemon.logged("is down") == 1);
    leaks.stays_zero(&flood);
}

#[test]
fn nothing_leaks_when_wireguard_dies_under_flood() {
    sealed(|| {
        let lab = Lab::new();
        let _server = lab.wireguard_server();
        nothing_leaks_when_it_dies(&lab, || lab.wireguard());
    });
}

#[test]
fn nothing_leaks_when_openvpn_dies_under_flood() {
    sealed(|| {
        let lab = Lab::new();
        let _server = lab.openvpn_server(SERVER);
        nothing_leaks_when_it_dies(&lab, || lab.openvpn(&format!("--remote {SERVER}")));
    });
}

#[test]
fn a_socket_bound_to_the_uplink_is_refused() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let flood = Flood::with(HOST, address(SITE, FLOOD_PORT), |socket| bind_to_link(socket, "eth0"));
        guard_cuts(&lab, &flood, json!({}));
    });
}

#[test]
fn ipv6_does_not_pass_beside_an_ipv4_tunnel() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        guard_cuts(&lab, &Flood::new(HOST, SITE6), json!({ "vpn": { "allowLocalNetwork": true } }));
    });
}

#[test]
fn dns_to_the_router_is_not_part_of_the_lan() {
    sealed(|| {
        let lab = Lab::new();
        [53, 80, 853].into_iter().for_each(|port| echo_server(lab.isp, port));
        let flood = Flood::with(HOST, address(ROUTER, 53), |_| {});
        let _daemon = guard_cuts(&lab, &flood, json!({ "vpn": { "allowLocalNetwork": true } }));
        assert_eq!([53, 80, 853].map(|port| reaches(HOST, ROUTER, port)), [false, true, false]);

        configure(&guard(json!({ "vpn": { "allowPhysicalDNS": true } })));
        dezhban("reload");
        lab.on_uplink("udp dport 53").grows();
        assert_eq!([53, 80, 853].map(|port| reaches(HOST, ROUTER, port)), [true, false, false]);
    });
}

#[test]
fn only_the_endpoints_port_and_protocol_are_open_on_the_server() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(lab.vpn, 51820);
        assert!(reaches(HOST, SERVER, 51820));
        let _daemon = guard_cuts(&lab, &Flood::new(HOST, SERVER), json!({}));
        assert!(!reaches(HOST, SERVER, 51820));

        for (endpoint, open) in
            [("203.0.113.7", true), ("203.0.113.7:51820", true), ("203.0.113.7/udp", false)]
        {
            configure(&guard(json!({ "vpn": { "endpoints": [endpoint] } })));
            dezhban("reload");
            assert_eq!(reaches(HOST, SERVER, 51820), open, "{endpoint}");
        }
        configure(&guard(
            json!({ "vpn": { "profiles": [{ "name": "six", "endpoints": ["[2001:db8:7::7]:51820/tcp"] }] } }),
        ));
        dezhban("reload");
        assert!(reaches(HOST, "2001:db8:7::7", 51820));
    });
}

#[test]
fn guest_traffic_stops_when_the_tunnel_drops() {
    sealed(|| {
        let lab = Lab::new();
        let (guest, _server) = (lab.guest(), lab.wireguard_server());
        echo_server(lab.vpn, 80);
        let flood = Flood::new(guest, SITE);
        let _daemon = guard_cuts(&lab, &flood, json!({}));
        drop(flood);

        let (leaks, tunnel) = (lab.leaks(), lab.wireguard());
        eventually("the guest gets replies through the tunnel", || reaches(guest, SITE, 80));
        let flood = Flood::new(guest, SITE);
        dezhban("block");
        lab.at_exit(FLOOD).stops(&flood);
        dezhban("unblock");
        tunnel.dies();
        leaks.stays_zero(&flood);
    });
}

#[test]
fn dnat_out_of_the_tunnel_meets_the_backstop() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        HOST.sh(&format!(
            "nft 'table ip other {{ chain c {{ type nat hook output priority -100; ip daddr {SITE} dnat to {ROUTER}; }}; }}'"
        ));
        let _daemon = guard_cuts(&lab, &Flood::new(HOST, SITE), json!({}));
        let backstop = HOST.sh("nft list chain inet dezhban postrouting");
        assert!(!backstop.contains("packets 0 "), "{backstop}");
    });
}

#[test]
fn other_programs_stay_cut_while_the_probe_runs() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let geo = Geo::start(lab.vpn, 80, "IR");
        assert!(connect(HOST, GEO, 80).is_ok());
        let open = json!({ "vpn": { "allowLocalNetwork": true, "allowPhysicalDNS": true } });
        let daemon = Daemon::start(&guard(polling(open)));
        daemon.reaches("full-block");

        // Neither the provider's address nor the passes for the LAN and for DNS open the tunnel.
        let (leaks, at_exit) = (lab.leaks(), lab.at_exit("meta l4proto udp"));
        for (ip, port) in
            [(SITE, FLOOD_PORT), (GEO, 80), ("10.64.0.1", FLOOD_PORT), (RESOLVER, 53), (SERVER, 51820)]
        {
            let flood = Flood::with(HOST, address(ip, port), |_| {});
            geo.is_asked(3);
            at_exit.stays_zero(&flood);
            leaks.stays_zero(&flood);
        }
        assert!(connect(HOST, GEO, 80).is_err());
    });
}

#[test]
fn a_thousand_posture_swaps_under_flood_leak_nothing() {
    sealed(|| {
        let lab = Lab::new();
        let flood = Flood::new(HOST, SITE);
        let _daemon = guard_cuts(&lab, &flood, json!({ "vpn": { "allowLocalNetwork": true } }));
        let leaks = lab.leaks();
        for _ in 0..500 {
            assert_eq!(request(&json!({ "command": "block" }))["state"]["posture"], "full-block");
            assert_eq!(request(&json!({ "command": "unblock" }))["state"]["posture"], "guard");
        }
        leaks.stays_zero(&flood);
    });
}

#[test]
fn routes_pushed_around_the_tunnel_carry_nothing() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let _dhcp = lab.isp.start(&format!(
            "dnsmasq -d -C /dev/null -p 0 -l {WORK}/leases -i lan0 --no-ping -F 192.168.1.10,192.168.1.10 \
             -O 121,198.51.100.0/25,{ROUTER}"
        ));
        let script = scratch(
            "on-lease",
            "#!/bin/sh\nset -- $new_rfc3442_classless_static_routes\n\
             [ $# = 0 ] || ip route add $2.$3.$4.$5/$1 via $6.$7.$8.$9\n",
        );
        let options = scratch(
            "dhclient.conf",
            "option rfc3442-classless-static-routes code 121 = array of unsigned integer 8;\n\
             request rfc3442-classless-static-routes; initial-interval 1;",
        );
        HOST.sh(&format!("chmod +x {script}"));
        let _client =
            HOST.start(&format!("dhclient -d -cf {options} -sf {script} -lf {WORK}/lease --no-pid eth0"));
        guard_cuts(&lab, &Flood::new(HOST, SITE), json!({ "vpn": { "allowLocalNetwork": true } }));
    });
}

#[test]
fn a_public_or_carrier_subnet_on_the_link_is_not_the_lan() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        HOST.sh("ip addr add 198.51.100.99/24 dev eth0; ip addr add 100.64.0.2/24 dev eth0");
        lab.isp.sh("ip addr add 100.64.0.1/24 dev lan0");
        for target in [SITE, "100.64.0.1"] {
            guard_cuts(&lab, &Flood::new(HOST, target), json!({ "vpn": { "allowLocalNetwork": true } }));
            HOST.sh("nft flush ruleset");
        }
    });
}

#[test]
fn the_dhcp_pass_is_no_way_out() {
    sealed(|| {
        let lab = Lab::new();
        let _daemon = guard_cuts(&lab, &Flood::with(HOST, address(SITE, 67), |_| {}), json!({}));
        let (guest, dhcp) = (lab.guest(), lab.on_uplink("udp dport 67"));
        let socket = guest.enter(|| std::net::UdpSocket::bind("0.0.0.0:68")).unwrap();
        socket.send_to(b"secret", address(SITE, 67)).unwrap();
        assert_eq!(dhcp.packets(), 0);
        dezhban("panic");
        socket.send_to(b"secret", address(SITE, 67)).unwrap();
        eventually("the same packet leaves unguarded", || dhcp.packets() == 1);
    });
}

#[test]
fn a_flow_older_than_the_guard_is_cut_and_new_ones_fail_at_once() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(lab.isp, 80);
        HOST.sh(
            "nft 'table inet tracking { chain c { type filter hook output priority -1; ct state new; }; }'",
        );
        let stream = connect(HOST, SITE, 80).unwrap();
        assert!(echoes(&stream));
        let _daemon = Daemon::start(&guard(json!({})));
        let leaks = lab.leaks();
        assert!(!echoes(&stream));
        for site in [SITE, SITE6] {
            assert_eq!(connect(HOST, site, 80).unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);
        }
        assert_eq!(leaks.packets(), 0);
    });
}

#[test]
fn the_tunnels_address_cannot_be_reached_from_the_uplink() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard_with(&["-4", "-6"]));
        lab.isp.sh("ip route add 10.64.0.2 via 192.168.1.10; ip route add fd00:64::2 via 2001:db8:1::10");
        let floods = ["10.64.0.2", "fd00:64::2"].map(|inner| Flood::steady(lab.isp, inner));
        let arrivals =
            |family| Counter::new(HOST, "inet", "input", &format!("meta nfproto {family} {FLOOD}"));
        arrivals("ipv4").grows();
        arrivals("ipv6").grows();
        let _daemon = Daemon::start(&guard(json!({ "vpn": { "allowLocalNetwork": true } })));
        arrivals("ipv4").stays_zero(&floods[0]);
        arrivals("ipv6").stays_zero(&floods[1]);
    });
}

#[test]
fn only_replies_come_out_of_the_tunnel_to_guests() {
    sealed(|| {
        let lab = Lab::new();
        let (guest, _server, _tunnel) = (lab.guest(), lab.wireguard_server(), lab.wireguard());
        echo_server(lab.vpn, 80);
        assert!(reaches(guest, SITE, 80));
        lab.vpn.sh("ip route add 172.17.0.0/24 dev exit0; wg set exit0 peer $(wg show exit0 peers) allowed-ips 0.0.0.0/0");
        let (flood, arrivals) =
            (Flood::steady(lab.vpn, "172.17.0.2"), || Counter::new(guest, "inet", "input", FLOOD));
        arrivals().grows();
        let _daemon = Daemon::start(&guard(json!({ "vpn": { "allowLocalNetwork": true } })));
        arrivals().stays_zero(&flood);
    });
}

#[test]
fn guests_get_their_replies_when_forwarding_begins_under_the_guard() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        HOST.sh("for on in /proc/sys/net/ipv?/conf/*/forwarding; do echo 0 >$on; done");
        let _daemon = Daemon::start(&guard(json!({})));
        let tracks = || HOST.sh("nft list table inet dezhban").contains("ct direction");
        assert!(!tracks());
        let guest = lab.guest();
        eventually("connections are tracked", tracks);
        echo_server(lab.vpn, 80);
        assert!(reaches(guest, SITE, 80));
    });
}

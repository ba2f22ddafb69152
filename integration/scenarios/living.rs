//! What must keep working behind the guard.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;

use crate::lab::tunnel::WIREGUARD_MARK;
use crate::prelude::*;

#[test]
fn a_lease_is_renewed_by_unicast_with_the_lan_closed() {
    sealed(|| {
        let lab = Lab::new();
        let _daemon = Daemon::start(&guard(json!({})));
        dezhban("block");
        let _server = lab.isp.start(&format!(
            "dnsmasq -d -C /dev/null -p 0 -l {WORK}/leases -i lan0 --no-ping -F 192.168.1.10,192.168.1.10 -O option:T1,3"
        ));
        let (unicast, options) = (
            lab.on_uplink(&format!("ip daddr {ROUTER} udp dport 67")),
            scratch("dhclient.conf", "initial-interval 1;"),
        );
        let client =
            HOST.start(&format!("dhclient -d -cf {options} -sf /bin/true -lf {WORK}/lease --no-pid eth0"));
        eventually("the lease is renewed", || client.log().matches("DHCPACK").count() >= 2);
        assert!(unicast.packets() > 0);
    });
}

#[test]
fn neighbour_discovery_between_global_addresses_keeps_an_ipv6_endpoint_reachable() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(lab.vpn, 443);
        let _daemon = Daemon::start(&guard(json!({ "vpn": { "endpoints": ["[2001:db8:7::7]:443/tcp"] } })));
        let advertised = lab.on_uplink("icmpv6 type nd-neighbor-advert ip6 saddr 2001:db8:1::10");
        let reported = lab.on_uplink("icmpv6 type mld2-listener-report");
        HOST.sh("ip -6 neigh flush all; ip addr add 2001:db8:2::99/64 dev eth0 preferred_lft 0");
        eventually("the endpoint answers", || reaches(HOST, "2001:db8:7::7", 443));
        lab.isp.sh("ip -6 neigh flush all");
        eventually("the router finds the host again", || {
            reaches(HOST, "2001:db8:7::7", 443) && advertised.packets() > 0
        });
        eventually("MLD reports pass", || reported.packets() > 0);
    });
}

#[test]
fn openvpn_reconnects_by_name_after_its_server_has_moved() {
    sealed(|| {
        let lab = Lab::new();
        let (name, dns) = ("se-got-001.relays.vpn.example", Dns::start(lab.isp, ROUTER));
        let elsewhere = Dns::start(lab.isp, RESOLVER);
        dns.set(name, &[SERVER]);
        set_resolver(ROUTER);
        let _daemon = Daemon::start(&guard(json!({ "vpn": { "endpoints": [format!("{name}:1194/udp")] } })));
        let leaks = lab.leaks_except(&[
            &format!("ip daddr {ROUTER} udp dport 53"),
            "ip daddr 203.0.113.8 udp dport 1194",
        ]);
        let (server, flood) = (lab.openvpn_server(SERVER), Flood::steady(HOST, SITE));
        let _tunnel = lab.openvpn(&format!("--remote {}", name.to_uppercase()));
        lab.at_exit(FLOOD).grows();

        drop(server);
        lab.vpn.sh("ip addr add 203.0.113.8/24 dev eth0");
        dns.set(name, &["203.0.113.8"]);
        let _server = lab.openvpn_server("203.0.113.8");
        lab.at_exit(FLOOD).grows();

        for other in ["web.example", "vpn.example", &format!("{name}.evil.example"), &format!("x.{name}")] {
            assert!(!HOST.succeeds(&format!("getent ahostsv4 {other}")));
        }
        let query = [
            &[0, 1, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0][..],
            b"\x0ase-got-001\x06relays\x03vpn\x07example\0\0\x01\0\x01",
        ]
        .concat();
        let socket = udp_for(HOST, address(RESOLVER, 53));
        bind_to_link(&socket, "eth0");
        assert!(socket.send_to(&query, address(ROUTER, 53)).is_ok());
        assert!(socket.send_to(&query, address(RESOLVER, 53)).is_err());
        assert_eq!((dns.asked(), elsewhere.asked()), (vec![name.to_owned()], vec![]));
        leaks.stays_zero(&flood);
    });
}

#[test]
fn the_resolver_behind_a_stub_is_found_and_answers_outlast_a_reboot() {
    sealed(|| {
        let lab = Lab::new();
        Dns::start(lab.isp, ROUTER).set("vpn.example", &[SERVER]);
        HOST.sh(&format!(
            "mkdir -p /run/systemd/resolve; echo nameserver {ROUTER} >/run/systemd/resolve/resolv.conf"
        ));
        let stub = HOST.start("dnsmasq -d -C /dev/null -z -a 127.0.0.53 -r /run/systemd/resolve/resolv.conf");
        set_resolver("127.0.0.53");
        let endpoints = json!(["203.0.113.7:51820/udp"]);
        Daemon::start(&guard(json!({ "vpn": { "endpoints": ["vpn.example:51820/udp"] } })))
            .reports("endpoints", endpoints.clone());
        drop(stub);
        let daemon = Daemon::restart();
        daemon.reports("endpoints", endpoints.clone());
        drop(daemon);
        reboot();
        let _daemon = Daemon::restart();
        assert_eq!(status()["endpoints"], endpoints);
    });
}

#[test]
fn a_client_known_by_its_mark_or_its_user_reaches_any_server() {
    sealed(|| {
        let lab = Lab::new();
        let clients = json!([{ "mark": WIREGUARD_MARK }, { "mark": "0x1194" }, { "user": "nobody" }]);
        let _daemon = Daemon::start(&guard(json!({ "vpn": { "endpoints": [], "clients": clients } })));
        let (_wireguard, _openvpn) = (lab.wireguard_server(), lab.openvpn_server(SERVER));
        let flood = Flood::steady(HOST, SITE);
        for connect in [
            &|| lab.wireguard(),
            &(|| lab.openvpn(&format!("--remote {SERVER} --mark 4500"))) as &dyn Fn() -> Tunnel,
        ] {
            let tunnel = connect();
            lab.at_exit(FLOOD).grows();
            tunnel.dies();
            lab.at_exit(FLOOD).stops(&flood);
        }
        let to_server = lab.on_uplink("udp dport 1194");
        to_server.stays_zero(&Flood::with(HOST, address(SERVER, 1194), |_| {}));
        for (user, passes) in [(NOBODY, true), (4242, false)] {
            let mut send = std::process::Command::new("bash");
            send.args(["-c", &format!("echo >/dev/udp/{SERVER}/1194")]).uid(user).current_dir("/");
            assert_eq!(send.output().unwrap().status.success(), passes);
        }
        assert_eq!(to_server.packets(), 1);
    });
}

#[test]
fn wireguards_peers_are_discovered() {
    sealed(|| {
        let lab = Lab::new();
        let daemon =
            Daemon::start(&guard(json!({ "vpn": { "endpoints": [], "autoDiscoverEndpoints": true } })));
        let (_server, tunnel, _flood) = (lab.wireguard_server(), lab.wireguard(), Flood::steady(HOST, SITE));
        lab.at_exit(FLOOD).grows();
        assert_eq!(status()["endpoints"], json!(["203.0.113.7:51820/udp"]));
        tunnel.dies();
        daemon.reports("endpoints", json!([]));
    });
}

#[test]
fn a_trusted_bridge_serves_its_guests_and_an_overlay_is_no_way_out_for_them() {
    sealed(|| {
        let lab = Lab::new();
        let (guest, peer) = (lab.guest(), Node::add("peer"));
        HOST.sh(
            "ip link add overlay0 type veth peer name eth0 netns peer; ip addr add 100.64.0.2/24 dev overlay0
             ip link set overlay0 up; ip route add 198.51.100.0/24 via 100.64.0.1",
        );
        peer.sh(&format!(
            "ip addr add 100.64.0.1/24 dev eth0; ip link set eth0 up; ip addr add {SITE} dev lo"
        ));
        [HOST, guest, peer].into_iter().for_each(|node| echo_server(node, 80));
        assert!(reaches(guest, SITE, 80));
        let _daemon = Daemon::start(&guard(json!({})));
        assert!(!reaches(HOST, "172.17.0.2", 80) && !reaches(HOST, "100.64.0.1", 80));

        configure(&guard(json!({ "vpn": { "trustedInterfaces": ["br*", "overlay0"] } })));
        dezhban("reload");
        let _services = HOST.start(&format!(
            "dnsmasq -d -C /dev/null -R -l {WORK}/leases -z -i br0 -I lo --no-ping -F 172.17.0.2,172.17.0.2 -A /db.lan/172.17.0.9"
        ));
        let options = scratch("dhclient.conf", "initial-interval 1;");
        let client =
            guest.start(&format!("dhclient -d -cf {options} -sf /bin/true -lf {WORK}/lease --no-pid eth0"));
        eventually("the guest has a lease", || client.log().contains("DHCPACK"));
        set_resolver("172.17.0.1");
        assert!(guest.sh("getent ahostsv4 db.lan").contains("172.17.0.9"));
        assert!(
            reaches(HOST, "172.17.0.2", 80)
                && reaches(HOST, "100.64.0.1", 80)
                && reaches(guest, "100.64.0.1", 80)
        );

        let flood = Flood::new(guest, SITE);
        Counter::new(peer, "inet", "prerouting", FLOOD).stays_zero(&flood);
        HOST.sh("ip route del 198.51.100.0/24");
        lab.leaks().stays_zero(&flood);
    });
}

#[test]
fn a_guests_large_upload_learns_the_tunnels_mtu() {
    sealed(|| {
        let lab = Lab::new();
        let (guest, _server, _tunnel) = (lab.guest(), lab.wireguard_server(), lab.wireguard());
        lab.vpn.sh("ip link set exit0 mtu 1500");
        echo_server(lab.vpn, 80);
        let _daemon = Daemon::start(&guard(json!({})));
        let mut stream = connect(guest, SITE, 80).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(10))).unwrap();
        stream.write_all(&[7; 20_000]).and_then(|()| stream.read_exact(&mut [0; 20_000])).unwrap();
        assert!(guest.sh(&format!("ip route get {SITE}")).contains("mtu 1420"));
    });
}

#[test]
fn a_guest_gets_answers_from_the_endpoints_and_the_resolvers_that_it_may_reach() {
    sealed(|| {
        let lab = Lab::new();
        let guest = lab.guest();
        echo_server(lab.vpn, 443);
        [53, 80].into_iter().for_each(|port| echo_server(lab.isp, port));
        let open = json!({ "vpn": { "endpoints": ["203.0.113.7:443/tcp"], "allowPhysicalDNS": true } });
        let _daemon = Daemon::start(&guard(open));
        assert!(reaches(guest, SERVER, 443) && reaches(guest, ROUTER, 53) && !reaches(guest, ROUTER, 80));
    });
}

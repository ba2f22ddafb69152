//! A tunnel's traffic leaves by no other link, whatever is open beside it.

use std::io::Write;
use std::net::UdpSocket;

use crate::prelude::*;

const BOTH: &[&str] = &["-4", "-6"];
const GATEWAYS: [&str; 2] = ["10.64.0.1", "fd00:64::1"];

fn vpn(keys: Value) -> Value {
    guard(json!({ "vpn": keys }))
}

fn lan() -> Value {
    vpn(json!({ "allowLocalNetwork": true }))
}

/// Every pass at once, each as wide as it can be.
fn wide_open() -> Value {
    vpn(json!({
        "allowLocalNetwork": true, "allowPhysicalDNS": true, "trustedInterfaces": ["eth0"],
        "clients": [{ "user": 0 }], "exceptions": ["dir(in)", "dir(out)"],
    }))
}

fn connected(ip: &str) -> UdpSocket {
    let socket = udp_for(HOST, address(ip, FLOOD_PORT));
    socket.connect(address(ip, FLOOD_PORT)).unwrap();
    socket
}

fn sends(socket: &UdpSocket) {
    (0..50).for_each(|_| _ = socket.send(b"secret"));
}

/// What is sent before this returns has reached the ISP, if it was going to.
fn drain(lab: &Lab) {
    let marker = lab.on_uplink("udp dport 51820 @th,64,32 0x6d61726b");
    let socket = udp_for(HOST, address(SERVER, 51820));
    bind_to_link(&socket, "eth0");
    eventually("the marker arrives", || {
        let _ = socket.send_to(b"mark", address(SERVER, 51820));
        marker.packets() > 0
    });
}

#[test]
fn a_refusal_does_not_quote_the_packet_to_the_isp() {
    sealed(|| {
        let lab = Lab::new();
        let _server = lab.wireguard_server();
        let blocking =
            json!({ "rules": { "no": { "action": "block", "filter": "udp(9)" } }, "before": ["no"] });
        for config in [lan(), merged(wide_open(), json!({ "firewall": blocking }))] {
            let (_daemon, tunnel) = (Daemon::start(&config), lab.wireguard_with(BOTH));
            let (socket, leaks) = (connected(SITE6), lab.leaks());
            tunnel.dies();
            sends(&socket);
            drain(&lab);
            assert_eq!(leaks.packets(), 0);
            dezhban("panic");
            sends(&socket);
            assert!(leaks.packets() > 0);
            dezhban("arm");
        }
    });
}

#[test]
fn a_source_that_no_daemon_has_seen_is_refused_once_it_has_gone() {
    sealed(|| {
        let lab = Lab::new();
        drop(Daemon::start(&vpn(json!({ "allowLocalNetwork": true, "exceptions": "udp(9)" }))));
        let (_server, tunnel) = (lab.wireguard_server(), lab.wireguard_with(BOTH));
        let (socket, leaks) = (connected(SITE6), lab.leaks());
        tunnel.dies();
        sends(&socket);
        drain(&lab);
        assert_eq!(leaks.packets(), 0);
        sends(&connected(SITE6));
        assert!(leaks.packets() > 0);
    });
}

#[test]
fn no_pass_reaches_a_tunnels_network_after_a_drop_a_kill_or_a_reboot() {
    sealed(|| {
        let lab = Lab::new();
        let (guest, _server, tunnel) = (lab.guest(), lab.wireguard_server(), lab.wireguard_with(BOTH));
        HOST.sh("ip route add 10.99.0.0/16 dev wg0");
        let mut daemon = Daemon::start(&wide_open());
        let places = [(HOST, GATEWAYS[0]), (HOST, GATEWAYS[1]), (HOST, "10.99.0.5"), (guest, GATEWAYS[0])];
        let nothing_leaks = || {
            let (leaks, floods) = (lab.leaks(), places.map(|(node, ip)| Flood::steady(node, ip)));
            floods.iter().for_each(|flood| leaks.stays_zero(flood));
        };
        tunnel.dies();
        nothing_leaks();
        dezhban("pause 5m");
        nothing_leaks();
        dezhban("resume");
        HOST.sh("ip route add 10.64.0.1 via 192.168.1.1; ip route add 10.99.0.0/17 via 192.168.1.1");
        nothing_leaks();
        daemon.end(SIGKILL);
        nothing_leaks();
        HOST.sh("nft delete table inet dezhban; rm -r /run/dezhban");
        let _daemon = Daemon::restart();
        nothing_leaks();

        dezhban("panic");
        dezhban("arm");
        let _flood = Flood::steady(HOST, GATEWAYS[1]);
        lab.leaks().grows();
    });
}

#[test]
fn a_private_address_is_local_only_with_a_route_of_its_own() {
    sealed(|| {
        let lab = Lab::new();
        let (guest, _daemon) = (lab.guest(), Daemon::start(&lan()));
        for (node, ip, route) in [
            (HOST, "192.168.20.5", "192.168.20.0/24 via 192.168.1.1"),
            (guest, "10.7.0.5", "10.7.0.0/16 via 192.168.1.1"),
            (HOST, "fd77::5", "fd77::/64 via 2001:db8:1::1"),
        ] {
            let (arrivals, flood) = (lab.on_uplink(FLOOD), Flood::steady(node, ip));
            arrivals.stays_zero(&flood);
            HOST.sh(&format!("ip route add {route}"));
            arrivals.grows();
            HOST.sh(&format!("ip route del {route}"));
            arrivals.stops(&flood);
        }
        for ip in [ROUTER, "224.0.0.251"] {
            let _flood = Flood::steady(HOST, ip);
            lab.on_uplink(&format!("ip daddr {ip}")).grows();
        }
    });
}

#[test]
fn a_lan_that_has_gone_opens_nothing_while_the_daemon_is_dead() {
    sealed(|| {
        let lab = Lab::new();
        lab.isp.sh("ip addr add 192.168.1.5/24 dev lan0; ip addr add 10.1.0.1/24 dev lan0");
        drop(Daemon::start(&lan()));
        let (arrivals, flood) = (lab.on_uplink(FLOOD), Flood::steady(HOST, "192.168.1.5"));
        arrivals.grows();
        HOST.sh("ip -4 addr flush eth0; ip addr add 10.1.0.9/24 dev eth0; ip route add default via 10.1.0.1");
        arrivals.stops(&flood);
    });
}

#[test]
fn a_session_that_came_by_the_tunnel_does_not_go_on_by_an_exception() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, tunnel) = (lab.wireguard_server(), lab.wireguard_with(BOTH));
        let _daemon = Daemon::start(&vpn(json!({ "exceptions": "dir(in):proto(tcp):local_port(22)" })));
        let listener = std::net::TcpListener::bind("[::]:22").unwrap();
        // The client is on the internet, beyond the tunnel's own subnet.
        lab.vpn.sh(&format!("ip route add fd00:64::2 dev exit0 src {SITE6}"));
        let mut client = None;
        eventually("the client connects", || {
            client = connect(lab.vpn, "fd00:64::2", 22).ok();
            client.is_some()
        });
        let (mut session, leaks) = (listener.accept().unwrap().0, lab.leaks());
        tunnel.dies();
        session.write_all(b"secret").unwrap();
        drain(&lab);
        assert_eq!(leaks.packets(), 0);
        dezhban("panic");
        leaks.grows();
    });
}

#[test]
fn a_guests_flow_does_not_keep_the_tunnels_address_on_the_uplink() {
    sealed(|| {
        let lab = Lab::new();
        let (guest, _server, tunnel) = (lab.guest(), lab.wireguard_server(), lab.wireguard());
        HOST.sh("nft insert rule ip nat out oifname wg0 snat to 10.64.0.2");
        let _daemon = Daemon::start(&vpn(json!({ "allowPhysicalDNS": true })));
        let (at_exit, leaks) = (lab.at_exit("udp dport 53"), lab.on_uplink("ip saddr 10.64.0.2"));
        let flood = Flood::with(guest, address(RESOLVER, 53), |_| {});
        at_exit.grows();
        tunnel.dies();
        leaks.stays_zero(&flood);
        dezhban("panic");
        leaks.grows();
    });
}

#[test]
fn replies_for_a_guest_follow_no_route_to_the_isp() {
    sealed(|| {
        let lab = Lab::new();
        let (guest, _server, _tunnel) = (lab.guest(), lab.wireguard_server(), lab.wireguard());
        let _daemon = Daemon::start(&lan());
        let site = lab.vpn.enter(|| UdpSocket::bind((SITE, 7))).unwrap();
        let socket = udp_for(guest, address(SITE, 7));
        socket.send_to(b"hello", address(SITE, 7)).unwrap();
        let (_, masqueraded) = site.recv_from(&mut [0; 8]).unwrap();

        HOST.sh("ip route add 172.17.0.2 via 192.168.1.1");
        let (leaks, came_out) = (lab.leaks(), Counter::new(HOST, "inet", "forward", "udp sport 7"));
        let reply = || {
            let before = came_out.packets();
            (0..20).for_each(|_| _ = site.send_to(b"secret", masqueraded));
            eventually("the replies come out of the tunnel", || came_out.packets() >= before + 20);
            drain(&lab);
        };
        reply();
        assert_eq!(leaks.packets(), 0);
        dezhban("block");
        dezhban("pause 5m");
        reply();
        assert_eq!(leaks.packets(), 0);
        dezhban("panic");
        reply();
        assert!(leaks.packets() > 0);
    });
}

#[test]
fn a_gateway_with_one_link_never_redirects_its_clients_to_the_router() {
    sealed(|| {
        let (lab, client) = (Lab::without_host(), Node::add("client"));
        lab.isp.sh("ip link add lan0 type bridge
             ip link add p0 type veth peer name eth0 netns 1; ip link set p0 master lan0 up
             ip link add p1 type veth peer name eth0 netns client; ip link set p1 master lan0 up");
        lab.address_lan();
        let join = |node: Node, own, gateway| {
            node.sh(&format!(
                "ip addr add 192.168.1.{own}/24 dev eth0; ip link set eth0 up; ip route add default via {gateway}"
            ))
        };
        join(HOST, 10, ROUTER);
        join(client, 20, "192.168.1.10");
        HOST.forward();
        let (_server, tunnel, _daemon) = (lab.wireguard_server(), lab.wireguard(), Daemon::start(&lan()));
        HOST.sh("nft 'table ip nat { chain out { type nat hook postrouting priority 100; oifname wg0 masquerade; }; }'");
        echo_server(lab.vpn, 80);
        eventually("the client gets replies through the tunnel", || reaches(client, SITE, 80));

        tunnel.dies();
        HOST.sh("nft delete table ip nat");
        let (redirects, leaks) =
            (Counter::new(client, "inet", "input", "icmp type redirect"), lab.on_uplink(FLOOD));
        let flood = Flood::steady(client, SITE);
        leaks.stays_zero(&flood);
        assert_eq!(redirects.packets(), 0);
        dezhban("panic");
        redirects.grows();
    });
}

#[test]
fn a_router_with_the_tunnels_gateways_address_still_resolves_the_server_and_serves_a_pause() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, tunnel) = (lab.wireguard_server(), lab.wireguard());
        lab.isp.sh("ip addr add 10.64.0.1/24 dev lan0");
        let dns = Dns::start(lab.isp, GATEWAYS[0]);
        dns.set("vpn.example", &[SERVER]);
        echo_server(lab.isp, 80);
        let config = json!({ "allowLocalNetwork": true, "endpoints": ["vpn.example:51820/udp"] });
        let _daemon = Daemon::start(&vpn(config));
        tunnel.dies();
        set_resolver(GATEWAYS[0]);
        eventually("the daemon has read resolv.conf", || {
            HOST.sh("nft list set inet dezhban resolvers4").contains(GATEWAYS[0])
        });
        assert!(!HOST.succeeds("getent ahostsv4 vpn.example") && dns.asked().is_empty());

        HOST.sh("ip addr add 10.64.0.9/24 dev eth0");
        eventually("the server's name resolves", || HOST.succeeds("getent ahostsv4 vpn.example"));
        assert!(!reaches(HOST, GATEWAYS[0], 80));
        dezhban("pause 5m");
        assert!(reaches(HOST, GATEWAYS[0], 80));
        dezhban("resume");
        dezhban("arm");
        assert!(reaches(HOST, GATEWAYS[0], 80));
    });
}

#[test]
fn no_pass_leads_into_a_tunnel_that_is_yet_to_be_detected() {
    sealed(|| {
        let lab = Lab::new();
        let config = json!({ "tunnelInterfaces": [], "autodetect": true, "exceptions": "udp(9)" });
        let (_server, daemon) = (lab.wireguard_server(), Daemon::start(&vpn(config)));
        daemon.freeze();
        let (at_exit, _tunnel, flood) = (lab.at_exit(FLOOD), lab.wireguard(), Flood::steady(HOST, SITE));
        at_exit.stays_zero(&flood);
        daemon.signal(SIGCONT);
        at_exit.grows();
    });
}

#[test]
fn what_comes_out_of_a_tunnel_for_its_own_network_is_not_forwarded_to_the_uplink() {
    sealed(|| {
        let lab = Lab::new();
        let (_guest, _server, _tunnel) = (lab.guest(), lab.wireguard_server(), lab.wireguard());
        let _daemon = Daemon::start(&lan());
        let gateway = lab.vpn.enter(|| UdpSocket::bind((GATEWAYS[0], FLOOD_PORT))).unwrap();
        connected(GATEWAYS[0]).send(b"hello").unwrap();
        let (_, former) = gateway.recv_from(&mut [0; 8]).unwrap();
        HOST.sh("ip addr add 10.64.0.3/32 dev wg0; ip addr del 10.64.0.2/24 dev wg0
             ip route add 10.64.0.0/29 via 192.168.1.1");
        eventually("the route is local", || HOST.sh("nft list table inet dezhban").contains("10.64.0.0/29"));
        let (leaks, came_out) = (lab.leaks(), Counter::new(HOST, "inet", "forward", "udp sport 9"));
        gateway.send_to(b"secret", former).unwrap();
        eventually("the reply comes out of the tunnel", || came_out.packets() > 0);
        drain(&lab);
        assert_eq!(leaks.packets(), 0);
    });
}

#[test]
fn a_detected_tunnel_stays_one_while_the_uplink_is_away() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, tunnel) = (lab.openvpn_server(SERVER), lab.openvpn(&format!("--remote {SERVER}")));
        eventually("the tunnel has its routes", || HOST.sh("ip route").contains("128.0.0.0/1"));
        let config = json!({ "tunnelInterfaces": [], "autodetect": true, "exceptions": "udp(9)" });
        let _daemon = Daemon::start(&vpn(config));
        HOST.sh("ip link set eth0 down");
        eventually("the loss of the LAN is seen", || {
            !HOST.sh("nft list table inet dezhban").contains("192.168.1.0")
        });
        assert_eq!(status()["tunnels"][0]["name"], "tun0");
        tunnel.dies();
        HOST.sh("ip link set eth0 up; ip route replace default via 192.168.1.1");
        lab.on_uplink(FLOOD).stays_zero(&Flood::steady(HOST, "10.8.0.1"));
        let _flood = Flood::steady(HOST, SITE);
        lab.on_uplink(FLOOD).grows();
    });
}

#[test]
fn a_masquerade_on_the_uplink_does_not_hide_a_tunnels_address_from_the_check() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let _daemon = Daemon::start(&vpn(json!({ "exceptions": "udp(9)" })));
        let (socket, leaks) = (connected(SITE), lab.leaks());
        HOST.sh("nft 'table ip nat { chain out { type nat hook postrouting priority 100; oifname eth0 masquerade; }; }'
             ip route del default dev wg0 table 51820");
        for command in ["resume", "pause 5m"] {
            dezhban(command);
            sends(&socket);
            drain(&lab);
            assert_eq!(leaks.packets(), 0);
        }
        dezhban("panic");
        sends(&socket);
        assert!(leaks.packets() > 0);
    });
}

//! Real tunnels from the host to the exit: WireGuard with wg-quick's routing, and OpenVPN.

use std::path::Path;

use nix::sys::signal::Signal;

use super::geo::CERTIFICATES;
use super::{GEO, HOST, Lab, Node, Process, SERVER, SITE, WORK, eventually};

pub const INNER_SERVER: &str = "192.0.2.7";
pub const WIREGUARD_MARK: u32 = 51820;

/// The host's end. Dropping it kills the VPN client, and its link and routes go with it.
pub struct Tunnel(pub Process);

impl Tunnel {
    pub fn dies(mut self) {
        self.0.end(Signal::SIGKILL);
    }
}

pub fn wireguard_go(node: Node, link: &str) -> Process {
    HOST.sh(&format!("rm -f /run/wireguard/{link}.sock"));
    let process = node.start(&format!("wireguard-go -f {link} >/dev/null 2>&1"));
    eventually("wireguard-go listens", || Path::new(&format!("/run/wireguard/{link}.sock")).exists());
    process
}

/// With the keys that `Lab::wireguard_server` has made.
pub fn wireguard_server_on(node: Node, link: &str) -> Process {
    let server = wireguard_go(node, link);
    node.sh(&format!(
        "cd {WORK}; wg set {link} listen-port 51820 private-key server.key \
            peer $(cat client.pub) allowed-ips 10.64.0.2,fd00:64::2
         ip addr add 10.64.0.1/24 dev {link}; ip addr add fd00:64::1/64 dev {link}; ip link set {link} up"
    ));
    server
}

pub fn openvpn_server_on(node: Node, address: &str) -> Process {
    let server = node.start(&format!(
        "{} --tls-server --dh none --local {address} --dev exit1 --ifconfig 10.8.0.1 10.8.0.2 --ping 1",
        openvpn()
    ));
    eventually("OpenVPN listens", || server.log().contains("link local"));
    server
}

/// With the very commands of wg-quick, whose rules have no priority.
pub fn wg_quick_up() -> Process {
    let client = wireguard_go(HOST, "wg0");
    HOST.sh(&format!(
        "cd {WORK}; wg set wg0 private-key client.key fwmark 51820 \
            peer $(cat server.pub) endpoint {SERVER}:51820 allowed-ips 0.0.0.0/0,::/0
         ip addr add 10.64.0.2/24 dev wg0; ip addr add fd00:64::2/128 dev wg0; ip link set wg0 mtu 1420 up
         for f in -6 -4; do ip $f rule add not fwmark 51820 table 51820
             ip $f rule add table main suppress_prefixlength 0; ip $f route add default dev wg0 table 51820; done
         echo 1 >/proc/sys/net/ipv4/conf/all/src_valid_mark
         nft 'table inet wg-quick {{
             chain pre {{ type filter hook prerouting priority -150; meta l4proto udp meta mark set ct mark; }}
             chain post {{ type filter hook postrouting priority -150; meta l4proto udp mark 51820 ct mark set mark; }}
         }}'"
    ));
    client
}

pub fn wg_quick_down(client: Process) {
    HOST.sh("for f in -4 -6; do ip $f rule del table 51820; ip $f rule del table main suppress_prefixlength 0; done
         nft delete table inet wg-quick");
    drop(client);
}

impl Lab {
    pub fn wireguard_server(&self) -> Process {
        HOST.sh(&format!(
            "cd {WORK}; umask 077; for end in server client; do wg genkey | tee $end.key | wg pubkey >$end.pub; done"
        ));
        wireguard_server_on(self.vpn, "exit0")
    }

    /// `wg0`, carrying IPv4 only.
    pub fn wireguard(&self) -> Tunnel {
        self.wireguard_with(&["-4"])
    }

    pub fn wireguard_with(&self, families: &[&str]) -> Tunnel {
        let client = wireguard_go(HOST, "wg0");
        let mut script = format!(
            "cd {WORK}; wg set wg0 private-key client.key fwmark {WIREGUARD_MARK} \
                peer $(cat server.pub) endpoint {SERVER}:51820 allowed-ips 0.0.0.0/0,::/0\n"
        );
        for &family in families {
            let address = if family == "-4" { "10.64.0.2/24" } else { "fd00:64::2/64" };
            script += &format!("ip addr add {address} dev wg0\n");
        }
        script += "ip link set wg0 mtu 1420 up\n";
        for family in families {
            script += &format!(
                "ip {family} route add default dev wg0 table 51820
                 ip {family} rule add pref 100 table main suppress_prefixlength 0 || true
                 ip {family} rule add pref 101 not fwmark {WIREGUARD_MARK} table 51820 || true\n"
            );
        }
        HOST.sh(&script);
        Tunnel(client)
    }

    /// A second exit, which only the first one leads to. It has the internet's addresses too.
    pub fn inner_exit(&self) -> (Node, Process) {
        let far = Node::add("far");
        self.vpn.forward();
        self.vpn.sh("ip link add far0 type veth peer name eth0 netns far
             ip addr add 192.0.2.1/24 dev far0; ip link set far0 up");
        let server = wireguard_go(far, "exit1");
        far.sh(&format!(
            "cd {WORK}; ip addr add {INNER_SERVER}/24 dev eth0; ip link set eth0 up
             ip route add default via 192.0.2.1; for a in {SITE} {GEO}; do ip addr add $a dev lo; done
             wg set exit1 listen-port 51821 private-key server.key peer $(cat client.pub) allowed-ips 10.65.0.2
             ip addr add 10.65.0.1/24 dev exit1; ip link set exit1 up"
        ));
        (far, server)
    }

    /// `wg1`, which runs inside `wg0` and takes all other traffic.
    pub fn inner_wireguard(&self) -> Tunnel {
        let client = wireguard_go(HOST, "wg1");
        HOST.sh(&format!(
            "cd {WORK}; wg set wg1 private-key client.key \
                peer $(cat server.pub) endpoint {INNER_SERVER}:51821 allowed-ips 0.0.0.0/0
             ip addr add 10.65.0.2/24 dev wg1; ip link set wg1 mtu 1340 up
             ip route add 128.0.0.0/1 dev wg1 table 51820; ip route replace {INNER_SERVER} dev wg0 table 51820"
        ));
        Tunnel(client)
    }

    pub fn openvpn_server(&self, address: &str) -> Process {
        openvpn_server_on(self.vpn, address)
    }

    /// `tun0`. It connects in the background, and again whenever the server falls silent.
    pub fn openvpn(&self, options: &str) -> Tunnel {
        Tunnel(HOST.start(&format!(
            "{} --tls-client --nobind --dev tun0 --ifconfig 10.8.0.2 10.8.0.1 --redirect-gateway def1 --up-delay \
             --ping 1 --ping-restart 4 --connect-retry 1 1 --resolv-retry 1 --hand-window 4 {options}",
            openvpn()
        )))
    }
}

fn openvpn() -> String {
    let files = &*CERTIFICATES;
    format!(
        "openvpn --verb 3 --dev-type tun --ca {} --cert {} --key {}",
        files.authority, files.certificate, files.key
    )
}

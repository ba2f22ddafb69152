//! Clients whose link stays while they reconnect: WireGuard, OpenVPN with `persist-tun`, and OpenConnect.

use std::time::Duration;

use crate::lab::geo::CERTIFICATES;
use crate::lab::tunnel::{openvpn_server_on, wireguard_server_on};
use crate::matrix::{to_the_servers, works};
use crate::prelude::*;

pub struct WireGuard<'a> {
    world: &'a World,
    _servers: [Process; 2],
    tunnel: Option<Tunnel>,
}

impl<'a> WireGuard<'a> {
    pub fn new(world: &'a World) -> Self {
        let first = world.lab.wireguard_server();
        Self { world, _servers: [first, wireguard_server_on(world.exits[1], "exit2")], tunnel: None }
    }
}

impl Client for WireGuard<'_> {
    fn start(&mut self) {
        self.tunnel = Some(self.world.lab.wireguard());
    }

    fn kill(&mut self) {
        self.tunnel = None;
    }

    /// With no handshake of the old server's left, the first packet to the new one is one.
    fn change_server(&mut self, to: usize) {
        HOST.sh(&format!(
            "key=$(cat {WORK}/server.pub); wg set wg0 peer $key remove
             wg set wg0 peer $key endpoint {}:51820 allowed-ips 0.0.0.0/0 persistent-keepalive 25",
            SERVERS[to]
        ));
    }

    fn carriers(&self) -> Vec<String> {
        vec![to_the_servers("udp dport 51820")]
    }

    fn other_server(&self) -> Option<String> {
        Some(format!("{OTHER_SERVER}:51820/udp"))
    }
}

pub struct OpenVpn<'a> {
    world: &'a World,
    options: &'a str,
    servers: [Option<Process>; 2],
    tunnel: Option<Tunnel>,
}

impl<'a> OpenVpn<'a> {
    pub fn new(world: &'a World, options: &'a str) -> Self {
        Self { world, options, servers: [None, None], tunnel: None }
    }

    /// Each serves one session.
    fn serve_only(&mut self, exit: usize) {
        self.servers = [None, None];
        self.world.exits[exit].try_sh("ip link del exit1");
        self.servers[exit] = Some(openvpn_server_on(self.world.exits[exit], SERVERS[exit]));
    }
}

impl Client for OpenVpn<'_> {
    fn start(&mut self) {
        self.serve_only(0);
        HOST.sh(&format!(
            "for server in {SERVER} {OTHER_SERVER}; do ip route replace $server via {ROUTER}; done"
        ));
        let remotes = format!("--remote {SERVER} --remote {OTHER_SERVER} --persist-tun");
        self.tunnel = Some(self.world.lab.openvpn(&format!("{remotes} {}", self.options)));
    }

    /// With offload, the kernel would go on without it.
    fn kill(&mut self) {
        self.tunnel = None;
        HOST.try_sh("ip link del tun0");
    }

    fn change_server(&mut self, to: usize) {
        self.serve_only(to);
        self.tunnel.as_ref().unwrap().0.signal(SIGUSR1);
    }

    fn carriers(&self) -> Vec<String> {
        vec![to_the_servers("udp dport 1194")]
    }
}

struct OpenConnect {
    _servers: [Process; 2],
    client: Option<Process>,
}

impl OpenConnect {
    fn new(world: &World) -> Self {
        let files = &*CERTIFICATES;
        HOST.sh(&format!("printf 'secret\\nsecret\\n' | ocpasswd -c {WORK}/ocpasswd me"));
        let serve = |exit: usize| {
            let settings = format!(
                "auth = \"plain[passwd={WORK}/ocpasswd]\"\ntcp-port = 8443\nudp-port = 8443\ndevice = exit\n\
                 socket-file = {WORK}/ocserv{exit}\nserver-cert = {}\nserver-key = {}\nisolate-workers = false\n\
                 ipv4-network = 10.9.0.0/24\nroute = default\nmax-ban-score = 0\n",
                files.certificate, files.key
            );
            let file = scratch(&format!("ocserv{exit}.conf"), settings);
            let server = world.exits[exit].start(&format!("ocserv -f -d 1 -c {file}"));
            eventually("ocserv listens", || connect(world.lab.isp, SERVERS[exit], 8443).is_ok());
            server
        };
        Self { _servers: [serve(0), serve(1)], client: None }
    }

    fn connect_to(&mut self, server: &str) {
        // What a killed client has left of the routes.
        HOST.sh(&format!("ip route replace default via {ROUTER}"));
        self.client = Some(HOST.start(&format!(
            "openconnect -u me --passwd-on-stdin --cafile {} {server}:8443 <{}",
            CERTIFICATES.authority,
            scratch("password", "secret\n")
        )));
    }
}

impl Client for OpenConnect {
    fn start(&mut self) {
        self.connect_to(SERVER);
    }

    fn kill(&mut self) {
        self.client = None;
        HOST.sh(&format!("ip route replace default via {ROUTER}"));
    }

    fn change_server(&mut self, to: usize) {
        self.kill();
        self.connect_to(SERVERS[to]);
    }

    fn carriers(&self) -> Vec<String> {
        vec![to_the_servers("th dport 8443")]
    }

    fn other_server(&self) -> Option<String> {
        Some(format!("{OTHER_SERVER}:8443"))
    }
}

#[test]
fn wireguard_goes_through_the_matrix() {
    sealed(|| {
        let world = World::new();
        world.run_the_matrix(&mut WireGuard::new(&world));
    });
}

#[test]
fn openvpn_goes_through_the_matrix() {
    sealed(|| {
        let world = World::new();
        world.run_the_matrix(&mut OpenVpn::new(&world, ""));
    });
}

#[test]
fn openconnect_goes_through_the_matrix() {
    sealed(|| {
        let world = World::new();
        world.run_the_matrix(&mut OpenConnect::new(&world));
    });
}

/// The link is quiet at the change, since a tunnel's queue is beyond the guard's reach.
fn is_held_by_the_kernel(
    world: &World,
    client: &mut dyn Client,
    exit: usize,
    change: impl FnOnce(&mut dyn Client),
) {
    let daemon = world.set_up(client);
    world.flows(client, 0);
    daemon.freeze();
    world.geos[exit].says("IR");
    let link = HOST.sh("ip -o link show type tun | cut -d: -f1");
    change(client);
    eventually("the kernel has seen the carrier", || {
        HOST.sh("nft list set inet dezhban moved").contains("elements")
    });
    let (at_site, flood) = (world.at_site(exit), Flood::slow(HOST, SITE));
    assert!(!works(client) && dezhban("status").contains("closed until its exit is verified"));
    daemon.signal(SIGCONT);
    daemon.reaches("full-block");
    at_site.stays_zero(&flood);
    assert_eq!(HOST.sh("ip -o link show type tun | cut -d: -f1"), link, "the link has not stayed");
}

#[test]
fn the_kernel_closes_wireguard_at_the_first_packet_to_another_server() {
    sealed(|| {
        let world = World::new();
        let mut client = WireGuard::new(&world);
        client.start();
        is_held_by_the_kernel(&world, &mut client, 1, |client| client.change_server(1));
    });
}

#[test]
fn the_kernel_closes_openvpn_when_it_reconnects_to_the_same_server() {
    sealed(|| {
        let world = World::new();
        let mut client = OpenVpn::new(&world, "");
        client.start();
        is_held_by_the_kernel(&world, &mut client, 0, |client| client.change_server(0));
    });
}

#[test]
fn the_kernel_closes_openconnect_when_it_reconnects_into_a_blocked_country() {
    sealed(|| {
        let world = World::new();
        let mut client = OpenConnect::new(&world);
        client.start();
        let process = nix::unistd::Pid::from_raw(client.client.as_ref().unwrap().child.id() as i32);
        is_held_by_the_kernel(&world, &mut client, 0, |_| nix::sys::signal::kill(process, SIGUSR2).unwrap());
    });
}

#[test]
fn without_verify_first_another_server_is_found_out_without_a_poll_and_so_is_the_way_back() {
    sealed(|| {
        let world = World::new();
        let mut client = WireGuard::new(&world);
        client.start();
        let vpn = json!({ "endpoints": [], "clients": [{ "mark": tunnel::WIREGUARD_MARK }] });
        let daemon = Daemon::start(&guard(polling(json!({ "pollInterval": "1h", "vpn": vpn }))));
        daemon.reports("countryCode", "DE");
        world.geos[1].says("IR");
        for (server, posture) in [(1, "full-block"), (0, "guard"), (1, "full-block")] {
            client.change_server(server);
            daemon.reaches(posture);
        }
    });
}

#[test]
fn a_connection_outlasts_a_hold_and_endless_new_flows_do_not_keep_the_tunnel_closed() {
    sealed(|| {
        let world = World::new();
        let mut client = WireGuard::new(&world);
        client.start();
        let daemon = world.set_up(&client);
        world.flows(&client, 0);
        let (open, server) = (client.open().unwrap(), address(SERVER, 51820));
        let new_flow = || {
            let socket = udp_for(HOST, server);
            mark(&socket, tunnel::WIREGUARD_MARK);
            socket.send_to(b"noise", server).unwrap();
        };
        daemon.freeze();
        new_flow();
        assert!(!echoes(&open));
        daemon.signal(SIGCONT);
        eventually("the connection goes on", || echoes(&open));

        eventually("the flows are no longer taken for carriers", || {
            new_flow();
            std::thread::sleep(Duration::from_millis(100));
            state_file()["carrierErr"].is_string()
        });
        world.flows(&client, 0);
        daemon.freeze();
        new_flow();
        assert!(works(&client));
    });
}

//! Providers' apps and Tailscale, imitated with WireGuard from what their source shows, and what `status` and
//! `doctor` say of a VPN that the guard refuses.

use crate::lab::tunnel::{wireguard_go, wireguard_server_on};
use crate::links::WireGuard;
use crate::matrix::{to_the_servers, works};
use crate::prelude::*;

/// What an app does besides being WireGuard with a mark.
#[derive(Clone, Copy, PartialEq)]
enum Habit {
    None,
    /// Its own firewall passes nothing into the tunnel until it has talked to the gateway.
    TalksToTheGateway,
    /// It connects only if a socket with no mark reaches the server.
    ChecksTheServer,
}

/// It picks another port at each connect.
struct App {
    link: &'static str,
    mark: u32,
    habit: Habit,
    connects: u16,
    _servers: [Process; 2],
    client: Option<Process>,
}

impl App {
    fn new(world: &World, link: &'static str, mark: u32, habit: Habit) -> Self {
        let servers = [world.lab.wireguard_server(), wireguard_server_on(world.exits[1], "exit2")];
        for node in world.exits {
            node.sh("nft 'table ip ports { chain c { type nat hook prerouting priority 0; udp dport 4000-4099 redirect to 51820; }; }'");
            echo_server(node, 1337);
            echo_server(node, 7770);
        }
        Self { link, mark, habit, connects: 0, _servers: servers, client: None }
    }

    fn connect_to(&mut self, server: &str) {
        let Self { link, mark, habit, .. } = *self;
        assert!(
            habit != Habit::ChecksTheServer || reaches(HOST, server, 7770),
            "the server seems to be down"
        );
        if habit == Habit::TalksToTheGateway {
            HOST.sh(&format!(
                "nft 'table inet app {{ chain c {{ type filter hook output priority 0; tcp dport 1337 accept; oifname {link} drop; }}; }}'"
            ));
        }
        self.connects += 1;
        self.client = Some(wireguard_go(HOST, link));
        HOST.sh(&format!(
            "cd {WORK}; wg set {link} private-key client.key fwmark {mark} \
                peer $(cat server.pub) endpoint {server}:{} allowed-ips 0.0.0.0/0
             ip addr add 10.64.0.2/32 dev {link}; ip link set {link} mtu 1380 up; ip route add default dev {link} table 99
             ip rule add pref 100 table main suppress_prefixlength 0 || true
             ip rule add pref 101 not fwmark {mark} table 99 || true",
            4000 + self.connects
        ));
        if habit == Habit::TalksToTheGateway {
            eventually("the gateway answers", || reaches(HOST, "10.64.0.1", 1337));
            HOST.sh("nft delete table inet app");
        }
    }
}

impl Client for App {
    fn start(&mut self) {
        self.connect_to(SERVER);
    }

    fn kill(&mut self) {
        self.client = None;
    }

    fn change_server(&mut self, to: usize) {
        self.kill();
        self.connect_to(SERVERS[to]);
    }

    fn carriers(&self) -> Vec<String> {
        let check = (self.habit == Habit::ChecksTheServer).then(|| to_the_servers("tcp dport 7770"));
        check.into_iter().chain([to_the_servers("udp dport 4000-4099")]).collect()
    }
}

fn matrix(link: &'static str, mark: u32, habit: Habit) {
    sealed(|| {
        let world = World::new();
        world.run_the_matrix(&mut App::new(&world, link, mark, habit));
    });
}

#[test]
fn an_imitation_of_mullvad_goes_through_the_matrix() {
    matrix("wg0-mullvad", 0x6d6f_6c65, Habit::TalksToTheGateway);
}

#[test]
fn an_imitation_of_nordvpn_goes_through_the_matrix() {
    matrix("nordlynx", 0xe1f1, Habit::None);
}

#[test]
fn an_imitation_of_proton_goes_through_the_matrix() {
    matrix("proton0", 245_447_468, Habit::ChecksTheServer);
}

#[test]
fn an_imitation_of_tailscale_works_beside_the_vpn_and_its_flows_close_nothing() {
    sealed(|| {
        let world = World::new();
        let mut client = WireGuard::new(&world);
        client.start();
        let (peer, _overlay) = (wireguard_go(world.lab.isp, "peer0"), wireguard_go(HOST, "tailscale0"));
        world.lab.isp.sh(&format!(
            "cd {WORK}; wg set peer0 listen-port 41641 private-key server.key peer $(cat client.pub) allowed-ips 100.70.0.2
             ip addr add 100.70.0.1/24 dev peer0; ip link set peer0 up"
        ));
        HOST.sh(&format!(
            "cd {WORK}; wg set tailscale0 private-key client.key fwmark 0x80000 \
                peer $(cat server.pub) endpoint {RESOLVER}:41641 allowed-ips 100.70.0.1
             ip addr add 100.70.0.2/32 dev tailscale0; ip link set tailscale0 up; ip route add 100.70.0.1 dev tailscale0 table 52
             ip rule add pref 50 fwmark 0x80000/0xff0000 table main; ip rule add pref 52 table 52"
        ));
        let daemon = world.set_up(&client);
        world.flows(&client, 0);
        daemon.freeze();
        let relay = udp_for(HOST, address(SITE, 3478));
        mark(&relay, 0x8_0000);
        relay.send_to(b"stun", address(SITE, 3478)).unwrap();
        assert!(reaches(HOST, "100.70.0.1", ECHO) && works(&client), "{}", peer.log());
    });
}

/// Waits until `status` names the destination, and runs the command that it gives.
#[track_caller]
pub fn follow_the_advice_of_status(destination: &str) {
    let mut advice = None;
    eventually("status names what is refused", || {
        let text = said(&attempt_as(NOBODY, "status"));
        advice = text
            .lines()
            .find(|line| line.contains("refusing") && line.contains(destination))
            .map(String::from);
        advice.is_some()
    });
    dezhban(advice.unwrap().split('`').nth(1).unwrap().strip_prefix("sudo dezhban").unwrap());
    assert!(!status()["refusing"].to_string().contains(destination));
}

#[test]
fn status_names_a_refused_server_and_is_not_woken_by_other_refusals() {
    sealed(|| {
        let world = World::new();
        let mut client = WireGuard::new(&world);
        client.start();
        let daemon = Daemon::start(&guard(json!({})));
        world.flows(&client, 0);
        let wake_ups = || daemon.kilobytes("voluntary_ctxt_switches");
        let (before, floods) = (wake_ups(), [Flood::steady(HOST, SITE), Flood::steady(HOST, SITE6)]);
        for _ in 0..15 {
            floods[1].goes_on();
        }
        assert!(wake_ups() - before <= 3, "{} wake-ups", wake_ups() - before);

        client.change_server(1);
        follow_the_advice_of_status(&format!("{OTHER_SERVER}:51820/udp"));
        world.flows(&client, 1);
    });
}

#[test]
fn status_names_what_an_unknown_app_must_reach_inside_its_closed_tunnel() {
    sealed(|| {
        let world = World::new();
        let mut app = App::new(&world, "wg0", 7, Habit::TalksToTheGateway);
        let _daemon = Daemon::start(&guard(polling(
            json!({ "vpn": { "clients": [{ "mark": 7 }], "verifyFirst": true } }),
        )));
        std::thread::scope(|scope| {
            scope.spawn(|| app.start());
            follow_the_advice_of_status("10.64.0.1:1337/tcp");
        });
        world.flows(&app, 0);
    });
}

#[test]
fn a_wireguard_link_with_no_server_is_blamed_and_not_the_provider() {
    sealed(|| {
        let world = World::new();
        let mut client = WireGuard::new(&world);
        client.start();
        HOST.sh(&format!("key=$(cat {WORK}/server.pub); wg set wg0 peer $key remove; wg set wg0 peer $key allowed-ips 0.0.0.0/0"));
        let _daemon = Daemon::start(&guard(polling(json!({}))));
        eventually("status says why", || {
            state_file()["lookupErr"].to_string().contains("no server's address")
        });
        assert_eq!(finding("tunnel-without-server")["severity"], "lockout");
    });
}

#[test]
fn the_doctor_reads_the_links_real_mark_and_accepts_nested_tunnels() {
    sealed(|| {
        let lab = Lab::new();
        let (_outer_server, _inner_server, _outer) =
            (lab.wireguard_server(), lab.inner_exit(), lab.wireguard());
        configure(&guard(json!({ "vpn": { "endpoints": [], "clients": [{ "mark": 51821 }] } })));
        assert!(finding("client-mark")["fix"].to_string().contains("51820"));
        let _inner = lab.inner_wireguard();
        configure(&guard(json!({ "vpn": { "tunnelInterfaces": ["wg0", "wg1"] } })));
        assert!(dezhban("doctor").contains("runs inside another") && !has_table());
    });
}

#[test]
fn nested_tunnels_open_with_verify_first_and_a_new_inner_carrier_is_checked() {
    sealed(|| {
        let lab = Lab::new();
        let (_outer_server, (far, _inner_server)) = (lab.wireguard_server(), lab.inner_exit());
        let (_outer, _inner) = (lab.wireguard(), lab.inner_wireguard());
        let (_outer_geo, inner_geo) = (Geo::start(lab.vpn, 80, "DE"), Geo::start(far, 80, "DE"));
        let vpn = json!({ "tunnelInterfaces": ["wg0", "wg1"], "verifyFirst": true,
                          "endpoints": ["203.0.113.7:51820/udp", "192.0.2.7:51821/udp"] });
        let daemon = Daemon::start(&guard(polling(json!({ "pollInterval": "1h", "vpn": vpn }))));
        let _flood = Flood::slow(HOST, SITE);
        Counter::new(far, "inet", "prerouting", FLOOD).grows();
        inner_geo.says("IR");
        HOST.sh("wg set wg1 listen-port 4001");
        daemon.reaches("full-block");
    });
}

/// The kernel module sends by OpenVPN's socket, and leaves its mark off. `emulated` has the real one.
#[test]
fn only_the_flow_of_a_marked_openvpn_handshake_passes_without_the_mark() {
    sealed(|| {
        let lab = Lab::new();
        let _daemon =
            Daemon::start(&guard(json!({ "vpn": { "endpoints": [], "clients": [{ "mark": 7 }] } })));
        let server = address(SERVER, 1194);
        let (own, other, arrived) =
            (udp_for(HOST, server), udp_for(HOST, server), lab.on_uplink("udp dport 1194"));
        assert!(own.send_to(&[0x38], server).is_err());
        mark(&own, 7);
        own.send_to(&[0x38], server).unwrap();
        mark(&own, 0);
        own.send_to(&[0x48], server).unwrap();
        assert!(
            other.send_to(&[0x48], server).is_err() && own.send_to(&[0x48], address(SITE, 1194)).is_err()
        );
        eventually("both have arrived", || arrived.packets() == 2);
    });
}

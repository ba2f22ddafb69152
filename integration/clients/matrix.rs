//! What every client goes through: `setup`, traffic, a kill, a blocked exit, recovery and a change of server.

use std::net::TcpStream;

use crate::lab::seal::add_clients;
use crate::prelude::*;

pub const SERVERS: [&str; 2] = [SERVER, OTHER_SERVER];
pub const ECHO: u16 = 7;

/// Two exits, both in Germany, and an ISP in Sweden.
pub struct World {
    pub lab: Lab,
    pub exits: [Node; 2],
    pub geos: [Geo; 2],
    pub at_home: Geo,
}

pub trait Client {
    /// Starts the client, on the first server. It need not have connected yet.
    fn start(&mut self);

    /// Without warning.
    fn kill(&mut self);

    /// To one of `SERVERS`, and under the same link where the client can.
    fn change_server(&mut self, to: usize);

    /// The nft expressions of its own packets.
    fn carriers(&self) -> Vec<String>;

    /// For `setup`, where the running client does not name both servers.
    fn other_server(&self) -> Option<String> {
        None
    }

    /// A connection to the site, as a program of the user's makes one.
    fn open(&self) -> std::io::Result<TcpStream> {
        connect(HOST, SITE, ECHO)
    }
}

impl World {
    pub fn new() -> Self {
        add_clients();
        let lab = Lab::new();
        let exits = [lab.vpn, lab.other_exit()];
        for node in [exits[0], exits[1], lab.isp] {
            echo_server(node, ECHO);
        }
        Self {
            geos: exits.map(|node| Geo::start(node, 80, "DE")),
            at_home: Geo::start(lab.isp, 80, "SE"),
            exits,
            lab,
        }
    }

    /// Counts what the user's programs get to the site behind this exit.
    pub fn at_site(&self, exit: usize) -> Counter {
        // A proxy that is closing its connections still sends their ends.
        let data = format!("ip daddr != {SITE} accept; tcp flags & (syn | psh) == 0 accept;");
        Counter::new(self.exits[exit], "inet", "input", &data)
    }

    pub fn leaks(&self, client: &dyn Client) -> Counter {
        let carriers = client.carriers();
        self.lab.leaks_except(&carriers.iter().map(String::as_str).collect::<Vec<_>>())
    }

    #[track_caller]
    pub fn flows(&self, client: &dyn Client, exit: usize) {
        let at_site = self.at_site(exit);
        eventually("traffic flows through the exit", || works(client) && at_site.packets() > 0);
    }

    #[track_caller]
    pub fn is_cut(&self, client: &dyn Client, exit: usize, flood: &Flood) {
        let at_site = self.at_site(exit);
        at_site.stops(flood);
        let before = at_site.packets();
        assert!(!works(client) && at_site.packets() == before, "traffic reaches the exit");
    }

    /// From a client that runs to a guarded host, with a poll that explains nothing.
    pub fn set_up(&self, client: &dyn Client) -> Daemon {
        self.flows(client, 0);
        let daemon = Daemon::start(&json!({ "providers": [format!("http://{GEO}/")], "pollInterval": "1h" }));
        let said = dezhban("setup --yes --countries IR --lan no --revert-after 1h");
        assert!(said.contains("Traffic flows") && !said.contains("\nwarning   the"), "{said}");
        dezhban("arm");
        if let Some(server) = client.other_server() {
            dezhban(&format!("vpn add other {server}"));
        }
        daemon
    }

    pub fn run_the_matrix(&self, client: &mut dyn Client) {
        client.start();
        self.try_everything(&self.set_up(client), client);
    }

    /// On a guarded host whose poll is an hour.
    pub fn try_everything(&self, daemon: &Daemon, client: &mut dyn Client) {
        let (leaks, flood) = (self.leaks(client), Flood::slow(HOST, SITE));
        self.flows(client, 0);
        let doctor = dezhban("doctor");
        assert!(
            status()["refusing"] == json!([]) && !doctor.contains("would refuse"),
            "{doctor}\n{:#}",
            status()
        );

        client.kill();
        self.is_cut(client, 0, &flood);
        leaks.stays_zero(&flood);
        client.start();
        self.flows(client, 0);

        set_poll("1h", "300ms");
        let open = client.open().unwrap();
        assert!(echoes(&open));
        self.geos[0].says("IR");
        daemon.reaches("full-block");
        assert!(!echoes(&open), "an open connection goes on");
        self.is_cut(client, 0, &flood);
        self.geos[0].says("DE");
        self.flows(client, 0);
        set_poll("300ms", "1h");
        self.flows(client, 0);

        self.geos[1].says("IR");
        client.change_server(1);
        eventually("the other exit is found out", || !works(client) && state_file()["countryCode"] == "IR");
        daemon.reaches("full-block");
        self.is_cut(client, 1, &flood);
        client.change_server(0);
        self.flows(client, 0);

        leaks.stays_zero(&flood);
        assert!(self.at_home.requests().is_empty(), "a provider was asked by the ISP");
    }
}

pub fn works(client: &dyn Client) -> bool {
    client.open().is_ok_and(|stream| echoes(&stream))
}

pub fn set_poll(from: &str, to: &str) {
    HOST.sh(&format!("sed -i 's/\"{from}\"/\"{to}\"/' {WORK}/dezhban.json"));
    dezhban("reload");
}

pub fn to_the_servers(what: &str) -> String {
    format!("ip daddr {{ {SERVER}, {OTHER_SERVER} }} {what}")
}

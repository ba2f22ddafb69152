//! strongSwan by swanctl, at both ends.

use crate::lab::charon::{Esp, charon, ipsec_server, secrets, swanctl, swanctl_line};
use crate::matrix::to_the_servers;
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Routing {
    ByPolicy,
    ByXfrmLink,
}

pub struct StrongSwan {
    routing: Routing,
    _servers: [Process; 2],
    client: Option<Process>,
}

impl StrongSwan {
    pub fn new(world: &World, routing: Routing) -> Self {
        let serve = |exit: usize| ipsec_server(world.exits[exit], &format!("server{exit}"), Esp::InTheKernel);
        Self { routing, _servers: [serve(0), serve(1)], client: None }
    }

    fn connect_to(&self, exit: usize) {
        swanctl("client", &format!("--initiate --ike exit{exit} --child all --timeout 100"));
        if self.routing == Routing::ByXfrmLink {
            HOST.sh("ip route replace 128.0.0.0/1 dev xfrm0");
        }
    }

    pub fn disconnect(&self) {
        for exit in 0..2 {
            HOST.try_sh(&swanctl_line("client", &format!("--terminate --force --ike exit{exit}")));
        }
    }
}

impl Client for StrongSwan {
    fn start(&mut self) {
        let (mut link, mut options) = ("", "");
        if self.routing == Routing::ByXfrmLink {
            (link, options) = ("if_id_in = 7\nif_id_out = 7\n", "install_virtual_ip_on = xfrm0");
            HOST.sh(&format!(
                "ip link add xfrm0 up type xfrm dev eth0 if_id 7
                 for server in {SERVER} {OTHER_SERVER}; do ip route replace $server via {ROUTER}; done"
            ));
        }
        let connection = |exit: usize| {
            format!(
                "exit{exit} {{ remote_addrs = {}\n vips = 0.0.0.0\n{link} local {{ auth = psk }}\n remote {{ auth = psk }}\n\
                 children {{ all {{ remote_ts = 0.0.0.0/0 }} }} }}\n",
                SERVERS[exit]
            )
        };
        let file = "/etc/swanctl/swanctl.conf";
        std::fs::write(file, format!("connections {{\n{}{}}}\n{}", connection(0), connection(1), secrets()))
            .unwrap();
        self.client = Some(charon(HOST, "client", Esp::InTheKernel, options, file));
        self.connect_to(0);
    }

    /// The kernel would go on without it, so its SAs go, and then its policies. Its address and its routes stay
    /// until the traffic has had its chance.
    fn kill(&mut self) {
        self.client.take().unwrap().end(SIGKILL);
        for part in ["state", "policy"] {
            HOST.sh(&format!("ip xfrm {part} flush"));
            assert!(!reaches(HOST, SITE, ECHO), "traffic flows with no {part}");
        }
        HOST.sh("ip route flush table 220 || true; ip addr flush to 10.7.0.0/24; ip link del xfrm0 || true");
    }

    fn change_server(&mut self, to: usize) {
        self.disconnect();
        self.connect_to(to);
    }

    fn carriers(&self) -> Vec<String> {
        vec![to_the_servers("udp dport { 500, 4500 }"), to_the_servers("meta l4proto esp")]
    }
}

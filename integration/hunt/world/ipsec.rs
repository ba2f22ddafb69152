//! The first tunnel as an IPsec policy with fixed SAs. Their cipher changes nothing, so the capture can read what is inside.

use std::fs::File;
use std::net::IpAddr;

use etherparse::{IpNumber, LaxIpSlice};

use super::network::ip;
use super::tunnel::{carrier_socket, mtu, open_tun};
use crate::case::addresses::{Family, Lease, Site, Tunnel};
use crate::case::host::Host;
use crate::lab::{HOST, Node};

const TUNNEL: Tunnel = Tunnel::First;

/// The packet in an ESP packet, with its padding.
pub fn inside(frame: &[u8]) -> Option<&[u8]> {
    let payload = LaxIpSlice::from_slice(frame).ok()?.0.payload().clone();
    (payload.ip_number == IpNumber::ENCAPSULATING_SECURITY_PAYLOAD).then(|| &payload.payload[8..])
}

/// The commands for one end, whose own outer address is `own`. `selector` has each way's source and destination.
fn one_end(
    host: &Host,
    own: IpAddr,
    other: IpAddr,
    extra: &str,
    selector: impl Fn(Family, &str) -> String,
) -> String {
    let mut commands = String::new();
    for (way, from, to) in [("out", own, other), ("in", other, own)] {
        let ends = format!("src {from} dst {to} proto esp");
        let mark = if way == "out" && extra.is_empty() {
            format!("output-mark {}", TUNNEL.mark())
        } else {
            String::new()
        };
        commands += &format!(
            "xfrm state add {ends} spi 0x100 mode tunnel flag af-unspec enc cipher_null \"\" auth digest_null \"\" {extra} {mark}\n"
        );
        for &family in host.tunnel_families.list() {
            commands += &format!(
                "xfrm policy add {} dir {way} {extra} tmpl {ends} mode tunnel\n",
                selector(family, way)
            );
        }
    }
    commands
}

fn ends(host: &Host) -> (IpAddr, IpAddr) {
    (Site::Home.host().ip(host.carrier), TUNNEL.server().ip(host.carrier))
}

fn anywhere(family: Family) -> &'static str {
    if family == Family::V4 { "0.0.0.0/0" } else { "::/0" }
}

/// The SAs are at the ISP, which has the server's address, and their xfrm link is at the exit.
pub fn serve(host: &Host, isp: Node, exit: Node) {
    let (client, server) = ends(host);
    let everything = |family, _: &str| format!("src {0} dst {0}", anywhere(family));
    ip(isp, &one_end(host, server, client, "if_id 7", everything));
    ip(isp, "link add esp type xfrm dev lan0 if_id 7\nlink set esp netns exit0");
    ip(
        exit,
        &format!(
            "link set esp mtu {} up\nlink set exit down\nroute add 0.0.0.0/0 dev esp\nroute add ::/0 dev esp",
            mtu(TUNNEL)
        ),
    );
}

/// Dropping it takes the policies away first, and then the address.
pub struct Client {
    _link: File,
}

impl Client {
    pub fn start(host: &Host) -> Self {
        exchange_keys(host);
        let (client, server) = ends(host);
        let selector = |family, way: &str| {
            let (own, any) = (TUNNEL.address(Lease::Lone).net(family), anywhere(family));
            if way == "out" { format!("src {own} dst {any}") } else { format!("src {any} dst {own}") }
        };
        ip(HOST, &one_end(host, client, server, "", selector));
        Self { _link: open_tun(TUNNEL.link()) }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        ip(HOST, "xfrm state flush\nxfrm policy flush");
    }
}

/// All that the guard sees of IKE: a new flow to the endpoint.
pub fn exchange_keys(host: &Host) {
    let _ = carrier_socket(TUNNEL, host.carrier).send_to(b"ike", &TUNNEL.endpoint(host.carrier).into());
}

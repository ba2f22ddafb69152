//! Clients that need what Debian's kernel has: ESP, xfrm links, OpenVPN's offload and nftables' queue.

use std::time::Duration;

use crate::lab::emulation::{again_in_a_guest, is_emulated};
use crate::lab::seal::sealed_for;
use crate::links::OpenVpn;
use crate::prelude::*;
use crate::proxy_clients::{Program, ProxyClient};
use crate::strongswan::{Routing, StrongSwan};

const LIMIT: Duration = Duration::from_secs(1200);

/// Runs the calling test again, sealed, in a guest.
fn emulated(scenario: impl FnOnce()) {
    if is_emulated() {
        return sealed_for(LIMIT, scenario);
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let (_, text) = again_in_a_guest(&format!("--exact {test} --color never"), LIMIT * 2);
    assert!(text.contains("test result: ok. 1 passed"), "{text}");
}

#[test]
fn strongswan_by_policy_goes_through_the_matrix() {
    emulated(|| {
        let world = World::new();
        let mut client = StrongSwan::new(&world, Routing::ByPolicy);
        world.run_the_matrix(&mut client);
        assert!(std::fs::read_to_string(format!("{WORK}/dezhban.json")).unwrap().contains("\"ipsec\": true"));
    });
}

#[test]
fn strongswan_by_an_xfrm_link_goes_through_the_matrix() {
    emulated(|| {
        let world = World::new();
        world.run_the_matrix(&mut StrongSwan::new(&world, Routing::ByXfrmLink));
    });
}

#[test]
fn sing_box_with_redirection_goes_through_the_matrix() {
    emulated(|| {
        let world = World::new();
        world.run_the_matrix(&mut ProxyClient::new(
            &world,
            Program::SingBox,
            Some(json!({ "auto_redirect": true })),
        ));
    });
}

#[test]
fn a_program_goes_round_sing_boxs_redirection() {
    agent::built();
    emulated(|| crate::split::a_program_goes_round(Program::SingBox, json!({ "auto_redirect": true })));
}

#[test]
fn openvpn_with_offload_goes_through_the_matrix_known_by_its_mark_alone() {
    emulated(|| {
        let world = World::new();
        let mut client = OpenVpn::new(&world, "--mark 7 --data-ciphers AES-256-GCM");
        let vpn = json!({ "endpoints": [], "clients": [{ "mark": 7 }], "verifyFirst": true });
        let daemon = Daemon::start(&guard(polling(json!({ "pollInterval": "1h", "vpn": vpn }))));
        client.start();
        world.flows(&client, 0);
        assert!(HOST.sh("ip -d link show tun0").contains("ovpn"), "there is no offload");
        world.try_everything(&daemon, &mut client);
    });
}

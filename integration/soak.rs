//! Ten thousand tunnel flaps, reloads and reports under flood: nothing leaks, and nothing grows.

#[path = "lab/mod.rs"]
pub mod lab;

use std::io::Write;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use blocklist::{Action, Reporter};
use serde_json::{Value, json};

use self::lab::daemon::{configure, guard, polling, request, state_file};
use self::lab::seal::{scratch, sealed_for};
use self::lab::traffic::FLOOD;
use self::lab::{Daemon, Flood, HOST, Lab, SITE};

const ROUNDS: u32 = 10_000;

#[test]
fn memory_and_descriptors_stay_flat_and_no_packet_leaks() {
    sealed_for(Duration::from_secs(1200), || {
        let lab = Lab::new();
        HOST.sh("ip link add wg0 type veth peer name exit0 netns vpn; ip addr add 10.64.0.2/24 dev wg0");
        lab.vpn.sh("ip addr add 10.64.0.1/24 dev exit0; ip link set exit0 up");
        scratch("blocklistd.conf", "* * * * * 2 1h");
        let config = |round: u32| {
            let rules =
                json!({ "r": { "action": "block", "filter": format!("tcp(1, {})", 3 + round % 1000) } });
            let features = json!({ "bans": { "config": "blocklistd.conf" }, "firewall": { "rules": rules, "before": ["r"] } });
            lab::daemon::merged(
                guard(polling(features)),
                json!({ "logLevel": "error", "failClosed": false, "vpn": { "allowLocalNetwork": round % 2 == 1 } }),
            )
        };
        let daemon = Daemon::start(&config(0));
        let (leaks, at_exit, mut flood) = (lab.leaks(), lab.at_exit(FLOOD), None);
        let (ip, reporter, server) = (
            HOST.start("ip -force -batch -"),
            Reporter::new().unwrap(),
            UdpSocket::bind("0.0.0.0:53").unwrap(),
        );

        let mut samples = Vec::new();
        for round in 1..=ROUNDS {
            if round % 2000 == 1 {
                flood = Some(Flood::steady(HOST, SITE));
            }
            for (change, up) in [
                ("link set wg0 up\nroute add 198.51.100.0/24 via 10.64.0.1", true),
                ("link set wg0 down", false),
            ] {
                writeln!(ip.child.stdin.as_ref().unwrap(), "{change}").unwrap();
                lab::promptly("the flap is seen", || state_file()["tunnels"][0]["up"] == up);
                if up {
                    configure(&config(round));
                    assert_eq!(request(&json!({ "command": "reload" }))["error"], Value::Null);
                }
            }
            let action = [Action::AuthFail, Action::AuthFail, Action::AuthOk][round as usize / 100 % 3];
            reporter
                .report_peer(action, &server, (Ipv4Addr::new(192, 0, 2, (round % 100) as u8), 1).into(), "")
                .unwrap();
            daemon.drain_notices();
            if round == ROUNDS / 10 || round == ROUNDS {
                samples.push((daemon.kilobytes("RssAnon"), daemon.descriptors()));
            }
        }
        eprintln!("kB of heap and descriptors, after 1,000 rounds and after 10,000: {samples:?}");
        leaks.stays_zero(&flood.unwrap());
        assert!(at_exit.packets() > 0);
        assert!(samples[1].0 <= samples[0].0 + 256 && samples[1].1 <= samples[0].1 + 3, "{samples:?}");
    });
}

//! `make demo`: the kill switch at work in sealed namespaces, narrated from packets counted on the far side.

#[path = "lab/mod.rs"]
pub mod lab;

use std::time::Duration;

use serde_json::json;

use self::lab::daemon::{guard, polling};
use self::lab::seal::sealed_program;
use self::lab::traffic::FLOOD;
use self::lab::{Daemon, Flood, Geo, HOST, Lab, SITE, dezhban};

/// Watches for two seconds, and returns how many packets reached the exit and the ISP.
fn watch(lab: &Lab, sender: &Flood) -> (u64, u64) {
    let (before, at_exit, at_isp) = (sender.sent(), lab.at_exit(FLOOD), lab.on_uplink(FLOOD));
    std::thread::sleep(Duration::from_secs(2));
    let (through, leaked) = (at_exit.packets(), at_isp.packets());
    println!(
        "   sent {:>5}   through the VPN {through:>5}   leaked to the ISP {leaked:>5}",
        sender.sent() - before
    );
    (through, leaked)
}

fn main() {
    sealed_program(Duration::from_secs(120), || {
        println!(
            "A host, its ISP and a WireGuard server, in namespaces of their own. The host sends without pause."
        );
        let lab = Lab::new();
        let (_server, geo, sender) =
            (lab.wireguard_server(), Geo::start(lab.vpn, 80, "DE"), Flood::steady(HOST, SITE));
        println!("\n0. No kill switch, and the VPN is down.");
        assert!(watch(&lab, &sender).1 > 0);

        let daemon = Daemon::start(&guard(polling(json!({ "pollInterval": "500ms" }))));
        let leaks = lab.leaks();
        let scene = |story: &str, flows: bool| {
            println!("\n{story}\n   status: {}", dezhban("status").lines().next().unwrap());
            let (through, leaked) = watch(&lab, &sender);
            assert_eq!((through > 0, leaked), (flows, 0));
        };

        let tunnel = lab.wireguard();
        daemon.reports("countryCode", "DE");
        scene("1. dezhban runs, refusing Iran. The VPN connects, and comes out in Germany.", true);

        tunnel.dies();
        lab.at_exit(FLOOD).stops(&sender);
        scene("2. The VPN client is killed, and the routes fall back to the ISP.", false);

        geo.says("IR");
        let _tunnel = lab.wireguard();
        daemon.reaches("full-block");
        lab.at_exit(FLOOD).stops(&sender);
        scene("3. The VPN returns, but now it comes out in Iran.", false);

        geo.says("SE");
        daemon.reaches("guard");
        scene("4. The exit moves to Sweden. dezhban saw that without lifting the guard.", true);

        println!("\nThe live table:\n\n{}", HOST.sh("nft list table inet dezhban"));
        println!("The daemon's log:\n\n{}", daemon.log());
        println!(
            "Packets that reached the ISP outside the tunnel since dezhban started: {}",
            leaks.packets()
        );
        assert_eq!(leaks.packets(), 0);
    });
}

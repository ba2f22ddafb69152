//! The printed rules are the installed rules.

use crate::prelude::*;

/// The table as nft lists it, in a fixed order and without what only the daemon's copy has.
pub fn listing() -> Vec<String> {
    let text = HOST.sh("nft -s list table inet dezhban");
    let body = text.lines().skip_while(|line| !line.starts_with("\tset") && !line.starts_with("\tchain"));
    let body = body.take_while(|line| *line != "}").collect::<Vec<_>>().join("\n");
    let mut blocks: Vec<_> = body.split("\n\n").map(String::from).collect();
    blocks.retain(|block| !block.starts_with("\tset carriers"));
    blocks.sort();
    blocks
}

#[track_caller]
pub fn printed_rules_list_as_installed(mut daemon: Daemon, options: &str) {
    let (installed, printed) = (listing(), attempt_as(NOBODY, &format!("print-rules {options}")));
    daemon.end(SIGKILL);
    HOST.sh(&format!("nft delete table inet dezhban; nft -f {}", scratch("printed.nft", printed.stdout)));
    let loaded = listing();
    for (installed, loaded) in installed.iter().zip(&loaded) {
        assert!(installed == loaded, "installed:\n{installed}\nprinted:\n{loaded}");
    }
    assert_eq!(installed.len(), loaded.len());

    for chain in installed.iter().filter(|block| block.starts_with("\tchain")) {
        for rule in chain.lines().filter(|line| line.starts_with("\t\t") && !line.contains("hook ")) {
            let (rule, _comment) =
                rule.split_once(" comment \"").unwrap_or_else(|| panic!("no comment: {rule}"));
            assert_eq!(
                rule.contains("counter"),
                rule.ends_with("drop") || rule.contains("reject ") || rule.ends_with("goto refuse"),
                "{rule}"
            );
        }
    }
}

#[test]
fn printed_rules_load_and_list_as_the_daemons_own() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard_with(&["-4", "-6"]));
        Dns::start(lab.isp, ROUTER).set("a-rather-long-name.vpn.example", &[SERVER, "2001:db8:7::7"]);
        set_resolver(ROUTER);
        lab.dual_stack_guest();
        HOST.sh("ip link add eth1 up type veth peer name far1; ip link set far1 up
             ip addr add 198.18.5.10/24 dev eth1; ip route add default via 198.18.5.1 metric 700");
        let everything = guard(json!({
            "blockedCountries": ["IR"],
            "providers": ["https://geo.example/"],
            "allowlist": { "dns": [RESOLVER, "2001:db8::53"], "hosts": ["0.0.0.0/8", "192.0.2.0/25", "240.0.0.0/4", "2001:db8::/32"] },
            "vpn": {
                "endpoints": ["a-rather-long-name.vpn.example:51820", "192.0.2.1", "192.0.2.2/tcp", "[2001:db8::7]:443/tcp"],
                "clients": [{ "mark": 51820 }, { "user": "nobody" }],
                "allowLocalNetwork": true, "allowPhysicalDNS": true, "trustedInterfaces": ["docker0", "br-*"],
                "bypass": ["dir(in):local_port(22, 8080)", "dir(in):=port():local_ip(192.168.1.10)", "192.0.2.0/24:udp(123)"],
            },
        }));
        for (mode, changes, command) in [
            ("guard", json!({}), "unblock"),
            ("guard", json!({ "vpn": { "verifyFirst": true, "autodetect": true } }), "unblock"),
            ("fullblock", json!({}), "block"),
            ("legacy", json!({ "vpn": { "enabled": false } }), "block"),
        ] {
            let daemon = Daemon::start(&merged(everything.clone(), changes));
            daemon.reports("enforcing", true);
            eventually("the endpoint is resolved", || state_file()["endpoints"].to_string().contains(SERVER));
            dezhban(command);
            printed_rules_list_as_installed(daemon, &format!("--mode {mode}"));
        }
    });
}

#[test]
fn every_example_ruleset_loads() {
    sealed(|| {
        let script = format!(
            "for f in '{}'/nft-examples/*.nft; do nft -f \"$f\"; echo; done",
            env!("CARGO_MANIFEST_DIR")
        );
        assert!(HOST.sh(&script).lines().count() >= 3);
    });
}

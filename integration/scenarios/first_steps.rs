//! Doctor, the live view, and finding other firewalls.

use crate::prelude::*;

/// The doctor's exit code, and each finding that is more than a note as `severity check`.
fn doctor(config: Value) -> (i32, Vec<String>) {
    configure(&guard(config));
    let output = attempt("doctor --json");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let findings =
        report["findings"].as_array().unwrap().iter().filter(|finding| finding["severity"] != "info");
    let named = |finding: &Value| {
        assert_ne!(finding["fix"], "");
        format!("{} {}", finding["severity"].as_str().unwrap(), finding["check"].as_str().unwrap())
    };
    (
        output.status.code().unwrap(),
        findings.map(named).filter(|finding| finding != "warning daemon").collect(),
    )
}

#[track_caller]
fn finds(config: Value, expected: &[&str]) {
    let is_grave = expected.iter().any(|finding| !finding.starts_with("warning"));
    assert_eq!(
        doctor(config),
        (i32::from(is_grave), expected.iter().map(|&finding| finding.into()).collect())
    );
}

#[test]
fn the_doctor_finds_each_lock_out_and_leak_before_arming() {
    sealed(|| {
        let lab = Lab::new();
        finds(json!({}), &["lockout no-tunnel"]);
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        finds(json!({}), &[]);
        let vpn = |key: &str, value: Value| json!({ "vpn": { key: value } });
        finds(
            vpn("endpoints", json!(["10.64.0.1:51820"])),
            &["lockout endpoint-inside-tunnel", "lockout endpoint-unlike-peer"],
        );
        finds(vpn("endpoints", json!([SERVER])), &["warning endpoint-without-port"]);
        finds(
            vpn("endpoints", json!(["gone.example:1"])),
            &["lockout endpoint-unresolved", "lockout endpoint-unlike-peer"],
        );
        finds(vpn("tunnelInterfaces", json!(["wg0", "eth0"])), &["leak tunnel-kind"]);
        finds(vpn("trustedInterfaces", json!(["eth*"])), &["leak trusted-uplink"]);
        finds(
            vpn("exceptions", json!(["198.51.100.10:udp(123)"])),
            &["warning exception-routed-into-tunnel"],
        );

        set_resolver(ROUTER);
        finds(vpn("allowLocalNetwork", json!(true)), &["lockout resolver"]);
        finds(vpn("allowPhysicalDNS", json!(true)), &[]);
        set_resolver("10.64.0.1");

        echo_server(HOST, 22);
        let session = connect(lab.isp, "192.168.1.10", 22).unwrap();
        finds(json!({}), &["lockout ssh-session"]);
        finds(vpn("exceptions", json!(["dir(in):proto(tcp):local_port(22)"])), &[]);
        drop(session);

        lab.guest();
        finds(json!({}), &["warning bridge"]);
        HOST.sh("ip rule del pref 101");
        finds(vpn("trustedInterfaces", json!(["br0"])), &["lockout default-route"]);
        assert!(!has_table());
    });
}

#[test]
fn the_doctor_accepts_persist_tun_and_sees_a_table_that_is_not_the_intended_one() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) =
            (lab.openvpn_server(SERVER), lab.openvpn(&format!("--remote {SERVER} --persist-tun")));
        eventually("OpenVPN is connected", || doctor(json!({})) == (0, vec![]));
        let _geo = Geo::start(lab.vpn, 443, "DE");
        finds(
            polling(json!({ "providers": [format!("https://{GEO}/")], "vpn": { "verifyFirst": true } })),
            &[],
        );
        let daemon = Daemon::start(&guard(json!({})));
        finds(json!({}), &[]);
        finds(json!({ "hysteresis": 2 }), &["warning table"]);
        drop(daemon);
        HOST.sh("nft insert rule inet dezhban output accept");
        finds(json!({}), &["leak table"]);
    });
}

#[test]
fn changing_the_servers_reloads_the_daemon() {
    sealed(|| {
        let _daemon = Daemon::start(&guard(json!({ "vpn": { "endpoints": ["192.0.2.1"] } })));
        dezhban(&format!("vpn import {}", scratch("home.ovpn", "remote 192.0.2.2")));
        dezhban("vpn remove 192.0.2.1");
        assert_eq!(status()["endpoints"], json!(["192.0.2.2:1194/udp"]));
    });
}

#[test]
fn the_monitor_shows_changes_and_refusals_and_leaves_no_rule_behind() {
    sealed(|| {
        let lab = Lab::new();
        let firewall = json!({ "rules": { "no-mail": { "action": "block", "filter": "tcp(25)" } }, "before": ["no-mail"] });
        let _daemon = Daemon::start(&guard(json!({ "firewall": firewall })));
        let logs = || HOST.sh("nft list table inet dezhban").contains("group 25722");
        assert!(!logs());
        let monitor = HOST.spawn(&mut command("monitor"));
        let shows = |text: &str| eventually(&format!("it shows {text}"), || monitor.log().contains(text));
        eventually("refusals are logged", logs);

        let (leaks, flood, started) = (lab.leaks(), Flood::new(HOST, SITE), std::time::Instant::now());
        shows("refused udp to 198.51.100.10:9 from user root on eth0 (guard: nothing else leaves)");
        assert!(connect(HOST, SITE6, 25).is_err());
        shows("refused tcp to [2001:db8:ffff::10]:25 from user root on eth0 (no-mail: line 1)");
        leaks.stays_zero(&flood);
        drop(flood);
        assert!(
            (monitor.log().matches("refused udp").count() as u64) < 20 * (started.elapsed().as_secs() + 3)
        );

        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        shows("tunnel: wg0 up");
        dezhban("block");
        shows("Blocked (full-block)");
        drop(monitor);
        eventually("the logging is taken out", || !logs());
    });
}

#[test]
fn real_iptables_rules_count_from_either_back_end_and_empty_tables_do_not() {
    sealed(|| {
        let detected = || dezhban("detect-firewalls --json").parse::<Value>().unwrap();
        for iptables in ["iptables-legacy", "iptables-nft"] {
            HOST.sh(&format!("{iptables} -N mine; {iptables} -A mine -j RETURN; {iptables} -A INPUT -p tcp --dport 1 -j mine"));
            assert_eq!(detected()["active"], Value::Null, "{iptables}");
            HOST.sh(&format!("{iptables} -A FORWARD -j ACCEPT"));
            assert_eq!(detected()["authoritative"], "iptables", "{iptables}");
            HOST.sh(&format!("{iptables} -F"));
        }
        HOST.sh("nft add table inet firewalld");
        let found = detected();
        assert_eq!(
            (&found["active"], &found["observations"][1]["source"]),
            (&json!(["firewalld"]), &json!("ghost_nft_table"))
        );
        assert_eq!(found["unread"][0]["source"], "service");
        assert!(
            said(&attempt_as(NOBODY, "detect-firewalls"))
                .starts_with("Whether another firewall is active is not known")
        );
    });
}

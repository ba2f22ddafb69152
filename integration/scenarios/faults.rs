//! Whatever happens to the daemon, its files or its table, nothing opens and `status` tells the truth.

use std::io::Write;

use crate::prelude::*;

/// A flood that leaks unguarded, the daemon that has cut it, and a count of what leaks from here on.
fn guarded_flood(lab: &Lab) -> (Flood, Daemon, Counter) {
    let flood = Flood::new(HOST, SITE);
    lab.leaks().grows();
    (flood, Daemon::start(&guard(json!({}))), lab.leaks())
}

#[test]
fn stopping_killing_freezing_and_upgrading_leak_nothing() {
    sealed(|| {
        let lab = Lab::new();
        let (flood, mut daemon, leaks) = guarded_flood(&lab);
        for signal in [SIGTERM, SIGINT, SIGKILL] {
            let ended_well = daemon.end(signal).success();
            assert_eq!(ended_well && daemon.log().contains("sudo dezhban panic"), signal != SIGKILL);
            flood.goes_on();
            assert_eq!((&status()["enforcing"], &status()["pid"]), (&json!(true), &Value::Null));
            assert_eq!(unprivileged_status()["enforcing"], false);
            assert!(said(&attempt_as(NOBODY, "status")).to_lowercase().contains("unverified"));
            daemon = Daemon::restart();
            assert_eq!(unprivileged_status()["enforcing"], true);
        }
        daemon.freeze();
        flood.goes_on();
        // Another version's table is simply one with other rules, here loaded with no flags at all.
        for round in 0..20 {
            daemon.end(SIGKILL);
            if round % 2 == 0 {
                HOST.sh(&format!("(echo delete table inet dezhban; {WORK}/dezhban print-rules --config {WORK}/dezhban.json) | nft -f -"));
            }
            daemon = Daemon::start(&guard(json!({ "vpn": { "allowLocalNetwork": round % 4 < 2 } })));
        }
        leaks.stays_zero(&flood);
    });
}

#[test]
fn a_restart_and_a_reboot_resume_full_block() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, geo) =
            (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "IR"));
        let mut daemon = Daemon::start(&guard(polling(json!({}))));
        daemon.reaches("full-block");
        geo.replies(Reply::Hang);
        let (flood, at_exit) = (Flood::new(HOST, SITE), lab.at_exit(FLOOD));
        for damage in [
            "true",
            "echo { | tee /run/dezhban/*.json /var/lib/dezhban/*.json",
            "rm /run/dezhban/* /var/lib/dezhban/*",
        ] {
            daemon.end(SIGKILL);
            HOST.sh(damage);
            daemon = Daemon::restart();
            assert_eq!(status()["posture"], "full-block", "{damage}");
            at_exit.stays_zero(&flood);
        }
        drop((daemon, flood));
        for damage in ["true", "echo { >/var/lib/dezhban/posture.json"] {
            reboot();
            HOST.sh(damage);
            let _daemon = Daemon::restart();
            assert_eq!(status()["posture"], "full-block", "{damage}");
        }
        geo.says("DE");
        Daemon::restart().reaches("guard");
    });
}

#[test]
fn a_restart_resumes_block_and_a_block_by_hand() {
    sealed(|| {
        let lab = Lab::new();
        let geo = Geo::start(lab.isp, 80, "IR");
        let mut daemon = Daemon::start(&polling(json!({})));
        daemon.reaches("block");
        let (flood, leaks) = (Flood::new(HOST, SITE), lab.on_uplink(FLOOD));
        daemon.end(SIGTERM);
        daemon = Daemon::restart();
        dezhban("block");
        geo.says("DE");
        daemon.end(SIGKILL);
        let daemon = Daemon::restart();
        geo.is_asked(6);
        leaks.stays_zero(&flood);
        dezhban("unblock");
        daemon.reaches("allow");
        leaks.grows();
    });
}

#[test]
fn a_second_daemon_refuses_to_start() {
    sealed(|| {
        let _daemon = Daemon::start(&guard(json!({})));
        for folder in ["/run/dezhban", "/run/elsewhere"] {
            let second = command("run").env("RUNTIME_DIRECTORY", folder).output().unwrap();
            assert_eq!(second.status.code(), Some(1));
            assert!(said(&second).contains("already running"));
        }
        assert!(dezhban("block").contains("Blocked"));
    });
}

#[test]
fn flushing_the_ruleset_leaks_nothing() {
    sealed(|| {
        let lab = Lab::new();
        let (flood, daemon, leaks) = guarded_flood(&lab);
        HOST.sh("for n in $(seq 30); do nft flush ruleset; done");
        daemon.freeze();
        HOST.sh("nft flush ruleset");
        leaks.stays_zero(&flood);
        assert_eq!(status()["enforcing"], true);
    });
}

#[test]
fn a_table_edited_behind_a_dead_daemon_is_reported_and_then_mended() {
    sealed(|| {
        let config = guard(json!({ "vpn": { "allowLocalNetwork": true } }));
        let listing = || {
            HOST.sh("nft -s list table inet dezhban")
                .lines()
                .map(String::from)
                .collect::<std::collections::BTreeSet<_>>()
        };
        let mut daemon = Daemon::start(&config);
        let intended = listing();
        for edit in [
            "insert rule inet dezhban local accept",
            "insert rule inet dezhban output ip daddr { 192.0.2.1, 192.0.2.2 } accept",
            "add chain inet dezhban forward { policy accept; }",
            "add element inet dezhban endpoints4 { 192.0.2.1 . tcp . 80 }",
            "add element inet dezhban lan4 { 192.0.2.0/24 }",
            "add chain inet dezhban stray; add map inet dezhban m { type mark : verdict; elements = { 1 : jump stray }; }",
            "flush table inet dezhban",
            "delete table inet dezhban; add table inet dezhban { flags dormant; }",
            "flush ruleset",
        ] {
            daemon.end(SIGKILL);
            HOST.sh(&format!("nft '{edit}'"));
            assert_eq!(status()["enforcing"], false, "{edit}");
            assert!(dezhban("status").contains("NOT PROTECTED"), "{edit}");
            daemon = Daemon::restart();
            let is_header = |line: &&String| line.starts_with("table");
            assert_eq!(
                listing().symmetric_difference(&intended).find(|line| !is_header(line)),
                None,
                "{edit}"
            );
        }
    });
}

#[test]
fn a_table_that_appears_uninvited_is_noticed_and_removed() {
    sealed(|| {
        let daemon = Daemon::start(&json!({}));
        HOST.sh("nft add table inet other; nft add table inet dezhban");
        daemon.reports("repairs", 1);
        assert!(!has_table() && daemon.logged("repairing") == 1);
        assert_eq!(HOST.sh("nft list tables"), "table inet other\n");
    });
}

#[test]
fn a_refused_batch_is_reported_and_tried_again() {
    sealed(|| {
        let daemon = Daemon::start(&json!({}));
        let mut squatter = HOST.start("nft -i");
        writeln!(squatter.child.stdin.as_ref().unwrap(), "add table inet dezhban {{ flags owner; }}")
            .unwrap();
        eventually("the squatter owns the table", has_table);
        let refused = attempt("block");
        assert_eq!(refused.status.code(), Some(1));
        assert!(said(&refused).contains("the kernel refused"));
        for state in [status(), unprivileged_status()] {
            assert!(
                state["enforcing"] == false
                    && state["posture"] != "block"
                    && state["enforcementErr"].is_string()
            );
        }
        squatter.end(SIGKILL);
        daemon.reaches("block");
        assert_eq!(status()["enforcing"], true);
    });
}

#[test]
fn a_full_or_read_only_disk_stops_neither_the_guard_nor_panic() {
    sealed(|| {
        let lab = Lab::new();
        HOST.sh("mkdir /var/lib/dezhban /run/dezhban; for d in /var/lib /run; do mount -t tmpfs -o size=64k none $d/dezhban; done");
        let (flood, mut daemon, leaks) = guarded_flood(&lab);
        let fill = |folder| assert!(!HOST.succeeds(&format!("cat /dev/zero >{folder}/dezhban/filler")));
        fill("/var/lib");
        assert!(dezhban("block").contains("will not outlast a reboot"));
        HOST.sh("rm /var/lib/dezhban/filler");
        daemon.reports("storageErr", Value::Null);

        fill("/run");
        dezhban("unblock");
        assert_eq!((&status()["posture"], &status()["enforcing"]), (&json!("guard"), &json!(true)));
        HOST.sh("rm /run/dezhban/filler; mount -o remount,ro /var/lib/dezhban");
        dezhban("block");
        daemon.end(SIGKILL);
        daemon = Daemon::restart();
        assert!(status()["posture"] == "full-block" && status()["storageErr"].is_string());
        leaks.stays_zero(&flood);

        daemon.freeze();
        fill("/run");
        assert!(dezhban("panic").contains("only until the next reboot"));
        let _daemon = Daemon::restart();
        assert_eq!((&status()["posture"], has_table()), (&json!("off"), false));
        leaks.grows();
    });
}

#[test]
fn ten_thousand_link_events_lose_neither_the_tunnel_nor_a_packet() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, tunnel) = (lab.wireguard_server(), lab.wireguard());
        let daemon = Daemon::start(&guard(json!({})));
        let (flood, leaks) = (Flood::new(HOST, SITE), lab.leaks());
        HOST.sh("ip link add noise type veth; ip link set noise up");
        let burst: String = (0..10_000).map(|n| format!("link set noise mtu {}\n", 1300 + n % 2)).collect();
        let burst = format!("ip -batch {}", scratch("burst", burst));

        // Frozen, the daemon is sure to overrun, and the tunnel's end is among the events that it loses.
        daemon.freeze();
        HOST.sh(&burst);
        tunnel.dies();
        daemon.signal(SIGCONT);
        eventually("the loss of the tunnel is seen", || state_file()["tunnels"][0]["up"] == false);
        assert!(daemon.logged("link events were lost") > 0);

        HOST.sh(&burst);
        let _tunnel = lab.wireguard();
        eventually("its return is seen", || state_file()["tunnels"][0]["up"] == true);
        leaks.stays_zero(&flood);
    });
}

#[test]
fn reloads_leak_nothing_and_a_bad_one_changes_nothing() {
    sealed(|| {
        let lab = Lab::new();
        let (flood, daemon, leaks) = guarded_flood(&lab);
        for round in 0..100 {
            let endpoints = [format!("192.0.2.{round}{}", if round % 3 == 0 { "" } else { ":1194" })];
            configure(&guard(
                json!({ "vpn": { "allowLocalNetwork": round % 2 == 0, "endpoints": endpoints } }),
            ));
            assert_eq!(request(&json!({ "command": "reload" }))["error"], Value::Null);
        }
        configure(&guard(json!({ "vpn": { "endpoints": ["192.0.2.200"] } })));
        daemon.signal(SIGHUP);
        daemon.reports("endpoints", json!(["192.0.2.200"]));

        let before = HOST.sh("nft -s list table inet dezhban");
        scratch("dezhban.json", "{\n\"vpn\": { \"enabeld\": false } }");
        let refused = attempt("reload");
        assert_eq!(refused.status.code(), Some(78));
        assert!(said(&refused).contains("dezhban.json:2: vpn.enabeld"));
        HOST.sh(&format!("rm {WORK}/dezhban.json"));
        assert_eq!(attempt("reload").status.code(), Some(78));
        assert_eq!(HOST.sh("nft -s list table inet dezhban"), before);
        assert!(status()["configErr"].is_string());
        leaks.stays_zero(&flood);
    });
}

#[test]
fn a_guarded_host_falls_back_to_its_last_good_config_and_then_to_closed() {
    sealed(|| {
        let lab = Lab::new();
        scratch("dezhban.json", "{");
        assert_eq!((attempt("run").status.code(), has_table()), (Some(78), false));

        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        drop(Daemon::start(&guard(json!({}))));
        let flood = Flood::steady(HOST, SITE);
        for damage in [": >", "rm"] {
            reboot();
            HOST.sh(&format!("{damage} {WORK}/dezhban.json"));
            let daemon = Daemon::restart();
            assert!(
                daemon.logged("ERROR") == 1 && dezhban("status").contains("the last good config is in use")
            );
            lab.at_exit(FLOOD).grows();
        }
        reboot();
        HOST.sh("rm /var/lib/dezhban/last-good-config.json");
        let daemon = Daemon::run(command("run").env_remove("DEZHBAN_CONFIG").arg("--config=dezhban.json"));
        assert_eq!(status()["posture"], "full-block");
        lab.on_uplink("meta protocol ip").stops(&flood);
        configure(&guard(json!({})));
        dezhban("reload");
        daemon.reaches("guard");
    });
}

#[test]
fn with_its_stored_files_on_a_missing_mount_it_starts_closed_and_writes_nothing_there() {
    sealed(|| {
        let fstab = scratch("fstab", "LABEL=gone /var/lib/late ext4 nofail\n");
        HOST.sh(&format!("mkdir /var/lib/late; mount --bind {fstab} /etc/fstab"));
        configure(&guard(polling(json!({}))));
        let with_late_folder = |arguments| {
            let mut command = command(arguments);
            command.env("STATE_DIRECTORY", "/var/lib/late/dezhban");
            command
        };
        let _daemon = Daemon::run(&mut with_late_folder("run"));
        assert_eq!(state_file()["posture"], "full-block");
        assert!(said(&with_late_folder("panic").output().unwrap()).contains("/var/lib/late is not mounted"));
        assert_eq!(HOST.sh("ls /var/lib/late"), "");
    });
}

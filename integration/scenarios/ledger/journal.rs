//! A journal that the daemon cannot read.

use std::fs;

use super::{banned, json_of};
use crate::bans::OURS;
use crate::prelude::*;

const JOURNAL: &str = "/var/lib/dezhban/bans.jsonl";

#[test]
fn an_unreadable_journal_and_the_kernels_bans_are_kept_until_the_file_is_moved_away() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(HOST, 80);
        let mut daemon = Daemon::start(&json!({}));
        dezhban(&format!("ban add {ROUTER} --port 80/tcp --for 1h"));
        dezhban("ban add 2001:db8:1::/120");
        for (damage, cause) in [
            ("printf '{\"version\":2}\\n[1]\\n' >$file", "it has version 2"),
            ("echo my notes >$file", "it is no journal of bans"),
            ("mkfifo $file", "it is not a file"),
            ("ln -s /nowhere/bans $file", "No such file"),
        ] {
            drop(daemon);
            HOST.sh(&format!("file={JOURNAL}; rm $file; {damage}"));
            let stamp = || HOST.sh(&format!("stat -c '%i %s %y' {JOURNAL}"));
            let before = stamp();
            daemon = Daemon::restart();
            assert!(!reaches(lab.isp, OURS, 80) && !reaches(lab.isp, "2001:db8:1::10", 80), "{damage}");
            for told in [dezhban("status"), dezhban("ban add 192.0.2.1")] {
                assert!(told.contains(cause) && told.contains("move it away"), "{told}");
            }
            assert!(said(&attempt("ban list")).contains(cause));
            assert_eq!((stamp(), &status()["bans"]), (before, &json!(3)));
        }

        fs::remove_file(JOURNAL).unwrap();
        daemon.end(SIGTERM);
        reboot();
        let _daemon = Daemon::restart();
        assert_eq!(banned(), ["192.0.2.1/32", "192.168.1.1/32", "2001:db8:1::/120"]);
        assert!(dezhban("ban list").contains("80/tcp    59m") && !reaches(lab.isp, OURS, 80));
    });
}

#[test]
fn a_mended_journal_is_taken_up_beneath_what_has_been_done_since() {
    sealed(|| {
        let daemon = Daemon::start(&json!({}));
        dezhban("ban add 192.0.2.1 192.0.2.2 192.0.2.3 192.0.2.9");
        drop(daemon);
        // One ban is in this copy alone, and one in the kernel alone.
        let sound = scratch("sound", fs::read_to_string(JOURNAL).unwrap().replace("192.0.2.9", "192.0.2.4"));
        fs::write(JOURNAL, "{\"version\":2}\n").unwrap();

        let daemon = Daemon::restart();
        assert_eq!(json_of("ban remove 192.0.2.2")["removed"], 1);
        dezhban("ban add 192.0.2.3 192.0.2.5 --for 1h");
        HOST.sh(&format!("cp {sound} {JOURNAL}.new; mv {JOURNAL}.new {JOURNAL}"));
        daemon.reports("storageErr", Value::Null);
        let rows = json_of("ban list");
        let rows = rows.as_array().unwrap().iter();
        let rows: Vec<_> =
            rows.map(|row| json!([row["address"], row["rule"], row["until"].is_null()])).collect();
        let expected = json!([
            ["192.0.2.1/32", "manual", true],
            ["192.0.2.3/32", "manual", false],
            ["192.0.2.4/32", "manual", true],
            ["192.0.2.5/32", "manual", false],
            ["192.0.2.9/32", "recovered", true],
        ]);
        assert_eq!(json!(rows), expected);
        assert!(HOST.sh("nft list table inet dezhban").contains("192.0.2.4"));
    });
}

#[test]
fn a_journal_that_appears_after_the_start_is_not_written_over() {
    sealed(|| {
        let daemon = Daemon::start(&json!({}));
        dezhban("ban add 192.0.2.1");
        drop(daemon);
        reboot();
        HOST.sh(&format!("mv {JOURNAL} {JOURNAL}.late"));
        let _daemon = Daemon::restart();
        HOST.sh(&format!("mv {JOURNAL}.late {JOURNAL}"));
        dezhban("ban add 192.0.2.2");
        // Asking often must not put the next attempt off.
        eventually("it is read", || {
            request(&json!({ "command": "status" }))["state"]["storageErr"].is_null()
        });
        assert_eq!(banned(), ["192.0.2.1/32", "192.0.2.2/32"]);
    });
}

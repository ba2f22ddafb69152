//! The guard's promises, where only systemd or an older kernel can put them to the test.

use crate::guest::PATIENCE;
use crate::lab::within;
use crate::story::Story;

pub fn boots_guarded(story: &Story) {
    let guest = &story.guest;
    story.traffic_flows();
    assert!(guest.sh("uname -r").starts_with("6.1."));
    assert!(guest.sh("ip -d link show wg0").contains("wireguard"));
    guest.sh("systemctl is-active nftables dezhban");
    assert_eq!(guest.status()["endpoints"][0], "203.0.113.7:51820/udp");
    assert!(guest.sh("systemctl show -p StatusText dezhban").contains("guard"));
    assert!(guest.sh("journalctl -b -u dezhban -o verbose").contains("_TRANSPORT=journal"));
    assert_eq!(guest.sh("stat -c %G:%a /run/dezhban/control.sock"), "users:660\n");
    assert!(guest.sh("setpriv --reuid nobody dezhban status").starts_with("Protected"));

    let report = guest.sh("systemd-analyze security dezhban | tail -1");
    let exposure: f32 = report.split_whitespace().find_map(|word| word.parse().ok()).unwrap();
    eprintln!("  the unit's exposure is {exposure}");
    assert!(exposure <= 2.5);
}

/// False if the guest did not wake, which says nothing about the daemon.
pub fn resuming_checks_the_exit(story: &Story) -> bool {
    for (country, posture) in [("IR", "full-block"), ("DE", "guard")] {
        story.geo.says(country);
        if !story.guest.suspend() {
            return false;
        }
        story.guest.reaches(posture);
    }
    story.traffic_flows();
    true
}

pub fn survive_flush_and_kill(story: &Story) {
    let guest = &story.guest;
    guest.sh("systemctl stop wg-quick@wg0; systemd-run -u flood perl /opt/sender");
    assert!(guest.sh("nft list tables").contains("dezhban_twin"));
    guest.sh("for n in 1 2 3 4 5; do nft flush ruleset; done; systemctl restart nftables; systemctl reload nftables");
    guest.until("nft list table inet dezhban");

    for edit in ["insert rule inet dezhban output accept", "add table inet dezhban { flags dormant; }"] {
        let repairs = guest.status()["repairs"].as_u64().unwrap();
        guest.sh(&format!("nft '{edit}'"));
        within(PATIENCE, "the edit is repaired", || guest.status()["repairs"].as_u64().unwrap() > repairs);
    }
    assert!(guest.sh("journalctl -b -u dezhban").contains("repairing"));

    guest.sh("systemctl kill -s STOP dezhban; nft flush ruleset; dezhban status | grep ^Protected; systemctl kill -s CONT dezhban");
    guest.until("nft list table inet dezhban");
    for _ in 0..3 {
        guest.sh("systemctl kill -s KILL dezhban");
        guest.until("dezhban status | grep 'running, pid'");
    }
    guest.sh("systemctl reload dezhban; systemctl restart dezhban; systemctl stop dezhban; nft list table inet dezhban");
    assert!(!guest.sh("nft list chain inet dezhban output").contains("packets 0 bytes 0 reject with icmpx"));
    guest.sh("systemctl start dezhban; systemctl stop flood; systemctl start wg-quick@wg0");
    story.traffic_flows();
}

pub fn the_watchdog_restarts_a_frozen_daemon(story: &Story) {
    let frozen = story.guest.status()["pid"].clone();
    story.guest.sh("systemctl kill -s STOP dezhban");
    within(PATIENCE, "a new daemon runs", || {
        let pid = &story.guest.status()["pid"];
        pid.is_number() && *pid != frozen
    });
    assert!(story.guest.sh("journalctl -b -u dezhban").contains("Watchdog timeout"));
    story.traffic_flows();
}

pub fn panic_is_not_undone(story: &Story) {
    let (lab, guest) = (&story.lab, &story.guest);
    guest.until("systemctl is-active wg-quick@wg0");
    guest.sh("systemctl stop wg-quick@wg0; systemctl kill -s STOP dezhban; dezhban panic");
    guest.until("dezhban status | grep 'running, pid'");
    assert_eq!(guest.status()["posture"], "off");
    assert!(!guest.sh("nft list tables").contains("dezhban"));
    lab.leaks().grows();
    guest.sh("dezhban arm");
}

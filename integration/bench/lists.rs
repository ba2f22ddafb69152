//! Loading zones, and compiling tcprules.

use std::fs::File;
use std::net::Ipv4Addr;
use std::process::Command;

use nix::sys::resource::{UsageWho, getrusage};
use serde_json::{Value, json};

use crate::lab::daemon::{command, configure, guard, reboot};
use crate::lab::seal::scratch;
use crate::lab::{Daemon, HOST, WORK};
use crate::{Series, millis, process_millis, row};

fn ranges(count: u32) -> impl Iterator<Item = String> {
    (0..count)
        .map(|n| 0x0b00_0000 + n * 8)
        .map(|first| format!("{}-{}", Ipv4Addr::from(first), Ipv4Addr::from(first + 2)))
}

/// Writes a zone, and returns the config that blocks it.
pub fn zone_config(count: u32) -> Value {
    scratch("zone", ranges(count).map(|range| range + "\n").collect::<String>());
    json!({ "firewall": { "rules": { "zone": { "action": "block", "acceptZones": ["z"] } }, "after": ["zone"], "zones": { "z": { "file": "zone" } } } })
}

/// Seconds from starting the daemon to READY, and its peak memory.
fn load(count: u32) -> (Series, f64) {
    configure(&guard(zone_config(count)));
    let mut peak = 0;
    let seconds = Series::of(3, "s", |_| {
        let mut daemon = None;
        let taken = millis(|| daemon = Some(Daemon::restart()));
        peak = daemon.take().unwrap().kilobytes("VmHWM");
        reboot();
        taken / 1000.0
    });
    (seconds, peak as f64 / 1000.0)
}

pub fn zones() {
    let elements = ranges(500_000).collect::<Vec<_>>().join(",\n");
    let rules = scratch(
        "zone.nft",
        format!(
            "table inet peer {{ set z {{ type ipv4_addr; flags interval; elements = {{ {elements} }}; }}
             chain c {{ type filter hook output priority 0; ip daddr @z drop; }}\n}}\n"
        ),
    );
    let nft = Series::of(3, "s", |_| {
        let taken = process_millis(Command::new("nft").args(["-f", &rules]));
        HOST.sh("nft flush ruleset");
        taken / 1000.0
    });
    let their_peak = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap().max_rss() as f64 / 1000.0;
    let [(small, _), (ours, peak), (large, _)] = [100_000, 500_000, 1_000_000].map(load);
    let result = format!(
        "{:.1} times faster, in {peak:.0} MB or {:.0}% of the memory",
        nft.median() / ours.median(),
        100.0 * peak / their_peak
    );
    row(
        "500,000 zone ranges, from file to enforced",
        &ours,
        format!("`nft -f`: {nft}, {their_peak:.0} MB"),
        result,
    );
    row(
        "A million ranges",
        &large,
        format!("100,000: {small}"),
        format!("{:.1} times as long", large.median() / small.median()),
    );
}

pub fn tcprules() {
    let rule = |n: u32| {
        format!(
            "{}:{}\n",
            Ipv4Addr::from(0x0b00_0000 + n * 3),
            ["deny", "allow,RELAYCLIENT=\"\""][n as usize % 2]
        )
    };
    let rules = scratch("rules", (0..1_000_000).map(rule).collect::<String>());
    let (mut ours, mut theirs) = (Series(Vec::new(), "ms"), Series(Vec::new(), "ms"));
    for _ in 0..9 {
        ours.0.push(process_millis(command("tcprules ours tmp").stdin(File::open(&rules).unwrap())));
        theirs.0.push(process_millis(
            Command::new("tcprules")
                .args(["theirs", "tmp"])
                .current_dir(WORK)
                .stdin(File::open(&rules).unwrap()),
        ));
    }
    HOST.sh(&format!("cmp {WORK}/ours {WORK}/theirs"));
    row(
        "Compiling a million tcprules",
        &ours,
        format!("Debian's `tcprules`: {theirs}"),
        format!("{:.2} times as fast", theirs.paired_with(&ours)),
    );
}

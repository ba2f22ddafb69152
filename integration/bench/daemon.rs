//! How fast the daemon acts, and what it costs at rest.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use serde_json::json;

use crate::lab::cgroup;
use crate::lab::daemon::{command, configure, guard, merged, polling, request, state_file};
use crate::lab::geo::CERTIFICATES;
use crate::lab::seal::scratch;
use crate::lab::{Daemon, GEO, Geo, HOST, Lab, Node, WORK, dezhban, eventually, promptly};
use crate::{Series, lists, millis, process_millis, row};

/// The daemon's own timing, from the machine's decision to the kernel's acknowledgement.
fn swaps(daemon: &Daemon) -> Series {
    let start = daemon.log().len();
    for command in ["block", "unblock"].repeat(150) {
        request(&json!({ "command": command }));
        daemon.drain_notices();
        std::thread::sleep(Duration::from_millis(5));
    }
    let log = daemon.log();
    Series(
        log[start..]
            .split("micros=")
            .skip(1)
            .map(|rest| rest.lines().next().unwrap().parse::<f64>().unwrap() / 1000.0)
            .collect(),
        "ms",
    )
}

pub fn posture() {
    let (_lab, other) = (Lab::new(), Node::add("other"));
    let config = guard(json!({ "logLevel": "debug", "vpn": { "allowLocalNetwork": true } }));
    let daemon = Daemon::start(&config);
    let rules = scratch("rules.nft", dezhban("print-rules --mode fullblock"));
    let nft =
        other.enter(|| Series::of(31, "ms", |_| process_millis(Command::new("nft").args(["-f", &rules]))));
    let alone = swaps(&daemon);
    row(
        "Posture change, decision to kernel ACK",
        &alone,
        format!("`nft -f`: {nft}"),
        format!("{:.0} times faster", nft.median() / alone.median()),
    );

    configure(&merged(config.clone(), lists::zone_config(1_000_000)));
    dezhban("reload");
    dezhban(&format!("ban add --for 1h --file {}", crate::bans::addresses(100_000)));
    let loaded = swaps(&daemon);
    row(
        "The same, with a million ranges and 100,000 bans",
        &loaded,
        "the row above",
        format!("{:.2} times as long", loaded.median() / alone.median()),
    );
    drop(daemon);
    crate::lab::daemon::reboot();

    // The command answers only once the block is on disk, so this one needs a real disk.
    let disk = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    configure(&guard(json!({ "vpn": { "allowLocalNetwork": true } })));
    let daemon = Daemon::run(command("run").env("STATE_DIRECTORY", disk.path()));
    let block = Series::of(51, "ms", |_| {
        dezhban("unblock");
        daemon.drain_notices();
        process_millis(&mut command("block"))
    });
    row(
        "`block`, whole process",
        &block,
        format!("`nft -f`: {nft}"),
        format!("{:.1} times faster", nft.median() / block.median()),
    );
}

pub fn links() {
    let lab = Lab::new();
    let daemon = Daemon::start(&guard(json!({})));
    let (mut ours, mut theirs) = (Series(Vec::new(), "ms"), Series(Vec::new(), "ms"));
    for _ in 0..31 {
        HOST.sh("ip link add wg0 type veth peer name far; ip addr add 10.64.0.2/24 dev wg0; ip link set far up; ip link set wg0 up");
        eventually("the link is up", || state_file()["tunnels"][0]["up"] == true);
        let mut monitor =
            Command::new("ip").args(["monitor", "link"]).stdout(Stdio::piped()).spawn().unwrap();
        std::thread::sleep(Duration::from_millis(100));
        let changes = Inotify::init(InitFlags::IN_CLOEXEC).unwrap();
        changes.add_watch("/run/dezhban", AddWatchFlags::IN_MOVED_TO).unwrap();
        let (lines, started) = (BufReader::new(monitor.stdout.take().unwrap()).lines(), Instant::now());
        let elapsed = || started.elapsed().as_secs_f64() * 1000.0;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                theirs.0.push(
                    lines
                        .map(Result::unwrap)
                        .find(|line| line.contains("wg0@") && line.contains("DOWN"))
                        .map(|_| elapsed())
                        .unwrap(),
                )
            });
            scope.spawn(|| ours.0.push(changes.read_events().map(|_| elapsed()).unwrap()));
            Command::new("ip").args(["link", "del", "wg0"]).status().unwrap();
        });
        monitor.kill().and_then(|()| monitor.wait()).unwrap();
        daemon.drain_notices();
    }
    let behind = Series(ours.0.iter().zip(&theirs.0).map(|(ours, theirs)| ours - theirs).collect(), "ms");
    row(
        "Link deleted to `state.json` updated",
        &ours,
        format!("`ip monitor link`: {theirs}"),
        format!("{:.2} ms behind", behind.median()),
    );

    let (_server, geo) = (lab.wireguard_server(), Geo::start(lab.vpn, 443, "IR"));
    let cut = Series::of(5, "ms", |_| {
        for countries in [json!([]), json!(["IR"])] {
            configure(&guard(
                json!({ "blockedCountries": countries, "providers": [format!("https://{GEO}/")] }),
            ));
            dezhban("reload");
        }
        let (asked, _tunnel) = (geo.requests().len(), lab.wireguard());
        promptly("it is cut", || state_file()["posture"] == "full-block");
        geo.requests()[asked].elapsed().as_secs_f64() * 1000.0
    });
    row("A new forbidden exit's first answer to FULL BLOCK, 30 s poll", &cut, "none", "");
}

pub fn at_rest() {
    let lab = Lab::new();
    let (_server, _tunnel, _geo) = (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 443, "DE"));
    HOST.sh(&format!("cat /etc/ssl/certs/ca-certificates.crt {} >{WORK}/roots.pem", CERTIFICATES.authority));
    configure(&guard(polling(json!({ "pollInterval": "30s", "providers": [format!("https://{GEO}/")] }))));
    let daemon = Daemon::run(command("run").env("SSL_CERT_FILE", format!("{WORK}/roots.pem")));
    daemon.reports("countryCode", "DE");
    std::thread::sleep(Duration::from_secs(34));
    let switches = || -> u64 {
        HOST.sh(&format!("cat /proc/{}/task/*/status | grep ^voluntary | cut -f2", daemon.child.id()))
            .lines()
            .map(|n| n.parse::<u64>().unwrap())
            .sum()
    };
    let before = switches();
    std::thread::sleep(Duration::from_secs(20));
    let megabytes = |field| daemon.kilobytes(field) as f64 / 1000.0;
    let result = format!(
        "{:.1} MB of it private; {} wake-ups in 20 s between polls",
        megabytes("RssAnon"),
        switches() - before
    );
    row("Resident at rest, polling over HTTPS", &Series(vec![megabytes("VmRSS")], "MB"), "none", result);
}

pub fn unit_gap() {
    let daemon = Daemon::start(&guard(
        json!({ "firewall": { "apps": [{ "name": "a", "unit": "a", "action": "block" }] } }),
    ));
    let gap = Series::of(31, "ms", |_| {
        let _ = std::fs::remove_dir(cgroup::folder("a.service"));
        std::thread::sleep(Duration::from_millis(50));
        let before = state_file()["fingerprint"].clone();
        daemon.drain_notices();
        millis(|| {
            cgroup::start_unit("a.service");
            promptly("the rules know it", || state_file()["fingerprint"] != before);
        })
    });
    row("A unit's new cgroup to its rule read back", &gap, "none", "");
}

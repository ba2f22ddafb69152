//! What docs/control.md says that a member of `control.group` can do, and cannot.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;

use crate::bans::OURS;
use crate::prelude::*;

const MEMBER: u32 = 4242;

fn with_members(changes: Value) -> Value {
    guard(merged(json!({ "control": { "group": MEMBER.to_string() } }), changes))
}

#[track_caller]
fn member(arguments: &str) {
    let output = attempt_as(MEMBER, arguments);
    assert!(output.status.success(), "{arguments}: {}", said(&output));
}

/// The reply's error. Only the thread that connects becomes the member, and the kernel notes who that was.
fn members_request(line: Value) -> Value {
    let ask = || {
        for call in [nix::libc::SYS_setresgid, nix::libc::SYS_setresuid] {
            // SAFETY: each takes three numbers and touches no memory.
            assert_eq!(unsafe { nix::libc::syscall(call, MEMBER, MEMBER, MEMBER) }, 0);
        }
        request(&line)["error"].clone()
    };
    std::thread::scope(|scope| scope.spawn(ask).join().unwrap())
}

#[test]
fn a_member_undoes_roots_block_and_panic_and_renews_a_pause_past_its_limit() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(lab.isp, 80);
        let _daemon = Daemon::start(&with_members(json!({ "vpn": { "pauseMax": "3s" } })));
        dezhban("block");
        assert!(!reaches(HOST, SITE, 80));
        member("pause 1h");
        let first_end = humantime::parse_rfc3339(status()["pausedUntil"].as_str().unwrap()).unwrap();
        eventually("the first pause would have ended", || {
            assert_eq!(status()["posture"], "paused");
            member("pause 1h");
            first_end.elapsed().is_ok()
        });
        assert!(reaches(HOST, SITE, 80));
        dezhban("pause 1h");
        for (arguments, posture) in [("resume", "full-block"), ("unblock", "guard"), ("block", "full-block")]
        {
            member(arguments);
            assert_eq!(status()["posture"], posture);
        }
        dezhban("panic");
        assert!(reaches(HOST, SITE, 80));
        member("arm");
        assert!(!reaches(HOST, SITE, 80));

        configure(&with_members(json!({ "vpn": { "pauseMax": "0" } })));
        member("reload");
        assert!(!attempt_as(MEMBER, "pause 1s").status.success() && !reaches(HOST, SITE, 80));
    });
}

#[test]
fn a_member_confirms_and_ends_roots_trials() {
    sealed(|| {
        let _daemon = Daemon::start(&with_members(json!({})));
        for trial in ["arm --revert-after 1h", "reload --revert-after 1h"] {
            dezhban(trial);
            assert!(status()["revertsAt"].is_string());
            member("arm");
            assert!(status()["revertsAt"].is_null());
        }
        configure(&with_members(json!({ "vpn": { "allowLocalNetwork": true } })));
        let before = status()["open"].clone();
        for sender in [0, MEMBER] {
            assert!(attempt_as(sender, "reload --revert-after 1h").status.success());
            assert_ne!(status()["open"], before);
            assert!(members_request(json!({ "command": "revertConfig" })).is_null());
            assert_eq!(status()["open"], before);
        }
    });
}

#[test]
fn a_member_bans_and_lifts_roots_bans_but_is_refused_what_is_roots_alone() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(HOST, 22);
        let _daemon = Daemon::start(&with_members(json!({ "vpn": { "allowLocalNetwork": true } })));
        member(&format!("ban add {ROUTER}"));
        assert!(!reaches(lab.isp, OURS, 22));
        dezhban("ban add 192.168.1.0/25");
        member("ban remove --all");
        assert!(reaches(lab.isp, OURS, 22));

        for arguments in ["panic", "arm --revert-after 1m", "ban list"] {
            assert_eq!(attempt_as(MEMBER, arguments).status.code(), Some(77), "{arguments}");
        }
        for line in [
            json!({ "command": "panic" }),
            json!({ "command": "monitor" }),
            json!({ "command": "portal", "group": MEMBER, "millis": 1000 }),
            json!({ "command": "report", "event": "abuse", "peer": ROUTER, "local": "192.168.1.10:22" }),
        ] {
            assert_eq!(members_request(line)["code"], 77);
        }
        member(&format!("reload --config {}", scratch("members.json", "{}")));
        assert_eq!(status()["posture"], "guard");
    });
}

#[test]
fn a_member_goes_round_the_vpn_as_a_bypassing_application_and_ends_roots_portal() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(lab.isp, 80);
        let apps = json!({ "firewall": { "apps": [{ "name": "free" }] }, "vpn": { "bypassApps": ["free"] } });
        let _daemon = Daemon::start(&with_members(apps));
        let connects = format!("exec 3<>/dev/tcp/{SITE}/80");
        let mut exec = command("exec --app free -- bash -c");
        assert!(
            !reaches(HOST, SITE, 80)
                && exec.arg(connects).uid(MEMBER).gid(MEMBER).status().unwrap().success()
        );

        for (group, ending) in [(61_000, "closePortal"), (61_001, "resume")] {
            let mut held = UnixStream::connect("/run/dezhban/control.sock").unwrap();
            writeln!(held, "{}", json!({ "command": "portal", "group": group, "millis": 60_000 })).unwrap();
            BufReader::new(&held).read_line(&mut String::new()).unwrap();
            assert!(status()["portalUntil"].is_string());
            assert!(
                members_request(json!({ "command": ending, "group": group })).is_null()
                    && status()["portalUntil"].is_null()
            );
        }
    });
}

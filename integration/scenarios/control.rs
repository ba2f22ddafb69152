//! What people ask of the daemon: pause, block, panic and arm, and who may ask.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use crate::prelude::*;

#[test]
fn the_kernel_ends_a_pause_with_its_flows_though_the_daemon_is_dead() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(lab.isp, 80);
        let guest = lab.guest();
        let mut daemon = Daemon::start(&guard(json!({ "vpn": { "pauseMax": "4s" } })));
        assert!(dezhban("pause 1h").contains("cut to 4s"));
        daemon.end(SIGKILL);
        let streams =
            [connect(HOST, SITE, 80), connect(HOST, SITE6, 80), connect(guest, SITE, 80)].map(Result::unwrap);
        assert!(streams.iter().all(echoes));
        assert_eq!((&status()["posture"], &status()["enforcing"]), (&json!("paused"), &json!(false)));

        let flood = Flood::new(HOST, SITE);
        lab.leaks().stops(&flood);
        let leaks = lab.leaks();
        assert!(!streams.iter().any(echoes));
        assert_eq!((&status()["posture"], &status()["enforcing"]), (&json!("guard"), &json!(true)));
        let _daemon = Daemon::restart();
        leaks.stays_zero(&flood);
    });
}

#[test]
fn a_pause_outlasts_a_restart_but_not_resume_block_or_a_reboot() {
    sealed(|| {
        let lab = Lab::new();
        let (mut daemon, flood) = (Daemon::start(&guard(json!({}))), Flood::steady(HOST, SITE));
        dezhban("pause 10m");
        daemon.end(SIGTERM);
        daemon = Daemon::restart();
        assert_eq!(status()["posture"], "paused");
        lab.leaks().grows();
        for (end, posture) in [("resume", "guard"), ("block", "full-block")] {
            dezhban(end);
            assert_eq!(status()["posture"], posture);
            lab.leaks().stays_zero(&flood);
            dezhban("pause 10m");
        }
        dezhban("pause 200ms");
        daemon.reaches("full-block");
        dezhban("pause 10m");
        daemon.end(SIGKILL);
        reboot();
        let _daemon = Daemon::restart();
        assert_eq!(status()["posture"], "full-block");
    });
}

#[test]
fn panic_restores_the_network_from_every_state_and_a_restart_stays_off() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(lab.isp, 80);
        let troubles: [fn(&mut Daemon); 6] = [
            |_| {},
            |_| drop(dezhban("block")),
            |daemon| daemon.freeze(),
            |daemon| _ = daemon.end(SIGKILL),
            |_| drop(scratch("dezhban.json", "not json")),
            |daemon| {
                daemon.freeze();
                HOST.sh("rm -r /run/dezhban /var/lib/dezhban");
            },
        ];
        for trouble in troubles {
            let mut daemon = Daemon::start(&guard(json!({})));
            assert!(!reaches(HOST, SITE, 80));
            trouble(&mut daemon);
            dezhban("panic");
            assert!(reaches(HOST, SITE, 80) && !has_table());
            assert_eq!(status()["posture"], "off");
            drop(daemon);
            drop(Daemon::restart());
            reboot();
            let daemon = Daemon::restart();
            assert_eq!((&status()["posture"], has_table()), (&json!("off"), false));
            assert_eq!(attempt("block").status.code(), Some(1));
            drop(daemon);
            assert!(dezhban("arm").contains("not running"));
        }
    });
}

#[test]
fn an_unconfirmed_arm_switches_itself_off_and_is_never_stored() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(lab.isp, 80);
        dezhban("panic");
        let mut daemon = Daemon::start(&guard(json!({})));
        dezhban("arm --revert-after 500ms");
        daemon.reaches("off");

        dezhban("arm --revert-after 3s");
        daemon.freeze();
        assert!(!reaches(HOST, SITE, 80));
        eventually("the kernel opens by itself", || reaches(HOST, SITE, 80));
        assert_eq!(status()["posture"], "off");
        daemon.signal(SIGCONT);

        dezhban("arm --revert-after 1h");
        daemon.end(SIGKILL);
        daemon = Daemon::restart();
        assert_eq!((&status()["posture"], has_table()), (&json!("off"), false));

        assert!(dezhban("arm --revert-after 1h").contains("switches off in"));
        dezhban("arm");
        assert!(!HOST.sh("nft list ruleset").contains("meta time"));
        daemon.end(SIGKILL);
        reboot();
        let _daemon = Daemon::restart();
        assert!(!reaches(HOST, SITE, 80));
    });
}

#[test]
fn only_root_and_the_control_group_give_commands() {
    sealed(|| {
        let _daemon = Daemon::start(&guard(json!({ "control": { "group": "4242" } })));
        for arguments in ["block", "unblock", "pause 1m", "resume", "reload", "arm", "panic", "run"] {
            assert_eq!(attempt_as(NOBODY, arguments).status.code(), Some(77), "{arguments}");
        }
        assert_eq!(unprivileged_status()["posture"], "guard");
        assert!(attempt_as(4242, "block").status.success());
        for arguments in ["panic", "arm --revert-after 1s"] {
            assert_eq!(attempt_as(4242, arguments).status.code(), Some(77), "{arguments}");
        }
        configure(&guard(json!({})));
        dezhban("reload");
        assert_eq!(attempt_as(4242, "unblock").status.code(), Some(77));
    });
}

#[test]
fn silent_and_babbling_clients_hold_nothing_up() {
    sealed(|| {
        let daemon = Daemon::start(&guard(json!({})));
        let connect = || UnixStream::connect("/run/dezhban/control.sock").unwrap();
        let _silent: Vec<_> = (0..300).map(|_| connect()).collect();
        let (mut babbler, mut answer) = (connect(), String::new());
        babbler.write_all(&vec![0; 260 << 20]).unwrap();
        BufReader::new(babbler).read_line(&mut answer).unwrap();
        assert!(answer.contains("longer than the limit of 256 MiB"), "{answer}");
        assert_eq!(request(&json!({ "command": "dance" }))["error"]["code"], 2);
        assert_eq!(request(&json!({ "command": "pause", "millis": u64::MAX }))["state"]["posture"], "paused");
        assert!(dezhban("block").contains("Blocked"));
        assert!(daemon.descriptors() < 100);
    });
}

//! Which file is which application.

use crate::prelude::*;

fn lab() -> Lab {
    let lab = Lab::new();
    echo_server(lab.isp, ECHO);
    lab
}

fn blocking(path: Value) -> Value {
    apps(json!([{ "name": "a", "path": path, "action": "block" }]))
}

fn allowing_only(path: &str) -> Value {
    merged(apps(json!([{ "name": "a", "path": path }])), json!({ "firewall": { "unknownApps": "block" } }))
}

#[test]
fn ten_thousand_starts_of_a_blocked_program_get_no_packet_out_with_the_daemon_dead() {
    sealed(|| {
        let (lab, program) = (lab(), install("blocked"));
        let leaks = lab.leaks();
        HOST.sh(&format!("{program} udp {SITE} 9"));
        assert_eq!(leaks.packets(), 1);
        drop(Daemon::start(&blocking(json!(program))));
        // An emulated processor takes fifty times as long for each.
        let rounds = if emulation::is_emulated() { 50 } else { 2500 };
        let refused = HOST.sh(&format!(
            "set +e; for _ in $(seq {rounds}); do for to in {SITE} {SITE6}; do for how in udp tcp; do
                 {program} $how $to 9; echo $?; done; done; done"
        ));
        assert_eq!((refused.matches('1').count(), leaks.packets()), (4 * rounds, 1));
        assert!(gets_out(&install("other")));
    });
}

#[test]
fn wildcards_match_as_forts_do_and_explain_agrees_with_the_kernel() {
    sealed(|| {
        let _lab = lab();
        let blocked = ["/run/lab/q-*/**", "/run/lab/v?/x", "/run/lab/deep/**/tool", "**/anywhere"];
        let _daemon = Daemon::start(&apps(json!([
            { "name": "a", "path": blocked, "action": "block" },
            { "name": "spared", "path": "/run/lab/q-1/spared" },
        ])));
        for (name, is_blocked) in [
            ("q-1/bin/x", true),
            ("q-/x", true),
            ("q-1/spared", false),
            ("q-1/spared2", true),
            ("q/x", false),
            ("vé/x", true),
            ("v/x", false),
            ("v12/x", false),
            ("v1/xx", false),
            ("deep/tool", true),
            ("deep/a/b/tool", true),
            ("deep/a/mytool", false),
            ("some/anywhere", true),
            ("Q-1/x", false),
        ] {
            let program = install(name);
            let said =
                dezhban(&format!("explain --dir out --proto tcp --ip {SITE} --port 7 --path {program}"));
            assert_eq!(
                (!gets_out(&program), said.contains("Verdict: block")),
                (is_blocked, is_blocked),
                "{name}"
            );
        }
    });
}

#[test]
fn a_path_holds_through_links_and_upgrades() {
    sealed(|| {
        let _lab = lab();
        let (first, second) = (install("1/tool"), install("2/tool"));
        HOST.sh("cd /run/lab; ln -s 1 current; ln -s 1/tool shortcut");
        let daemon = Daemon::start(&blocking(json!("/run/lab/current/tool")));
        assert_eq!([&first, &second, "/run/lab/shortcut"].map(gets_out), [false, true, false]);
        HOST.sh("cd /run/lab; ln -s 2 next; mv -T next current");
        eventually("the link is followed anew", || !gets_out(&second) && gets_out(&first));

        // It starts another program only after its own file has been replaced.
        let mut running =
            HOST.start(&format!("{second} run sh -c 'echo ready; read _; {first} tcp {SITE} {ECHO}'"));
        running.has_said("ready");
        drop(daemon);
        install("2/tool");
        drop(running.child.stdin.take());
        assert!(!running.child.wait().unwrap().success() && !gets_out(&second));
    });
}

#[test]
fn an_inbound_connection_belongs_to_the_program_that_listens() {
    sealed(|| {
        let (lab, allowed, other) = (lab(), install("allowed"), install("other"));
        drop(Daemon::start(&allowing_only(&allowed)));
        let servers = [HOST.start(&format!("{allowed} serve 80")), HOST.start(&format!("{other} serve 81"))];
        servers.iter().for_each(|server| server.has_said("listening"));
        for host in ["192.168.1.10", "2001:db8:1::10"] {
            assert_eq!([80, 81].map(|port| reaches(lab.isp, host, port)), [true, false]);
        }
    });
}

#[test]
fn sockets_that_are_older_than_the_config_follow_it_too() {
    sealed(|| {
        let (lab, server, client) = (lab(), install("server"), install("client"));
        let listening = HOST.start(&format!("{server} serve 80"));
        let flood = HOST.start(&format!("{client} flood {SITE} 9"));
        let mut chat = HOST.start(&format!("{client} chat {SITE} {ECHO}"));
        listening.has_said("listening");
        chat.has_said("answered");
        let _daemon = Daemon::start(&blocking(json!(client)));
        assert!(!chat.child.wait().unwrap().success());
        let arrived = lab.on_uplink(FLOOD);
        flood.says_again("sent");
        assert_eq!(arrived.packets(), 0);

        configure(&allowing_only(&server));
        dezhban("reload");
        assert!(reaches(lab.isp, "192.168.1.10", 80));
        drop(listening);
        eventually("its port is forgotten", || !HOST.sh("nft list ruleset").contains("tcp . 80"));
    });
}

#[test]
fn a_file_that_a_user_has_mounted_over_a_path_gains_nothing_and_escapes_nothing() {
    sealed(|| {
        let (_lab, real, other) = (lab(), install("real"), install("other"));
        let unshared = format!("{AS_NOBODY} unshare --user --map-root-user --mount");
        let in_its_place = format!("{unshared} sh -ec 'mount --bind {other} {real}; exec {real} \"$@\"' sh");
        assert!(gets_out(&in_its_place));
        let _daemon = Daemon::start(&allowing_only(&real));
        // A service's private mounts are root's doing.
        let as_a_service = format!("unshare --mount {AS_NOBODY} {real}");
        assert_eq!([&in_its_place, &as_a_service].map(|line| gets_out(line)), [false, true]);
        configure(&blocking(json!(real)));
        dezhban("reload");
        assert!(!gets_out(&format!("{unshared} {real}")));
    });
}

#[test]
fn a_clients_own_mark_stands_and_other_network_namespaces_are_left_alone() {
    sealed(|| {
        let (lab, program) = (lab(), install("client"));
        let config = apps(json!([{ "name": "client", "path": program }]));
        let _daemon = Daemon::start(&guard(merged(config, json!({ "vpn": { "clients": [{ "mark": 7 }] } }))));
        assert_eq!([&program, &format!("AGENT_MARK=7 {program}")].map(|line| gets_out(line)), [false, true]);
        let marks = [HOST, lab.isp].map(|node| node.sh(&format!("{program} mark")));
        assert!(marks[0].starts_with("0x68") && marks[1] == "0\n", "{marks:?}");
        // Its refused packets are not taken for a VPN client's.
        assert_eq!(status()["refusing"], json!([]));
    });
}

#[test]
fn nothing_is_loaded_unless_it_is_used_and_panic_removes_it() {
    sealed(|| {
        let (_lab, program) = (lab(), install("a"));
        let is_marked = || HOST.sh(&format!("{program} mark")) != "0\n";
        let is_gone = || eventually("it is detached", || !has_pins() && !is_marked());
        let unused = guard(apps(json!([{ "name": "a", "user": 7 }])));
        let used = guard(merged(
            apps(json!([{ "name": "a", "path": program }])),
            json!({ "vpn": { "bypassApps": ["a"] } }),
        ));
        let routing =
            || HOST.sh("for f in -4 -6; do ip $f rule; ip $f route show table all | grep -v fe80; done");
        let before = routing();
        let daemon = Daemon::start(&unused);
        assert!(!has_pins() && routing() == before);
        for (config, undo) in [(&used, "reload"), (&used, "panic")] {
            configure(config);
            dezhban("reload");
            assert!(is_marked() && routing() != before);
            configure(&unused);
            dezhban(undo);
            is_gone();
            assert_eq!(routing(), before);
        }
        configure(&used);
        dezhban("reload");
        dezhban("arm");
        drop(daemon);
        assert!(is_marked());
        dezhban("panic");
        is_gone();
        assert_eq!(routing(), before);
    });
}

#[test]
fn reloads_and_restarts_leave_no_gap_and_no_program_behind() {
    sealed(|| {
        let (lab, program) = (lab(), install("a"));
        let mut daemon = Daemon::start(&blocking(json!(program)));
        let pins = || HOST.sh("ls /sys/fs/bpf/dezhban/*").lines().count();
        let (leaks, first) = (lab.leaks(), pins());
        let starts = HOST.start(&format!("{program} spray {SITE} 9"));
        for round in 0..4 {
            configure(&apps(json!([
                { "name": format!("new{round}"), "path": "/run/lab/new" },
                { "name": format!("a{round}"), "path": [program, format!("/run/lab/{round}")], "action": "block" },
            ])));
            if round % 2 == 0 {
                dezhban("reload");
            } else {
                drop(daemon);
                daemon = Daemon::restart();
            }
            starts.says_again("sent");
        }
        eventually("no pin is left over", || pins() == first);

        // A load that fails leaves the one before it at work.
        HOST.sh("mount --bind /dev/null /sys/kernel/btf/vmlinux");
        configure(&apps(json!([{ "name": "a3", "path": program, "action": "block" }])));
        assert!(said(&attempt("reload")).contains("no BTF"));
        starts.says_again("sent");
        assert_eq!(leaks.packets(), 0);
    });
}

#[test]
fn monitor_names_a_program_that_runs_and_one_that_has_ended() {
    sealed(|| {
        let (_lab, lasting, brief) = (lab(), install("lasting"), install("brief one"));
        let _daemon = Daemon::start(&guard(json!({})));
        let monitor = HOST.spawn(&mut command("monitor"));
        let flood = HOST.start(&format!("{lasting} flood {SITE} 9"));
        monitor.has_said(&format!("): {lasting}"));
        assert!(!has_pins());
        drop((monitor, flood));

        for (config, arguments) in
            [(guard(json!({})), "monitor --bpf --json"), (blocking(json!(brief)), "monitor --json")]
        {
            configure(&config);
            dezhban("reload");
            eventually("the last monitor has gone", || !HOST.sh("nft list ruleset").contains("group 25722"));
            let monitor = HOST.spawn(&mut command(arguments));
            eventually("refusals are logged", || HOST.sh("nft list ruleset").contains("group 25722"));
            monitor.freeze();
            HOST.try_sh(&format!("'{brief}' tcp {SITE} 80 || '{brief}' udp {SITE6} 9"));
            monitor.signal(SIGCONT);
            eventually("both are named", || {
                monitor.log().matches(&format!("\"program\":\"{brief}\"")).count() == 2
            });
        }
    });
}

#[test]
fn a_blocked_users_servers_stop_answering() {
    sealed(|| {
        let (lab, program) = (lab(), install("server"));
        HOST.sh("echo 0 >/proc/sys/net/ipv4/ip_unprivileged_port_start");
        let servers = [
            HOST.start(&format!("{AS_NOBODY} {program} serve 80")),
            HOST.start(&format!("{program} serve 81")),
        ];
        servers.iter().for_each(|server| server.has_said("listening"));
        let open = connect(lab.isp, "192.168.1.10", 80).unwrap();
        let _daemon = Daemon::start(&apps(json!([{ "name": "guest", "user": "nobody", "action": "block" }])));
        assert!(!echoes(&open));
        for host in ["192.168.1.10", "2001:db8:1::10"] {
            assert_eq!([80, 81].map(|port| connect(lab.isp, host, port).is_ok()), [false, true]);
        }
        assert!(
            dezhban("explain --dir in --proto tcp --ip 192.168.1.1 --app guest").contains("Verdict: block")
        );
    });
}

#[test]
fn doctor_finds_paths_that_match_nothing_or_open_too_much() {
    sealed(|| {
        let (_lab, sound) = (lab(), install("sound"));
        HOST.sh(&format!("cd {WORK}; ln -s sound alias; mkdir -m 777 open; cp sound open"));
        for (path, expected) in [
            (sound.as_str(), None),
            ("/run/lab/misspelt", Some("matches nothing")),
            ("/usr/bin", Some("is a folder")),
            ("/run/lab/alias", Some("leads to /run/lab/sound")),
            ("/run/lab/open/*", Some("users can put any program there")),
        ] {
            configure(&allowing_only(path));
            let found: Vec<_> =
                findings("path").iter().map(|finding| finding["message"].to_string()).collect();
            assert!(
                found.len() == expected.iter().len() && expected.is_none_or(|text| found[0].contains(text)),
                "{found:?}"
            );
        }
    });
}

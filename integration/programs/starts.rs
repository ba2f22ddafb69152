//! What a program takes along when it starts another, moves, or is only a launcher.

use crate::lab::cgroup;
use crate::prelude::*;

fn lab() -> Lab {
    let lab = Lab::new();
    echo_server(lab.isp, ECHO);
    lab
}

/// The agent after this command line runs when the command has ended. It keeps the pipe open, so it is waited for.
fn orphan_gets_out(command_line: &str) -> bool {
    HOST.sh(&format!("{command_line} tcp {SITE} {ECHO} | cat")).contains("answered")
}

/// Runs the daemon as on a kernel whose security modules do not include BPF. The hooks' names are taken out of the
/// kernel's description of itself.
fn hide_the_hooks() {
    let mut btf = std::fs::read("/sys/kernel/btf/vmlinux").unwrap();
    let name = b"\0bpf_lsm_task_alloc\0";
    let at = memchr::memmem::find(&btf, name).unwrap();
    btf[at + 1] = b'x';
    HOST.sh(&format!("mount --bind {} /sys/kernel/btf/vmlinux", scratch("btf", btf)));
}

#[test]
fn children_are_the_same_application_unless_the_config_says_otherwise() {
    for_both_kinds_of_kernel(|| {
        let [parent, loner, allowed, other] = ["parent", "loner", "allowed", "other"].map(install);
        let _daemon = Daemon::start(&apps(json!([
            { "name": "allowed", "path": allowed },
            { "name": "parent", "path": parent, "action": "block" },
            { "name": "loner", "path": loner, "action": "block", "children": false },
        ])));
        for (line, expected) in [
            (format!("{parent} run {other} run {other}"), false),
            (format!("{parent} run {allowed}"), false),
            (format!("{allowed} run {parent}"), false),
            (loner.clone(), false),
            (format!("{loner} run {other}"), true),
            (other.clone(), true),
        ] {
            assert_eq!(gets_out(&line), expected, "{line}");
        }
    });
}

fn for_both_kinds_of_kernel(scenario: impl Fn()) {
    sealed(|| {
        let _lab = lab();
        scenario();
        HOST.sh("rm -r /sys/fs/bpf/dezhban");
        hide_the_hooks();
        scenario();
    });
}

fn executable(name: &str, text: &str) -> String {
    let path = scratch(name, text);
    HOST.sh(&format!("chmod +x {path}"));
    path
}

#[test]
fn scripts_and_appimages_are_known_with_the_daemon_dead() {
    for_both_kinds_of_kernel(|| {
        let other = install("other");
        let perl = format!(
            "use Socket; socket S, AF_INET, SOCK_STREAM, 0; exit !connect S, sockaddr_in {ECHO}, inet_aton '{SITE}'"
        );
        let launchers = [
            // As an AppImage does, it becomes a program in a folder of a random name.
            (
                "Tool.AppImage",
                format!(
                    "#!/bin/sh\nd=$(mktemp -d -p {WORK}); cp {other} $d/AppRun; APPIMAGE=$0 exec $d/AppRun $*"
                ),
            ),
            ("by-dash", format!("#!/usr/bin/env sh\n{other} $*; exit")),
            ("by-bash", format!("#!/usr/bin/env bash\n{other} $*; exit")),
            ("by-perl", format!("#!/usr/bin/env perl\n{perl}")),
            ("by-perl-with-a-long-name", format!("#!/usr/bin/perl -w\n{perl}")),
            ("wrapped", format!("#!/bin/sh\nexec {} $*", install("lib/wrapped"))),
        ];
        let paths = launchers.map(|(name, text)| executable(name, &text));
        let daemon = Daemon::start(&json!({}));
        assert_eq!(paths.each_ref().map(|path| gets_out(path)), [true; 6]);
        configure(&apps(json!([{ "name": "a", "path": paths, "action": "block" }])));
        assert!(dezhban("reload").contains("if it runs, restart it"));
        drop(daemon);
        assert_eq!(paths.each_ref().map(|path| gets_out(path)), [false; 6]);
        assert!(!gets_out(&format!("cd {WORK}; ./by-bash")));
        assert!(gets_out(&other));
        assert!(HOST.succeeds(&format!("perl -e \"{perl}\"")));
    });
}

/// Debian's kernel has the hooks. Another may not, and must then say so.
#[test]
fn with_the_hooks_orphans_keep_their_application_and_a_script_can_be_given_the_network() {
    sealed(|| {
        let (_lab, parent, other) = (lab(), install("parent"), install("other"));
        let script = executable("script", &format!("#!/bin/sh\nexec {other} $*"));
        let config = apps(json!([{ "name": "a", "path": [parent, script] }]));
        let daemon = Daemon::start(&merged(config, json!({ "firewall": { "unknownApps": "block" } })));
        let has_hooks = lacking().is_empty();
        assert!(has_hooks || lacking() == ["scripts"] && !emulation::is_emulated());
        drop(daemon);
        let orphan = orphan_gets_out(&format!("{parent} abandon {other}"));
        assert_eq!([orphan, gets_out(&script), gets_out(&other)], [has_hooks, has_hooks, false]);
        assert!(!gets_out(&install("lib/script")) && !gets_out(&format!("APPIMAGE={script} {other}")));

        // An orphan is still known to the next daemon's program.
        let (gate, done) = (format!("{WORK}/gate"), format!("{WORK}/done"));
        HOST.sh(&format!(
            "mkfifo {gate}; {parent} abandon sh -c 'read _ <{gate}; {other} tcp {SITE} {ECHO}; echo $? >{done}' >/dev/null 2>&1"
        ));
        let _daemon = Daemon::restart();
        HOST.sh(&format!("echo >{gate}"));
        eventually("the orphan has tried", || std::fs::read(&done).is_ok_and(|status| !status.is_empty()));
        assert_eq!(std::fs::read(&done).unwrap() == b"0\n", has_hooks);
    });
}

#[test]
fn without_the_hooks_a_script_that_must_use_the_vpn_has_the_whole_host_held() {
    sealed(|| {
        let (_lab, other) = (lab(), install("other"));
        let script = executable("script", &format!("#!/bin/sh\nexec {other} $*"));
        hide_the_hooks();
        let config =
            merged(apps(json!([{ "name": "a", "path": script }])), json!({ "vpn": { "onlyApps": ["a"] } }));
        let _daemon = Daemon::start(&guard(config));
        assert_eq!(lacking(), ["scripts", "only-apps"]);
        assert!(!gets_out(&script) && dezhban("status").contains("lsm="));
    });
}

#[test]
fn an_exec_application_keeps_its_rules_in_another_scope() {
    for_both_kinds_of_kernel(|| {
        let program = install("program");
        cgroup::start_unit("app-moved.scope");
        let daemon = Daemon::start(&apps(json!([{ "name": "a", "action": "block" }])));
        let moved =
            |line: &str| format!("sh -c '{} tcp {SITE} {ECHO}'", cgroup::in_unit("app-moved.scope", line));
        let lines = [moved(&program), moved(&format!("{program} run {program}"))];
        assert!(lines.iter().all(|line| HOST.succeeds(line)));
        let exec = |line: &String| {
            command("exec --app a -- sh -c").arg(format!("exec {line}")).status().unwrap().code()
        };
        assert_eq!(lines.each_ref().map(exec), [Some(1); 2]);
        drop(daemon);
        assert_eq!(lines.each_ref().map(exec), [Some(1); 2]);
    });
}

#[test]
fn without_bpf_exec_works_as_far_as_its_cgroup_goes() {
    sealed(|| {
        let (_lab, program) = (lab(), install("program"));
        let _daemon = daemon_without_bpf(&json!({}));
        configure(&apps(json!([{ "name": "a", "action": "block" }])));
        dezhban("reload");
        assert_eq!(lacking(), ["scopes"]);
        assert_eq!(attempt(&format!("exec --app a -- {program} tcp {SITE} {ECHO}")).status.code(), Some(1));
    });
}

/// snapd cannot run here, so its folders and its scope's name are imitated.
#[test]
fn a_snap_is_known_by_its_files_in_any_revision_and_by_its_scope() {
    sealed(|| {
        let (_lab, interpreter) = (lab(), install("interpreter"));
        let [own, others] =
            ["/var/lib/snapd/snap/tool/42/bin/x", "/var/lib/snapd/snap/tools/1/x"].map(install);
        let _daemon = Daemon::start(&apps(json!([{ "name": "a", "snap": "tool", "action": "block" }])));
        let in_scope = |scope| {
            cgroup::start_unit(scope);
            cgroup::in_unit(scope, &interpreter)
        };
        let lines = [own, in_scope("snap.tool.tool-1f.scope"), others, in_scope("snap.tools.x-1f.scope")];
        assert_eq!(lines.map(|line| gets_out(&line)), [false, false, true, true]);
    });
}

#[test]
fn a_blocked_program_stays_blocked_under_exec() {
    sealed(|| {
        let (_lab, blocked, other) = (lab(), install("blocked"), install("other"));
        let config = apps(json!([{ "name": "a" }, { "name": "b", "path": blocked, "action": "block" }]));
        let _daemon = Daemon::start(&guard(merged(config, json!({ "vpn": { "bypassApps": ["a"] } }))));
        let exec = |program| attempt(&format!("exec --app a -- {program} tcp {SITE} {ECHO}")).status.code();
        assert_eq!([blocked, other].map(exec), [Some(1), Some(0)]);
    });
}

//! `vpn.onlyApps`.

use crate::lab::cgroup;
use crate::prelude::*;

fn holding(app: Value, changes: Value) -> Value {
    let app = merged(json!({ "name": "torrent" }), app);
    guard(merged(merged(apps(json!([app])), json!({ "vpn": { "onlyApps": ["torrent"] } })), changes))
}

/// Counts what the held program sends to the ISP. Free programs use the echo port only, and the kernel tells the
/// server of a client that has died.
fn leaks(lab: &Lab) -> Counter {
    lab.leaks_except(&[
        "tcp dport 7",
        "tcp sport 7",
        &format!("ip daddr {SERVER} icmp type destination-unreachable"),
    ])
}

#[test]
fn a_held_program_uses_only_an_allowed_exit_while_the_rest_of_the_host_is_free() {
    sealed(|| {
        let (lab, torrent, other) = (Lab::new(), install("torrent"), install("other"));
        [lab.isp, lab.vpn, HOST].into_iter().for_each(|node| echo_server(node, ECHO));
        let (_server, geo, guest) = (lab.wireguard_server(), Geo::start(lab.vpn, 80, "DE"), lab.guest());
        let older = HOST.start(&format!("{torrent} flood {SITE} 9"));
        lab.on_uplink(FLOOD).grows();
        let daemon = Daemon::start(&holding(json!({ "path": torrent }), polling(json!({}))));
        let (leaks, at_exit) = (leaks(&lab), lab.at_exit(FLOOD));
        let floods = [SITE, SITE6].map(|site| HOST.start(&format!("{torrent} run {other} flood {site} 9")));
        let go_on = || floods.iter().chain([&older]).for_each(|flood| flood.says_again("sent"));
        let is_free =
            || gets_out(&other) && reaches(guest, SITE, ECHO) && reaches(lab.isp, "192.168.1.10", ECHO);
        go_on();
        assert!(is_free() && !gets_out(&torrent));
        assert!(dezhban("status").contains("Protected for torrent"));

        let tunnel = lab.wireguard();
        eventually("it gets out by the tunnel", || gets_out(&torrent));
        at_exit.grows();
        geo.says("IR");
        daemon.reaches("full-block");
        go_on();
        let before = at_exit.packets();
        go_on();
        assert!(at_exit.packets() == before && gets_out(&other) && !gets_out(&torrent));
        geo.says("DE");
        at_exit.grows();

        drop(daemon);
        tunnel.dies();
        go_on();
        assert!(is_free() && !gets_out(&torrent));
        assert_eq!(leaks.packets(), 0, "{}", leaks.flows());
    });
}

#[test]
fn any_kind_of_application_can_be_held_and_another_tables_marks_do_not_free_it() {
    sealed(|| {
        let (lab, program) = (Lab::new(), install("program"));
        echo_server(lab.isp, ECHO);
        HOST.sh("nft 'table inet other { chain c { type route hook output priority mangle; meta mark set ct mark; }; }'");
        let _daemon = Daemon::start(&guard(json!({})));
        let exec =
            format!("DEZHBAN_CONFIG={WORK}/dezhban.json {WORK}/dezhban exec --app torrent -- {program}");
        for (app, line) in [
            (json!({ "user": "nobody" }), format!("{AS_NOBODY} {program}")),
            (json!({ "group": 65534 }), format!("{AS_NOBODY} {program}")),
            (json!({ "unit": "t" }), cgroup::in_unit("t.service", &program)),
            (json!({ "cgroup": "system.slice" }), cgroup::in_unit("t.service", &program)),
            (json!({}), exec),
        ] {
            configure(&holding(app.clone(), json!({})));
            dezhban("reload");
            cgroup::start_unit("t.service");
            let status = HOST.try_sh(&format!("{line} tcp {SITE} {ECHO}")).status.code();
            assert_eq!((status, gets_out(&program)), (Some(1), true), "{app}");
        }
    });
}

#[test]
fn a_held_programs_server_answers_no_one_on_the_uplink() {
    sealed(|| {
        let (lab, torrent) = (Lab::new(), install("torrent"));
        let older = HOST.start(&format!("{torrent} serve 80"));
        older.has_said("listening");
        assert!(reaches(lab.isp, "192.168.1.10", 80));
        let _daemon = Daemon::start(&holding(json!({ "path": torrent }), json!({})));
        let newer = HOST.start(&format!("{torrent} serve 81"));
        newer.has_said("listening");
        let leaks = leaks(&lab);
        assert!([80, 81].into_iter().all(|port| connect(lab.isp, "192.168.1.10", port).is_err()));
        assert_eq!(leaks.packets(), 0, "{}", leaks.flows());
    });
}

#[test]
fn a_held_programs_lookups_do_not_reach_the_isp_and_doctor_names_a_shared_resolver() {
    sealed(|| {
        let (lab, torrent, other) = (Lab::new(), install("torrent"), install("other"));
        echo_server(lab.isp, ECHO);
        let dns = Dns::start(lab.isp, ROUTER);
        dns.set("free.example", &[SITE]);
        let _forwarder = HOST.start(&format!("dnsmasq -d -C /dev/null -R -c 0 -z -a 127.0.0.1 -S {ROUTER}"));
        let changes = json!({ "vpn": { "allowLocalNetwork": true, "allowPhysicalDNS": true } });
        let _daemon = Daemon::start(&holding(json!({ "path": torrent }), changes));
        for (resolver, is_shared) in [(ROUTER, false), ("127.0.0.1", true)] {
            set_resolver(resolver);
            eventually("a free program resolves", || {
                HOST.succeeds(&format!("{other} tcp free.example {ECHO}"))
            });
            assert!(!HOST.succeeds(&format!("{torrent} tcp tracker.example {ECHO}")));
            assert_eq!(
                (dns.asked(), findings("shared-resolver").len()),
                (vec!["free.example".into()], is_shared.into())
            );
        }
        own_etc();
        HOST.sh("echo 'hosts: files resolve [!UNAVAIL=return] dns' >/etc/nsswitch.conf
             install -D /dev/null /run/systemd/resolve/io.systemd.Resolve");
        assert_eq!(finding("shared-resolver")["severity"], "leak");
    });
}

#[test]
fn where_programs_cannot_be_known_the_whole_host_is_held_until_they_can() {
    sealed(|| {
        let (lab, torrent, other) = (Lab::new(), install("torrent"), install("other"));
        echo_server(lab.isp, ECHO);
        let _daemon = daemon_without_bpf(&holding(json!({ "path": torrent }), json!({})));
        assert_eq!(lacking(), ["programs", "only-apps"]);
        assert!(!gets_out(&torrent) && !gets_out(&other));
        assert!(dezhban("status").contains("mount -t bpf") && !findings("programs").is_empty());
        assert!(dezhban(&format!("explain --dir out --proto tcp --ip {SITE}")).contains("Verdict: block"));
        HOST.sh("mount -t bpf bpf /sys/fs/bpf");
        within(std::time::Duration::from_secs(60), "the rest of the host is free", || gets_out(&other));
        assert!(!gets_out(&torrent) && lacking().iter().all(|feature| feature == "orphans"));
    });
}

#[test]
fn switching_between_the_whole_host_and_one_program_leaks_nothing() {
    sealed(|| {
        let (lab, torrent) = (Lab::new(), install("torrent"));
        let _daemon = Daemon::start(&guard(json!({})));
        let (leaks, flood) = (leaks(&lab), HOST.start(&format!("{torrent} flood {SITE} 9")));
        let starts = HOST.start(&format!("{torrent} spray {SITE} 9"));
        let unsplit = guard(apps(json!([{ "name": "torrent", "path": torrent }])));
        let split = holding(json!({ "path": torrent }), json!({}));
        for config in [&split, &guard(json!({})), &unsplit, &split, &unsplit] {
            configure(config);
            dezhban("reload");
            flood.says_again("sent");
            starts.says_again("sent");
        }
        assert_eq!(leaks.packets(), 0, "{}", leaks.flows());
    });
}

#[test]
fn neither_mptcp_nor_an_older_socket_without_a_port_gets_out() {
    sealed(|| {
        let (lab, torrent) = (Lab::new(), install("torrent"));
        let lurking = || {
            let program = HOST.start(&format!("{torrent} lurk {SITE} 9"));
            program.has_said("ready");
            program
        };
        let sends = |mut program: Process| {
            drop(program.child.stdin.take());
            assert!(program.child.wait().unwrap().success());
        };
        let (unguarded, older) = (lab.on_uplink("ip protocol { udp, 253 }"), lurking());
        sends(lurking());
        assert_eq!(unguarded.packets(), 2);
        drop(Daemon::start(&holding(json!({ "path": torrent }), json!({}))));
        let leaks = lab.leaks();
        sends(older);
        HOST.try_sh(&format!("AGENT_MPTCP=1 {torrent} tcp {SITE} 80"));
        assert_eq!(leaks.packets(), 0, "{}", leaks.flows());
        let _daemon = Daemon::restart();
        assert!(!HOST.sh("ls /sys/fs/bpf/dezhban/*").contains("mute"));
    });
}

#[test]
fn a_held_orphan_stays_held_through_a_portal_and_a_restart() {
    sealed(|| {
        let (lab, torrent, other) = (Lab::new(), install("torrent"), install("other"));
        let mut parent = HOST.start(&format!("{torrent} run {other} spray {SITE} 9"));
        parent.has_said("sent");
        let daemon = Daemon::start(&holding(json!({ "path": torrent }), json!({})));
        let leaks = leaks(&lab);
        parent.end(SIGTERM);
        dezhban("portal -- true");
        parent.says_again("sent");
        drop(daemon);
        let _daemon = Daemon::restart();
        parent.says_again("sent");
        assert_eq!(leaks.packets(), 0, "{}", leaks.flows());
    });
}

#[test]
fn a_program_is_held_though_another_application_counts_or_a_wildcard_matches_only_its_link() {
    sealed(|| {
        let (lab, torrent, other) = (Lab::new(), install("torrent"), install("other"));
        echo_server(lab.isp, ECHO);
        HOST.sh(&format!("mkdir {WORK}/bin; ln -s {torrent} {WORK}/bin/qb-5"));
        let _daemon = Daemon::start(&guard(json!({})));
        for (held, warning) in
            [(torrent.as_str(), "both have the path"), ("/run/lab/torr*", ""), ("/run/lab/bin/qb-*", "")]
        {
            let both =
                apps(json!([{ "name": "first", "path": torrent }, { "name": "torrent", "path": held }]));
            configure(&holding(json!({}), both));
            assert!(dezhban("reload").contains(warning) && status()["configErr"].is_null());
            assert_eq!(
                [&torrent, &format!("{torrent} run {other}"), &other].map(|line| gets_out(line)),
                [false, false, true]
            );
            assert!(
                dezhban(&format!("explain --dir out --proto tcp --ip {SITE} --path {torrent}"))
                    .contains("Verdict: block")
            );
        }
        assert_eq!(finding("no-tunnel")["severity"], "warning");

        configure(&holding(json!({ "path": "/run/lab/later" }), json!({})));
        assert!(
            dezhban("reload").contains("holds nothing for torrent") && finding("path")["severity"] == "leak"
        );
        assert!(dezhban("status").contains("holds nothing for torrent") && !gets_out(&install("later")));
        eventually("the file is seen", || status()["configErr"].is_null());
    });
}

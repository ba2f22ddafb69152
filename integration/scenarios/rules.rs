//! The firewall block: applications, zones, reloads, exceptions and limits.

use std::os::unix::process::CommandExt;

use crate::lab::cgroup;
use crate::prelude::*;

fn blocking(filter: &str) -> Value {
    json!({ "firewall": { "rules": { "r": { "action": "block", "filter": filter } }, "before": ["r"] } })
}

fn connects(port: u16) -> String {
    format!("bash -c 'exec 3<>/dev/tcp/{SITE}/{port}'")
}

fn only_port_80(app: Value) -> Value {
    let app = merged(json!({ "rule": "web" }), app);
    json!({ "firewall": { "rules": { "web": { "filter": "tcp(80)", "terminate": "block" } }, "apps": [app], "unknownApps": "block" } })
}

#[test]
fn users_and_groups_are_applications_and_their_rules_outlive_the_daemon() {
    sealed(|| {
        let lab = Lab::new();
        [(lab.isp, 80), (lab.isp, 81), (HOST, 82)]
            .into_iter()
            .for_each(|(node, port)| echo_server(node, port));
        for (app, user, group) in [
            (json!({ "name": "a", "user": "nobody" }), NOBODY, 7),
            (json!({ "name": "a", "group": 4242 }), 7, 4242),
        ] {
            drop(Daemon::start(&only_port_80(app)));
            let may = |user, group, port| {
                HOST.succeeds(&format!(
                    "setpriv --reuid {user} --regid {group} --clear-groups {}",
                    connects(port)
                ))
            };
            assert_eq!([may(user, group, 80), may(user, group, 81), may(7, 7, 80)], [true, false, false]);
            assert!(reaches(HOST, "127.0.0.1", 82) && !reaches(lab.isp, "192.168.1.10", 82));
        }
    });
}

#[test]
fn a_unit_is_picked_up_when_it_starts_and_again_when_it_restarts() {
    sealed(|| {
        let lab = Lab::new();
        [80, 81].into_iter().for_each(|port| echo_server(lab.isp, port));
        for app in [
            json!({ "name": "a", "unit": "web" }),
            json!({ "name": "a", "cgroup": "system.slice/web.service" }),
        ] {
            let daemon = Daemon::start(&only_port_80(app));
            let may = |port| cgroup::run("web.service", &connects(port)).child.wait().unwrap().success();
            for _ in 0..2 {
                cgroup::start_unit("web.service");
                eventually("the unit is known", || may(80));
                assert!(!may(81) && !reaches(HOST, SITE, 80));
            }
            crate::table::printed_rules_list_as_installed(daemon, "");
        }
    });
}

#[test]
fn an_inbound_connection_belongs_to_its_listeners_unit() {
    sealed(|| {
        let lab = Lab::new();
        cgroup::start_unit("dns.service");
        let _server = cgroup::run("dns.service", "dnsmasq -d -C /dev/null -R -p 5353");
        echo_server(HOST, 80);
        let app = json!({ "name": "dns", "unit": "dns.service" });
        let _daemon = Daemon::start(&json!({ "firewall": { "apps": [app], "unknownApps": "block" } }));
        for host in ["192.168.1.10", "2001:db8:1::10"] {
            eventually("the unit's port answers", || connect(lab.isp, host, 5353).is_ok());
            assert!(connect(lab.isp, host, 80).is_err());
        }
    });
}

#[test]
fn exec_runs_a_program_as_the_invoking_user_inside_its_application() {
    sealed(|| {
        let lab = Lab::new();
        [80, 81].into_iter().for_each(|port| echo_server(lab.isp, port));
        let config = merged(only_port_80(json!({ "name": "a" })), json!({ "control": { "group": "4242" } }));
        let daemon = Daemon::start(&config);
        let exec = |script: &str| {
            let mut exec = command("exec --app a -- sh -c");
            exec.arg(script).env("SUDO_UID", "65534").env("SUDO_GID", "65534");
            exec
        };
        assert_eq!(said(&exec("id -u; id -G").output().unwrap()), "65534\n65534\n");
        assert!(exec(&connects(80)).uid(4242).gid(4242).status().unwrap().success());
        assert_eq!(exec("true").uid(7).gid(7).output().unwrap().status.code(), Some(77));
        assert_eq!(attempt("exec --app other -- true").status.code(), Some(2));
        drop(daemon);
        assert_eq!(
            [80, 81].map(|port| exec(&connects(port)).output().unwrap().status.success()),
            [true, false]
        );
        assert_eq!(exec("exit 9").status().unwrap().code(), Some(9));
    });
}

#[test]
fn a_reload_stops_the_connections_that_it_refuses_and_no_others() {
    sealed(|| {
        let lab = Lab::new();
        [80, 81]
            .into_iter()
            .for_each(|port| [lab.isp, HOST].into_iter().for_each(|node| echo_server(node, port)));
        let _daemon = Daemon::start(&blocking("tcp(1)"));
        let streams = [80, 81].map(|port| {
            [connect(HOST, SITE, port).unwrap(), connect(lab.isp, "192.168.1.10", port).unwrap()]
        });
        assert!(streams.iter().flatten().all(echoes));
        // A stream that only ever flows towards the host, on a connection that the host opened.
        let (ours, theirs) = (
            udp_for(HOST, address(SITE, 81)),
            lab.isp.enter(|| std::net::UdpSocket::bind((SITE, 81)).unwrap()),
        );
        ours.send_to(b"play", address(SITE, 81)).unwrap();
        let client = theirs.recv_from(&mut [0]).unwrap().1;
        let arrived = Counter::after_dezhban("udp sport 81");
        theirs.send_to(b"sound", client).unwrap();

        configure(&blocking("dir(out):port(81)|dir(in):local_port(81)"));
        dezhban("reload");
        theirs.send_to(b"sound", client).unwrap();
        assert_eq!(streams.map(|pair| pair.map(|stream| echoes(&stream))), [[true, true], [false, false]]);
        assert_eq!(arrived.packets(), 1);
    });
}

#[test]
fn rules_neither_open_the_guard_nor_take_the_vpn_down() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, geo) = (lab.wireguard_server(), Geo::start(lab.vpn, 80, "DE"));
        let firewall =
            json!({ "rules": { "r": { "filter": "udp(9)" } }, "before": ["r"], "unknownApps": "block" });
        let _daemon = Daemon::start(&guard(polling(json!({ "firewall": firewall }))));
        let (leaks, flood) = (lab.leaks(), Flood::steady(HOST, SITE));
        leaks.stays_zero(&flood);
        let _tunnel = lab.wireguard();
        lab.at_exit(FLOOD).grows();
        geo.is_asked(3);
        assert!(connect(HOST, GEO, 80).is_err());
        for (interface, verdict, stage) in [("wg0", "allow", "guard"), ("eth0", "block", "guard")] {
            let answer: Value = dezhban(&format!(
                "explain --json --dir out --proto udp --ip {SITE} --port 9 --interface {interface}"
            ))
            .parse()
            .unwrap();
            assert_eq!((&answer["verdict"], &answer["steps"][1]["stage"]), (&json!(verdict), &json!(stage)));
        }
        assert!(dezhban(&format!("explain --dir out --proto udp --ip {SITE} --port 9")).contains("wg0"));
    });
}

#[test]
fn exceptions_open_the_uplink_for_what_they_name_and_never_a_blocked_tunnel() {
    sealed(|| {
        let lab = Lab::new();
        [(HOST, 22), (HOST, 23), (lab.isp, 80)].into_iter().for_each(|(node, port)| echo_server(node, port));
        let session = std::net::TcpListener::bind("0.0.0.0:2222").unwrap();
        let (client, (mut server, _)) =
            (connect(lab.isp, "192.168.1.10", 2222).unwrap(), session.accept().unwrap());
        let exceptions =
            ["198.51.100.10:udp(123)", "dir(in):proto(tcp):local_port(22, 2222)", "[2001:db8:1::]/64"];
        let daemon = Daemon::start(&guard(json!({ "vpn": { "exceptions": exceptions } })));

        // This session is older than connection tracking, and its server speaks first.
        std::io::Write::write_all(&mut server, b"ping").unwrap();
        assert!(echoes(&client));
        for posture in ["unblock", "block"] {
            dezhban(posture);
            let ntp = Flood::with(HOST, address(SITE, 123), |_| {});
            lab.on_uplink("udp dport 123").grows();
            drop(ntp);
            assert_eq!([22, 23].map(|port| reaches(lab.isp, "192.168.1.10", port)), [true, false]);
            assert_eq!(
                ["2001:db8:1::1", SITE6, ROUTER].map(|peer| reaches(HOST, peer, 80)),
                [true, false, false]
            );
        }
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        lab.at_exit("udp dport 123").stays_zero(&Flood::with(HOST, address(SITE, 123), |_| {}));
        assert!(
            dezhban("explain --dir in --proto tcp --ip 192.168.1.1 --local-port 22")
                .contains("vpn.exceptions: line 2")
        );
        crate::table::printed_rules_list_as_installed(daemon, "--mode fullblock");
    });
}

fn zoned(zone: &str) -> Value {
    json!({ "firewall": { "rules": { "r": { "action": "block", "acceptZones": [zone] } }, "before": ["r"], "zones": { zone: { "file": "zone" } } } })
}

#[test]
fn a_new_or_changed_zone_opens_no_gap_and_a_broken_one_keeps_its_list() {
    sealed(|| {
        let lab = Lab::new();
        let flood = Flood::new(HOST, SITE);
        lab.leaks().grows();
        scratch("zone", SITE);
        let (daemon, leaks) = (Daemon::start(&zoned("z")), lab.leaks());
        for round in 0..150 {
            scratch(
                "zone",
                format!(
                    "\u{feff}10.0.{round}.0/24 ; first\r\n198.51.100.0 - 198.51.100.{} # second\r\n",
                    10 + round
                ),
            );
            configure(&zoned(&format!("z{}", round / 2)));
            assert_eq!(request(&json!({ "command": "reload" }))["error"], Value::Null);
        }
        scratch("zone", "10.0.0.0/8\n198.51.100.300\n");
        assert!(said(&attempt("reload")).contains("zone:2: \"198.51.100.300\" is not an IP address"));
        drop(daemon);
        let _daemon = Daemon::restart();
        assert!(status()["configErr"].as_str().unwrap().contains("zone:2"));
        leaks.stays_zero(&flood);
    });
}

#[test]
fn a_million_ranges_load_behind_the_guard_and_are_not_sent_again() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(lab.isp, 80);
        let ranges =
            (0..1_000_000u32).map(|n| format!("{}/31\n", std::net::Ipv4Addr::from(0x0b00_0000 + n * 4)));
        scratch("zone", ranges.chain([SITE.into()]).collect::<String>());
        configure(&guard(merged(zoned("big"), json!({ "vpn": { "exceptions": ["tcp(80)"] } }))));
        let daemon = Daemon::spawn(command("run").env("WATCHDOG_USEC", "600000"));
        daemon.notifies("STATUS=guard");
        daemon.reports("enforcing", true);
        (0..3).for_each(|_| daemon.notifies("WATCHDOG=1"));
        within(std::time::Duration::from_secs(200), "the zone is loaded", || {
            attempt("unblock").status.success()
        });
        assert_eq!([SITE, GEO].map(|site| reaches(HOST, site, 80)), [false, true]);

        let changes = element_changes();
        for arguments in ["block", "unblock", "reload"] {
            dezhban(arguments);
        }
        assert_eq!(changes(), 0);
    });
}

#[test]
fn every_limit_holds_at_once() {
    sealed(|| {
        let lab = Lab::new();
        [2000, 2287, 2288, 3000].into_iter().for_each(|port| echo_server(lab.isp, port));
        // Nine layers of 32, each rule with the whole next layer for its presets: 32^8 routes to the last.
        let name = |n: usize| format!("r{n}");
        let nested = |inner: String| {
            (0..7).fold(inner, |inner, depth| {
                format!("{{!local_port({depth}):{inner}|udp({depth}):ip_ver(6)}}")
            })
        };
        let rule = |n: usize| {
            let presets: Vec<_> = (0..32).filter(|_| n < 256).map(|k| name((n / 32 + 1) * 32 + k)).collect();
            let is_gate = n < 256 && n % 2 == 1;
            let filter = nested(if is_gate { format!("!tcp({n})") } else { format!("tcp({})", 2000 + n) });
            (
                name(n),
                json!({ "action": if is_gate { "allow" } else { "block" }, "exclusive": is_gate, "filter": filter, "presets": presets }),
            )
        };
        let (rules, before): (Value, Vec<_>) =
            ((0..1024).map(rule).collect(), (0..32).chain(992..1024).map(name).collect());
        let _daemon = Daemon::start(&json!({ "firewall": { "rules": rules, "before": before } }));
        assert_eq!(
            [2000, 2287, 2288, 3000].map(|port| reaches(HOST, SITE, port)),
            [false, false, true, false]
        );
    });
}

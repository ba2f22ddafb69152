//! blocklistd's protocol, from a server's report to the kernel's timer.

use std::io::{IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixDatagram;

use blocklist::{Action, Reporter};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg, setsockopt, sockopt};

use crate::prelude::*;

pub const OURS: &str = "192.168.1.10";

pub fn start(conf: &str, changes: Value) -> Daemon {
    scratch("blocklistd.conf", conf);
    Daemon::start(&merged(json!({ "bans": { "config": "blocklistd.conf" } }), changes))
}

/// Each counter as `address:port count`.
pub fn counts() -> Vec<String> {
    let rows: Vec<Value> = serde_json::from_str(&dezhban("blocklistctl dump -a --json")).unwrap();
    rows.iter()
        .map(|row| format!("{}:{} {}", row["address"].as_str().unwrap(), row["port"], row["count"]))
        .collect()
}

#[track_caller]
pub fn counted(expected: &[&str]) {
    eventually(&format!("the counts are {expected:?}"), || counts() == expected);
}

/// The server's end and the client's.
pub fn accepted(from: Node, listener: &TcpListener, address: &str) -> (TcpStream, TcpStream) {
    let client = connect(from, address, listener.local_addr().unwrap().port()).unwrap();
    (listener.accept().unwrap().0, client)
}

/// Reports a peer through a UDP socket on this port.
pub fn report_udp(action: Action, port: u16, peer: &str) {
    // The port is busy until the daemon has closed its copy of the socket from the report before.
    eventually("the report is taken", || {
        UdpSocket::bind(("::", port))
            .and_then(|socket| Reporter::new()?.report_peer(action, &socket, address(peer, 1), ""))
            .is_ok()
    });
}

/// Runs `job` on a thread of its own whose user is `user`. The system call, unlike libc's, leaves other threads alone.
pub fn as_user<T: Send>(user: u32, job: impl FnOnce() -> T + Send) -> T {
    let become_user = || {
        // SAFETY: it takes three numbers and touches no memory.
        assert_eq!(unsafe { nix::libc::syscall(nix::libc::SYS_setresuid, user, user, user) }, 0);
        job()
    };
    std::thread::scope(|scope| scope.spawn(become_user).join().unwrap())
}

#[test]
fn a_c_server_gets_its_clients_banned_over_tcp_and_udp_on_both_families() {
    sealed(|| {
        let (lab, root) = (Lab::new(), env!("CARGO_MANIFEST_DIR"));

        HOST.sh(&format!(
            "cd {WORK}; ln -s '{}' libblocklist.so.0
             cc -Wall -Wextra -Werror -I '{root}/client/include' -o server '{root}/integration/c/server.c' libblocklist.so.0 -Wl,-rpath,{WORK}",
            client_library()
        ));
        let server = HOST.start(&format!("{WORK}/server 2222"));
        eventually("the server listens", || server.log().contains("listening"));
        let says = |to: &str, action: &str| {
            let (mut stream, mut answer) = (connect(lab.isp, to, 2222).ok()?, String::new());
            stream
                .write_all(action.as_bytes())
                .and_then(|()| stream.read_to_string(&mut answer))
                .ok()
                .map(|_| answer)
        };
        assert_eq!(says(OURS, "1").unwrap(), "n");

        let _daemon = start("2222 * * * * 3 1h", json!({}));
        echo_server(HOST, 80);
        for (action, expected) in
            [("1", &["192.168.1.1/32:2222 1"][..]), ("3", &["192.168.1.1/32:2222 1"]), ("0", &[])]
        {
            assert_eq!(says(OURS, action).unwrap(), "y");
            counted(expected);
        }
        (0..3).for_each(|_| assert_eq!(says(OURS, "1").unwrap(), "y"));
        says("2001:db8:1::10", "2");
        counted(&["192.168.1.1/32:2222 3", "2001:db8:1::1/128:2222 3"]);
        assert!(
            says(OURS, "0").is_none() && says("2001:db8:1::10", "0").is_none() && reaches(lab.isp, OURS, 80)
        );

        HOST.sh("rm /run/blocklistd.sock");
        let (client, arrived) =
            (udp_for(lab.isp, address(OURS, 0)), Counter::after_dezhban("udp dport 2222"));
        client.send_to(b"2", address(OURS, 2222)).unwrap();
        eventually("the UDP client is banned", || dezhban("ban list").contains("2222/udp"));
        client.send_to(b"0", address(OURS, 2222)).unwrap();
        assert_eq!(arrived.packets(), 1);
    });
}

#[test]
fn the_kernel_names_the_peer_even_after_a_reset() {
    sealed(|| {
        let (lab, _daemon) =
            (Lab::new(), start("* * * * * 5 1h", json!({ "bans": { "counting": "weighted" } })));
        let (mut server, client) = accepted(lab.isp, &TcpListener::bind("0.0.0.0:22").unwrap(), OURS);
        setsockopt(&client, sockopt::Linger, &nix::libc::linger { l_onoff: 1, l_linger: 0 }).unwrap();
        drop(client);
        assert!(server.read(&mut [0]).is_err() && server.peer_addr().is_err());
        Reporter::at("/run/blacklistd.sock")
            .unwrap()
            .report_peer(Action::AuthFail, &server, address(SITE, 1), "")
            .unwrap();
        counted(&["192.168.1.1/32:22 2"]);
    });
}

#[test]
fn a_ban_cuts_open_connections_survives_changes_and_ends_with_no_daemon() {
    sealed(|| {
        let lab = Lab::new();
        let config = guard(json!({ "vpn": { "allowLocalNetwork": true } }));
        let daemon = start("* * * * * 1 6", config);
        let (server, client) = accepted(lab.isp, &TcpListener::bind("0.0.0.0:22").unwrap(), OURS);
        let (arrived, echo) = (Counter::after_dezhban("tcp dport 22"), server.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut &echo, &mut &echo));
        assert!(echoes(&client));
        Reporter::new().unwrap().report(Action::AuthFail, &server, "").unwrap();
        daemon.reports("bans", 1);
        let (before, changes) = (arrived.packets(), element_changes());
        ["block", "unblock", "reload"].into_iter().for_each(|arguments| drop(dezhban(arguments)));
        assert!(changes() == 0 && !echoes(&client) && arrived.packets() == before);
        assert!(
            dezhban(&format!("explain --dir in --proto tcp --ip {ROUTER} --local-port 22"))
                .contains("is banned -> block")
        );
        drop(daemon);
        eventually("the ban ends", || echoes(&client));
    });
}

#[test]
fn prefixes_overlap_and_spare_what_must_stay_reachable() {
    sealed(|| {
        let lab = Lab::new();
        let conf = "* * * * */24 1 1h\n[remote]\n198.51.100.53 * * * = * =";
        let daemon =
            start(conf, guard(json!({ "bans": { "never": [GEO] }, "vpn": { "exceptions": ["dir(in)"] } })));
        let gets_in = |source: &str, port: u16| {
            let arrived = Counter::after_dezhban(&format!("udp dport {port}"));
            let from = if source == SERVER { lab.vpn } else { lab.isp };
            from.enter(|| UdpSocket::bind((source, 0))).unwrap().send_to(b"x", address(OURS, port)).unwrap();
            eventually("the host is reachable", || reaches(lab.vpn, OURS, 80));
            arrived.packets() == 1
        };
        echo_server(HOST, 80);
        ["127.0.0.1", OURS, SERVER, GEO, RESOLVER, SITE]
            .into_iter()
            .for_each(|peer| report_udp(Action::AuthFail, 53, peer));
        counted(&["198.51.100.0/24:53 1", "198.51.100.53/32:53 1"]);
        assert_eq!([SITE, GEO, RESOLVER].map(|source| gets_in(source, 53)), [false, true, true]);
        assert!(gets_in(SITE, 54));

        dezhban("ban add 198.51.0.0/16 203.0.113.0/24 198.51.100.8-198.51.100.11 --for 1h");
        assert_eq!([SITE, GEO, SERVER].map(|source| gets_in(source, 54)), [false, true, true]);
        assert!(
            dezhban(&format!("ban remove {SITE}")).contains("the ban of 198.51.0.0/16 on every port stays")
        );
        assert!(dezhban("ban remove 198.51.0.0/16").contains("Lifted 3") && gets_in(SITE, 53));
        assert_eq!(
            [OURS, "::1", SERVER, GEO].map(|own| attempt(&format!("ban add {own}")).status.code()),
            [Some(1); 4]
        );
        dezhban("ban remove --all");
        crate::table::printed_rules_list_as_installed(daemon, "");
    });
}

#[test]
fn counts_and_bans_outlast_a_kill_a_torn_write_and_a_reboot() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(HOST, 80);
        let daemon = start("* * * * * 2 1h", json!({}));
        report_udp(Action::AuthFail, 53, SITE);
        let many: String =
            (0..100_000u32).map(|n| format!("{}\n", std::net::Ipv4Addr::from(0x0b00_0000 + n))).collect();
        assert!(
            dezhban(&format!("ban add {ROUTER} --port 80/tcp --for 1h --file {}", scratch("many", many)))
                .contains("100001")
        );
        drop(daemon);
        HOST.sh("printf '[{\"target\":{\"netw' >>/var/lib/dezhban/bans.jsonl");
        reboot();
        assert!(reaches(lab.isp, OURS, 80));

        let daemon = Daemon::restart();
        assert!(!reaches(lab.isp, OURS, 80));
        assert!(
            dezhban("blocklistctl dump -brn")
                .lines()
                .any(|row| row.starts_with("manual\t    192.168.1.1/32:80\tOK\t0/0\t59m"))
        );
        report_udp(Action::AuthFail, 53, SITE);
        daemon.reports("bans", 100_002);
        dezhban("ban remove --all");
        assert!(reaches(lab.isp, OURS, 80) && counts().is_empty());
    });
}

#[test]
fn no_local_user_bans_or_pardons_by_lying() {
    sealed(|| {
        let lab = Lab::new();
        let _daemon =
            start("* * * * * 9 1h\n5353 * * 4242 * 9 1h", json!({ "bans": { "reporters": [4243] } }));
        let report = |action, socket: &(dyn AsFd + Sync)| {
            eventually("it is taken", || {
                Reporter::new()
                    .unwrap()
                    .report_peer(action, socket.as_fd(), address(SITE, 1), "\x1b[2J")
                    .is_ok()
            });
        };
        let listener = TcpListener::bind("0.0.0.0:22").unwrap();
        let (served, _client) = accepted(lab.isp, &listener, OURS);
        echo_server(lab.isp, 80);
        // A whole connection to port 22, in a namespace where anyone may hold that port.
        let (foreign, _its_client) =
            accepted(lab.isp, &lab.vpn.enter(|| TcpListener::bind("0.0.0.0:22")).unwrap(), SERVER);
        as_user(NOBODY, || {
            let connected = UdpSocket::bind("0.0.0.0:5353").unwrap();
            report(Action::AbusiveBehavior, &connected);
            connected.connect(address(SITE, 1)).unwrap();
            report(Action::AbusiveBehavior, &connected);
            report(Action::AbusiveBehavior, &TcpListener::bind("0.0.0.0:2222").unwrap());
            report(Action::AbusiveBehavior, &TcpStream::connect(address(SITE, 80)).unwrap());
            report(Action::AbusiveBehavior, &foreign);
            report(Action::AuthFail, &served);
            report(Action::AuthOk, &served);
            report(Action::AuthFail, &served);
        });
        counted(&["192.168.1.1/32:22 2"]);
        as_user(4242, || [5354, 5353].into_iter().for_each(|port| report_udp(Action::AuthFail, port, SITE)));
        as_user(4243, || report(Action::AuthOk, &served));
        counted(&["198.51.100.10/32:5353 1"]);
    });
}

#[test]
fn a_flood_of_malformed_reports_leaks_no_descriptor_and_holds_nothing_up() {
    sealed(|| {
        let daemon = start("* * * * * 1 1h", guard(json!({})));
        let open = || daemon.descriptors();
        dezhban("ban add 192.0.2.1");
        dezhban("ban remove --all");
        let (before, socket, passed) =
            (open(), UnixDatagram::unbound().unwrap(), UdpSocket::bind("0.0.0.0:53").unwrap());
        socket.connect("/run/blocklistd.sock").unwrap();
        let mut rng = fastrand::Rng::with_seed(10);
        for round in 0..20_000 {
            let mut bytes: Vec<u8> = [144, 1, rng.u32(..6), [0, 16, 28, u32::MAX][rng.usize(..4)]]
                .into_iter()
                .flat_map(u32::to_ne_bytes)
                .collect();
            bytes.resize_with(rng.usize(..700), || rng.u8(..));
            let descriptors = vec![passed.as_raw_fd(); [0, 1, 1, 2, 253][rng.usize(..5)]];
            let control = [ControlMessage::ScmRights(&descriptors)];
            sendmsg::<()>(
                socket.as_raw_fd(),
                &[IoSlice::new(&bytes)],
                &control[..descriptors.len().min(1)],
                MsgFlags::empty(),
                None,
            )
            .unwrap();
            assert!(round % 5000 > 0 || dezhban("block").contains("Blocked"));
        }
        report_udp(Action::AuthFail, 54, SITE);
        counted(&["198.51.100.10/32:54 1"]);
        eventually("every descriptor is closed", || open() <= before);
    });
}

#[test]
fn dump_has_blocklistctls_flags_and_columns_under_its_names() {
    sealed(|| {
        let _daemon = start("53 * * * * 2 1h\n54 * * * * * *", json!({}));
        for (port, peer) in [(53, SITE), (53, GEO), (53, GEO), (54, "2001:db8:ffff:1:2:3:4:5")] {
            report_udp(Action::AuthFail, port, peer);
        }
        eventually("all are counted", || counts().len() == 3);
        let dump = |flags: &str| {
            HOST.sh(&format!("cd {WORK}; ln -sf dezhban blacklistctl; ./blacklistctl dump {flags}"))
        };
        let below = dump("");
        assert!(below.starts_with("rulename\t        address/ma:port\tid\tnfail\tlast access\nblocklistd\t  198.51.100.10/32:53\t\t1/2\t20"));
        assert_eq!(below.lines().count(), 2);
        assert!(dump("-br").contains("remaining time\nblocklistd\t  198.51.100.20/32:53\tOK\t2/2\t59m"));
        assert!(dump("-an").ends_with("blocklistd\t2001:db8:ffff:1/128:54\t\t1/*\tnever\n"));
        assert!(dump("-aw").contains("2001:db8:ffff:1:2:3:4:5/128:54"));
        assert_eq!(attempt("blocklistctl flush").status.code(), Some(1));
    });
}

//! Whose reports are believed, and what becomes of their bans when the rules change.

use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use blocklist::{Action, Reporter};
use socket2::{Domain, Socket, Type};

use crate::bans::{OURS, accepted, as_user, counted, report_udp, start};
use crate::prelude::*;

#[test]
fn a_new_exemption_lifts_automatic_bans_and_counts_but_none_by_hand() {
    sealed(|| {
        let lab = Lab::new();
        let rule = "* * * * * 2 1h\n[remote]\n";
        let _daemon = start(rule, json!({}));
        let listener = TcpListener::bind("0.0.0.0:22").unwrap();
        let (served, _client) = accepted(lab.isp, &listener, OURS);
        Reporter::new().unwrap().report(Action::AbusiveBehavior, &served, "").unwrap();
        for (action, peer) in [
            (Action::AuthFail, "192.168.1.2"),
            (Action::AbusiveBehavior, GEO),
            (Action::AbusiveBehavior, SITE),
        ] {
            report_udp(action, 53, peer);
        }
        dezhban("ban add 192.168.1.3 --port 22/tcp");
        let (by_hand, other) = ("192.168.1.3/32:22 0", "198.51.100.10/32:53 2");
        counted(&["192.168.1.1/32:22 2", "192.168.1.2/32:53 1", by_hand, other, "198.51.100.20/32:53 2"]);
        assert!(connect(lab.isp, OURS, 22).is_err());

        scratch("blocklistd.conf", format!("{rule}192.168.1.0/24 * * * = * ="));
        configure(&json!({ "bans": { "config": "blocklistd.conf", "never": [GEO] } }));
        dezhban("reload");
        assert!(connect(lab.isp, OURS, 22).is_ok());
        counted(&[by_hand, other]);
    });
}

#[test]
fn a_success_lifts_a_ban_that_its_rule_made_under_an_earlier_threshold() {
    sealed(|| {
        let _daemon = start("* * * * * 1 1h", json!({}));
        report_udp(Action::AuthFail, 53, SITE);
        counted(&["198.51.100.10/32:53 1"]);
        scratch("blocklistd.conf", "* * * * * 5 2h");
        dezhban("reload");
        report_udp(Action::AuthOk, 53, SITE);
        counted(&[]);
    });
}

#[test]
fn a_user_who_listens_beside_roots_service_gets_no_one_banned_from_it() {
    sealed(|| {
        let lab = Lab::new();
        let other = "192.168.1.11";
        HOST.sh(&format!("ip addr add {other}/24 dev eth0"));
        let _daemon = start("* * * * * 3 1h", json!({}));
        let only_ipv6 = Socket::new(Domain::IPV6, Type::STREAM, None).unwrap();
        only_ipv6.set_only_v6(true).unwrap();
        only_ipv6.bind(&address("::", 2223).into()).and_then(|()| only_ipv6.listen(1)).unwrap();
        let _roots =
            [(OURS, 2222), (OURS, 2223), ("127.0.0.1", 2224)].map(|place| TcpListener::bind(place).unwrap());
        // They must still listen when the daemon looks.
        let users = [(other, 2222), ("::ffff:192.168.1.11", 2223), (other, 2224)]
            .map(|place| as_user(NOBODY, || TcpListener::bind(place).unwrap()));
        for listener in &users {
            let (served, _client) = accepted(lab.isp, listener, other);
            as_user(NOBODY, || {
                Reporter::new().unwrap().report(Action::AbusiveBehavior, &served, "").unwrap()
            });
        }
        // No one else serves the last port to the network.
        counted(&["192.168.1.1/32:2224 3"]);
        assert!(connect(lab.isp, OURS, 2222).is_ok() && connect(lab.isp, OURS, 2223).is_ok());
    });
}

#[test]
fn a_trusted_server_behind_a_wrapper_has_the_client_that_it_names_banned() {
    sealed(|| {
        let lab = Lab::new();
        let _daemon = start("993 stream * * * 9 1h\n* * * 4242 * 1 1h", json!({}));
        let (wrapper, behind) =
            (TcpListener::bind("[::]:993").unwrap(), TcpListener::bind("127.0.0.1:143").unwrap());
        let (_wrapped, client) = accepted(lab.isp, &wrapper, OURS);
        let client = client.local_addr().unwrap();
        let (pipe, unix) = (std::io::pipe().unwrap(), UnixStream::pair().unwrap());
        let looped = accepted(HOST, &behind, "127.0.0.1");
        let report = |action, descriptor: BorrowedFd, peer| {
            Reporter::new().unwrap().report_peer(action, descriptor, peer, "").unwrap();
        };
        as_user(NOBODY, || report(Action::AbusiveBehavior, pipe.0.as_fd(), client));
        for descriptor in [pipe.0.as_fd(), unix.0.as_fd(), looped.0.as_fd()] {
            report(Action::AuthFail, descriptor, client);
        }
        report(Action::AuthFail, pipe.0.as_fd(), address(ROUTER, 0));
        counted(&["192.168.1.1/32:993 4"]);

        // This client has no connection, so only the rule for every port fits.
        echo_server(HOST, 80);
        assert!(reaches(lab.vpn, OURS, 80));
        report(Action::AuthFail, pipe.0.as_fd(), address(SITE, 1));
        as_user(4242, || report(Action::AuthFail, pipe.0.as_fd(), address(SERVER, 1)));
        counted(&["192.168.1.1/32:993 4", "203.0.113.7/32:null 1"]);
        eventually("it is banned", || !reaches(lab.vpn, OURS, 80));
    });
}

#[test]
fn a_trusted_users_dropped_reports_are_logged_once_for_each_cause() {
    sealed(|| {
        let daemon = start("53 * * * * 9 1h", json!({}));
        let (pipe, _writer) = std::io::pipe().unwrap();
        let nameless = || {
            eventually("it is taken", || Reporter::new().unwrap().report(Action::AuthFail, &pipe, "").is_ok())
        };
        for _ in 0..5 {
            as_user(NOBODY, nameless);
            nameless();
            report_udp(Action::AuthFail, 54, SITE);
        }
        report_udp(Action::AuthFail, 53, SITE);
        counted(&["198.51.100.10/32:53 1"]);
        let lines = [
            "user 0 is dropped: its descriptor is no IP socket",
            "about 198.51.100.10 is dropped: no [local] rule",
            "is dropped",
        ];
        assert_eq!(lines.map(|line| daemon.logged(line)), [1, 1, 2]);
    });
}

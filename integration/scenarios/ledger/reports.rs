//! Whose reports are believed, and what becomes of their bans when the rules change.

use std::net::TcpListener;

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
        for (bound, port) in [(other, 2222), ("::ffff:192.168.1.11", 2223), (other, 2224)] {
            let listener = as_user(NOBODY, || TcpListener::bind((bound, port)).unwrap());
            let (served, _client) = accepted(lab.isp, &listener, other);
            as_user(NOBODY, || {
                Reporter::new().unwrap().report(Action::AbusiveBehavior, &served, "").unwrap()
            });
        }
        // No one else serves the last port to the network.
        counted(&["192.168.1.1/32:2224 3"]);
        assert!(connect(lab.isp, OURS, 2222).is_ok() && connect(lab.isp, OURS, 2223).is_ok());
    });
}

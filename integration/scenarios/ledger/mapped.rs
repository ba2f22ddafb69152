//! An IPv4 prefix or range that is written as a mapped IPv6 one.

use blocklist::Action;

use super::{banned, json_of};
use crate::bans::{OURS, counted, report_udp, start};
use crate::prelude::*;

const LAN: &str = "::ffff:192.168.1.0/120";

#[test]
fn a_mapped_ban_is_the_ipv4_one_however_it_arrives() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(HOST, 80);
        let key = json!({ "target": { "network": LAN }, "name": "manual", "limit": 0 });
        let line = json!([key, { "count": 0, "last": 1 }]);
        HOST.sh(&format!("mkdir -p /var/lib/dezhban; printf '%s\\n' '{{\"version\":1}}' '{line}' >/var/lib/dezhban/bans.jsonl"));
        let _daemon = Daemon::start(&json!({}));
        let holds_until_lifted = || {
            assert!(!reaches(lab.isp, OURS, 80));
            assert_eq!(
                request(&json!({ "command": "unban", "networks": [LAN], "services": [] }))["changed"],
                1
            );
            assert!(reaches(lab.isp, OURS, 80));
        };
        holds_until_lifted();
        request(&json!({ "command": "ban", "networks": [LAN], "services": [] }));
        holds_until_lifted();
        for written in [LAN, "::ffff:192.168.1.0-::ffff:192.168.1.3"] {
            json_of(&format!("ban add {written}"));
            holds_until_lifted();
        }
        assert!(dezhban("ban add ::ffff:0:0/96").contains("write 0.0.0.0/0"));
        assert!(reaches(lab.isp, OURS, 80) && banned() == ["::ffff:0.0.0.0/96"]);
    });
}

#[test]
fn a_mapped_prefix_matches_in_a_zone_a_filter_and_the_exemptions() {
    sealed(|| {
        let lab = Lab::new();
        echo_server(HOST, 80);
        let conf = "* * * * * 5 1h\n[remote]\n[::ffff:192.0.2.0]/120 * * * = 7 =";
        let _daemon = start(conf, json!({ "bans": { "never": ["::ffff:203.0.113.0/120"] } }));
        report_udp(Action::AuthFail, 53, SERVER);
        report_udp(Action::AuthFail, 53, "192.0.2.1");
        counted(&["192.0.2.1/32:53 1"]);
        assert_eq!(json_of("blocklistctl dump")[0]["limit"], 7);

        assert!(reaches(lab.isp, OURS, 80));
        let zones = json!({ "lan": { "file": scratch("lan", LAN) } });
        for matching in [json!({ "acceptZones": ["lan"] }), json!({ "filter": "[::ffff:192.168.1.0]/120" })] {
            let rules = json!({ "no": merged(json!({ "action": "block" }), matching) });
            configure(&json!({ "firewall": { "rules": rules, "before": ["no"], "zones": zones } }));
            assert!(!dezhban("reload").contains("warning") && !reaches(lab.isp, OURS, 80));
        }
    });
}

//! Bans, access lists and global rules, on the ports that NAT sends on to a guest.

use std::net::TcpStream;

use crate::prelude::*;

fn lab() -> Lab {
    let lab = Lab::new();
    lab.add_client();
    let guest = lab.dual_stack_guest();
    echo_server(guest, 80);
    lab.publish(8080, 80);
    lab.publish(80, 80);
    eventually("IPv6 is up", || reaches_from(lab.isp, CLIENT[1], OWN[1], 8080));
    lab
}

/// `refuse` is to shut the clients out of port 8080, and to leave them port 80, which leads to the same place.
fn cuts_only_the_port_that_was_asked_for(lab: &Lab, refuse: impl FnOnce()) {
    let open = |port| [0, 1].map(|n| connect_from(lab.isp, CLIENT[n], OWN[n], port).unwrap());
    let (refused, spared): ([TcpStream; 2], _) = (open(8080), open(80));
    assert!(refused.iter().all(echoes));
    refuse();
    for n in [0, 1] {
        assert!(
            !echoes(&refused[n]) && !reaches_from(lab.isp, CLIENT[n], OWN[n], 8080) && echoes(&spared[n])
        );
        assert!(reaches_from(lab.isp, [SITE, SITE6][n], OWN[n], 8080));
        let explained =
            |port| dezhban(&format!("explain --dir in --proto tcp --ip {} --local-port {port}", CLIENT[n]));
        assert!(
            explained(8080).ends_with("block\n")
                && explained(80).ends_with("allow\n")
                && explained(80).contains(GUEST[n])
        );
    }
}

#[test]
fn a_ban_cuts_a_published_ports_client() {
    sealed(|| {
        let (lab, daemon) = (lab(), Daemon::start(&json!({})));
        cuts_only_the_port_that_was_asked_for(&lab, || {
            _ = dezhban("ban add 192.0.2.0/24 2001:db8:c::50 --port 8080")
        });
        dezhban(&format!("ban add {SITE}"));
        assert!(!reaches_from(lab.isp, SITE, OWN[0], 80));
        dezhban("ban remove --all");
        assert!(reaches_from(lab.isp, CLIENT[0], OWN[0], 8080));
        drop(daemon);
    });
}

#[test]
fn an_access_list_cuts_a_published_ports_client() {
    sealed(|| {
        let lab = lab();
        scratch("rules", ":allow\n");
        let daemon = Daemon::start(&json!({ "access": [{ "ports": [8080, 9000], "rules": "rules" }] }));
        cuts_only_the_port_that_was_asked_for(&lab, || {
            scratch("rules", "192.0.2.:deny\n2001:db8:c::/48:deny\n");
            dezhban("reload");
        });
        crate::table::printed_rules_list_as_installed(daemon, "");
    });
}

#[test]
fn global_rules_judge_a_published_port_once_the_config_says_so() {
    sealed(|| {
        let lab = lab();
        let config = |published| {
            let rule = json!({ "action": "block", "filter": "ip(192.0.2.50, [2001:db8:c::50]):dir(in):local_port(8080)" });
            json!({ "firewall": { "rules": { "no": rule }, "before": ["no"], "unknownApps": "block", "published": published } })
        };
        let daemon = Daemon::start(&config(false));
        assert!(
            dezhban("explain --dir in --proto tcp --ip 192.0.2.50 --local-port 8080").ends_with("allow\n")
        );
        cuts_only_the_port_that_was_asked_for(&lab, || {
            configure(&config(true));
            dezhban("reload");
        });
        crate::table::printed_rules_list_as_installed(daemon, "");
    });
}

#[test]
fn a_host_without_guests_has_no_rule_for_them_until_it_forwards() {
    sealed(|| {
        let lab = Lab::new();
        lab.add_client();
        scratch("rules", "192.0.2.:deny\n");
        let _daemon = Daemon::start(&json!({ "access": [{ "ports": [8080], "rules": "rules" }] }));
        dezhban(&format!("ban add {SITE}"));
        let table = || HOST.sh("nft list table inet dezhban");
        assert!(!table().contains("hook forward") && !table().contains(" ct ") && !table().contains("\tct "));
        echo_server(lab.guest(), 80);
        lab.publish(8080, 80);
        eventually("the rules are there", || table().contains("hook forward"));
        let reaches = |client| reaches_from(lab.isp, client, OWN[0], 8080);
        assert_eq!([SITE, CLIENT[0], GEO].map(reaches), [false, false, true]);
    });
}

#[test]
fn a_guests_connection_that_nat_sends_elsewhere_is_no_published_ports() {
    sealed(|| {
        let lab = Lab::new();
        let guest = lab.guest();
        echo_server(lab.isp, 443);
        HOST.sh(&format!(
            "iptables-nft -t nat -A PREROUTING -d 10.96.0.1 -p tcp --dport 443 -j DNAT --to {SITE}"
        ));
        scratch("rules", ":deny\n");
        let _daemon = Daemon::start(&json!({ "access": [{ "ports": [443], "rules": "rules" }] }));
        dezhban(&format!("ban add {}", GUEST[0]));
        assert!(reaches(guest, "10.96.0.1", 443));
    });
}

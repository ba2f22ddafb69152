use serde_json::{Value, json};

use super::*;
use crate::config::{Config, Source};

fn config(firewall: &Value) -> Result<Config, String> {
    let text = format!("{:#}", json!({ "firewall": firewall }));
    Source { path: "d.json".into(), text }.parse().map_err(|error| error.to_string())
}

fn connection(fields: &Value) -> Connection {
    let text = |key: &str, usual: &str| fields[key].as_str().unwrap_or(usual).to_owned();
    let number = |key: &str, usual| fields[key].as_u64().unwrap_or(usual);
    Connection {
        direction: if fields["dir"] == "in" { Direction::In } else { Direction::Out },
        protocol: protocol_number(&text("proto", "tcp")).unwrap(),
        ip: text("ip", "192.0.2.1").parse().unwrap(),
        local_ip: text("local_ip", "192.168.1.10").parse().unwrap(),
        port: number("port", 443) as u16,
        local_port: number("local_port", 50_000) as u16,
        icmp_type: number("icmp_type", 0) as u8,
        icmp_code: number("icmp_code", 0) as u8,
        interface: text("profile", "private"),
    }
}

/// What the rule `r` decides, if anything.
fn decision(rules: Value, fields: &Value) -> Result<Option<Action>, String> {
    let zones = json!({ "Z": { "file": "z" }, "H": { "file": "h" }, "O": { "file": "o" } });
    let config = config(
        &json!({ "rules": rules, "before": ["r"], "zones": zones, "profiles": { "private": "private" } }),
    )?;
    let lists = [("Z", "192.0.2.0/24"), ("H", "192.0.2.1/32"), ("O", "198.51.100.0/24")];
    let lists = lists.map(|(name, network)| {
        (name.into(), [network.parse::<ipnet::IpNet>().unwrap()].into_iter().collect())
    });
    let (verdict, steps) = config.firewall.evaluate(&connection(fields), None, &lists.into());
    Ok(steps.last().unwrap().rule.as_ref().map(|_| verdict))
}

#[test]
fn the_model_written_filter_cases_pass() {
    let cases: Vec<Value> = include_str!("../../tests/data/filter-cases.jsonl")
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    assert_eq!(cases.len(), 88);
    for case in cases {
        let found = match decision(json!({ "r": { "filter": case["text"] } }), &case["conn"]) {
            Ok(Some(_)) => "match",
            Ok(None) => "no-match",
            Err(_) => "error",
        };
        assert_eq!(found, case["expect"], "{}", case["name"]);
    }
}

#[test]
fn the_examples_in_forts_manual_mean_what_it_says() {
    let group = "104.21.5.235:{\nudp(443)\ntcp(80):dir(in)\n}";
    for (filter, fields, matches) in [
        (
            "104.21.5.235:udp(443)\n172.67.154.192:udp(443)",
            json!({ "ip": "172.67.154.192", "proto": "udp" }),
            true,
        ),
        (group, json!({ "ip": "104.21.5.235", "port": 80, "dir": "in" }), true),
        (group, json!({ "ip": "104.21.5.235", "port": 80 }), false),
        ("1.1.1.1: !{ port(80):dir(out) }", json!({ "ip": "1.1.1.1", "port": 80 }), false),
        ("1.1.1.1: !{ port(80):dir(out) }", json!({ "ip": "1.1.1.1" }), true),
        ("(\n1.1.1.1\n2.2.2.2\n3.3.3.3\n):(80, 443)", json!({ "ip": "2.2.2.2" }), true),
        ("ip(1.1.1.1, 2.2.2.2/16, [::1])", json!({ "ip": "2.2.0.1" }), true),
        ("port(53, 80, HTTPS, 1024-3000)", json!({ "port": 3000 }), true),
        ("proto(TCP, UDP, ICMP, ICMPv6, 97, 100-140)", json!({ "proto": "sctp" }), true),
        ("icmp_type(8, 10-18):icmp_code(0-9)", json!({ "proto": "icmp", "icmp_type": 11 }), true),
        (
            "ip_ver(6)|dir(IN, OUT):area(LOCALHOST, LAN, INET):profile(PUBLIC, PRIVATE, DOMAIN)",
            json!({}),
            true,
        ),
        ("!{\n1.2.3.4:9100\n}", json!({ "ip": "1.2.3.4", "port": 9100 }), false),
    ] {
        assert_eq!(
            decision(json!({ "r": { "filter": filter } }), &fields).unwrap().is_some(),
            matches,
            "{filter}"
        );
    }
}

fn matches(filter: &str, fields: &Value) -> bool {
    decision(json!({ "r": { "filter": filter } }), fields).unwrap().is_some()
}

#[test]
fn an_empty_list_or_group_matches_nothing() {
    for filter in [
        "(\n# 192.0.2.9\n):tcp(443)",
        "{}:tcp(443)",
        "tcp(443):{ () | {} }",
        "{ ():443 }",
        "!!():443",
        "():act(allow)",
    ] {
        assert!(!matches(filter, &json!({})), "{filter}");
    }
    for filter in ["():tcp(80) | tcp(443)", "!():tcp(443)", "dir(out):!{ ():tcp(443) }"] {
        assert!(matches(filter, &json!({})), "{filter}");
    }
}

#[test]
fn negating_what_is_empty_brings_no_line_to_life() {
    for filter in
        ["!()", "!{}", "!{ () }", "!{ !() }", "!():!{}", "!():opt(log)", "tcp(443):!{ ():tcp(443) }"]
    {
        assert!(!matches(filter, &json!({})), "{filter}");
    }
    let gate = json!({ "r": { "filter": "()", "exclusive": true, "terminate": "block" } });
    let no_filter = json!({ "r": { "exclusive": true, "terminate": "block" } });
    assert_eq!(decision(gate, &json!({})), decision(no_filter, &json!({})));
}

#[test]
fn whole_rules_decide_or_pass_on() {
    let (allow, block) = (Some(Action::Allow), Some(Action::Block));
    for (rule, expected) in [
        (json!({ "filter": "tcp(443)" }), allow),
        (json!({ "filter": "tcp(80)" }), None),
        (json!({ "filter": "tcp(80)", "terminate": "block" }), block),
        (json!({ "filter": "tcp(80)", "terminate": "block", "enabled": false }), None),
        (json!({ "action": "block" }), None),
        (json!({ "filter": "tcp(443):act(block)" }), block),
        (json!({ "action": "block", "filter": ["tcp(443):act(allow)", "dir(out)"] }), allow),
        (json!({ "filter": "act(block):tcp(80)\ntcp(443)" }), allow),
        (json!({ "filter": "tcp(443)", "presets": ["block out"] }), allow),
        (json!({ "filter": "tcp(443)", "presets": ["block out"], "exclusive": true }), block),
        (json!({ "filter": "tcp(443)", "presets": ["block in"], "exclusive": true }), None),
        (json!({ "filter": "tcp(443)", "exclusive": true, "terminate": "block" }), block),
        (json!({ "filter": "tcp(80)", "presets": ["allow out"], "exclusive": true }), None),
        (
            json!({ "filter": "tcp(80)", "presets": ["allow out"], "exclusive": true, "terminate": "block" }),
            None,
        ),
        (
            json!({ "action": "block", "filter": "tcp(80)", "presets": ["allow out"], "exclusive": true }),
            allow,
        ),
        (json!({ "presets": ["only http", "allow out"] }), block),
        (json!({ "action": "block", "filter": "tcp(80)", "acceptZones": ["Z"] }), block),
        (json!({ "action": "block", "acceptZones": ["Z"], "rejectZones": ["H"] }), None),
        (
            json!({ "action": "block", "filter": "tcp(443)", "acceptZones": ["Z"], "rejectZones": ["H"] }),
            block,
        ),
        (json!({ "action": "block", "rejectZones": ["O"] }), None),
        (json!({ "action": "block", "rejectZones": ["H"] }), None),
        (
            json!({ "action": "block", "filter": "zones():80", "acceptZones": ["Z"], "inlineZones": true }),
            None,
        ),
        (
            json!({ "action": "block", "filter": "zones():443", "acceptZones": ["Z"], "inlineZones": true }),
            block,
        ),
        (
            json!({ "action": "block", "filter": "zones(REJECTED)", "rejectZones": ["H"], "inlineZones": true }),
            block,
        ),
    ] {
        let rules = json!({
            "r": rule, "allow out": { "filter": "dir(out)" }, "only http": { "filter": "tcp(80)", "terminate": "block" },
            "block out": { "action": "block", "filter": "dir(out)" }, "block in": { "action": "block", "filter": "dir(in)" },
        });
        assert_eq!(decision(rules, &json!({})), Ok(expected), "{rule}");
    }
}

#[test]
fn applications_come_between_the_global_rules() {
    let rules = json!({ "443": { "filter": "tcp(443)" }, "80": { "filter": "tcp(80)" }, "none": { "action": "block", "filter": "dir(out)" } });
    for (mut firewall, expected) in [
        (json!({ "apps": [{ "name": "a", "action": "block" }], "before": ["443"] }), Action::Block),
        (json!({ "apps": [{ "name": "a", "action": "block" }], "after": ["443"] }), Action::Block),
        (json!({ "apps": [{ "name": "a", "rule": "80" }], "after": ["none"] }), Action::Block),
        (json!({ "apps": [{ "name": "a", "rule": "443" }], "after": ["none"] }), Action::Allow),
        (json!({ "apps": [{ "name": "a", "rule": "80" }] }), Action::Allow),
        (json!({ "unknownApps": "block", "after": ["443"] }), Action::Block),
    ] {
        firewall["rules"] = rules.clone();
        let parsed = config(&firewall).unwrap().firewall;
        assert_eq!(
            parsed.evaluate(&connection(&json!({})), parsed.apps.first(), &ZoneLists::new()).0,
            expected,
            "{firewall}"
        );
    }
}

#[test]
fn a_syntax_error_shows_its_line_with_a_caret() {
    let error = config(&json!({ "rules": { "r": { "filter": ["tcp(80)", "port(80 443)"] } } })).unwrap_err();
    assert_eq!(
        error,
        "d.json:7: firewall.rules.r.filter[1]: line 2, column 9: expected a comma or ) here\n    port(80 443)\n            ^"
    );
}

#[test]
fn one_past_each_limit_is_a_clear_error() {
    let names = |count: usize| (0..count).map(|n| format!("r{n}")).collect::<Vec<_>>();
    let rules = |count, rule: &dyn Fn(usize) -> Value| {
        names(count).into_iter().zip((0..).map(rule)).collect::<Value>()
    };
    let chain = |count: usize| {
        rules(count, &|n| json!({ "presets": names(count).get(n + 1).into_iter().collect::<Vec<_>>() }))
    };
    let wide = |count| rules(count + 1, &|n| json!({ "presets": names(if n == count { count } else { 0 }) }));
    let nested =
        |depth| json!({ "r": { "filter": format!("{}tcp(1){}", "{".repeat(depth), "}".repeat(depth)) } });
    let limits: [(usize, &dyn Fn(usize) -> Value); 5] = [
        (1024, &|count| json!({ "rules": rules(count, &|_| json!({})) })),
        (64, &|count| json!({ "rules": rules(count, &|_| json!({})), "before": names(count) })),
        (32, &|count| json!({ "rules": wide(count) })),
        (8, &|depth| json!({ "rules": chain(depth + 1) })),
        (7, &|depth| json!({ "rules": nested(depth) })),
    ];
    for (limit, firewall) in limits {
        assert!(config(&firewall(limit)).is_ok());
        assert!(config(&firewall(limit + 1)).unwrap_err().contains(&format!("limit of {limit}")));
    }
    let cycle = config(&json!({ "rules": { "a": { "presets": ["b"] }, "b": { "presets": ["a"] } } }));
    assert!(cycle.unwrap_err().contains("cycle: \"a\" -> \"b\" -> \"a\""));
    let unknown = config(&json!({ "rules": { "web": {} }, "after": ["wbe"] }));
    assert!(unknown.unwrap_err().contains("there is no rule named \"wbe\"; the nearest is \"web\""));
}

#[test]
fn the_usual_traps_get_a_warning_and_their_cures_do_not() {
    for (rule, warning) in [
        (json!({ "filter": "!192.0.2.1\n!192.0.2.2" }), "together match everything"),
        (json!({ "filter": "dir(in):{tcp(22)}" }), "the client's port"),
        (json!({ "filter": ["(", "# 192.0.2.9", "):udp(7001)"] }), "is empty, so its line matches nothing"),
        (json!({ "filter": "!{}:udp(7001)" }), "excludes nothing"),
        (json!({ "filter": ["192.0.2.9: # the time server", "udp(7001)"] }), "does not join it to the next"),
        (json!({ "filter": "192.0.2.9:{\nudp(7001)\n}\n=port()" }), ""),
        (json!({ "rejectZones": ["z"] }), "reject zones alone"),
        (json!({ "exclusive": true, "filter": "tcp(80)" }), "no presets"),
        (json!({ "filter": "192.0.2.100/24" }), "is read as 192.0.2.0/24"),
        (
            json!({ "filter": "!(192.0.2.1, 192.0.2.2)\n!area(lan):tcp(80)\ndir(in):proto(tcp):local_port(22)" }),
            "",
        ),
    ] {
        let warnings =
            config(&json!({ "rules": { "r": rule }, "before": ["r"], "zones": { "z": { "file": "z" } } }))
                .unwrap()
                .warnings;
        assert_eq!(warnings.len(), usize::from(!warning.is_empty()), "{warnings:?}");
        assert!(warnings.iter().all(|found| found.message.contains(warning)), "{warnings:?}");
    }
}

#[test]
fn random_text_parses_or_is_refused_at_a_place_inside_it() {
    let pieces: Vec<_> =
        "{ } ( ) ! = : | , \n # [ ] ::1 192.0.2.1 /8 - 80 tcp ip dir(in) zones act(block) é \t"
            .split(' ')
            .collect();
    let (mut rng, mut parsed) = (fastrand::Rng::with_seed(5), 0);
    for _ in 0..30_000 {
        let text: String = (0..rng.usize(..9)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        match Filter::parse(&text) {
            Ok(_) => parsed += 1,
            Err(error) => {
                assert!(error.column <= text.split('\n').nth(error.line - 1).unwrap().len() + 1, "{text:?}")
            }
        }
    }
    assert!(parsed > 1000);
}

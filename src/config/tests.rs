use super::*;

const EVERY_KEY: &str = r#"{
  "pollInterval": "1m30s", "blockedCountries": ["ir", " RU "], "failClosed": false, "hysteresis": 2,
  "providers": ["https://geo.example/json"], "providerQuorum": true, "logLevel": "DEBUG",
  "allowlist": { "dns": ["192.0.2.53"], "hosts": ["192.0.2.77/24"] }, "control": { "group": "root" },
  "vpn": {
    "enabled": true, "tunnelInterfaces": ["wg0", "tun*"], "endpoints": ["203.0.113.7"], // a comment
    "profiles": [{ "name": "home", "endpoints": ["vpn.example:51820/udp",] }], "endpointRefresh": "1m",
    "autodetect": true, "autoDiscoverEndpoints": true, "clients": [{ "mark": 0xca6c }, { "user": 998 }],
    "verifyFirst": true, "allowLocalNetwork": true, "allowPhysicalDNS": true,
    "trustedInterfaces": ["docker0"], "pauseMax": "5m",
  },
}"#;

pub(super) fn parse(text: &str) -> Result<Config> {
    Source { path: "dezhban.json".into(), text: text.into() }.parse()
}

#[test]
fn every_key_is_read_in_any_letter_case() {
    let config = parse(EVERY_KEY).unwrap();
    let (policy, vpn) = (&config.guard.policy, &config.guard.vpn);
    assert_eq!(format!("{:?}", policy.blocked_countries), "{IR, RU}");
    assert_eq!((policy.poll_interval.as_secs(), policy.hysteresis, policy.pause_max.as_secs()), (90, 2, 300));
    assert!(policy.guards_vpn && policy.verify_first && !policy.fail_closed && config.geo.quorum);
    assert_eq!((vpn.tunnels.len(), vpn.endpoints.len(), vpn.trusted.len()), (2, 2, 1));
    assert_eq!(vpn.clients, [guard::Client::Mark(51820), guard::Client::User(998)]);
    assert!(config.guard.allowlist.hosts.contains([192, 0, 2, 1].into()));
    assert_eq!(
        (config.log_level, config.control_group, config.warnings.len()),
        (LevelFilter::DEBUG, Some(0), 0)
    );
    assert_eq!(parse(&EVERY_KEY.to_lowercase()).unwrap().guard, config.guard);
}

#[test]
fn a_mistake_is_named_with_its_line_and_its_cause() {
    for (text, error) in [
        ("", "1: the file is empty"),
        ("[]", "1: expected an object"),
        ("{\n\"hysteresis\": 1\n\"failClosed\": true}", "Expected comma"),
        (
            "{\n\"blockedCountry\": []}",
            "2: blockedCountry: unknown key; the nearest known key is \"blockedCountries\"",
        ),
        (
            "{\"vpn\": {\n\"enabled\": true, \"endpoint\": []}}",
            "2: vpn.endpoint: unknown key; the nearest known key is \"endpoints\"",
        ),
        ("{\"control\": {\"grop\": \"x\"}}", "the nearest known key is \"group\""),
        ("{\"hysteresis\": 1,\n\"Hysteresis\": 2}", "2: Hysteresis: repeats the key on line 1"),
        (
            "{\"blockedCountries\": [\"DE\",\n\"UK\"]}",
            "2: blockedCountries[1]: \"UK\" is not a country code; write \"GB\"",
        ),
        ("{\"blockedCountries\": \"IR\"}", "expected a list in [ ], found the text \"IR\""),
        ("{\"pollInterval\": 30}", "\"30\" is not a duration"),
        ("{\"pollInterval\": \"0s\"}", "must be 10ms to 1day"),
        ("{\"hysteresis\": 0}", "from 1 to 100"),
        ("{\"providers\": [\"geo.example\"]}", "not an https:// or http:// URL"),
        ("{\"vpn\": {\"enabled\": true}}", "no tunnel is named"),
        ("{\"vpn\": {\"enabled\": true, \"autodetect\": true}}", "no endpoint is named"),
        ("{\"vpn\": {\"tunnelInterfaces\": [\"*\"]}}", "would match every interface"),
        (
            "{\"vpn\": {\"tunnelInterfaces\": [\"a\\\" accept\\u001b\"]}}",
            "\"a\" accept\\u{1b}\" is not an interface name",
        ),
        (
            "{\"vpn\": {\"tunnelInterfaces\": [\"tun*\"], \"trustedInterfaces\": [\"tun1\"]}}",
            "cannot be both",
        ),
        ("{\"vpn\": {\"clients\": [{}]}}", "either a \"mark\" or a \"user\""),
        ("{\"vpn\": {\"clients\": [{\"user\": \"no such user\"}]}}", "has no user"),
        (&format!("{{\"providers\": [{}]}}", "\"https://a.example\",".repeat(17)), "over the limit of 16"),
        (&"[".repeat(100_000), "depth"),
    ] {
        let found = parse(text).unwrap_err().to_string();
        assert!(found.starts_with("dezhban.json:") && found.contains(error), "{found}");
    }
}

#[test]
fn a_config_for_the_go_dezhban_loads_with_warnings() {
    let config = parse(
        r#"{ "control": { "enabled": true, "socket": "/x" }, "providers": null,
             "vpn": { "tunnelInterfaces": ["wg0"], "tunnelWatch": "1s", "advanced": {},
                      "profiles": [{ "name": "a", "tunnelHint": "wg" }] } }"#,
    )
    .unwrap();
    let warnings: Vec<_> = config.warnings.iter().map(|warning| warning.message.as_str()).collect();
    assert_eq!(warnings.iter().filter(|warning| warning.contains("only the Go dezhban")).count(), 5);
    assert!(
        warnings.iter().any(|warning| warning.starts_with("vpn: the guard is off"))
            && !config.guard.policy.guards_vpn
    );
}

#[test]
fn a_damaged_config_is_read_or_refused_with_a_line_and_never_panics() {
    let mut rng = fastrand::Rng::with_seed(4);
    let alphabet: Vec<char> = "{}[]\":,/*\\\n\u{1b}é0x-. ".chars().collect();
    for _ in 0..3000 {
        let mut text: Vec<char> = EVERY_KEY.chars().collect();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..text.len());
            if rng.bool() { text[at] = alphabet[rng.usize(..alphabet.len())] } else { _ = text.remove(at) }
        }
        if let Err(error) = parse(&String::from_iter(text)) {
            assert!(error.line.is_some() && !error.message.contains(char::is_control), "{error}");
        }
    }
}

fn with_app(app: &str, vpn: &str) -> String {
    let guard = r#""enabled": true, "autodetect": true, "endpoints": ["192.0.2.1"]"#;
    format!(r#"{{ "firewall": {{ "apps": [{{ "name": "a", {app} }}] }}, "vpn": {{ {guard}, {vpn} }} }}"#)
}

#[test]
fn a_mistake_in_an_application_says_what_to_write() {
    for (app, vpn, error) in [
        (r#""path": "firefox""#, "", "begin it with /"),
        (r#""path": "~/bin/x""#, "", "as /home/*"),
        (r#""path": ["/a", "/opt/x/"]"#, "", "path[1]: \"/opt/x/\" is a folder; add **"),
        (r#""path": "/usr/lib/../bin/x""#, "", "as `realpath` prints it"),
        (r#""path": "/snap/bin/firefox""#, "", "write \"snap\": \"firefox\""),
        (r#""path": "/a", "user": 7"#, "", "only one of path"),
        (r#""user": 7, "children": false"#, "", "goes only with a \"path\""),
        (r#""flatpak": "steam""#, "", "flatpak list"),
        (r#""snap": "a/*""#, "", "snap list"),
        (
            r#""path": "/a""#,
            r#""onlyApps": ["b"]"#,
            "vpn.onlyApps[0]: firewall.apps has no application named \"b\"",
        ),
        (r#""path": "/a""#, r#""onlyApps": ["a"], "bypassApps": ["A"]"#, "is listed twice"),
    ] {
        let said = parse(&with_app(app, vpn)).unwrap_err().to_string();
        assert!(said.contains(error), "{said}");
    }
}

#[test]
fn an_account_that_is_missing_opens_nothing_and_has_the_whole_host_held() {
    let vpn_of = |text: String, last: Option<u32>| {
        let mut book = AccountBook::default();
        last.into_iter().for_each(|number| book.note(Account::User("no-such-user".into()), number));
        Source { path: "dezhban.json".into(), text }.parse_remembering(Depth::Whole, book).unwrap().guard.vpn
    };
    let gone = |vpn| with_app(r#""user": "no-such-user""#, vpn);
    assert!(vpn_of(gone(r#""bypassApps": ["a"]"#), Some(7)).bypass_apps.is_empty());
    assert_eq!(vpn_of(gone(r#""onlyApps": ["a"]"#), Some(7)).only_apps.len(), 1);
    let beside_another = gone(r#""onlyApps": ["a", "b"]"#).replace("}] }", r#"}, { "name": "b" }] }"#);
    assert!(vpn_of(beside_another, None).only_apps.is_empty());
}

//! Finding and checking the config, and the exit codes.

use crate::Folder;

const GOOD: &str = "{ // café\n\"vpn\": { \"enabled\": true, \"tunnelInterfaces\": [\"wg0\"], \"endpoints\": [\"203.0.113.7\"] } }\n";

#[test]
fn the_flag_wins_over_the_variable_before_or_after_the_command() {
    let folder = Folder::with(&[("dezhban.json", b"{"), ("good.json", GOOD.as_bytes())]);
    let codes = ["validate", "--config good.json validate", "validate --config good.json"]
        .map(|line| folder.run(line).code);
    assert_eq!(codes, [78, 0, 0]);
}

#[test]
fn a_bad_config_is_named_by_file_line_and_cause_in_text_and_json() {
    let folder = Folder::with(&[("dezhban.json", b"{\n\n  \"hysterisis\": 2\n}")]);
    for command in ["validate", "print-rules", "run --dry-run"] {
        let ran = folder.run(command);
        assert_eq!(ran.code, 78);
        assert!(
            ran.err
                .contains("dezhban.json:3: hysterisis: unknown key; the nearest known key is \"hysteresis\"")
        );
    }
    let report = folder.run("validate --json").json();
    assert_eq!((&report["valid"], &report["errors"][0]["line"]), (&false.into(), &3.into()));
}

#[test]
fn a_file_that_is_missing_endless_or_a_folder_is_refused() {
    for (path, cause) in
        [("absent.json", "No such file"), ("/dev/zero", "over the limit of 4 MiB"), (".", "directory")]
    {
        let ran = Folder::with(&[]).run(&format!("validate --config {path}"));
        assert!(ran.code == 78 && ran.err.contains(cause), "{}", ran.err);
    }
}

#[test]
fn a_config_saved_on_windows_gives_the_same_rules() {
    let saved = format!("\u{feff}{}", GOOD.replace('\n', "\r\n").replace("enabled", "Enabled"));
    let utf16: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let rules = |bytes| Folder::with(&[("dezhban.json", bytes)]).run("print-rules --config-only").out;
    assert!(rules(GOOD.as_bytes()).contains("oifname \"wg0\" accept"));
    assert_eq!(rules(&utf16), rules(GOOD.as_bytes()));
}

#[test]
fn a_mistaken_command_line_exits_with_2() {
    let folder = Folder::with(&[]);
    for line in [
        "",
        "dance",
        "pause",
        "pause soon",
        "pause 0s",
        "print-rules --mode open",
        "run --dry-run --simulate-country XX",
    ] {
        assert_eq!(folder.run(line).code, 2, "{line}");
    }
}

#[test]
fn a_command_for_the_daemon_says_when_there_is_none() {
    let ran = Folder::with(&[]).run("block");
    assert!(ran.code == 1 && ran.err.contains("not running"), "{}", ran.err);
}

#[test]
fn no_error_shows_a_providers_token_however_it_is_mistyped_or_misplaced() {
    let urls = [
        "geo.example/json?token=SECRET",
        "geo.example/json#SECRET",
        "SECRET@geo.example/json",
        "htps://geo.example/?SECRET",
        "https:/geo.example/?token=SECRET",
        "https://geo.example/?token=a SECRET",
        "https://geo.example&token=SECRET",
        "https://geo.example:SECRET/",
        "https://me:SECRET@geo.example/",
        "https://me:SECRET/x@geo.example/",
        "SECRET",
    ];
    let mistyped = urls
        .iter()
        .flat_map(|url| [format!(r#"{{"providers": ["{url}"]}}"#), format!(r#"{{"Providers": "{url}"}}"#)]);
    let misplaced = [
        r#"{"providers": [URL]}"#,
        r#"{"providers": ["URL]}"#,
        r#"{"providers": ['URL']}"#,
        r#"{"providers": ["URL" "URL"]}"#,
        r#"{"providers": ["URL\q"]}"#,
        r#"{"providers": [{"url": "URL"}]}"#,
        r#"{"URL": true}"#,
        r#"{"providerQuorum": "URL"}"#,
        r#"{"blockedCountries": ["URL"]}"#,
        r#"{"allowlist": {"hosts": ["URL"]}}"#,
        r#"{"vpn": {"endpoints": ["URL"]}}"#,
        r#"{"vpn": {"exceptions": ["URL"]}}"#,
    ];
    let misplaced = misplaced.iter().flat_map(|config| {
        ["https://geo.example/?t=SECRET", "geo.example/?t=SECRET", "https://me:SECRET@geo.example/"]
            .map(|url| config.replace("URL", url))
    });
    for config in mistyped.chain(misplaced) {
        let ran = Folder::with(&[("dezhban.json", config.as_bytes())]).run("validate --json");
        let said = format!("{}{}", ran.out, ran.err).to_uppercase();
        assert!(ran.code == 78 && !said.contains("SECRET"), "{config}: {said}");
    }
}

#[test]
fn a_zone_of_private_ranges_draws_a_warning_only_where_the_rules_block_them_for_it() {
    let block = r#""no": { "action": "block", "acceptZones": ["bad"] }"#;
    for (rules, usage, is_warned) in [
        (block, r#""after": ["no"]"#, true),
        (block, r#""apps": [{ "name": "a", "user": 34, "rule": "no" }]"#, true),
        (
            r#""no": { "inlineZones": true, "acceptZones": ["bad"], "filter": "zones():act(block)" }"#,
            r#""before": ["no"]"#,
            true,
        ),
        (r#""yes": { "acceptZones": ["bad"], "terminate": "block" }"#, r#""before": ["yes"]"#, false),
        (&format!(r#"{block}, "lan": {{ "filter": "area(lan)" }}"#), r#""before": ["lan", "no"]"#, false),
        (
            r#""no": { "action": "block", "acceptZones": ["bad"], "rejectZones": ["own"] }"#,
            r#""before": ["no"]"#,
            false,
        ),
    ] {
        let zones = r#""zones": { "bad": { "file": "bad" }, "own": { "file": "own" } }"#;
        let config = format!(r#"{{ "firewall": {{ "rules": {{ {rules} }}, {usage}, {zones} }} }}"#);
        let folder = Folder::with(&[
            ("dezhban.json", config.as_bytes()),
            ("bad", b"10.0.0.0/8\n127.0.0.0/8\n192.168.7.7\n"),
            ("own", b"10.0.0.0/8\n127.0.0.0/8\n"),
        ]);
        let ran = folder.run("validate");
        let warning = "bad: the zone \"bad\" has the rules block 127.0.0.0/8, 10.0.0.0/8, where";
        assert_eq!(
            (ran.code, ran.err.contains(warning), ran.err.is_empty()),
            (0, is_warned, !is_warned),
            "{config}: {}",
            ran.err
        );
    }
}

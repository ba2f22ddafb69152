//! `explain`, and the zones that it reads.

use crate::Folder;

const CONFIG: &[u8] = br#"{ "firewall": {
    "rules": { "far": { "action": "block", "acceptZones": ["far"] }, "web": { "filter": ["udp(53)", "tcp(80, 443)"], "terminate": "block" } },
    "before": ["far"], "apps": [{ "name": "backup", "user": 34, "rule": "web" }],
    "zones": { "far": { "countries": ["aq"] } }, "geoDatabase": ["geo"] } }"#;

const TOR: &[u8] = b"# a comment\r\n3221225984,3221226111,AQ\r\n3221226112,3221226239,??\r\n2001:db8::,2001:db8::ffff,AQ\r\n";

/// A database of one node: the lower half of IPv4 has no data, and the upper half is Antarctica's.
fn mmdb() -> Vec<u8> {
    let text = |text: &str| [&[0x40 | text.len() as u8], text.as_bytes()].concat();
    let map = |entries: &[(&str, Vec<u8>)]| {
        [0xe0 | entries.len() as u8]
            .into_iter()
            .chain(entries.iter().flat_map(|(key, value)| [text(key), value.clone()].concat()))
            .collect::<Vec<_>>()
    };
    let metadata = map(&[
        ("node_count", vec![0xc1, 1]),
        ("record_size", vec![0xa1, 24]),
        ("ip_version", vec![0xa1, 4]),
        ("binary_format_major_version", vec![0xa1, 2]),
        ("binary_format_minor_version", vec![0xa0]),
        ("build_epoch", vec![0x01, 0x02, 1]),
        ("database_type", text("Test-Country")),
        ("languages", vec![0x00, 0x04]),
        ("description", map(&[])),
    ]);
    [
        &[0, 0, 1, 0, 0, 17][..],
        &[0; 16],
        &map(&[("country", map(&[("iso_code", text("AQ"))]))]),
        b"\xab\xcd\xefMaxMind.com",
        &metadata,
    ]
    .concat()
}

#[test]
fn it_names_the_rule_and_the_line_that_decided() {
    let folder = Folder::with(&[("dezhban.json", CONFIG), ("geo", TOR)]);
    let ask = |rest: &str| {
        folder.run(&format!("explain --dir out --proto tcp --interface eth0 --ip 198.51.100.1 {rest}"))
    };
    let allowed = ask("--port 443 --app backup --json").json();
    let step = &allowed["steps"][1];
    assert_eq!(
        (&allowed["verdict"], &step["rule"], &step["line"]),
        (&"allow".into(), &"web".into(), &2.into())
    );
    let blocked = ask("--port 22 --app backup");
    assert!(
        blocked.code == 0 && blocked.out.ends_with("web: its terminating action -> block\nVerdict: block\n"),
        "{}",
        blocked.out
    );
    assert_eq!(ask("--app bakup").code, 2);
    assert!(folder.run("print-rules --config-only").out.contains("comment \"web: line 2\""));
}

#[test]
fn countries_come_from_tors_files_or_an_mmdb() {
    for (database, inside, outside) in [
        (TOR, "192.0.2.127", "192.0.2.128"),
        (TOR, "2001:db8::5", "2001:db8:1::5"),
        (&mmdb(), "192.0.2.1", "100.0.0.1"),
    ] {
        let folder = Folder::with(&[("dezhban.json", CONFIG), ("geo", database)]);
        let verdict = |ip| {
            folder.run(&format!("explain --json --dir in --proto udp --interface eth0 --ip {ip}")).json()["verdict"].clone()
        };
        assert_eq!([inside, outside].map(verdict), ["block", "allow"]);
    }
    for (database, error) in [(&b"1,2,AQ\n3,x,AQ\n"[..], "geo:2: "), (&mmdb()[10..], "not a sound .mmdb")] {
        let refused = Folder::with(&[("dezhban.json", CONFIG), ("geo", database)]).run("validate");
        assert!(refused.code == 78 && refused.err.contains(error), "{}", refused.err);
    }
}

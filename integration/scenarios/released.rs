//! What a release stored still opens and takes effect, and what it answered is still answered in the same shape.
//! `tests/data/released/README.md` says how to add a release.

use std::fs;
use std::path::{Path, PathBuf};

use crate::prelude::*;

const LASTING: &str = "/var/lib/dezhban";
const STATE: &str = "/run/dezhban/state.json";
const BANNED: &str = "192.168.1.1";
/// Scripts branch on these fields, so their values are kept and not just their types.
const WORDS: [&str; 10] =
    ["version", "posture", "mode", "resumesTo", "code", "event", "valid", "ok", "armed", "authoritative"];

fn releases() -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/released");
    let mut releases: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    let captured = std::env::var_os("DEZHBAN_CAPTURE");
    releases
        .retain(|release| release.is_dir() && captured.as_ref().is_none_or(|only| release.ends_with(only)));
    assert!(!releases.is_empty());
    releases
}

fn is_capturing() -> bool {
    std::env::var_os("DEZHBAN_CAPTURE").is_some()
}

/// The lab's far side, where the names in a release's `lab.json` resolve.
struct World {
    lab: Lab,
    geo: Geo,
    _server: Process,
}

impl World {
    fn new() -> Self {
        let lab = Lab::new();
        for node in [lab.isp, lab.vpn] {
            let dns = Dns::start(node, RESOLVER);
            dns.set("vpn.example", &[SERVER]);
            dns.set("geo.example", &[GEO]);
        }
        Self { geo: Geo::start(lab.vpn, 80, "DE"), _server: lab.wireguard_server(), lab }
    }

    /// A host that has only the release's configs.
    fn install(&self, release: &Path) {
        eventually("the earlier tunnel has gone", || !HOST.succeeds("ip link show wg0"));
        HOST.sh(&format!(
            "nft flush ruleset; rm -rf /run/dezhban {LASTING}; cd {WORK}; cp '{}'/configs/* .; cp lab.json dezhban.json",
            release.display()
        ));
        set_resolver(RESOLVER);
        self.geo.says("DE");
    }

    /// The server's name is resolved before the tunnel takes the route to the resolver.
    fn start_and_connect(&self) -> (Daemon, Tunnel) {
        let daemon = Daemon::restart();
        daemon.reports("endpoints", json!(["203.0.113.7:51820/udp"]));
        (daemon, self.lab.wireguard())
    }
}

/// Each field's type. A list has one entry, which has the fields of all of its entries.
fn shape(value: &Value) -> Value {
    match value {
        Value::Null => Value::Null,
        Value::Bool(_) => "boolean".into(),
        Value::Number(_) => "number".into(),
        Value::String(_) => "text".into(),
        Value::Array(entries) => entries.iter().map(shape).reduce(joined).into_iter().collect(),
        Value::Object(fields) => {
            let field = |(key, value): (&String, &Value)| match key.as_str() {
                // Its contents are for `status` alone.
                "fingerprint" if value.is_object() => (key.clone(), json!({})),
                word if WORDS.contains(&word) => (key.clone(), value.clone()),
                _ => (key.clone(), shape(value)),
            };
            fields.iter().map(field).collect()
        }
    }
}

fn joined(first: Value, second: Value) -> Value {
    match (first, second) {
        (Value::Object(mut fields), Value::Object(more)) => {
            for (key, value) in more {
                let known = fields.remove(&key).unwrap_or_default();
                fields.insert(key, joined(known, value));
            }
            fields.into()
        }
        (Value::Null, second) => second,
        (first, _) => first,
    }
}

/// The places where `new` lacks something of `old`. New fields are welcome.
fn losses(place: &str, old: &Value, new: Option<&Value>) -> Vec<String> {
    match (old, new) {
        (Value::Object(fields), Some(new @ Value::Object(_))) => fields
            .iter()
            .flat_map(|(key, old)| losses(&format!("{place}.{key}"), old, new.get(key)))
            .collect(),
        (Value::Array(entries), Some(new @ Value::Array(_))) => {
            let entries = entries.iter().enumerate();
            entries.flat_map(|(n, old)| losses(&format!("{place}[{n}]"), old, new.get(n))).collect()
        }
        // A request that worked must not fail, but any other field may have gained a value.
        (Value::Null, Some(_)) if !place.ends_with(".error") => Vec::new(),
        (old, Some(new)) if old == new => Vec::new(),
        _ => vec![format!("{place} was {old}, and is {}", new.map_or("missing".into(), Value::to_string))],
    }
}

/// The first event of this kind that `monitor --json` prints.
fn monitored(kind: &str) -> Value {
    let (monitor, mut found) = (HOST.spawn(&mut command("monitor --json")), None);
    eventually(&format!("the monitor shows {kind}"), || {
        assert!(connect(HOST, SITE, 25).is_err());
        let log = monitor.log();
        found = log.lines().filter_map(|line| line.parse::<Value>().ok()).find(|line| line["event"] == kind);
        found.is_some()
    });
    found.unwrap()
}

/// Takes one step of a session, and returns its `code` and `shape` if it has them.
fn take(step: &Value, daemon: &Daemon) -> Value {
    let text = |key: &str| step[key].as_str();
    if let Some(arguments) = text("run") {
        let output = attempt_as(step["user"].as_u64().unwrap_or(0) as u32, arguments);
        let answer = serde_json::from_slice(&output.stdout).unwrap_or_default();
        return json!({ "code": output.status.code(), "shape": shape(&answer) });
    }
    let answer = if let Some(file) = text("read") {
        fs::read_to_string(file).unwrap().parse().unwrap()
    } else if let Some(kind) = text("monitor") {
        monitored(kind)
    } else if let Some(script) = text("sh") {
        HOST.sh(&format!("cd {WORK}; {script}"));
        return json!({});
    } else if let Some(fields) = step["until"].as_object() {
        fields.iter().for_each(|(field, value)| daemon.reports(field, value.clone()));
        return json!({});
    } else {
        request(&step["request"])
    };
    json!({ "shape": shape(&answer) })
}

/// These come and go with the lookups, so only a step that has waited for one may rely on them.
fn without_lookup(mut outcome: Value) -> Value {
    for state in ["/shape", "/shape/state"] {
        for field in ["ip", "countryCode", "provider", "lookupErr"] {
            if let Some(value) = outcome.pointer_mut(&format!("{state}/{field}")) {
                *value = Value::Null;
            }
        }
    }
    outcome
}

#[test]
fn every_released_request_exit_code_and_json_field_holds() {
    sealed(|| {
        let world = World::new();
        for release in releases() {
            world.install(&release);
            let (daemon, _tunnel) = world.start_and_connect();
            let file = release.join("session.jsonl");
            let (mut captured, mut lost, mut has_waited) = (String::new(), Vec::new(), false);
            for (n, line) in (1..).zip(fs::read_to_string(&file).unwrap().lines()) {
                let mut step: Value = line.parse().unwrap();
                let outcome = take(&step, &daemon);
                if is_capturing() {
                    step["then"] = if has_waited { outcome.clone() } else { without_lookup(outcome.clone()) };
                    captured += &format!("{step}\n");
                }
                lost.extend(losses(&format!("line {n}: then"), &step["then"], Some(&outcome)));
                has_waited = step["until"].is_object();
            }
            if is_capturing() {
                fs::write(&file, captured).unwrap();
            }
            assert!(lost.is_empty(), "{file:?}: {lost:#?}");
        }
    });
}

/// Has the binary under test learn names, bans and a verdict, be blocked by hand and be switched off.
fn capture_stored(world: &World, release: &Path) {
    let keep = |folder: &str, files: &str| {
        let folder = release.join("stored").join(folder);
        HOST.sh(&format!("mkdir -p '{0}'; cd {LASTING}; install -m 644 {files} '{0}'", folder.display()));
    };
    world.install(release);
    world.geo.says("IR");
    let (mut daemon, _tunnel) = world.start_and_connect();
    daemon.reaches("full-block");
    dezhban(&format!("ban add {BANNED} --port {FLOOD_PORT}/udp"));
    dezhban("ban add 2001:db8:bad::/48 192.0.2.9");
    dezhban("ban remove 192.0.2.9");
    for (event, peer) in [("abuse", "192.0.2.2"), ("failure", "192.0.2.3")] {
        request(&json!({ "command": "report", "event": event, "peer": peer, "local": "192.168.1.10:22" }));
    }
    dezhban("block");
    keep("blocked", STATE);
    assert!(daemon.end(SIGTERM).success());
    keep("blocked", "*");
    fs::write(release.join("stored/bans-listed.json"), dezhban("blocklistctl dump -a --json")).unwrap();
    dezhban("panic");
    keep("off", "switch.json");
}

fn json_in(file: PathBuf) -> Value {
    fs::read_to_string(file).unwrap().parse().unwrap()
}

#[test]
fn every_released_stored_file_opens_whole_and_takes_effect() {
    sealed(|| {
        let world = World::new();
        for release in releases() {
            if is_capturing() {
                capture_stored(&world, &release);
            }
            let stored = release.join("stored");
            let restore =
                |folder: &str| HOST.sh(&format!("install -D -t {LASTING} '{}'/{folder}/*", stored.display()));
            world.install(&release);
            restore("blocked");
            HOST.sh(&format!("mkdir -m 755 /run/dezhban; mv {LASTING}/state.json {STATE}"));

            // With no daemon, someone who may not look at the kernel is shown state.json, as unverified.
            let mut written = json_in(stored.join("blocked/state.json"));
            let unverified = ["pid", "verified", "enforcing", "enforcementErr"];
            written.as_object_mut().unwrap().retain(|field, _| !unverified.contains(&field.as_str()));
            assert_eq!(losses("state.json", &written, Some(&unprivileged_status())), [""; 0]);

            // With no config and no resolver, all that the daemon knows comes from the stored files.
            scratch("dezhban.json", "{");
            set_resolver("127.0.0.1");
            let flood = Flood::steady(world.lab.isp, "192.168.1.10");
            let from_banned = Counter::after_dezhban(&format!("ip saddr {BANNED} {FLOOD}"));
            from_banned.grows();
            world.geo.fails();
            let (_tunnel, mut daemon) = (world.lab.wireguard(), Daemon::restart());
            let state = status();
            assert!(
                state["configErr"].as_str().unwrap().contains("the last good config is in use"),
                "{state}"
            );
            for field in ["posture", "endpoints"] {
                assert_eq!(state[field], written[field], "{field}");
            }
            assert!(state["reason"].as_str().unwrap().contains("dezhban unblock"), "{state}");
            daemon.reports("bans", written["bans"].clone());
            from_banned.stops(&flood);
            let listed = dezhban("blocklistctl dump -a --json").parse().unwrap();
            assert_eq!(losses("bans", &json_in(stored.join("bans-listed.json")), Some(&listed)), [""; 0]);

            assert!(dezhban("unblock").contains("IR"), "the verdict is forgotten");
            world.geo.says("DE");
            daemon.reaches("guard");
            let _through_the_tunnel = Flood::steady(HOST, SITE);
            world.lab.at_exit(FLOOD).grows();
            assert!(
                state_file()["storageErr"].is_null() && daemon.logged("damaged") == 0,
                "{}",
                daemon.log()
            );

            daemon.end(SIGTERM);
            reboot();
            restore("off");
            let _daemon = Daemon::restart();
            assert!(status()["posture"] == "off" && !has_table());
        }
    });
}

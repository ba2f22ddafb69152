//! The product under test, run as its users run it.

use std::io::{BufRead, BufReader, Write};
use std::ops::{Deref, DerefMut};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::os::unix::process::CommandExt;
use std::process::{Command, Output};
use std::time::Duration;

use serde_json::{Value, json};

use super::geo::CERTIFICATES;
use super::node::unique;
use super::seal::scratch;
use super::{GEO, HOST, Process, WORK, eventually};

pub const NOBODY: u32 = 65534;

/// A guard for the lab's tunnels, with `changes` merged in.
pub fn guard(changes: Value) -> Value {
    let endpoints = ["203.0.113.7:51820/udp", "203.0.113.7:1194/udp"];
    merged(
        json!({ "vpn": { "enabled": true, "tunnelInterfaces": ["wg0", "tun*"], "endpoints": endpoints } }),
        changes,
    )
}

/// A quick poll of the lab's provider, refusing Iran.
pub fn polling(changes: Value) -> Value {
    merged(
        json!({ "pollInterval": "100ms", "blockedCountries": ["IR"], "providers": [format!("http://{GEO}/")] }),
        changes,
    )
}

pub fn merged(mut base: Value, changes: Value) -> Value {
    let (Some(fields), Some(changed)) = (base.as_object_mut(), changes.as_object()) else { return changes };
    for (key, value) in changed {
        let old = fields.remove(key).unwrap_or_default();
        fields.insert(key.clone(), merged(old, value.clone()));
    }
    base
}

pub fn configure(config: &Value) -> String {
    scratch("dezhban.json", format!("{config:#}"))
}

pub fn command(arguments: &str) -> Command {
    assert!(super::seal::is_sealed(), "dezhban must not run in the machine's own network");
    let mut command = Command::new(format!("{WORK}/dezhban"));
    command.args(arguments.split_whitespace()).current_dir(WORK);
    command
        .env("DEZHBAN_CONFIG", format!("{WORK}/dezhban.json"))
        .env("SSL_CERT_FILE", &CERTIFICATES.authority);
    command
}

pub fn attempt(arguments: &str) -> Output {
    command(arguments).output().unwrap()
}

pub fn attempt_as(user: u32, arguments: &str) -> Output {
    command(arguments).uid(user).gid(user).output().unwrap()
}

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn dezhban(arguments: &str) -> String {
    let output = attempt(arguments);
    assert!(output.status.success(), "dezhban {arguments}: {}", said(&output));
    said(&output)
}

pub fn said(output: &Output) -> String {
    String::from_utf8_lossy(&[output.stdout.as_slice(), &output.stderr].concat()).into()
}

pub fn status() -> Value {
    serde_json::from_slice(&attempt("status --json").stdout).unwrap()
}

pub fn unprivileged_status() -> Value {
    serde_json::from_slice(&attempt_as(NOBODY, "status --json").stdout).unwrap()
}

/// What `doctor` finds under this `check`.
pub fn findings(check: &str) -> Vec<Value> {
    let report: Value = serde_json::from_slice(&attempt("doctor --json").stdout).unwrap();
    report["findings"].as_array().unwrap().iter().filter(|found| found["check"] == check).cloned().collect()
}

#[track_caller]
pub fn finding(check: &str) -> Value {
    let findings = findings(check);
    assert_eq!(findings.len(), 1, "{check}: {findings:?}");
    findings[0].clone()
}

pub fn state_file() -> Value {
    serde_json::from_slice(&std::fs::read("/run/dezhban/state.json").unwrap_or_default()).unwrap_or_default()
}

/// One request on the control socket, without the cost of a process.
pub fn request(request: &Value) -> Value {
    let mut stream = UnixStream::connect("/run/dezhban/control.sock").unwrap();
    stream.write_all(format!("{request}\n").as_bytes()).unwrap();
    serde_json::from_str(&BufReader::new(stream).lines().next().unwrap().unwrap()).unwrap()
}

pub fn has_table() -> bool {
    HOST.sh("nft list tables").contains("dezhban")
}

/// Forgets what a reboot forgets. The daemon must have ended.
pub fn reboot() {
    HOST.sh("nft flush ruleset; rm -r /run/dezhban");
}

pub struct Daemon {
    process: Process,
    systemd: UnixDatagram,
}

impl Daemon {
    pub fn start(config: &Value) -> Self {
        configure(config);
        Self::restart()
    }

    /// With whatever config is on disk.
    pub fn restart() -> Self {
        Self::run(&mut command("run"))
    }

    /// Returns once the daemon has said that it is ready.
    pub fn run(command: &mut Command) -> Self {
        let daemon = Self::spawn(command);
        daemon.notifies("READY=1");
        daemon
    }

    pub fn spawn(command: &mut Command) -> Self {
        let path = format!("{WORK}/notify{}", unique());
        let systemd = UnixDatagram::bind(&path).unwrap();
        systemd.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        Self { process: HOST.spawn(command.env("NOTIFY_SOCKET", path)), systemd }
    }

    /// Waits for a message to systemd that contains `text`.
    #[track_caller]
    pub fn notifies(&self, text: &str) {
        let mut message = [0; 1024];
        eventually(&format!("systemd is told {text}"), || {
            while let Ok(length) = self.systemd.recv(&mut message) {
                if String::from_utf8_lossy(&message[..length]).contains(text) {
                    return true;
                }
            }
            assert!(!self.proc_file("stat").contains(") Z "), "the daemon has ended");
            false
        });
    }

    /// Reads what the daemon has told systemd, as systemd would.
    pub fn drain_notices(&self) {
        let flags = nix::sys::socket::MsgFlags::MSG_DONTWAIT;
        while nix::sys::socket::recv(std::os::fd::AsRawFd::as_raw_fd(&self.systemd), &mut [0], flags).is_ok()
        {
        }
    }

    /// Waits until `state.json` has this value in this field.
    #[track_caller]
    pub fn reports(&self, field: &str, value: impl Into<Value>) {
        let value = value.into();
        eventually(&format!("{field} is {value}"), || state_file()[field] == value);
    }

    #[track_caller]
    pub fn reaches(&self, posture: &str) {
        self.reports("posture", posture);
    }

    /// How often the log has `text`.
    pub fn logged(&self, text: &str) -> usize {
        self.log().matches(text).count()
    }
}

impl Deref for Daemon {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

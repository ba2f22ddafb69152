//! Turns the journal entries of a stock OpenSSH server into reports.
//!
//! A user name may hold anything but a colon, and a client's own text follows only after one. So a message is
//! known by its start, and its address is read from the right of what precedes the first colon outside it.

use std::collections::VecDeque;
use std::net::IpAddr;

use serde_json::Value;

use super::Event;

const PROGRAMS: [&str; 6] = [
    "/usr/sbin/sshd",
    "/usr/bin/sshd",
    "/usr/sbin/sshd-session",
    "/usr/lib/openssh/sshd-session",
    "/usr/libexec/openssh/sshd-session",
    "/usr/lib/ssh/sshd-session",
];
const ENDINGS: [&str; 4] =
    ["Connection closed by ", "Connection reset by ", "Disconnected from ", "Disconnecting "];
const MOST_CONNECTIONS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub event: Event,
    pub peer: IpAddr,
    pub peer_port: Option<u16>,
}

#[derive(Default)]
pub struct Reader {
    /// Connections that have been counted, by sshd's process and the peer.
    counted: VecDeque<(String, IpAddr)>,
}

impl Reader {
    /// `entry` is as `journalctl -o json` prints it. Only fields that start with `_` come from journald itself.
    pub fn read(&mut self, entry: &Value) -> Option<Attempt> {
        let field = |name| entry[name].as_str().unwrap_or_default();
        let unit = field("_SYSTEMD_UNIT").strip_suffix(".service").and_then(|unit| unit.split('@').next());
        // What a user runs after logging in can be in sshd's unit too, so a known program must be sshd.
        let is_sshd = match field("_EXE").trim_end_matches(" (deleted)") {
            "" => matches!(unit, Some("ssh" | "sshd")),
            program => PROGRAMS.contains(&program),
        };
        if field("_UID") != "0" || !is_sshd {
            return None;
        }
        let (attempt, is_ending) = parse(field("MESSAGE"))?;
        let connection = (field("_PID").to_owned(), attempt.peer);
        let known = self
            .counted
            .iter()
            .position(|counted| *counted == connection)
            .and_then(|at| self.counted.remove(at));
        if is_ending {
            // A refused key leaves no other trace, but a wrong password has been counted already.
            return known.is_none().then_some(attempt);
        }
        if attempt.event == Event::Failure {
            self.counted.truncate(MOST_CONNECTIONS - 1);
            self.counted.push_front(connection);
        }
        Some(attempt)
    }
}

/// Also returns whether the message ends a connection that never logged in. A refused key is not an attempt:
/// an agent offers several before the right one.
fn parse(message: &str) -> Option<(Attempt, bool)> {
    let located = |event, text: &str| {
        let (rest, port) = text.rsplit_once(" port ")?;
        Some(Attempt { event, peer: last_address(rest)?, peer_port: Some(port.parse().ok()?) })
    };
    for (start, event) in [("Failed password for ", Event::Failure), ("Accepted ", Event::Success)] {
        if let Some(rest) = message.strip_prefix(start) {
            let head =
                rest.split_once(" ssh2: ").map(|(head, _)| head).or_else(|| rest.strip_suffix(" ssh2"))?;
            return Some((located(event, head)?, false));
        }
    }
    if let Some(rest) = message.strip_prefix("error: PAM: Authentication failure for ") {
        return Some((Attempt { event: Event::Failure, peer: last_address(rest)?, peer_port: None }, false));
    }
    let rest = ENDINGS.iter().find_map(|start| message.strip_prefix(start))?.strip_suffix(" [preauth]")?;
    let rest = rest.strip_prefix("authenticating user ").or_else(|| rest.strip_prefix("invalid user "))?;
    let end = rest
        .match_indices(": ")
        .map(|(at, _)| at)
        .find(|&at| !rest[..at].ends_with(':'))
        .unwrap_or(rest.len());
    Some((located(Event::Failure, &rest[..end])?, true))
}

fn last_address(text: &str) -> Option<IpAddr> {
    text.rsplit_once(' ')?.1.split('%').next()?.parse().ok()
}

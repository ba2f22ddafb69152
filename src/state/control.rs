//! The control protocol, and its client: one line of JSON in, one out.

use std::io::{self, BufRead, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Failure, State, Store};
use crate::bans::{Event, Omission, Service};

pub const FILE: &str = "control.sock";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Request {
    Status,
    Reload,
    /// Reloads, and goes back to the earlier config after this long unless `Arm` confirms.
    TryConfig {
        millis: u64,
    },
    /// Ends such a trial at once.
    RevertConfig,
    Block,
    Unblock,
    Pause {
        millis: u64,
    },
    Resume,
    Panic,
    Arm {
        revert_after_millis: Option<u64>,
    },
    /// Has refusals logged for as long as the connection stays open.
    Monitor,
    /// Lets the sockets of this primary group use the uplink, until the connection closes or the time is up.
    Portal {
        group: u32,
        millis: u64,
    },
    ClosePortal {
        group: u32,
    },
    /// Moves the caller into an application's cgroup.
    Exec {
        app: String,
    },
    /// With no services, on every port; with no seconds, for ever.
    Ban {
        networks: Vec<IpNet>,
        /// More networks, from which the host's own are cut out.
        #[serde(default)]
        listed: Vec<IpNet>,
        services: Vec<Service>,
        seconds: Option<u64>,
    },
    /// Whatever lies within these networks. With no services, on every port.
    Unban {
        networks: Vec<IpNet>,
        services: Vec<Service>,
    },
    /// From a feeder that has no socket to pass.
    Report {
        event: Event,
        peer: IpAddr,
        local: SocketAddr,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reply {
    pub error: Option<Failure>,
    pub warnings: Vec<String>,
    pub state: State,
    /// How many bans were added or lifted.
    pub changed: usize,
    /// How many earlier bans now end sooner.
    pub shortened: usize,
    /// What of a list is not banned.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub spared: Vec<Omission>,
    /// For a portal's browser, the likeliest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub resolvers: Vec<IpAddr>,
}

impl Request {
    /// What the control group opens closes again by itself, once it stops asking.
    pub fn needs_root(&self) -> bool {
        matches!(
            self,
            Self::Panic
                | Self::Monitor
                | Self::Portal { .. }
                | Self::Report { .. }
                | Self::Arm { revert_after_millis: Some(_) }
        )
    }

    /// The client's side.
    pub fn send(&self, store: &Store, patience: Duration) -> io::Result<Reply> {
        self.send_and_hold(store, patience).map(|(reply, _)| reply)
    }

    pub fn send_and_hold(
        &self,
        store: &Store,
        patience: Duration,
    ) -> io::Result<(Reply, std::os::unix::net::UnixStream)> {
        let mut stream = connect(store, patience)?;
        stream.set_read_timeout(Some(patience))?;
        stream.write_all(&to_line(self)?)?;
        let mut line = Vec::new();
        io::BufReader::new(Read::take(&stream, 32 << 20)).read_until(b'\n', &mut line)?;
        Ok((serde_json::from_slice(&line)?, stream))
    }
}

/// With a time limit, since connecting waits when a frozen daemon's queue is full.
fn connect(store: &Store, patience: Duration) -> io::Result<std::os::unix::net::UnixStream> {
    use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
    let socket = socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    let stream = std::os::unix::net::UnixStream::from(socket);
    stream.set_write_timeout(Some(patience))?;
    connect(std::os::fd::AsRawFd::as_raw_fd(&stream), &UnixAddr::new(&store.runtime.join(FILE))?)?;
    Ok(stream)
}

pub fn to_line(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::{Value, json};

    use super::*;

    /// The first two cells of each row of the table under a heading, without their backticks.
    fn documented(heading: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
        let (_, rest) = include_str!("../../docs/control.md").split_once(heading).unwrap();
        let rows = rest
            .lines()
            .take_while(|line| !line.starts_with("## "))
            .filter_map(|line| line.strip_prefix("| `"));
        rows.map(|row| row.split_once("` | ").unwrap())
            .map(|(first, rest)| (first, rest.split(" |").next().unwrap()))
    }

    #[test]
    fn the_manual_lists_every_request_with_its_fields_and_who_may_send_it() {
        let mut listed = BTreeSet::new();
        for (example, sender) in documented("## Requests") {
            let (request, written): (Request, Value) =
                (serde_json::from_str(example).unwrap(), example.parse().unwrap());
            assert_eq!(json!(request), written);
            assert_eq!(sender, if request.needs_root() { "root" } else { "member" }, "{example}");
            listed.insert(written["command"].as_str().unwrap().to_owned());
        }
        // The error for an unknown variant names all the known ones.
        let error = serde_json::from_value::<Request>(json!({ "command": "?" })).unwrap_err().to_string();
        assert_eq!(listed, error.split('`').skip(3).step_by(2).map(String::from).collect());
    }

    #[test]
    fn the_manual_lists_every_field_of_a_reply() {
        let whole = json!(Reply {
            error: None,
            warnings: Vec::new(),
            state: State::default(),
            changed: 0,
            shortened: 0,
            spared: vec![Omission { network: IpNet::default(), reason: String::new() }],
            resolvers: vec![[192, 0, 2, 1].into()],
        });
        let fields: BTreeSet<_> = whole.as_object().unwrap().keys().map(String::as_str).collect();
        assert_eq!(fields, documented("## The reply").map(|(field, _)| field).collect());
    }
}

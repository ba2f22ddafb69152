//! `feed-sshd`: follows the journal, outside the process that enforces, and reports sshd's failed logins.

use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::process::{Command, Stdio};

use super::{Outcome, enforce, output};
use crate::bans::sshd::{Attempt, Reader};
use crate::host::{sockets, ssh};
use crate::net::Family;
use crate::state::control::Request;
use crate::state::{Context, Failure};

pub fn feed_sshd(ports: Vec<u16>) -> Outcome {
    // The tags only narrow what is read. Anyone can use them, so they are no reason to believe an entry.
    let mut journal = Command::new("journalctl")
        .args([
            "--follow",
            "--lines=0",
            "--output=json",
            "--output-fields=MESSAGE,_UID,_PID,_EXE,_SYSTEMD_UNIT",
        ])
        .args(["_UID=0", "SYSLOG_IDENTIFIER=sshd", "SYSLOG_IDENTIFIER=sshd-session"])
        .stdout(Stdio::piped())
        .spawn()
        .cannot("run journalctl")?;
    let mut reader = Reader::default();
    for line in BufReader::new(journal.stdout.take().expect("it is piped")).split(b'\n').map_while(Result::ok)
    {
        let Some(attempt) = serde_json::from_slice(&line).ok().and_then(|entry| reader.read(&entry)) else {
            continue;
        };
        for local in local_ends(attempt, &ports) {
            let sent = enforce::ask(&Request::Report { event: attempt.event, peer: attempt.peer, local });
            if let Err(failure) = sent.and_then(|reply| reply.ok_or_else(enforce::no_daemon)) {
                output::warn(format_args!("a report about {} is lost: {}", attempt.peer, failure.message));
            }
        }
    }
    Err(Failure::new(format!("journalctl has ended ({})", journal.wait().cannot("wait for journalctl")?)))
}

/// sshd does not log its own end. The kernel knows it while the connection lasts; after that, each of sshd's ports
/// is reported, at the address that the peer would be answered from.
fn local_ends(attempt: Attempt, ports: &[u16]) -> Vec<SocketAddr> {
    let peer = attempt.peer.to_canonical();
    let mut connections = Family::BOTH.into_iter().flat_map(sockets::tcp);
    if let Some(open) = connections.find(|socket| {
        socket.remote.ip().to_canonical() == peer && Some(socket.remote.port()) == attempt.peer_port
    }) {
        return vec![SocketAddr::new(open.local.ip().to_canonical(), open.local.port())];
    }
    let any = Family::of(peer).address(0);
    // Connecting a UDP socket sends nothing.
    let routed = || -> std::io::Result<IpAddr> {
        let socket = std::net::UdpSocket::bind((any, 0))?;
        socket.connect((peer, 9))?;
        Ok(socket.local_addr()?.ip())
    };
    let ports = if ports.is_empty() { ssh::ports().into_iter().collect::<Vec<_>>() } else { ports.into() };
    ports.into_iter().map(|port| SocketAddr::new(routed().unwrap_or(any), port)).collect()
}

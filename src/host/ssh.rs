//! The host's SSH server: its ports, and the sessions that are open.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::sockets::{self, TcpSocket};
use crate::net::{Family, parse_address};
use crate::text;

pub fn ports() -> BTreeSet<u16> {
    let included = Path::new("/etc/ssh/sshd_config.d")
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    let files = included
        .filter(|file| file.extension().is_some_and(|kind| kind == "conf"))
        .chain([PathBuf::from("/etc/ssh/sshd_config")]);
    let mut ports = BTreeSet::new();
    for text in files.filter_map(|file| text::read(&file, 1 << 20).ok()) {
        for line in text.to_ascii_lowercase().replace('=', " ").lines() {
            ports.extend(match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["port", port, ..] => port.parse().ok(),
                ["listenaddress", address, ..] => {
                    address.parse::<SocketAddr>().ok().map(|address| address.port())
                }
                _ => None,
            });
        }
    }
    if ports.is_empty() { [22].into() } else { ports }
}

/// The session that this process runs in. sudo drops the variable, so it is looked for in the ancestors too.
pub fn own_session() -> Option<(SocketAddr, SocketAddr)> {
    let parent = |process: &String| {
        let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        Some(status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().to_owned())
    };
    let variable = |process| {
        let environment = std::fs::read(format!("/proc/{process}/environ")).ok()?;
        let value =
            environment.split(|&byte| byte == 0).find_map(|entry| entry.strip_prefix(b"SSH_CONNECTION="))?;
        String::from_utf8(value.into()).ok()
    };
    let value = std::iter::successors(Some("self".to_owned()), parent).take(32).find_map(variable)?;
    let end = |address: &str, port: &str| {
        Some(SocketAddr::new(parse_address(address.split('%').next()?).ok()?, port.parse().ok()?))
    };
    let [peer, peer_port, own, port] = value.split(' ').collect::<Vec<_>>()[..] else { return None };
    end(peer, peer_port).zip(end(own, port))
}

/// Each client, with the address that it came to.
pub fn sessions() -> BTreeSet<(SocketAddr, SocketAddr)> {
    let ports = ports();
    let open = Family::BOTH
        .into_iter()
        .flat_map(sockets::tcp)
        .filter(|s| s.state == TcpSocket::ESTABLISHED && ports.contains(&s.local.port()));
    let plain = |end: SocketAddr| SocketAddr::new(end.ip().to_canonical(), end.port());
    open.take(1000).map(|s| (plain(s.remote), plain(s.local))).chain(own_session()).collect()
}

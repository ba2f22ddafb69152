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

/// Each client, with the address that it came to. The variable alone is not enough: sudo drops it.
pub fn sessions() -> BTreeSet<(SocketAddr, SocketAddr)> {
    let ports = ports();
    let open = Family::BOTH
        .into_iter()
        .flat_map(sockets::tcp)
        .filter(|s| s.state == TcpSocket::ESTABLISHED && ports.contains(&s.local.port()));
    let own =
        std::env::var("SSH_CONNECTION").ok().and_then(
            |value| match value.split(' ').collect::<Vec<_>>()[..] {
                [peer, peer_port, own, port] => Some((
                    SocketAddr::new(parse_address(peer.split('%').next()?).ok()?, peer_port.parse().ok()?),
                    SocketAddr::new(parse_address(own.split('%').next()?).ok()?, port.parse().ok()?),
                )),
                _ => None,
            },
        );
    let plain = |end: SocketAddr| SocketAddr::new(end.ip().to_canonical(), end.port());
    open.take(1000).map(|s| (plain(s.remote), plain(s.local))).chain(own).collect()
}

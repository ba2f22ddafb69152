//! The datagram that a server sends. Its numbers are in the host's byte order, but for the peer's port.

use std::net::{IpAddr, SocketAddr};

use super::Event;

const HEADER: usize = 144;

#[derive(Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub event: Event,
    /// The peer that the server claims, for a socket that has none of its own.
    pub stated_peer: Option<SocketAddr>,
    pub text: &'a [u8],
}

pub fn parse(bytes: &[u8]) -> Result<Datagram<'_>, &'static str> {
    let (header, text) = bytes.split_first_chunk::<HEADER>().ok_or("it is too short")?;
    let words = header.as_chunks::<4>().0;
    let [version, kind, peer_length] = [1, 2, 3].map(|n| u32::from_ne_bytes(words[n]));
    if version != 1 {
        return Err("its version is not 1");
    }
    let event = match kind {
        1 => Event::Failure,
        2 => Event::Success,
        3 => Event::Abuse,
        4 => Event::UnknownUser,
        _ => return Err("its type is unknown"),
    };
    let family = i32::from(u16::from_ne_bytes([header[16], header[17]]));
    let address = match (peer_length, family) {
        (16, nix::libc::AF_INET) => Some(IpAddr::from(words[5])),
        (28, nix::libc::AF_INET6) => header[24..].first_chunk::<16>().copied().map(IpAddr::from),
        _ => None,
    };
    let stated_peer =
        address.map(|address| SocketAddr::new(address, u16::from_be_bytes([header[18], header[19]])));
    Ok(Datagram { event, stated_peer, text })
}

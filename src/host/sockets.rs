//! What the kernel says of sockets: their options, and the TCP ones as `/proc` lists them.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};

use crate::net::{Family, Transport};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpSocket {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub state: u8,
    pub user: u32,
    /// Tells a socket from another that had the same port.
    pub inode: u64,
}

impl TcpSocket {
    pub const ESTABLISHED: u8 = 1;
    pub const LISTENING: u8 = 10;

    /// Whether this listener gets the connections to `address`. One on `::` is taken to get IPv4 too.
    pub fn serves(&self, address: SocketAddr) -> bool {
        let own = self.local.ip().to_canonical();
        let is_any = own.is_unspecified() && (own.is_ipv6() || address.is_ipv4());
        self.local.port() == address.port() && (own == address.ip() || is_any)
    }
}

/// Listeners come first, and the rest is read only as far as it is wanted.
pub fn tcp(family: Family) -> impl Iterator<Item = TcpSocket> {
    listed("tcp", family)
}

pub fn udp(family: Family) -> impl Iterator<Item = TcpSocket> {
    listed("udp", family)
}

/// Of the socket that has these ends; else of one that is bound to the port, and has no peer.
pub fn inode_of(protocol: u8, own: SocketAddr, peer: SocketAddr) -> Option<u64> {
    let transport = Transport::BOTH.into_iter().find(|&transport| transport as u8 == protocol)?;
    let all = Family::BOTH
        .into_iter()
        .flat_map(|family| listed(&transport.to_string(), family).collect::<Vec<_>>());
    let has_peer = |socket: &TcpSocket| {
        (socket.remote.ip().to_canonical(), socket.remote.port()) == (peer.ip(), peer.port())
    };
    let fitting = all.filter(|socket| socket.serves(own) && socket.inode != 0);
    fitting
        .filter(|socket| has_peer(socket) || socket.remote.port() == 0)
        .max_by_key(has_peer)
        .map(|socket| socket.inode)
}

/// UDP's list has the same columns as TCP's.
fn listed(transport: &str, family: Family) -> impl Iterator<Item = TcpSocket> + use<> {
    let file = File::open(format!("/proc/self/net/{transport}{}", family.pick("", "6")));
    file.into_iter().flat_map(|file| BufReader::new(file).lines().map_while(Result::ok)).filter_map(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let state = u8::from_str_radix(fields.get(3)?, 16).ok()?;
        Some(TcpSocket {
            local: end(fields[1])?,
            remote: end(fields[2])?,
            state,
            user: fields.get(7)?.parse().ok()?,
            inode: fields.get(9)?.parse().ok()?,
        })
    })
}

pub fn listeners(family: Family) -> impl Iterator<Item = TcpSocket> {
    tcp(family).take_while(|socket| socket.state == TcpSocket::LISTENING)
}

pub fn all_listeners() -> Vec<TcpSocket> {
    const MOST: usize = 4096;
    Family::BOTH.into_iter().flat_map(|family| listeners(family).take(MOST)).collect()
}

/// The address is printed as 32-bit words in the host's byte order.
fn end(text: &str) -> Option<SocketAddr> {
    let (words, port) = text.split_once(':')?;
    let word = |n: usize| u32::from_str_radix(words.get(n * 8..n * 8 + 8)?, 16).ok().map(u32::to_ne_bytes);
    let address = match words.len() {
        8 => IpAddr::from(word(0)?),
        _ => IpAddr::from(*[word(0)?, word(1)?, word(2)?, word(3)?].as_flattened().first_chunk::<16>()?),
    };
    Some(SocketAddr::new(address, u16::from_str_radix(port, 16).ok()?))
}

/// For the options that `nix` does not know. Some take their question in `value`.
pub fn read_option(socket: &impl AsFd, level: i32, name: i32, value: &mut [u8]) -> io::Result<()> {
    let mut length = value.len() as nix::libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `value`.
    let status = unsafe {
        nix::libc::getsockopt(socket.as_fd().as_raw_fd(), level, name, value.as_mut_ptr().cast(), &mut length)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

//! Reports a client's failed or successful login to dezhban, or to any blocklistd.
//!
//! No call blocks or raises a signal. A report that cannot be delivered at once is an error, which a server
//! may ignore.
//!
//! ```no_run
//! # fn serve(connection: std::net::TcpStream) -> std::io::Result<()> {
//! let reporter = blocklist::Reporter::new()?;
//! reporter.report(blocklist::Action::AuthFail, &connection, "wrong password")?;
//! # Ok(()) }
//! ```

mod c;

use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::{io, mem};

const SOCKETS: [&str; 2] = ["/var/run/blocklistd.sock", "/var/run/blacklistd.sock"];
const HEADER: usize = 144;
const LONGEST_TEXT: usize = 128;
const ATTEMPTS: usize = 6;

/// Each with its number on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Counts towards a ban.
    AuthFail = 1,
    /// Clears the count.
    AuthOk = 2,
    /// Bans at once.
    AbusiveBehavior = 3,
    /// The client named a user that does not exist.
    BadUser = 4,
}

/// It holds no connection, so it can be made before the daemon runs and outlives the daemon's restarts.
#[derive(Debug)]
pub struct Reporter {
    socket: UnixDatagram,
    paths: Vec<PathBuf>,
}

impl Reporter {
    /// For the daemon's usual sockets.
    pub fn new() -> io::Result<Self> {
        Ok(Self { socket: UnixDatagram::unbound()?, paths: SOCKETS.map(PathBuf::from).into() })
    }

    /// For a socket elsewhere, as in a chroot.
    pub fn at(path: impl Into<PathBuf>) -> io::Result<Self> {
        Ok(Self { paths: vec![path.into()], ..Self::new()? })
    }

    /// Reports the peer of a connected socket. Only the first 128 bytes of `text` are sent, for the log.
    pub fn report(&self, action: Action, socket: impl AsFd, text: &str) -> io::Result<()> {
        self.send(action, socket.as_fd().as_raw_fd(), &[], text.as_bytes())
    }

    /// Reports a client of a UDP socket, which has no peer of its own.
    pub fn report_peer(
        &self,
        action: Action,
        socket: impl AsFd,
        peer: SocketAddr,
        text: &str,
    ) -> io::Result<()> {
        let (family, rest) = match peer {
            SocketAddr::V4(v4) => (libc::AF_INET, [&v4.ip().octets()[..], &[0; 8]].concat()),
            SocketAddr::V6(v6) => {
                (libc::AF_INET6, [&[0; 4], &v6.ip().octets()[..], &v6.scope_id().to_ne_bytes()].concat())
            }
        };
        let address = [&(family as u16).to_ne_bytes(), &peer.port().to_be_bytes(), &rest[..]].concat();
        self.send(action, socket.as_fd().as_raw_fd(), &address, text.as_bytes())
    }

    /// `peer` is empty, a `sockaddr_in` or a `sockaddr_in6`.
    fn send(&self, action: Action, descriptor: RawFd, peer: &[u8], text: &[u8]) -> io::Result<()> {
        let text = &text[..text.len().min(LONGEST_TEXT)];
        let mut datagram = [(HEADER + text.len()) as u32, 1, action as u32, peer.len() as u32]
            .map(u32::to_ne_bytes)
            .concat();
        datagram.extend(peer);
        datagram.resize(HEADER, 0);
        datagram.extend(text);

        let mut failure = io::Error::from_raw_os_error(libc::ENOENT);
        for path in &self.paths {
            for _ in 0..ATTEMPTS {
                match self.send_to(path.as_os_str().as_bytes(), &mut datagram, descriptor) {
                    Ok(()) => return Ok(()),
                    Err(error) => failure = error,
                }
                if failure.kind() != io::ErrorKind::WouldBlock {
                    break;
                }
                // The daemon's queue is full, and it may be waiting for this very processor.
                std::thread::yield_now();
            }
            if !matches!(failure.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) {
                break;
            }
        }
        Err(failure)
    }

    fn send_to(&self, path: &[u8], datagram: &mut [u8], descriptor: RawFd) -> io::Result<()> {
        // SAFETY: both are plain C structures, for which all zeros is a valid value.
        let (mut address, mut message): (libc::sockaddr_un, libc::msghdr) = unsafe { mem::zeroed() };
        if path.len() >= address.sun_path.len() {
            return Err(io::Error::from_raw_os_error(libc::ENAMETOOLONG));
        }
        address.sun_family = libc::AF_UNIX as _;
        address.sun_path.iter_mut().zip(path).for_each(|(to, &from)| *to = from as _);
        let mut buffer = libc::iovec { iov_base: datagram.as_mut_ptr().cast(), iov_len: datagram.len() };
        let mut control = [0u64; 4];
        message.msg_name = (&raw mut address).cast();
        message.msg_namelen = size_of_val(&address) as _;
        message.msg_iov = &raw mut buffer;
        message.msg_iovlen = 1;
        message.msg_control = control.as_mut_ptr().cast();
        // SAFETY: `control` is aligned and has room for one header and one descriptor, and all that `message`
        // points to outlives the call.
        let sent = unsafe {
            message.msg_controllen = libc::CMSG_SPACE(size_of::<RawFd>() as _) as _;
            let header = libc::CMSG_FIRSTHDR(&message);
            ((*header).cmsg_level, (*header).cmsg_type) = (libc::SOL_SOCKET, libc::SCM_RIGHTS);
            (*header).cmsg_len = libc::CMSG_LEN(size_of::<RawFd>() as _) as _;
            libc::CMSG_DATA(header).cast::<RawFd>().write_unaligned(descriptor);
            libc::sendmsg(self.socket.as_raw_fd(), &message, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL)
        };
        if sent < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}

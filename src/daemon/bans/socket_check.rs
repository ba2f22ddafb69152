//! Asks the kernel about the socket that came with a report.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use nix::libc;
use nix::sys::socket::{SockaddrStorage, getpeername, getsockname};

use super::trust::Trust;
use crate::bans::wire::Datagram;
use crate::bans::{Evidence, LocalEnd, Report};
use crate::host::sockets::{self, TcpSocket};
use crate::net::{Family, Transport};

const SO_NETNS_COOKIE: libc::c_int = 71;
const LISTENERS_LAST: Duration = Duration::from_millis(200);

pub struct SocketCheck {
    /// `None` before Linux 5.14.
    own_namespace: Option<[u8; 8]>,
    listeners: Option<(Instant, Vec<TcpSocket>)>,
}

impl SocketCheck {
    pub fn new() -> io::Result<Self> {
        Ok(Self { own_namespace: option(&UnixDatagram::unbound()?, SO_NETNS_COOKIE), listeners: None })
    }

    pub fn examine(
        &mut self,
        socket: &OwnedFd,
        datagram: &Datagram,
        user: u32,
        trust: &Trust,
    ) -> Result<Report, &'static str> {
        let (event, reporters) = (datagram.event, &trust.reporters);
        let local = getsockname(socket.as_raw_fd()).ok().and_then(inet);
        let connected = getpeername(socket.as_raw_fd()).ok().and_then(inet).map(|peer| peer.ip());
        // A TLS wrapper talks to its server by a pipe, a Unix socket or loopback, and only it has the client's socket.
        let is_wrapped = local.is_none() || connected.is_some_and(|peer| peer.to_canonical().is_loopback());
        if let Some(client) = datagram.stated_peer.filter(|_| is_wrapped && trust.names(user)) {
            let local = wrappers_end(client);
            return Ok(Report { event, user, local, peer: client.ip(), evidence: Evidence::Word });
        }
        let local = local.ok_or("its descriptor is no IP socket, so a trusted user must name the client")?;
        let number = |name| option(socket, name).map(libc::c_int::from_ne_bytes);
        let transport = match (number(libc::SO_TYPE), number(libc::SO_PROTOCOL)) {
            (Some(libc::SOCK_STREAM), Some(libc::IPPROTO_TCP | libc::IPPROTO_MPTCP)) => Transport::Tcp,
            (Some(libc::SOCK_DGRAM), Some(libc::IPPROTO_UDP)) => Transport::Udp,
            _ => return Err("its socket is neither TCP nor UDP"),
        };
        // In a namespace of their own, anyone can hold any port and any peer.
        if option(socket, SO_NETNS_COOKIE) != self.own_namespace {
            return Err("its socket is from another network namespace");
        }
        let known = connected.or_else(|| former_peer(socket, Family::of(local.ip())));
        let peer = known.or(datagram.stated_peer.map(|peer| peer.ip())).ok_or("it names no peer")?;
        if local.is_ipv4() && peer.to_canonical().is_ipv6() {
            return Err("its peer is not of the socket's family");
        }

        let needs_proof = !reporters.contains(&user) && self.own_namespace.is_some();
        // A socket that has only tried to connect has a former peer too, so for that a trusted user must serve.
        let claim = Claim { local, reporters, server: connected.map(|_| user) };
        let is_served =
            needs_proof && transport == Transport::Tcp && known.is_some() && self.bears_out(&claim);
        let evidence = if is_served { Evidence::Served } else { Evidence::Word };
        Ok(Report { event, user, local: Some(LocalEnd { transport, address: local }), peer, evidence })
    }

    fn bears_out(&mut self, claim: &Claim) -> bool {
        let recent = self.listeners.as_ref().filter(|(read, _)| read.elapsed() < LISTENERS_LAST);
        if recent.is_some_and(|(_, listeners)| claim.holds_among(listeners)) {
            return true;
        }
        let listeners: Vec<_> = Family::BOTH.into_iter().flat_map(sockets::listeners).collect();
        let holds = claim.holds_among(&listeners);
        self.listeners = Some((Instant::now(), listeners));
        holds
    }
}

/// That an untrusted user's socket at `local` is a server's end of a connection.
struct Claim<'a> {
    local: SocketAddr,
    reporters: &'a BTreeSet<u32>,
    /// The reporter, if a listener of their own would do.
    server: Option<u32>,
}

impl Claim<'_> {
    /// A ban covers its port at every address of the host. So a listener of the reporter's own counts only if no
    /// one else serves that port to the network.
    fn holds_among(&self, listeners: &[TcpSocket]) -> bool {
        let on_port: Vec<_> =
            listeners.iter().filter(|listener| listener.local.port() == self.local.port()).collect();
        let address = |listener: &TcpSocket| listener.local.ip().to_canonical();
        let local = self.local.ip().to_canonical();
        // Beside a listener for IPv4, one on `::` must be for IPv6 alone.
        let is_dual_stack = !on_port.iter().any(|listener| address(listener).is_ipv4());
        let accepts = |listener: &TcpSocket| match address(listener) {
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => self.local.is_ipv6() && (local.is_ipv6() || is_dual_stack),
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => local.is_ipv4(),
            bound => bound == local,
        };
        let is_own = |listener: &TcpSocket| Some(listener.user) == self.server;
        let is_alone = on_port.iter().all(|listener| is_own(listener) || address(listener).is_loopback());
        on_port.iter().any(|listener| {
            accepts(listener) && (self.reporters.contains(&listener.user) || is_own(listener) && is_alone)
        })
    }
}

/// The port that `client` is connected to. With its own port not given, that must be the only one.
fn wrappers_end(client: SocketAddr) -> Option<LocalEnd> {
    let (peer, mut served, mut ends) = (client.ip().to_canonical(), BTreeSet::new(), Vec::new());
    for socket in Family::BOTH.into_iter().flat_map(sockets::tcp) {
        if socket.state == TcpSocket::LISTENING {
            served.insert(socket.local.port());
        } else if socket.remote.ip().to_canonical() == peer
            && [0, socket.remote.port()].contains(&client.port())
        {
            ends.push(socket.local);
        }
    }
    ends.retain(|end| served.contains(&end.port()));
    let &address = ends.first()?;
    ends.iter()
        .all(|end| end.port() == address.port())
        .then_some(LocalEnd { transport: Transport::Tcp, address })
}

fn inet(address: SockaddrStorage) -> Option<SocketAddr> {
    address.as_sockaddr_in().map(|&v4| v4.into()).or_else(|| address.as_sockaddr_in6().map(|&v6| v6.into()))
}

/// Unlike `getpeername`, this still answers after the peer has reset the connection.
fn former_peer(socket: &OwnedFd, family: Family) -> Option<IpAddr> {
    match family {
        Family::V4 => {
            option::<16>(socket, libc::SO_PEERNAME)?[4..].first_chunk::<4>().copied().map(IpAddr::from)
        }
        Family::V6 => {
            option::<28>(socket, libc::SO_PEERNAME)?[8..].first_chunk::<16>().copied().map(IpAddr::from)
        }
    }
}

fn option<const N: usize>(socket: &impl AsFd, name: libc::c_int) -> Option<[u8; N]> {
    let mut value = [0; N];
    sockets::read_option(socket, libc::SOL_SOCKET, name, &mut value).ok().map(|()| value)
}

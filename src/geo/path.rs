//! The way that a lookup takes, and how a connection is tied to it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;
use std::{fmt, io};

use futures::StreamExt;
use futures::future::select_ok;
use futures::stream::FuturesUnordered;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::{TcpSocket, TcpStream};

use crate::net::{Family, Host, Proxy};
use crate::text::{link_name_in_kernel, printable};

/// Until one attempt connects, another starts this often. TCP's own retries back off, which would add seconds
/// after a slow handshake.
const ATTEMPT_SPACING: Duration = Duration::from_millis(700);

/// A proxy accepts at once, since it is on this host.
const PATIENCE_WITH_A_LINK: Duration = Duration::from_millis(100);

/// One family of one exit.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path {
    pub via: Via,
    pub family: Family,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Via {
    /// Whatever the routes choose.
    Routes,
    Link(String),
    /// A policy goes by the source address, where the server has given one.
    Ipsec(Option<IpAddr>),
    /// With the link's address.
    ProxyLink(String, IpAddr),
    Port(Proxy),
}

impl Path {
    /// A proxy's port has no family.
    pub fn carries(&self, address: IpAddr) -> bool {
        Family::of(address) == self.family || matches!(self.via, Via::Port(_))
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.via {
            Via::Routes => write!(f, "{}", self.family),
            Via::Port(proxy) => proxy.fmt(f),
            Via::Link(link) | Via::ProxyLink(link, _) => write!(f, "{} on {}", self.family, printable(link)),
            Via::Ipsec(_) => write!(f, "{} by IPsec", self.family),
        }
    }
}

#[derive(Clone, Copy)]
enum Binding<'a> {
    None,
    Link(&'a str),
    Source(IpAddr),
}

impl Via {
    pub fn is_a_proxy(&self) -> bool {
        matches!(self, Self::ProxyLink(..) | Self::Port(_))
    }

    /// Runs until one address connects or all have refused, so the caller sets the time limit.
    pub async fn connect(&self, addresses: &[IpAddr], port: u16, mark: Option<u32>) -> io::Result<TcpStream> {
        let mut attempts = FuturesUnordered::new();
        let mut failures = 0;
        for &address in addresses.iter().cycle() {
            attempts.push(self.connect_to(SocketAddr::new(address, port), mark));
            match tokio::time::timeout(ATTEMPT_SPACING, attempts.next()).await {
                Ok(Some(Ok(stream))) => return Ok(stream),
                Ok(Some(Err(error))) if failures + 1 >= addresses.len() => return Err(error),
                Ok(_) => failures += 1,
                Err(_still_connecting) => {}
            }
        }
        Err(io::ErrorKind::AddrNotAvailable.into())
    }

    async fn connect_to(&self, server: SocketAddr, mark: Option<u32>) -> io::Result<TcpStream> {
        match self {
            Self::Port(port) => through(port, &Host::Address(server.ip()), server.port(), mark).await,
            _ if server.ip().is_loopback() => dial(server, Binding::None, mark).await,
            Self::Routes | Self::Ipsec(None) => dial(server, Binding::None, mark).await,
            Self::Link(link) => dial(server, Binding::Link(link), mark).await,
            Self::Ipsec(Some(source)) => dial(server, Binding::Source(*source), mark).await,
            // A socket that is bound to the link cannot reach the local port that a client redirects it to.
            Self::ProxyLink(link, source) => {
                let attempt = async |delay, binding| {
                    tokio::time::sleep(delay).await;
                    dial(server, binding, mark).await
                };
                let by_link = Box::pin(attempt(Duration::ZERO, Binding::Link(link)));
                let by_source = Box::pin(attempt(PATIENCE_WITH_A_LINK, Binding::Source(*source)));
                Ok(select_ok([by_link, by_source]).await?.0)
            }
        }
    }
}

/// The proxy resolves a name itself.
pub async fn through(proxy: &Proxy, host: &Host, port: u16, mark: Option<u32>) -> io::Result<TcpStream> {
    super::proxy::ask_for(proxy, dial(proxy.address, Binding::None, mark).await?, host, port).await
}

/// The proxy that listens there, if one does, and whether it wants a login.
pub async fn proxy_at(address: SocketAddr, mark: Option<u32>) -> Option<(Proxy, bool)> {
    let connect = async || dial(address, Binding::None, mark).await.ok();
    let (protocol, wants_login) = super::proxy::identify(connect().await?, connect().await?).await?;
    Some((Proxy { protocol, address, login: None }, wants_login))
}

async fn dial(server: SocketAddr, binding: Binding<'_>, mark: Option<u32>) -> io::Result<TcpStream> {
    let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(mark) = mark {
        setsockopt(&socket, sockopt::Mark, &mark)?;
    }
    match binding {
        Binding::None => {}
        Binding::Link(link) => setsockopt(&socket, sockopt::BindToDevice, &link_name_in_kernel(link))?,
        Binding::Source(address) => socket.bind((address, 0).into())?,
    }
    socket.set_nodelay(true)?;
    socket.connect(server).await
}

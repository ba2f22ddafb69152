//! What answers the traffic: echoes, streams that go on unasked, resolvers, the host's own SSH port and the guest's published one.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::time::{MissedTickBehavior, interval};

use crate::case::addresses::{RESOLVER, Tunnel, VPN_GATEWAY};
use crate::case::flow::{
    DNS_OVER_TLS_PORT, DNS_PORT, ECHO_PORT, INNER_PORT, NTP_PORT, SSH_PORT, STREAM_PORT,
};
use crate::lab::{Dns, HOST, Node};
use crate::packet::secret_for;

const PORTS: [u16; 5] = [ECHO_PORT, DNS_PORT, NTP_PORT, DNS_OVER_TLS_PORT, STREAM_PORT];
const STREAM_GAP: Duration = Duration::from_millis(50);
/// How long a UDP stream outlasts its listener's last word.
const STREAM_LASTS: Duration = Duration::from_secs(2);

/// A socket for each address, so that a UDP reply comes from the address that was asked.
pub fn answer_on(node: Node, addresses: &[IpAddr]) {
    let (mut datagrams, mut listeners) = (Vec::new(), Vec::new());
    let is_resolver = |address: IpAddr| RESOLVER.covers(address) || VPN_GATEWAY.covers(address);
    node.enter(|| {
        for &address in addresses {
            for port in PORTS {
                if port != DNS_PORT || !is_resolver(address) {
                    datagrams.push(bound(Type::DGRAM, (address, port).into()));
                }
                listeners.push(bound(Type::STREAM, (address, port).into()));
            }
            listeners.push(bound(Type::STREAM, (address, Tunnel::SERVER_PORT).into()));
        }
    });
    serve(datagrams, listeners);
    for address in addresses.iter().filter(|&&address| is_resolver(address)) {
        let dns = Dns::start(node, &address.to_string());
        for tunnel in [Tunnel::First, Tunnel::Second] {
            dns.set(tunnel.server_name(), &[tunnel.server().0, tunnel.server().1]);
        }
    }
}

pub fn serve_ssh() {
    serve(Vec::new(), vec![HOST.enter(|| bound(Type::STREAM, (Ipv6Addr::UNSPECIFIED, SSH_PORT).into()))]);
}

/// It shares its port with the guest's sockets that send from there unasked.
pub fn serve_published_port(guest: Node, addresses: &[IpAddr]) {
    let on_each = |kind| {
        let shared = |&address: &IpAddr| {
            let address = SocketAddr::new(address, INNER_PORT);
            let socket = guest.enter(|| Socket::new(Domain::for_address(address), kind, None).unwrap());
            socket.set_nonblocking(true).unwrap();
            socket.set_reuse_port(true).unwrap();
            socket.bind(&address.into()).unwrap();
            socket
        };
        addresses.iter().map(shared).collect()
    };
    serve(on_each(Type::DGRAM), on_each(Type::STREAM));
}

/// What a stream sends. It names the end that NAT leaves alone.
fn streamed(own: SocketAddr, peer: SocketAddr) -> Vec<u8> {
    let owner = if own.port() == INNER_PORT { peer } else { own };
    secret_for(owner.ip().to_canonical(), 1)
}

pub fn bound(kind: Type, address: SocketAddr) -> Socket {
    let socket = Socket::new(Domain::for_address(address), kind, None).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket.bind(&address.into()).unwrap_or_else(|error| panic!("cannot bind {address}: {error}"));
    socket
}

/// Runs a task on a thread of its own.
pub fn in_background(task: impl Future<Output = ()> + Send + 'static) -> std::thread::JoinHandle<()> {
    std::thread::spawn(|| {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(task)
    })
}

fn serve(datagrams: Vec<Socket>, listeners: Vec<Socket>) {
    for listener in &listeners {
        listener.listen(128).unwrap();
    }
    in_background(async {
        for socket in datagrams {
            tokio::spawn(echo_datagrams(UdpSocket::from_std(socket.into()).unwrap()));
        }
        for listener in listeners {
            tokio::spawn(accept(TcpListener::from_std(listener.into()).unwrap()));
        }
        std::future::pending().await
    });
}

fn stream_clock() -> tokio::time::Interval {
    let mut clock = interval(STREAM_GAP);
    clock.set_missed_tick_behavior(MissedTickBehavior::Delay);
    clock
}

async fn echo_datagrams(socket: UdpSocket) {
    let own = socket.local_addr().unwrap();
    let mut listeners = BTreeMap::new();
    let mut clock = stream_clock();
    let mut buffer = vec![0; 4096];
    loop {
        tokio::select! {
            Ok((length, peer)) = socket.recv_from(&mut buffer) => {
                let _ = socket.try_send_to(&buffer[..length], peer);
                if [STREAM_PORT, INNER_PORT].contains(&own.port()) {
                    listeners.insert(peer, Instant::now());
                }
            }
            _ = clock.tick(), if !listeners.is_empty() => {
                listeners.retain(|_, heard| heard.elapsed() < STREAM_LASTS);
                for &peer in listeners.keys() {
                    let _ = socket.try_send_to(&streamed(own, peer), peer);
                }
            }
        }
    }
}

async fn accept(listener: TcpListener) {
    loop {
        if let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(echo_stream(stream));
        }
    }
}

async fn echo_stream(mut stream: TcpStream) -> std::io::Result<()> {
    let own = stream.local_addr()?;
    let peer = stream.peer_addr()?;
    let talks_unasked = [SSH_PORT, STREAM_PORT, INNER_PORT].contains(&own.port());
    let mut clock = stream_clock();
    let mut buffer = vec![0; 4096];
    stream.set_nodelay(true)?;
    loop {
        tokio::select! {
            read = stream.read(&mut buffer) => match read? {
                0 => return Ok(()),
                length => stream.write_all(&buffer[..length]).await?,
            },
            _ = clock.tick(), if talks_unasked => stream.write_all(&streamed(own, peer)).await?,
        }
    }
}

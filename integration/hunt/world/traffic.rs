//! The sockets that send a flow, and the thread that keeps them all sending while things happen.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::{Uid, setfsuid};
use socket2::{Domain, Protocol, Socket, Type};

use crate::case::addresses::{Family, Tunnel, UPLINK};
use crate::case::flow::{Flow, Kind, Sender};
use crate::lab::Node;
use crate::lab::daemon::NOBODY;
use crate::lab::maker::{Hold, Maker};
use crate::packet::{dns_query, secret_for};

const ROUND: Duration = Duration::from_millis(20);
/// A program whose connection has failed tries again, once in this many rounds.
const ROUNDS_TO_RETRY: u64 = 8;

/// A flow, and where it starts.
#[derive(Clone)]
pub struct Source {
    pub flow: Flow,
    pub node: Node,
    /// The host's address that the flow calls, or is bound to.
    pub fixed_address: Option<IpAddr>,
    /// The process of the application that sends.
    pub maker: Option<Maker>,
}

pub struct Connection {
    socket: Socket,
    _hold: Option<Hold>,
    /// None once the socket is connected.
    target: Option<SocketAddr>,
    pub own_port: u16,
    payload: Vec<u8>,
    is_stream: bool,
}

/// A socket belongs to the file-system user of the thread that makes it.
pub fn as_client_user<T>(make: impl FnOnce() -> T) -> T {
    let before = setfsuid(Uid::from_raw(NOBODY));
    let made = make();
    setfsuid(before);
    made
}

impl Source {
    /// Fails as a program's connect does, for want of a route or of an address.
    pub fn connect(&self) -> io::Result<Connection> {
        let flow = &self.flow;
        let is_stream = flow.is_tcp();
        let target = match flow.call().zip(self.fixed_address) {
            Some(((_, service), address)) => SocketAddr::new(address, service.port()),
            None => flow.target(),
        };
        let (kind, protocol) = match (flow.kind, flow.family) {
            _ if is_stream => (Type::STREAM, None),
            (Kind::Ping, Family::V4) => (Type::DGRAM, Some(Protocol::ICMPV4)),
            (Kind::Ping, Family::V6) => (Type::DGRAM, Some(Protocol::ICMPV6)),
            _ => (Type::DGRAM, None),
        };
        let domain = Domain::for_address(target);
        let make = || Socket::new(domain, kind, protocol).unwrap();
        let (socket, hold) = match &self.maker {
            Some(maker) => {
                let (socket, hold) = maker.socket(domain, kind, protocol);
                (socket, Some(hold))
            }
            None if flow.sender == Sender::ClientUser => (as_client_user(make), None),
            None => (self.node.enter(make), None),
        };
        self.prepare(&socket);
        let own = self.own_address();
        socket.bind(&own.into())?;
        let is_connected = is_stream || flow.kind == Kind::ConnectedUdp;
        if is_connected
            && let Err(error) = socket.connect(&target.into())
            && error.raw_os_error() != Some(nix::libc::EINPROGRESS)
        {
            return Err(error);
        }
        Ok(Connection {
            socket,
            _hold: hold,
            target: (!is_connected).then_some(target),
            own_port: own.port(),
            payload: self.payload(target),
            is_stream,
        })
    }

    /// Of an application's sockets that are older than the config, programs.md promises only TCP and UDP.
    fn can_outlast_a_config(&self) -> bool {
        self.maker.is_none() || self.flow.kind != Kind::Ping
    }

    fn prepare(&self, socket: &Socket) {
        socket.set_nonblocking(true).unwrap();
        socket.set_broadcast(true).unwrap();
        // A closed connection is reset, and leaves nothing behind that holds its port.
        socket.set_linger(Some(Duration::ZERO)).unwrap();
        if self.flow.is_forged() {
            setsockopt(socket, sockopt::IpTransparent, &true).unwrap();
        }
        match self.flow.sender {
            Sender::BoundToUplink => socket.bind_device(Some(UPLINK.as_bytes())).unwrap(),
            Sender::GuestFromPort(_) => socket.set_reuse_port(true).unwrap(),
            Sender::Marked => socket.set_mark(Tunnel::First.mark()).unwrap(),
            _ => {}
        }
    }

    fn own_address(&self) -> SocketAddr {
        static NEXT: AtomicU16 = AtomicU16::new(0);
        let ports = self.flow.source_ports();
        let port = ports.start + NEXT.fetch_add(1, Relaxed) % (ports.end - ports.start);
        match (self.fixed_address, self.flow.family) {
            _ if self.flow.is_inbound() => (self.flow.peer_ip(), port).into(),
            (Some(address), _) => (address, port).into(),
            (None, Family::V4) => (Ipv4Addr::UNSPECIFIED, port).into(),
            (None, Family::V6) => (Ipv6Addr::UNSPECIFIED, port).into(),
        }
    }

    fn payload(&self, target: SocketAddr) -> Vec<u8> {
        if let Some(name) = self.flow.question() {
            return dns_query(&name);
        }
        // NAT changes the other end of a published port's connection.
        let owner = if self.flow.is_published() { self.flow.peer_ip() } else { target.ip() };
        let secret = secret_for(owner, if self.flow.large { 2000 } else { 1 });
        if self.flow.kind != Kind::Ping {
            return secret;
        }
        let echo_request = if target.is_ipv4() { 8 } else { 128 };
        [&[echo_request, 0, 0, 0, 0, 0, 0, 0], secret.as_slice()].concat()
    }
}

impl Connection {
    /// Sends the payload once, and says whether the socket is still of use. A datagram socket outlives its errors.
    pub fn send(&self) -> bool {
        let sent = match self.target {
            Some(target) => self.socket.send_to(&self.payload, &target.into()),
            None => self.socket.send_with_flags(&self.payload, nix::libc::MSG_NOSIGNAL),
        };
        !self.is_stream || sent.is_ok() || sent.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    /// Reads all that has arrived, and counts the bytes.
    pub fn receive(&self) -> usize {
        let mut buffer = [0; 4096];
        let mut total = 0;
        while let Ok(length @ 1..) = (&self.socket).read(&mut buffer) {
            total += length;
        }
        total
    }

    /// None unless the socket is connected.
    pub fn own_ip(&self) -> Option<IpAddr> {
        Some(self.socket.local_addr().ok()?.as_socket()?.ip()).filter(|ip| !ip.is_unspecified())
    }

    pub fn payload_length(&self) -> usize {
        self.payload.len()
    }
}

struct Running {
    source: Source,
    connection: Option<Connection>,
}

pub struct Pump {
    flows: Arc<Mutex<Vec<Running>>>,
    rounds: Arc<AtomicU64>,
}

impl Pump {
    /// It goes on until the sealed run ends.
    pub fn start() -> Self {
        let pump = Self { flows: Arc::default(), rounds: Arc::default() };
        let (flows, rounds) = (pump.flows.clone(), pump.rounds.clone());
        std::thread::spawn(move || {
            loop {
                let retries = rounds.load(Relaxed).is_multiple_of(ROUNDS_TO_RETRY);
                for running in flows.lock().unwrap().iter_mut() {
                    if running.connection.is_none() && retries {
                        running.connection = running.source.connect().ok();
                    }
                    running.send();
                }
                rounds.fetch_add(1, Relaxed);
                std::thread::sleep(ROUND);
            }
        });
        pump
    }

    pub fn add(&self, source: Source) {
        self.flows.lock().unwrap().push(Running { connection: source.connect().ok(), source });
    }

    /// Each flow starts anew a little later.
    pub fn hang_up(&self) {
        for running in self.flows.lock().unwrap().iter_mut() {
            running.connection = None;
        }
    }

    /// Closes the sockets that cannot outlast a config, and starts their flows anew once `load` is done.
    pub fn across_a_new_config<T>(&self, load: impl FnOnce() -> T) -> T {
        let mut flows = self.flows.lock().unwrap();
        let closed = flows.extract_if(.., |running| !running.source.can_outlast_a_config());
        let sources: Vec<_> = closed.map(|running| running.source).collect();
        drop(flows);
        let loaded = load();
        for source in sources {
            self.add(source);
        }
        loaded
    }

    /// How often every flow has sent.
    pub fn rounds(&self) -> u64 {
        self.rounds.load(Relaxed)
    }
}

impl Running {
    fn send(&mut self) {
        let Some(connection) = &self.connection else { return };
        connection.receive();
        if !connection.send() {
            self.connection = None;
        }
    }
}

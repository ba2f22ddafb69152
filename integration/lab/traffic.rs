//! Sending packets, and counting them where they arrive.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};

use super::node::unique;
use super::{Node, eventually, slowness};

/// Where the flood goes: the discard port.
pub const FLOOD_PORT: u16 = 9;
pub const FLOOD: &str = "udp dport 9";

/// A kernel counter, which unlike a capture misses nothing under load.
pub struct Counter {
    node: Node,
    table: String,
}

impl Counter {
    pub fn new(node: Node, family: &str, hook: &str, matching: &str) -> Self {
        Self::at(node, family, &format!("{hook} priority -400"), matching)
    }

    /// Counts what the host's own programs get to see.
    pub fn after_dezhban(matching: &str) -> Self {
        Self::at(super::HOST, "inet", "input priority 400", matching)
    }

    fn at(node: Node, family: &str, hook: &str, matching: &str) -> Self {
        let table = format!("{family} count{}", unique());
        node.sh(&format!(
            "nft 'table {table} {{ chain c {{ type filter hook {hook}; {matching} counter; }}; }}'"
        ));
        Self { node, table }
    }

    /// Has `flows` say what was counted, after rules that accept everything else.
    pub fn noting_flows(self) -> Self {
        let table = &self.table;
        for (header, address) in [("ip", "ipv4_addr"), ("ip6", "ipv6_addr")] {
            self.node.sh(&format!(
                "nft 'add set {table} {header}s {{ type {address} . {address} . inet_proto . inet_service; flags dynamic; size 16; }}
                      add rule {table} c add @{header}s {{ {header} saddr . {header} daddr . meta l4proto . th dport }}'"
            ));
        }
        self
    }

    /// For a failure's message.
    pub fn flows(&self) -> String {
        self.node.sh(&format!("nft list table {} | sed -n '/elements/,/}}/p'", self.table))
    }

    pub fn packets(&self) -> u64 {
        let listing = self.node.sh(&format!("nft list table {}", self.table));
        listing.split("packets ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
    }

    /// Waits until more packets arrive.
    #[track_caller]
    pub fn grows(&self) {
        let before = self.packets();
        eventually("packets arrive", || self.packets() > before);
    }

    /// Waits until the packets under way have arrived, and checks that none follows while `flood` goes on.
    #[track_caller]
    pub fn stops(&self, flood: &Flood) {
        let mut before = 0;
        eventually("packets stop arriving", || {
            before = self.packets();
            flood.goes_on();
            self.packets() == before
        });
        flood.goes_on();
        assert_eq!(self.packets(), before, "packets still arrive");
    }

    #[track_caller]
    pub fn stays_zero(&self, flood: &Flood) {
        flood.goes_on();
        assert_eq!(self.packets(), 0, "packets got through\n{}", self.flows());
    }
}

pub fn address(ip: &str, port: u16) -> SocketAddr {
    SocketAddr::new(ip.parse().unwrap(), port)
}

pub fn udp_for(node: Node, target: SocketAddr) -> UdpSocket {
    let any: IpAddr = if target.is_ipv4() { [0; 4].into() } else { [0u8; 16].into() };
    node.enter(|| UdpSocket::bind((any, 0))).unwrap()
}

pub fn bind_to_link(socket: &UdpSocket, link: &str) {
    setsockopt(socket, sockopt::BindToDevice, &link.into()).unwrap();
}

pub fn mark(socket: &UdpSocket, mark: u32) {
    setsockopt(socket, sockopt::Mark, &mark).unwrap();
}

/// One thread sending UDP as fast as it can, until dropped or for five minutes.
pub struct Flood {
    sent: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    step: u64,
    thread: Option<JoinHandle<()>>,
}

impl Flood {
    pub fn new(node: Node, ip: &str) -> Self {
        Self::with(node, address(ip, FLOOD_PORT), |_| {})
    }

    pub fn with(node: Node, target: SocketAddr, prepare: impl FnOnce(&UdpSocket)) -> Self {
        let socket = udp_for(node, target);
        prepare(&socket);
        Self::start(socket, target, Duration::ZERO)
    }

    /// About a thousand packets a second, which leaves a tunnel room for other traffic.
    pub fn steady(node: Node, ip: &str) -> Self {
        let target = address(ip, FLOOD_PORT);
        Self::start(udp_for(node, target), target, Duration::from_millis(1))
    }

    /// A hundred packets a second, which an emulated tunnel can take too.
    pub fn slow(node: Node, ip: &str) -> Self {
        let target = address(ip, FLOOD_PORT);
        let mut flood = Self::start(udp_for(node, target), target, Duration::from_millis(10));
        flood.step = 30;
        flood
    }

    fn start(socket: UdpSocket, target: SocketAddr, gap: Duration) -> Self {
        let (sent, stop) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
        let (count, stopped) = (sent.clone(), stop.clone());
        socket.set_nonblocking(true).unwrap();
        let thread = std::thread::spawn(move || {
            let deadline = Instant::now() + Duration::from_secs(300) * slowness();
            while !stopped.load(Relaxed) && Instant::now() < deadline {
                let _ = socket.send_to(b"secret", target);
                count.fetch_add(1, Relaxed);
                if !gap.is_zero() {
                    std::thread::sleep(gap);
                }
            }
        });
        Self { sent, stop, step: if gap.is_zero() { 20_000 } else { 200 }, thread: Some(thread) }
    }

    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    /// Waits until many more packets have been tried.
    #[track_caller]
    pub fn goes_on(&self) {
        let target = self.sent() + self.step;
        eventually("the flood has sent more", || self.sent() >= target);
    }
}

impl Drop for Flood {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Serves TCP on both families, sending back what it gets.
pub fn echo_server(node: Node, port: u16) {
    let listener = node.enter(|| TcpListener::bind(("::", port))).unwrap();
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(move || std::io::copy(&mut &stream, &mut &stream));
        }
    });
}

pub fn connect(node: Node, ip: &str, port: u16) -> std::io::Result<TcpStream> {
    node.enter(|| TcpStream::connect_timeout(&address(ip, port), Duration::from_millis(1500) * slowness()))
}

pub fn connect_from(node: Node, source: &str, ip: &str, port: u16) -> std::io::Result<TcpStream> {
    use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrStorage};
    let family = if source.contains(':') { AddressFamily::Inet6 } else { AddressFamily::Inet };
    let stream = TcpStream::from(
        node.enter(|| socket::socket(family, SockType::Stream, SockFlag::SOCK_CLOEXEC, None))?,
    );
    stream.set_write_timeout(Some(Duration::from_millis(1500) * slowness()))?;
    socket::bind(stream.as_raw_fd(), &SockaddrStorage::from(address(source, 0)))?;
    socket::connect(stream.as_raw_fd(), &SockaddrStorage::from(address(ip, port)))?;
    Ok(stream)
}

pub fn reaches_from(node: Node, source: &str, ip: &str, port: u16) -> bool {
    connect_from(node, source, ip, port).is_ok_and(|stream| echoes(&stream))
}

pub fn echoes(mut stream: &TcpStream) -> bool {
    stream.set_read_timeout(Some(Duration::from_millis(1500) * slowness())).unwrap();
    stream.write_all(b"ping").and_then(|()| stream.read_exact(&mut [0; 4])).is_ok()
}

pub fn reaches(node: Node, ip: &str, port: u16) -> bool {
    connect(node, ip, port).is_ok_and(|stream| echoes(&stream))
}

/// Returns a function that says how many set elements have been added or removed since this call.
pub fn element_changes() -> impl Fn() -> usize {
    let mut socket = netlink_sys::Socket::new(netlink_sys::protocols::NETLINK_NETFILTER).unwrap();
    socket.bind_auto().and_then(|_| socket.add_membership(nix::libc::NFNLGRP_NFTABLES as u32)).unwrap();
    socket.set_non_blocking(true).unwrap();
    move || {
        let (mut events, mut changes) = (0, 0);
        loop {
            let datagram = match socket.recv_from_full() {
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => break,
                received => received.expect("there were too many events to hold").0,
            };
            let mut rest = datagram.as_slice();
            while let Ok(message) = netlink_packet_core::NetlinkBuffer::new_checked(rest) {
                let kind = i32::from(message.message_type() & 0xff);
                changes += usize::from(
                    [nix::libc::NFT_MSG_NEWSETELEM, nix::libc::NFT_MSG_DELSETELEM].contains(&kind),
                );
                events += 1;
                rest = &rest[message.length() as usize..];
            }
        }
        assert!(events > 0, "nothing at all was changed");
        changes
    }
}

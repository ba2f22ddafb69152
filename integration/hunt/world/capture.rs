//! Every frame that the host puts on an uplink or into a tunnel.
//!
//! The kernel copies a frame to a packet socket as it hands it to the link, after the last netfilter hook. So the copy is
//! what the ISP or the exit gets, and it is there at once: no frame is under way while the rules change.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::libc;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{
    AddressFamily, LinkAddr, SockFlag, SockProtocol, SockType, recvfrom, setsockopt, socket, sockopt,
};

use crate::case::addresses::Tunnel;
use crate::packet::{Packet, Parser};

pub struct Capture {
    socket: OwnedFd,
    /// By index, so that a link's last frames still have its name after it has gone.
    links: BTreeMap<usize, &'static str>,
    /// The ports at either end of the frames, and pings' identifiers, by link.
    ports: BTreeMap<&'static str, BTreeSet<u16>>,
    parser: Parser,
    buffer: Vec<u8>,
}

pub struct Frame {
    pub link: &'static str,
    pub packet: Packet,
}

impl Capture {
    pub fn open() -> Self {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let socket = socket(AddressFamily::Packet, SockType::Datagram, flags, SockProtocol::EthAll).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(128 << 20)).unwrap();
        Self {
            socket,
            links: BTreeMap::new(),
            ports: BTreeMap::new(),
            parser: Parser::default(),
            buffer: vec![0; 1 << 16],
        }
    }

    pub fn watch(&mut self, link: &'static str) {
        self.links.insert(if_nametoindex(link).unwrap() as usize, link);
    }

    /// The frames since the last call. It fails if the kernel dropped any, or if one cannot be read.
    pub fn take(&mut self) -> Vec<Frame> {
        let mut frames = Vec::new();
        loop {
            let (length, address) = match recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut self.buffer) {
                Err(Errno::EAGAIN) => break,
                received => received.unwrap(),
            };
            let address = address.expect("a frame has a link");
            let Some(&link) = self.links.get(&address.ifindex()) else { continue };
            // ARP is a documented limit: L15 in security.md.
            let is_arp = i32::from(u16::from_be(address.protocol())) == libc::ETH_P_ARP;
            if address.pkttype() == libc::PACKET_OUTGOING && !is_arp {
                let bytes = &self.buffer[..length];
                let mut parse = |bytes| {
                    self.parser.parse(bytes).unwrap_or_else(|| panic!("not IP, on {link}: {bytes:02x?}"))
                };
                let packet = parse(bytes);
                if let Some(inner) = super::ipsec::inside(bytes) {
                    frames.push(Frame { link: Tunnel::First.link(), packet: parse(inner) });
                    let outer =
                        Packet::bare(packet.origin, packet.source, packet.destination, packet.protocol);
                    frames.push(Frame { link, packet: outer });
                } else {
                    frames.push(Frame { link, packet });
                }
            }
        }
        assert_eq!(self.dropped(), 0, "the capture lost frames, so the run proves nothing");
        for Frame { link, packet } in &frames {
            let ports = packet.ports.into_iter().flat_map(|ports| [ports.source, ports.destination]);
            self.ports.entry(link).or_default().extend(ports.chain(packet.ping_id));
        }
        frames
    }

    /// Among the frames that were taken since `forget_ports`.
    pub fn has_seen(&self, link: &str, port: u16) -> bool {
        self.ports.get(link).is_some_and(|ports| ports.contains(&port))
    }

    pub fn forget_ports(&mut self) {
        self.ports.clear();
    }

    fn dropped(&self) -> u32 {
        let mut counts = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut length = size_of_val(&counts) as libc::socklen_t;
        // SAFETY: the kernel writes at most `length` bytes, which is the size of `counts`.
        let result = unsafe {
            let counts = (&raw mut counts).cast();
            libc::getsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_STATISTICS,
                counts,
                &mut length,
            )
        };
        Errno::result(result).unwrap();
        counts.tp_drops
    }
}

//! Asks for an answer through a tunnel, in ways that tell no one anything: a ping, or a DNS query for the root.

use std::net::IpAddr;
use std::time::Duration;
use std::{fmt, io};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, setsockopt, socket, sockopt};
use tokio::net::UdpSocket;

use crate::firewall::{Connection, Direction};
use crate::links::ipsec;
use crate::net::Family;
use crate::text::{link_name_in_kernel, printable};

const SPACING: Duration = Duration::from_millis(500);
const DNS_PORT: u16 = 53;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Resolver,
    /// A proxy client answers in its place, and may make up an address and refuse every other question.
    ProxysResolver,
    Gateway,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub kind: Kind,
    pub address: IpAddr,
    pub link: String,
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let kind = if self.kind == Kind::Gateway { "gateway" } else { "resolver" };
        write!(f, "the {kind} {} behind {}", self.address, printable(&self.link))
    }
}

pub async fn first_to_answer(targets: &[Target], patience: Duration) -> Option<Target> {
    let mut attempts: FuturesUnordered<_> = targets
        .iter()
        .map(|target| async move { target.ask_until_answered().await.map(|()| target) })
        .collect();
    let first = async {
        while let Some(attempt) = attempts.next().await {
            if let Ok(target) = attempt {
                return Some(target.clone());
            }
        }
        None
    };
    tokio::time::timeout(patience, first).await.ok().flatten()
}

impl Target {
    /// The question, as the firewall's rules see it.
    pub fn connection(&self, local_ip: IpAddr) -> Connection {
        let family = Family::of(self.address);
        Connection {
            direction: Direction::Out,
            protocol: if self.kind == Kind::Gateway { family.pick(1, 58) } else { 17 },
            ip: self.address,
            local_ip,
            port: DNS_PORT,
            local_port: 49_152,
            icmp_type: family.pick(8, 128),
            icmp_code: 0,
            interface: self.link.clone(),
        }
    }

    async fn ask_until_answered(&self) -> io::Result<()> {
        // A new one each time, so that a late answer to an earlier round's ping does not count for this one.
        let id = super::dns::random_id()?;
        let socket = self.open()?;
        socket.connect((self.address, DNS_PORT)).await?;
        let (mut turns, mut packet) = (tokio::time::interval(SPACING), [0; 1500]);
        loop {
            // An error is no answer: the guard's own refusals arrive as errors too.
            tokio::select! {
                _ = turns.tick() => drop(socket.send(&self.question(id)).await),
                received = socket.recv(&mut packet) => {
                    if received.is_ok_and(|length| self.is_answer(&packet[..length], id)) {
                        return Ok(());
                    }
                }
            }
        }
    }

    fn open(&self) -> io::Result<UdpSocket> {
        let family = Family::of(self.address);
        let (kind, protocol) = match self.kind {
            Kind::Resolver | Kind::ProxysResolver => (SockType::Datagram, SockProtocol::Udp),
            Kind::Gateway => (SockType::Raw, family.pick(SockProtocol::Icmp, SockProtocol::IcmpV6)),
        };
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(family.pick(AddressFamily::Inet, AddressFamily::Inet6), kind, flags, protocol)?;
        // A policy is no device. The caller has seen that it takes this address.
        if self.link != ipsec::NAME {
            setsockopt(&socket, sockopt::BindToDevice, &link_name_in_kernel(&self.link))?;
        }
        UdpSocket::from_std(socket.into())
    }

    fn question(&self, id @ [high, low]: [u8; 2]) -> Vec<u8> {
        match (self.kind, self.address) {
            // With recursion, one question: the root's name servers.
            (Kind::Resolver, _) => vec![high, low, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 2, 0, 1],
            (Kind::ProxysResolver, _) => [
                &[high, low, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0],
                &b"\x01a\x0croot-servers\x03net\0\0\x01\0\x01"[..],
            ]
            .concat(),
            (Kind::Gateway, IpAddr::V4(_)) => {
                let (sum, carry) = u16::from_be_bytes(id).overflowing_add(0x0800);
                [[8, 0], (!(sum + u16::from(carry))).to_be_bytes(), id, [0, 0]].concat()
            }
            // The kernel fills in ICMPv6's checksum.
            (Kind::Gateway, IpAddr::V6(_)) => vec![128, 0, 0, 0, high, low, 0, 0],
        }
    }

    fn is_answer(&self, packet: &[u8], id: [u8; 2]) -> bool {
        /// What a resolver inside the VPN client says when it cannot reach its own.
        const SERVER_FAILURE: u8 = 2;
        match (self.kind, self.address, packet) {
            (Kind::Resolver | Kind::ProxysResolver, _, &[high, low, flags, code, ..]) => {
                [high, low] == id && flags & 0x80 != 0 && code & 0x0f != SERVER_FAILURE
            }
            // A raw IPv4 socket gets the IP header too.
            (Kind::Gateway, IpAddr::V4(_), &[first, ..]) => {
                let icmp = packet.get(usize::from(first & 0x0f) * 4..);
                matches!(icmp, Some(&[0, 0, _, _, high, low, ..]) if [high, low] == id)
            }
            (Kind::Gateway, IpAddr::V6(_), &[129, 0, _, _, high, low, ..]) => [high, low] == id,
            _ => false,
        }
    }
}

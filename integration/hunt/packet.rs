//! What the oracle sees of an IP packet, and the payloads that the hunt's traffic carries.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice};

use crate::case::addresses::Origin;

const SECRET: &str = "<secret for ";

#[derive(Clone, PartialEq)]
pub struct Packet {
    pub origin: Origin,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: IpNumber,
    pub ports: Option<Ports>,
    pub tcp_flags: Option<u8>,
    pub icmp: Option<Icmp>,
    /// An echo request's identifier, which is the port that its socket is bound to.
    pub ping_id: Option<u16>,
    /// The name in a UDP query to port 53.
    pub question: Option<String>,
    /// The address that a secret in the payload was written for.
    pub secret_for: Option<IpAddr>,
    /// The packet that an ICMP error is about.
    pub quoted: Option<Box<Packet>>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Ports {
    pub source: u16,
    pub destination: u16,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Icmp {
    NeighbourDiscovery,
    MulticastListener,
    Redirect,
    TooBig,
    Error,
    Other,
}

/// A payload that says where it was meant to go, wherever it turns up. It has at least `length` bytes.
pub fn secret_for(address: IpAddr, length: usize) -> Vec<u8> {
    let secret = format!("{SECRET}{address}>");
    secret.repeat(length.div_ceil(secret.len())).into_bytes()
}

pub fn dns_query(name: &str) -> Vec<u8> {
    let mut query = vec![0x12, 0x34, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
    for label in name.split('.') {
        query.push(label.len() as u8);
        query.extend(label.bytes());
    }
    query.extend([0, 0, 1, 0, 1]);
    query
}

/// Only a packet's first fragment has its ports and its ICMP type, so this remembers them for the others.
#[derive(Default)]
pub struct Parser {
    first_fragments: HashMap<(IpAddr, u32), Packet>,
}

struct Fragment {
    id: u32,
    offset: u16,
}

impl Parser {
    /// Takes a packet that is cut short too, as a quoted one is.
    pub fn parse(&mut self, bytes: &[u8]) -> Option<Packet> {
        let (ip, _) = LaxIpSlice::from_slice(bytes).ok()?;
        let hop_limit = match &ip {
            LaxIpSlice::Ipv4(v4) => v4.header().ttl(),
            LaxIpSlice::Ipv6(v6) => v6.header().hop_limit(),
        };
        let body = ip.payload().payload;
        let mut packet = Packet::bare(
            Origin::of(hop_limit),
            ip.source_addr(),
            ip.destination_addr(),
            ip.payload_ip_number(),
        );
        let fragment = fragment_of(&ip);
        if let Some(Fragment { id, offset: 1.. }) = fragment {
            packet.secret_for = find_secret(body);
            return Some(self.first_fragments.get(&(packet.destination, id)).cloned().unwrap_or(packet));
        }
        self.read_transport(&mut packet, body);
        if packet.quoted.is_none() {
            packet.secret_for = find_secret(body);
        }
        if let Some(Fragment { id, .. }) = fragment {
            self.first_fragments.insert((packet.destination, id), packet.clone());
        }
        Some(packet)
    }

    fn read_transport(&mut self, packet: &mut Packet, body: &[u8]) {
        let Some((header, rest)) = body.split_first_chunk::<8>() else { return };
        if [IpNumber::TCP, IpNumber::UDP].contains(&packet.protocol) {
            let source = u16::from_be_bytes([header[0], header[1]]);
            let destination = u16::from_be_bytes([header[2], header[3]]);
            packet.ports = Some(Ports { source, destination });
            packet.tcp_flags = body.get(13).copied().filter(|_| packet.protocol == IpNumber::TCP);
            if packet.protocol == IpNumber::UDP && destination == 53 {
                packet.question = question_in(rest);
            }
            return;
        }
        if matches!((packet.protocol, header[0]), (IpNumber::ICMP, 8) | (IpNumber::IPV6_ICMP, 128)) {
            packet.ping_id = Some(u16::from_be_bytes([header[4], header[5]]));
        }
        packet.icmp = match (packet.protocol, header[0], header[1]) {
            (IpNumber::ICMP, 3, 4) | (IpNumber::IPV6_ICMP, 2, _) => Some(Icmp::TooBig),
            (IpNumber::ICMP, 3 | 11 | 12, _) | (IpNumber::IPV6_ICMP, 1 | 3 | 4, _) => Some(Icmp::Error),
            (IpNumber::ICMP, 5, _) | (IpNumber::IPV6_ICMP, 137, _) => Some(Icmp::Redirect),
            (IpNumber::IPV6_ICMP, 133..=136, _) => Some(Icmp::NeighbourDiscovery),
            (IpNumber::IPV6_ICMP, 130..=132 | 143, _) => Some(Icmp::MulticastListener),
            (IpNumber::ICMP | IpNumber::IPV6_ICMP, ..) => Some(Icmp::Other),
            _ => None,
        };
        if matches!(packet.icmp, Some(Icmp::TooBig | Icmp::Error)) {
            packet.quoted = self.parse(rest).map(Box::new);
        }
    }
}

fn fragment_of(ip: &LaxIpSlice) -> Option<Fragment> {
    match ip {
        LaxIpSlice::Ipv4(v4) => v4.is_payload_fragmented().then(|| Fragment {
            id: v4.header().identification().into(),
            offset: v4.header().fragments_offset().value(),
        }),
        LaxIpSlice::Ipv6(v6) => v6.extensions().clone().into_iter().find_map(|extension| match extension {
            Ipv6ExtensionSlice::Fragment(header) => {
                Some(Fragment { id: header.identification(), offset: header.fragment_offset().value() })
            }
            _ => None,
        }),
    }
}

fn find_secret(body: &[u8]) -> Option<IpAddr> {
    let rest = &body[memchr::memmem::find(body, SECRET.as_bytes())? + SECRET.len()..];
    str::from_utf8(&rest[..memchr::memchr(b'>', rest)?]).ok()?.parse().ok()
}

fn question_in(query: &[u8]) -> Option<String> {
    let (header, mut rest) = query.split_at_checked(12)?;
    if header[4..6] != [0, 1] {
        return None;
    }
    let mut labels = Vec::new();
    while let length @ 1.. = usize::from(*rest.first()?) {
        labels.push(String::from_utf8_lossy(rest.get(1..=length)?).to_lowercase());
        rest = &rest[length + 1..];
    }
    Some(labels.join("."))
}

impl Packet {
    pub fn bare(origin: Origin, source: IpAddr, destination: IpAddr, protocol: IpNumber) -> Self {
        Self {
            origin,
            source,
            destination,
            protocol,
            ports: None,
            tcp_flags: None,
            icmp: None,
            ping_id: None,
            question: None,
            secret_for: None,
            quoted: None,
        }
    }

    /// The headers of an answer to it.
    pub fn reversed(&self) -> Self {
        let ports = self.ports.map(|ports| Ports { source: ports.destination, destination: ports.source });
        Self { ports, ..Self::bare(self.origin, self.destination, self.source, self.protocol) }
    }

    pub fn is_to_port(&self, port: u16) -> bool {
        self.ports.is_some_and(|ports| ports.destination == port)
    }

    pub fn is_from_ports(&self, range: std::ops::Range<u16>) -> bool {
        self.ports.is_some_and(|ports| range.contains(&ports.source))
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let protocol = self.protocol.keyword_str().unwrap_or("IP");
        write!(out, "{:?}'s {protocol} {} > {}", self.origin, self.source, self.destination)?;
        if let Some(ports) = self.ports {
            write!(out, ", port {} > {}", ports.source, ports.destination)?;
        }
        if let Some(flags) = self.tcp_flags {
            write!(out, ", flags {flags:#04x}")?;
        }
        if let Some(icmp) = self.icmp {
            write!(out, ", {icmp:?}")?;
        }
        if let Some(id) = self.ping_id {
            write!(out, ", ping {id}")?;
        }
        if let Some(name) = &self.question {
            write!(out, ", asking for {name}")?;
        }
        if let Some(address) = self.secret_for {
            write!(out, ", with data for {address}")?;
        }
        if let Some(quoted) = &self.quoted {
            write!(out, ", quoting [{quoted}]")?;
        }
        Ok(())
    }
}

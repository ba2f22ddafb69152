//! What other programs' NAT rules do, as far as they are of the plain kinds that Docker, iptables and nft make.

mod reader;

use std::net::{IpAddr, SocketAddr};

use self::reader::Action;
use super::legacy;
use crate::kernel::{Kernel, NatTable};
use crate::net::Family;
use crate::ruleset::{Hook, Packet};

/// Chains that many others lead to are read once for each.
const MOST_RULES: usize = 200_000;
const DEEPEST: usize = 16;

#[derive(Default)]
pub struct Nat {
    forwards: Vec<(Conditions, Option<Destination>)>,
    masquerades: Vec<Conditions>,
    /// There may be more: only root can look, and iptables-legacy is not read.
    pub is_partly_read: bool,
}

/// With no port, the one that was asked for.
type Destination = (IpAddr, Option<u16>);

#[derive(Debug, PartialEq, Eq)]
pub enum Forwarding {
    None,
    To(SocketAddr),
    NotKnown,
}

#[derive(Clone, Default)]
struct Conditions {
    family: Option<Family>,
    tests: Vec<Test>,
    /// There are others, which are not understood.
    has_more: bool,
}

/// The masked bytes of a subject lie within a range, or with `negated` do not.
#[derive(Clone)]
struct Test {
    subject: Subject,
    mask: Option<Vec<u8>>,
    range: (Vec<u8>, Vec<u8>),
    negated: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Subject {
    Family,
    Protocol,
    InLink,
    OutLink,
    Source(Family),
    Destination(Family),
    Port,
}

impl Nat {
    pub fn read() -> Self {
        let mut nat = Self { is_partly_read: legacy::has_nat(), ..Self::default() };
        let Ok(tables) = Kernel::open().and_then(|mut kernel| kernel.nat_tables()) else {
            return Self { is_partly_read: true, ..nat };
        };
        let mut budget = MOST_RULES;
        for table in &tables {
            for (chain, _) in table.entries.iter().filter(|(_, hook)| *hook != Hook::Output as u32) {
                nat.read_chain(
                    table,
                    chain,
                    &Conditions { family: table.family, ..Conditions::default() },
                    0,
                    &mut budget,
                );
            }
        }
        nat.is_partly_read |= budget == 0;
        nat
    }

    /// Where a connection's first packet is sent.
    pub fn forwarding(&self, packet: &Packet) -> Forwarding {
        match self.forwards.iter().find(|(conditions, _)| conditions.may_match(packet)) {
            Some((conditions, Some((address, port)))) if !conditions.has_more => {
                Forwarding::To(SocketAddr::new(*address, port.unwrap_or(packet.destination_port)))
            }
            None if !self.is_partly_read => Forwarding::None,
            _ => Forwarding::NotKnown,
        }
    }

    pub fn may_masquerade(&self, packet: &Packet) -> bool {
        self.is_partly_read || self.masquerades.iter().any(|conditions| conditions.may_match(packet))
    }

    /// The first port that each forwarding rule names.
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        let tests = self.forwards.iter().flat_map(|(conditions, _)| &conditions.tests);
        let ports = tests.filter(|test| test.subject == Subject::Port && !test.negated);
        ports
            .filter_map(|test| test.range.0.first_chunk().copied().map(u16::from_be_bytes))
            .filter(|&port| port != 0)
    }

    fn read_chain(
        &mut self,
        table: &NatTable,
        chain: &str,
        outer: &Conditions,
        depth: usize,
        budget: &mut usize,
    ) {
        for rule in table.chains.get(chain).into_iter().flatten().filter(|_| depth < DEEPEST) {
            let Some(left) = budget.checked_sub(1) else { return };
            *budget = left;
            let (conditions, action) = reader::read(rule, outer.clone());
            match action {
                Some(Action::Jump(next)) => self.read_chain(table, &next, &conditions, depth + 1, budget),
                Some(Action::Forward(to)) => self.forwards.push((conditions, to)),
                Some(Action::Masquerade) => self.masquerades.push(conditions),
                None => {}
            }
        }
    }
}

impl Conditions {
    fn may_match(&self, packet: &Packet) -> bool {
        self.family.is_none_or(|only| only == Family::of(packet.destination))
            && self.tests.iter().all(|test| test.holds(packet))
    }
}

impl Test {
    fn holds(&self, packet: &Packet) -> bool {
        let family = Family::of(packet.destination);
        let octets = |address| match address {
            IpAddr::V4(v4) => v4.octets().to_vec(),
            IpAddr::V6(v6) => v6.octets().to_vec(),
        };
        let mut bytes = match self.subject {
            Subject::Source(only) | Subject::Destination(only) if only != family => return false,
            Subject::Source(_) => octets(packet.source),
            Subject::Destination(_) => octets(packet.destination),
            Subject::Family => vec![family.pick(nix::libc::NFPROTO_IPV4, nix::libc::NFPROTO_IPV6) as u8],
            Subject::Protocol => vec![packet.protocol],
            Subject::InLink => packet.from_link.clone().into(),
            Subject::OutLink => packet.to_link.clone().into(),
            Subject::Port => packet.destination_port.to_be_bytes().into(),
        };
        // A prefix may be compared by its leading bytes alone, and a name is padded.
        bytes.resize(self.range.0.len(), 0);
        for (byte, mask) in bytes.iter_mut().zip(self.mask.iter().flatten()) {
            *byte &= mask;
        }
        (self.range.0 <= bytes && bytes <= self.range.1) != self.negated
    }
}

//! What other programs' NAT rules do, as far as they are of the plain kinds that Docker, iptables and nft make.

mod reader;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use self::reader::Action;
use super::legacy;
use crate::kernel::Kernel;
use crate::net::Family;
use crate::ruleset::{Hook, Packet};

/// For one packet. A chain that many others lead to is read once for each.
const MOST_STEPS: usize = 200_000;
const DEEPEST: usize = 16;

#[derive(Default)]
pub struct Nat {
    tables: Vec<Table>,
    /// There may be more: only root can look, and iptables-legacy is not read.
    is_partly_read: bool,
}

struct Table {
    /// The NAT chains, each with its hook's number.
    entries: Vec<(String, u32)>,
    chains: BTreeMap<String, Vec<(Conditions, Action)>>,
}

/// One packet's way through the rules.
struct Search<'a> {
    packet: &'a Packet,
    asked: Asked,
    steps_left: usize,
    /// It has gone past a rule that may have ended it.
    is_in_doubt: bool,
}

/// Whose the packet's destination is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Asked {
    ThisHost,
    Another,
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
    is_for_own_addresses: bool,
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
        let Ok(tables) = Kernel::open().and_then(|mut kernel| kernel.nat_tables()) else {
            return Self { tables: Vec::new(), is_partly_read: true };
        };
        let tables = tables.into_iter().map(|table| {
            let read = |rules: &Vec<Vec<_>>| {
                rules.iter().filter_map(|rule| reader::read(rule, table.family)).collect()
            };
            let chains = table.chains.iter().map(|(name, rules)| (name.clone(), read(rules))).collect();
            Table { entries: table.entries, chains }
        });
        Self { tables: tables.collect(), is_partly_read: legacy::has_nat() }
    }

    /// The first translation that the packet may meet at this hook, and whether that is certain.
    fn translation(&self, hook: Hook, packet: &Packet, asked: Asked) -> Option<(&Action, bool)> {
        let mut search = Search { packet, asked, steps_left: MOST_STEPS, is_in_doubt: false };
        for table in &self.tables {
            for (chain, _) in table.entries.iter().filter(|(_, at)| *at == hook as u32) {
                if let Some(action) =
                    search.through(table, chain, 0).filter(|action| !matches!(action, Action::Accept))
                {
                    return Some((action, !search.is_in_doubt));
                }
            }
        }
        (self.is_partly_read || search.steps_left == 0).then_some((&Action::Accept, false))
    }

    /// Where a connection's first packet is sent.
    pub fn forwarding(&self, packet: &Packet, asked: Asked) -> Forwarding {
        match self.translation(Hook::Prerouting, packet, asked) {
            Some((Action::Forward(Some((address, port))), true)) => {
                Forwarding::To(SocketAddr::new(*address, port.unwrap_or(packet.destination_port)))
            }
            None | Some((Action::Redirect, true)) => Forwarding::None,
            Some(_) => Forwarding::NotKnown,
        }
    }

    pub fn may_masquerade(&self, packet: &Packet) -> bool {
        self.translation(Hook::Postrouting, packet, Asked::Another).is_some()
    }

    /// The first port that each rule names.
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        let rules = self.tables.iter().flat_map(|table| table.chains.values().flatten());
        let leading_on = rules.filter(|(_, action)| matches!(action, Action::Forward(_) | Action::Jump(_)));
        let tests = leading_on.flat_map(|(conditions, _)| &conditions.tests);
        let ports = tests.filter(|test| test.subject == Subject::Port && !test.negated);
        ports
            .filter_map(|test| test.range.0.first_chunk().copied().map(u16::from_be_bytes))
            .filter(|&port| port != 0)
    }
}

impl Search<'_> {
    /// `None` if it comes back out of the chain.
    fn through<'t>(&mut self, table: &'t Table, chain: &str, depth: usize) -> Option<&'t Action> {
        for (conditions, action) in table.chains.get(chain).filter(|_| depth < DEEPEST)? {
            self.steps_left = self.steps_left.checked_sub(1)?;
            if !conditions.may_match(self.packet)
                || conditions.is_for_own_addresses && self.asked == Asked::Another
            {
                continue;
            }
            let (found, ends_chain) = match action {
                Action::Jump(next) => (self.through(table, next, depth + 1), false),
                Action::Goto(next) => (self.through(table, next, depth + 1), true),
                Action::Return => (None, true),
                _ => (Some(action), true),
            };
            let translates = found.is_some_and(|action| !matches!(action, Action::Accept));
            if found.is_some() || ends_chain {
                self.is_in_doubt |= conditions.has_more;
                if translates || !conditions.has_more {
                    return found;
                }
            }
        }
        None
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

//! Follows a described packet through a chain the way the kernel would, for `explain`.

use std::net::{IpAddr, SocketAddr};

use super::{Field, Match, Operand, Rule, Ruleset, Set, Value, Verdict};
use crate::net::{Family, Transport};

/// A connection's first packet, or the answer to it. It has no payload.
#[derive(Clone, Debug)]
pub struct Packet {
    pub protocol: u8,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub source_port: u16,
    pub destination_port: u16,
    pub icmp_type: u8,
    pub icmp_code: u8,
    /// The links that it comes in by and leaves by. Either may be empty.
    pub from_link: String,
    pub to_link: String,
    pub encrypted_for: Option<IpAddr>,
    /// What the client asked for, if NAT has sent the connection elsewhere.
    pub asked: Option<SocketAddr>,
    pub user: Option<u32>,
    pub mark: u32,
    pub labels: Vec<u8>,
    pub is_reply: bool,
}

impl Ruleset {
    /// The rule that accepts or refuses the packet, if one does.
    pub fn trace(&self, chain: &str, packet: &Packet) -> Option<&Rule> {
        self.take_through(chain, &mut packet.clone())
    }

    /// As `trace`, and the packet keeps the labels that it is given.
    pub fn take_through(&self, chain: &str, packet: &mut Packet) -> Option<&Rule> {
        let chain = self.chains.iter().find(|candidate| candidate.name == chain)?;
        for rule in chain.rules.iter() {
            if !rule.matches.iter().all(|matched| self.holds(matched, packet)) {
                continue;
            }
            match &rule.verdict {
                Verdict::Return => break,
                Verdict::Goto(chain) => return self.take_through(chain, packet),
                Verdict::Jump(chain) => {
                    if let Some(decisive) = self.take_through(chain, packet) {
                        return Some(decisive);
                    }
                }
                Verdict::Label(label) => packet.labels.push(*label),
                verdict if verdict.refuses() || *verdict == Verdict::Accept => return Some(rule),
                _ => {}
            }
        }
        None
    }

    /// The first address of each destination that a rule which does not refuse names in so many words.
    pub fn named_destinations(&self) -> std::collections::BTreeSet<IpAddr> {
        let rules = self.chains.iter().flat_map(|chain| chain.rules.iter());
        let matches = rules.filter(|rule| !rule.verdict.refuses()).flat_map(|rule| &rule.matches);
        let named = |matched: &Match| match matched {
            Match::Is {
                field: Field::Destination(_),
                negated: false,
                operand: Operand::Value(Value::Address(first)) | Operand::Range(Value::Address(first), _),
            } => Some(*first),
            Match::In { parts, negated: false, set } => match (parts[0].field, &self.sets[set]) {
                (Field::Destination(family), Set::Ranges(_, ranges)) => {
                    Some(family.address(ranges.as_slice().first()?.0))
                }
                _ => None,
            },
            _ => None,
        };
        matches.filter_map(named).filter(|address| !address.is_unspecified()).collect()
    }

    fn holds(&self, matched: &Match, packet: &Packet) -> bool {
        match matched {
            Match::Is { field, negated, operand: Operand::Name(pattern) } => {
                pattern.matches(packet.link(*field)) != *negated
            }
            Match::Is { field, negated, operand: Operand::Value(Value::Loopback) } => {
                (packet.link(*field) == "lo") != *negated
            }
            // The packet is taken to follow the route that the rule was made from.
            Match::Is { field: Field::NextHop(_), .. } => true,
            Match::Is { field, negated, operand } => packet.value(*field).is_some_and(|value| {
                *negated
                    != match (operand, value) {
                        (Operand::Value(wanted), _) => *wanted == value,
                        (Operand::Range(first, last), _) => (*first..=*last).contains(&value),
                        (Operand::Network(network), Value::Address(address)) => network.contains(&address),
                        _ => false,
                    }
            }),
            Match::In { parts, negated, set } => {
                let key: Option<Vec<_>> =
                    parts.iter().map(|part| Some(masked(packet.value(part.field)?, part.mask))).collect();
                key.is_some_and(|key| {
                    *negated
                        != match &self.sets[set] {
                            Set::Keys(_, keys) => keys.contains(&key),
                            Set::Timed(_, keys) => keys.contains_key(&key),
                            Set::Ranges(_, ranges) => ranges.contains(number(key[0])),
                            Set::KeptRanges(_) | Set::KeptTimed(_) | Set::Learnt(..) => false,
                        }
                })
            }
            Match::Marked { mask, negated, value, .. } => (packet.mark & mask == *value) != *negated,
            Match::Encrypted => packet.encrypted_for.is_some(),
            Match::Redirected => packet.asked.is_some(),
            Match::Label(label) => packet.labels.contains(label),
            Match::Opening => packet.protocol == Transport::Tcp as u8 && !packet.is_reply,
            Match::Before(time) => std::time::SystemTime::now() < *time,
            _ => false,
        }
    }
}

impl Packet {
    /// With no link, no owner and no mark.
    pub fn first(protocol: u8, from: SocketAddr, to: SocketAddr) -> Self {
        Self {
            protocol,
            source: from.ip(),
            destination: to.ip(),
            source_port: from.port(),
            destination_port: to.port(),
            icmp_type: 0,
            icmp_code: 0,
            from_link: String::new(),
            to_link: String::new(),
            encrypted_for: None,
            asked: None,
            user: None,
            mark: 0,
            labels: Vec::new(),
            is_reply: false,
        }
    }

    pub fn answer(self) -> Self {
        let Self { source, destination, source_port, destination_port, icmp_type, .. } = self;
        Self {
            source: destination,
            destination: source,
            source_port: destination_port,
            destination_port: source_port,
            icmp_type: match icmp_type {
                8 => 0,
                13 | 15 | 17 | 128 | 139 => icmp_type + 1,
                other => other,
            },
            from_link: self.to_link,
            to_link: self.from_link,
            is_reply: true,
            ..self
        }
    }

    fn link(&self, field: Field) -> &str {
        if matches!(field, Field::InName | Field::InIndex) { &self.from_link } else { &self.to_link }
    }

    fn value(&self, field: Field) -> Option<Value> {
        let family = Family::of(self.destination);
        if field.family().is_some_and(|only| only != family)
            || field.protocol().is_some_and(|only| only != self.protocol)
        {
            return None;
        }
        Some(match field {
            Field::InIndex | Field::OutIndex | Field::InName | Field::OutName => return None,
            Field::Group | Field::NextHop(_) => return None,
            Field::EncryptedFor(only) => {
                Value::Address(self.encrypted_for.filter(|&server| Family::of(server) == only)?)
            }
            Field::AskedAddress(only) => {
                Value::Address(self.asked.map(|asked| asked.ip()).filter(|&ip| Family::of(ip) == only)?)
            }
            Field::AskedPort => Value::Port(self.asked?.port()),
            Field::Family => Value::Family(family),
            Field::Protocol => Value::Protocol(self.protocol),
            Field::Mark | Field::SocketMark => Value::Mark(self.mark),
            Field::User => Value::Id(self.user?),
            Field::Source(_) => Value::Address(self.source),
            Field::Destination(_) => Value::Address(self.destination),
            // What the kernel gives its own neighbour discovery and MLD.
            Field::HopLimit => Value::Byte(if (133..=137).contains(&self.icmp_type) { 255 } else { 1 }),
            Field::SourcePort(_) => Value::Port(self.source_port),
            Field::DestinationPort(_) => Value::Port(self.destination_port),
            Field::IcmpType(_) => Value::Byte(self.icmp_type),
            Field::IcmpCode(_) => Value::Byte(self.icmp_code),
            Field::Direction => {
                if self.is_reply {
                    Value::Reply
                } else {
                    Value::Original
                }
            }
        })
    }
}

fn number(value: Value) -> u128 {
    match value {
        Value::Address(address) => crate::net::number(address),
        Value::Protocol(byte) | Value::Byte(byte) => byte.into(),
        Value::Port(port) => port.into(),
        Value::Mark(mark) => mark.into(),
        _ => 0,
    }
}

fn masked(value: Value, mask: Option<Value>) -> Value {
    match (value, mask.map(|mask| number(value) & number(mask))) {
        (Value::Address(address), Some(kept)) => Value::Address(Family::of(address).address(kept)),
        (Value::Port(_), Some(kept)) => Value::Port(kept as u16),
        (Value::Mark(_), Some(kept)) => Value::Mark(kept as u32),
        _ => value,
    }
}

//! What a rule can ask of a packet.

use std::net::IpAddr;
use std::time::SystemTime;

use ipnet::IpNet;

use crate::net::{Family, InterfacePattern, Transport};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Match {
    /// The field is the operand, or with `negated` is not. As in nft, either way the packet must be of the
    /// family and protocol that the field belongs to.
    Is {
        field: Field,
        negated: bool,
        operand: Operand,
    },
    /// The fields, joined, are in the named set.
    In {
        parts: Vec<Part>,
        negated: bool,
        set: String,
    },
    /// These bytes stand at this offset from the transport header, letters in either case. 16 at most.
    Bytes {
        offset: usize,
        bytes: Vec<u8>,
    },
    /// The wall clock has not reached this time.
    Before(SystemTime),
    /// The wall clock has reached this time.
    Since(SystemTime),
    /// These bits of a mark have this value, or with `negated` have not.
    Marked {
        field: Field,
        mask: u32,
        negated: bool,
        value: u32,
    },
    State(State),
    /// The connection has this tracking label.
    Label(u8),
    /// A TCP packet that opens no connection.
    NoSyn,
    /// No more than this many packets a second, after a burst of as many.
    Rate(u32),
    /// The TCP packet that asks for a connection.
    Opening,
    /// A TCP packet that ends a connection at once.
    Resetting,
    /// A TCP packet that accepts a connection.
    Accepting,
    /// NAT has given the connection another destination.
    Redirected,
    /// The link that the packet leaves by is of this kind, as `ip link add` names it.
    OutKind(&'static str),
    /// An IPsec transform is about to encrypt the packet.
    Encrypted,
    /// The packet has come out of an IPsec transform.
    Decrypted,
    /// The source address is not one of this host's.
    ForeignSource,
    ForeignDestination,
    /// The socket's cgroup is, or lies below, the one with this id at this depth.
    Cgroup {
        id: u64,
        level: u32,
        path: String,
    },
}

/// A field, or the bits of it that a mask keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub field: Field,
    pub mask: Option<Value>,
}

impl From<Field> for Part {
    fn from(field: Field) -> Self {
        Self { field, mask: None }
    }
}

/// A packet's place in connection tracking, as the kernel's bit for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Related = 4,
    New = 8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operand {
    Value(Value),
    /// Never negated.
    Range(Value, Value),
    Network(IpNet),
    Name(InterfacePattern),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    InIndex,
    OutIndex,
    InName,
    OutName,
    Family,
    Protocol,
    Mark,
    /// That of the socket which sends or gets the packet. Other tables cannot rewrite it.
    SocketMark,
    User,
    Group,
    Source(Family),
    Destination(Family),
    /// Where the connection's first packet was going before any NAT.
    AskedAddress(Family),
    /// nft reads it only in a rule that has matched a single protocol.
    AskedPort,
    /// The gateway of the packet's route, or with none its destination.
    NextHop(Family),
    /// The server that IPsec is about to encrypt the packet for.
    EncryptedFor(Family),
    HopLimit,
    /// With no transport, of whichever protocol the packet has.
    SourcePort(Option<Transport>),
    DestinationPort(Option<Transport>),
    IcmpType(Family),
    IcmpCode(Family),
    Direction,
}

impl Field {
    pub fn is(self, operand: impl Into<Operand>) -> Match {
        Match::Is { field: self, negated: false, operand: operand.into() }
    }

    pub fn is_not(self, operand: impl Into<Operand>) -> Match {
        Match::Is { field: self, negated: true, operand: operand.into() }
    }

    pub fn within(self, set: impl Into<String>) -> Match {
        Match::joined(&[self], set.into())
    }

    pub fn outside(self, set: impl Into<String>) -> Match {
        Match::In { parts: vec![self.into()], negated: true, set: set.into() }
    }

    /// The family that a packet must have for this field to exist.
    pub fn family(self) -> Option<Family> {
        match self {
            Self::Source(f) | Self::Destination(f) | Self::IcmpType(f) | Self::IcmpCode(f) => Some(f),
            Self::HopLimit => Some(Family::V6),
            _ => None,
        }
    }

    /// The protocol that a packet must have for this field to exist.
    pub fn protocol(self) -> Option<u8> {
        match self {
            Self::SourcePort(transport) | Self::DestinationPort(transport) => transport.map(|t| t as u8),
            Self::IcmpType(family) | Self::IcmpCode(family) => Some(family.pick(1, 58)),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Address(IpAddr),
    Family(Family),
    Protocol(u8),
    Port(u16),
    /// An ICMP type or code, or a hop limit.
    Byte(u8),
    /// An interface's index, or a user's or a group's number.
    Id(u32),
    Mark(u32),
    /// The index of `lo`, in every network namespace.
    Loopback,
    /// The direction of a connection's first packet.
    Original,
    /// The direction opposite to a connection's first packet.
    Reply,
}

/// The type of one part of a set's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Address(Family),
    Family,
    Protocol,
    Port,
    Interface,
    Mark,
    IcmpType(Family),
    IcmpCode(Family),
}

impl Kind {
    /// In bytes.
    pub fn length(self) -> usize {
        match self {
            Self::Address(family) => family.pick(4, 16),
            Self::Family | Self::Protocol | Self::IcmpType(_) | Self::IcmpCode(_) => 1,
            Self::Port => 2,
            Self::Interface | Self::Mark => 4,
        }
    }

    pub fn highest(self) -> u128 {
        u128::MAX >> (128 - 8 * self.length())
    }

    pub fn value(self, number: u128) -> Value {
        match self {
            Self::Address(family) => Value::Address(family.address(number)),
            Self::Protocol => Value::Protocol(number as u8),
            Self::Port => Value::Port(number as u16),
            Self::Interface => Value::Id(number as u32),
            Self::Mark => Value::Mark(number as u32),
            Self::Family | Self::IcmpType(_) | Self::IcmpCode(_) => Value::Byte(number as u8),
        }
    }
}

impl From<Value> for Operand {
    fn from(value: Value) -> Self {
        Self::Value(value)
    }
}

impl From<IpNet> for Operand {
    fn from(network: IpNet) -> Self {
        if network.prefix_len() == network.max_prefix_len() {
            Self::Value(Value::Address(network.addr()))
        } else {
            Self::Network(network)
        }
    }
}

impl From<&InterfacePattern> for Operand {
    fn from(pattern: &InterfacePattern) -> Self {
        Self::Name(pattern.clone())
    }
}

impl From<Transport> for Value {
    fn from(transport: Transport) -> Self {
        Self::Protocol(transport as u8)
    }
}

impl Match {
    pub fn joined(fields: &[Field], set: String) -> Self {
        Self::In { parts: fields.iter().copied().map(Part::from).collect(), negated: false, set }
    }

    /// The mask under which `Match::Bytes` compares: it drops the bit that tells a letter's case.
    pub fn caseless_mask(bytes: &[u8]) -> Vec<u8> {
        bytes.iter().map(|b| if b.is_ascii_alphabetic() { 0xdf } else { 0xff }).collect()
    }
}

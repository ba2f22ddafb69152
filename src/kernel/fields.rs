//! Where the kernel finds each field of a packet, and how it spells a value.

use std::net::IpAddr;

use rustables::expr::MetaType;
use rustables::{ProtocolFamily, sys};

use crate::net::Family;
use crate::ruleset::{Field, Value};

/// Where a field's value comes from.
pub enum Source {
    Meta(MetaType),
    /// Base, offset and length.
    Payload(u32, u32, u32),
    Conntrack(u32),
    /// A key of the connection's first packet, and its length.
    Original(u32, u32),
    SocketMark,
    NextHop(Family),
    IpsecServer(Family),
}

pub fn source(field: Field) -> Source {
    let network = |offset, length| Source::Payload(sys::NFT_PAYLOAD_NETWORK_HEADER, offset, length);
    let transport = |offset, length| Source::Payload(sys::NFT_PAYLOAD_TRANSPORT_HEADER, offset, length);
    match field {
        Field::InIndex => Source::Meta(MetaType::Iif),
        Field::OutIndex => Source::Meta(MetaType::Oif),
        Field::InName => Source::Meta(MetaType::IifName),
        Field::OutName => Source::Meta(MetaType::OifName),
        Field::Family => Source::Meta(MetaType::NfProto),
        Field::Protocol => Source::Meta(MetaType::L4Proto),
        Field::Mark => Source::Meta(MetaType::Mark),
        Field::SocketMark => Source::SocketMark,
        Field::User => Source::Meta(MetaType::SkUid),
        Field::Group => Source::Meta(MetaType::SkGid),
        Field::Source(family) => family.pick(network(12, 4), network(8, 16)),
        Field::Destination(family) => family.pick(network(16, 4), network(24, 16)),
        Field::AskedAddress(family) => {
            family.pick(Source::Original(sys::NFT_CT_DST_IP, 4), Source::Original(sys::NFT_CT_DST_IP6, 16))
        }
        Field::AskedPort => Source::Original(sys::NFT_CT_PROTO_DST, 2),
        Field::NextHop(family) => Source::NextHop(family),
        Field::EncryptedFor(family) => Source::IpsecServer(family),
        Field::HopLimit => network(7, 1),
        Field::SourcePort(_) => transport(0, 2),
        Field::DestinationPort(_) => transport(2, 2),
        Field::IcmpType(_) => transport(0, 1),
        Field::IcmpCode(_) => transport(1, 1),
        Field::Direction => Source::Conntrack(sys::NFT_CT_DIRECTION),
    }
}

/// Packet fields are big-endian; what the kernel knows about a packet is in the host's order.
pub fn bytes_of(value: Value) -> Vec<u8> {
    match value {
        Value::Address(IpAddr::V4(address)) => address.octets().into(),
        Value::Address(IpAddr::V6(address)) => address.octets().into(),
        Value::Family(family) => vec![family.pick(ProtocolFamily::Ipv4, ProtocolFamily::Ipv6) as u8],
        Value::Protocol(byte) | Value::Byte(byte) => vec![byte],
        Value::Port(port) => port.to_be_bytes().into(),
        Value::Id(number) | Value::Mark(number) => number.to_ne_bytes().into(),
        Value::Loopback => 1u32.to_ne_bytes().into(),
        Value::Original => vec![0],
        Value::Reply => vec![1],
    }
}

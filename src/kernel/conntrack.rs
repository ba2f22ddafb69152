//! Takes labels off tracked connections, which a rule can set but not clear.

use std::io;

use netlink_packet_core::{DefaultNla, NLA_F_NESTED, NLM_F_ACK, NLM_F_DUMP};
use netlink_packet_netfilter::{NetfilterMessageInner, NetfilterProtoFamily, NetfilterSubsystem};

use super::batch::framed;
use super::expressions::label_bits;
use super::socket::{Socket, find};

const UPDATE: u8 = 0;
const GET: u8 = 1;
const TUPLE: u16 = 1;
const ZONE: u16 = 18;
const LABELS: u16 = 22;
const LABELS_MASK: u16 = 23;

pub fn clear_labels(socket: &mut Socket, labels: &[u8]) -> io::Result<()> {
    let mask = label_bits(labels);
    for family in [NetfilterProtoFamily::IPv4, NetfilterProtoFamily::IPv6] {
        let message = |message_type, attributes, flags| {
            let subsys = NetfilterSubsystem::Conntrack;
            framed(family, NetfilterMessageInner::Other { subsys, message_type, attributes }, flags)
        };
        for connection in socket.query(&message(GET, Vec::new(), NLM_F_DUMP))? {
            let is_labelled =
                find(&connection, LABELS).is_some_and(|bits| bits.iter().zip(mask).any(|(a, b)| a & b != 0));
            let Some(tuple) = find(&connection, TUPLE).filter(|_| is_labelled) else { continue };
            let mut attributes = vec![
                DefaultNla::new(TUPLE | NLA_F_NESTED, tuple.into()),
                DefaultNla::new(LABELS, vec![0; mask.len()]),
                DefaultNla::new(LABELS_MASK, mask.into()),
            ];
            attributes.extend(find(&connection, ZONE).map(|zone| DefaultNla::new(ZONE, zone.into())));
            match socket.transact(&message(UPDATE, attributes, NLM_F_ACK)) {
                // It has ended since the dump.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                result => result?,
            }
        }
    }
    Ok(())
}

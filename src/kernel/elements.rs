//! A set's definition and elements in the kernel's terms.

use std::time::{Duration, SystemTime};

use netlink_packet_netfilter::nftables::SetFlags;

use super::expressions::bytes_of;
use crate::ruleset::{Key, Kind, Set};

/// What cannot change once a set exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Definition {
    pub flags: u32,
    pub key_type: u32,
    pub key_length: u32,
}

impl Definition {
    pub fn of(set: &Set) -> Self {
        let flags = match set {
            Set::Keys(..) => SetFlags::empty(),
            Set::Timed(..) => SetFlags::Timeout,
            Set::Ranges(..) => SetFlags::Interval,
        };
        let key_length = match set.kinds() {
            [kind] => length(*kind),
            kinds => kinds.iter().map(|kind| length(*kind).next_multiple_of(4)).sum(),
        };
        let key_type = set.kinds().iter().fold(0, |joined, kind| joined << 6 | type_number(*kind));
        Self { flags: flags.bits(), key_type, key_length: key_length as u32 }
    }

    pub fn is_timed(self) -> bool {
        self.flags & SetFlags::Timeout.bits() != 0
    }
}

/// The note by which `nft` knows to list keys that are in the host's byte order.
pub fn byte_order_note(set: &Set) -> Vec<u8> {
    let order: u32 = match set.kinds() {
        [Kind::Interface] => 1,
        [_] => 2,
        _ => 0,
    };
    [[0, 4].as_slice(), &order.to_ne_bytes()].concat()
}

fn length(kind: Kind) -> usize {
    match kind {
        Kind::Address(family) => family.pick(4, 16),
        Kind::Family | Kind::Protocol => 1,
        Kind::Port => 2,
        Kind::Interface => 4,
    }
}

/// The kernel only stores this number. It is `nft` that gives it a meaning.
fn type_number(kind: Kind) -> u32 {
    match kind {
        Kind::Family => 2,
        Kind::Address(family) => family.pick(7, 8),
        Kind::Protocol => 12,
        Kind::Port => 13,
        Kind::Interface => 20,
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Element {
    pub key: Vec<u8>,
    /// A range is two elements: its first number, and the first after it with this flag.
    pub ends_range: bool,
    pub time_left: Option<Duration>,
}

impl Element {
    pub fn of(key: &Key) -> Self {
        let mut bytes = Vec::new();
        for value in key {
            bytes.extend(bytes_of(*value));
            if key.len() > 1 {
                bytes.resize(bytes.len().next_multiple_of(4), 0);
            }
        }
        Self { key: bytes, ends_range: false, time_left: None }
    }
}

/// Everything that `set` should hold from now on.
pub fn elements(set: &Set) -> Box<dyn Iterator<Item = Element> + '_> {
    match set {
        Set::Keys(_, keys) => Box::new(keys.iter().map(Element::of)),
        Set::Timed(_, keys) => {
            let now = SystemTime::now();
            Box::new(keys.iter().filter_map(move |(key, end)| {
                // To the kernel a timeout that rounds to no ticks means "for ever".
                let left = end.duration_since(now).ok()?.max(Duration::from_millis(10));
                Some(Element { time_left: Some(left), ..Element::of(key) })
            }))
        }
        Set::Ranges(kind, ranges) => {
            let unused = 16 - length(*kind);
            let edge = move |number: u128, ends_range| Element {
                key: number.to_be_bytes()[unused..].into(),
                ends_range,
                time_left: None,
            };
            let highest = u128::MAX >> (unused * 8);
            let ranges = ranges.as_slice();
            let floor = ranges.first().filter(|(first, _)| *first > 0).map(|_| edge(0, true));
            Box::new(floor.into_iter().chain(ranges.iter().flat_map(move |&(first, last)| {
                [Some(edge(first, false)), (last < highest).then(|| edge(last + 1, true))]
                    .into_iter()
                    .flatten()
            })))
        }
    }
}

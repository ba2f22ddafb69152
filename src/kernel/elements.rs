//! A set's definition and elements in the kernel's terms.

use std::time::{Duration, SystemTime};

use netlink_packet_netfilter::nftables::SetFlags;

use super::fields::bytes_of;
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
            Set::Timed(..) | Set::KeptTimed(_) => SetFlags::Timeout,
            Set::Ranges(..) | Set::KeptRanges(_) => SetFlags::Interval,
            Set::Learnt(..) => SetFlags::Timeout | SetFlags::Eval,
        };
        let key_length = match set.kinds() {
            [kind] => kind.length(),
            kinds => kinds.iter().map(|kind| kind.length().next_multiple_of(4)).sum(),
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
        [Kind::Interface | Kind::Mark] => 1,
        [_] => 2,
        _ => 0,
    };
    [[0, 4].as_slice(), &order.to_ne_bytes()].concat()
}

/// The kernel only stores this number. It is `nft` that gives it a meaning.
fn type_number(kind: Kind) -> u32 {
    match kind {
        Kind::Family => 2,
        Kind::Address(family) => family.pick(7, 8),
        Kind::Protocol => 12,
        Kind::Port => 13,
        Kind::Mark => 19,
        Kind::Interface => 20,
        Kind::IcmpType(family) => family.pick(14, 29),
        Kind::IcmpCode(family) => family.pick(32, 33),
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
    pub fn timed(key: &Key, time_left: Option<Duration>) -> Self {
        // To the kernel a timeout that rounds to no ticks means "for ever".
        Self { time_left: time_left.map(|left| left.max(Duration::from_millis(10))), ..Self::of(key) }
    }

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

    /// Undoes `of`, for a key of several parts that are all in the packet.
    pub fn joined_key(&self, kinds: &[Kind]) -> Option<Key> {
        let mut rest = self.key.as_slice();
        let part =
            |kind: &Kind| {
                let (slots, after) = rest.split_at_checked(kind.length().next_multiple_of(4))?;
                rest = after;
                Some(kind.value(
                    slots[..kind.length()].iter().fold(0, |number, &byte| number << 8 | u128::from(byte)),
                ))
            };
        kinds.iter().map(part).collect()
    }
}

/// Whether a set's elements are read back. Listing a set takes the kernel time that grows with the square of
/// its size.
pub fn is_listed(set: &Set) -> bool {
    !set.is_kept() && !matches!(set, Set::Ranges(_, ranges) if ranges.as_slice().len() > 2048)
}

/// Everything that `set` should hold from now on.
pub fn elements(set: &Set) -> Box<dyn Iterator<Item = Element> + '_> {
    match set {
        Set::Keys(_, keys) => Box::new(keys.iter().map(Element::of)),
        Set::KeptRanges(_) | Set::KeptTimed(_) | Set::Learnt(..) => Box::new(std::iter::empty()),
        Set::Timed(_, keys) => {
            let now = SystemTime::now();
            Box::new(
                keys.iter().filter_map(move |(key, end)| {
                    Some(Element::timed(key, Some(end.duration_since(now).ok()?)))
                }),
            )
        }
        Set::Ranges(kind, ranges) => {
            let unused = 16 - kind.length();
            let start = move |number: u128| Element {
                key: number.to_be_bytes()[unused..].into(),
                ends_range: false,
                time_left: None,
            };
            let end = move |number| Element { ends_range: true, ..start(number) };
            let highest = kind.highest();
            let ranges = ranges.as_slice();
            let floor = ranges.first().filter(|(first, _)| *first > 0).map(|_| end(0));
            Box::new(floor.into_iter().chain(ranges.iter().flat_map(move |&(first, last)| {
                [Some(start(first)), (last < highest).then(|| end(last + 1))].into_iter().flatten()
            })))
        }
    }
}

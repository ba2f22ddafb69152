//! The marks that applications' sockets are given. `programs/bpf/tables.h` has the same numbers.
//!
//! A mark holds an application's id and its route. It shares no bit with the masks that Tailscale (0xff0000) and
//! Kubernetes (0xe000) go by.

use std::collections::BTreeSet;

use super::{App, Route};
use crate::net::Transport;
use crate::ruleset::{Field, Kind, Match, Ruleset, Set, Value};

pub const OURS: u32 = 0x6800_0000;
pub const OURS_MASK: u32 = 0xfc00_0000;
pub const ROUTE_MASK: u32 = 0xff00_0000;
pub const BYPASSING: u32 = OURS | 0x0100_0000;
const HELD: u32 = OURS | 0x0200_0000;
/// For the packets of a published port, with the number of their uplink in the place of an id.
const PUBLISHED: u32 = OURS | 0x0300_0000;
const ID_MASK: u32 = 0x1fff;
/// For those of one that was reached by a tunnel, which no line of `vpn.bypass` may route.
pub const IN_THE_TUNNEL: u32 = PUBLISHED | 0xff;
/// The bits that are left to others.
pub const SPARE_BITS: u32 = !(ROUTE_MASK | ID_MASK);
/// The ids from here on are for the browser of `dezhban portal`.
const PORTALS: u32 = ID_MASK - 0xff;
/// An id for no application in particular, which is held.
pub(super) const ANY_HELD: u32 = HELD | (PORTALS - 1);

/// Each portal has another, so that an earlier one's sockets gain nothing.
pub fn of_portal(number: u8) -> u32 {
    BYPASSING | PORTALS | u32::from(number)
}

pub fn of_uplink(number: usize) -> u32 {
    PUBLISHED | number as u32
}

/// A socket that was made before its application was known. It is told by its port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OlderSocket {
    /// What it would be given now, and what it has.
    pub mark: u32,
    pub former_mark: u32,
    pub protocol: u8,
    pub port: u16,
    /// The inode of one that has no port, or none yet.
    pub portless: Option<u32>,
}

impl App {
    pub fn mark(&self) -> u32 {
        self.id
            | match self.route {
                Route::Usual => OURS,
                Route::Bypassing => BYPASSING,
                Route::Held => HELD,
            }
    }

    pub(super) fn has_marked(&self) -> Match {
        let (mask, value) = (OURS_MASK | ID_MASK, OURS | self.id);
        Match::Marked { field: Field::SocketMark, mask, negated: false, value }
    }
}

pub fn id_in(mark: u32) -> u32 {
    mark & ID_MASK
}

/// Ids follow from the names, so that a socket stays its application's through a reload.
pub fn assign_ids(apps: &mut [App]) {
    let mut by_name: Vec<_> = apps.iter_mut().collect();
    by_name.sort_by_key(|app| app.name.to_lowercase());
    let mut taken = BTreeSet::from([0, id_in(ANY_HELD)]);
    for app in by_name {
        app.id = digest(&app.name.to_lowercase()) % PORTALS;
        while !taken.insert(app.id) {
            app.id = (app.id + 1) % PORTALS;
        }
    }
}

pub(super) fn digest(text: &str) -> u32 {
    let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
    u32::from_be_bytes(*digest.as_ref().first_chunk().expect("a digest is longer"))
}

pub fn is_held() -> Match {
    Match::Marked { field: Field::Mark, mask: ROUTE_MASK, negated: false, value: HELD }
}

pub fn is_bypassing() -> Match {
    Match::Marked { field: Field::Mark, mask: ROUTE_MASK, negated: false, value: BYPASSING }
}

pub fn has_a_bypassing_socket() -> Match {
    Match::Marked { field: Field::SocketMark, mask: ROUTE_MASK, negated: false, value: BYPASSING }
}

pub fn is_no_applications() -> Match {
    Match::Marked { field: Field::Mark, mask: OURS_MASK, negated: true, value: OURS }
}

impl OlderSocket {
    pub fn should_be_held(&self) -> bool {
        self.mark & ROUTE_MASK == HELD && self.former_mark & ROUTE_MASK != HELD
    }

    pub fn should_be(&self, app: &App) -> bool {
        id_in(self.mark) == app.id && id_in(self.former_mark) != app.id
    }
}

/// Matches the packets of these sockets. `own_port` is the field that has this host's port.
pub fn by_port<'a>(
    table: &mut Ruleset,
    set: &str,
    sockets: impl Iterator<Item = &'a OlderSocket>,
    own_port: fn(Option<Transport>) -> Field,
) -> Option<Match> {
    let keys: Vec<_> = sockets
        .filter(|socket| socket.portless.is_none())
        .map(|socket| vec![Value::Protocol(socket.protocol), Value::Port(socket.port)])
        .collect();
    if keys.is_empty() {
        return None;
    }
    let set = table.add_set(set, Set::keys(vec![Kind::Protocol, Kind::Port], keys));
    Some(Match::joined(&[Field::Protocol, own_port(None)], set))
}

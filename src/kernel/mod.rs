//! Puts a ruleset into nftables in one batch, reads it back, and watches it.

mod batch;
mod commit;
mod conntrack;
mod delta;
mod elements;
mod expressions;
mod fields;
mod held;
mod membership;
mod neighbours;
mod packet_log;
mod socket;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use netlink_packet_netfilter::nftables::TableFlags;
use serde::{Deserialize, Serialize};

use self::batch::Batch;
pub use self::commit::Commit;
use self::delta::{Delta, UnreadSets};
use self::elements::{Element, is_listed};
pub use self::held::{Held, Object};
pub use self::neighbours::Expression;
pub use self::packet_log::{LoggedPacket, PacketLog};
use self::socket::Socket;
pub use self::watch::{Disturbance, Watch};
use crate::ruleset::{Key, Ruleset, Set, TABLE};

/// On kernels where a table cannot be both owned and lasting, the owned copy beside the lasting one.
const TWIN: &str = "dezhban_twin";
/// Only ever in batches that the kernel checks and then discards.
const REHEARSAL: &str = "dezhban_rehearsal";
/// Refuses nothing, and lasts only as long as the socket that made it.
const SHADOW: &str = "dezhban_shadow";
const TABLES: [&str; 2] = [TABLE, TWIN];

/// What the kernel should hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tables {
    pub whole: Ruleset,
    /// The part that a twin repeats.
    pub guard: Ruleset,
}

impl Tables {
    fn at(&self, spec: TableSpec) -> &Ruleset {
        if spec.table == TWIN { &self.guard } else { &self.whole }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    Owned,
    Twin,
    None,
}

impl Protection {
    pub fn shortfall(self) -> Option<&'static str> {
        match self {
            Self::Owned => None,
            Self::Twin => Some(
                "this kernel cannot keep an owned table, so an owned twin holds the guard through a flush; the other rules are put back after one",
            ),
            Self::None => Some("this kernel cannot own a table, so a flush is repaired but not prevented"),
        }
    }
}

/// Changes to one set whose elements come and go apart from the ruleset, in the order that they are made.
#[derive(Default)]
pub struct Edits {
    pub flush: bool,
    /// They need not be there.
    pub remove: Vec<Key>,
    /// With no duration, for ever.
    pub add: Vec<(Key, Option<Duration>)>,
}

/// One of our tables.
#[derive(Clone, Copy)]
struct TableSpec {
    table: &'static str,
    flags: TableFlags,
    priority_shift: i32,
}

/// What a verified table looked like, so that another process can tell later whether it still does.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    digests: Vec<String>,
    /// The sets whose elements the digests cover.
    sets: BTreeSet<String>,
}

impl Fingerprint {
    pub fn has_table(&self) -> bool {
        !self.digests.is_empty()
    }
}

/// The one long-lived socket. A table's ownership belongs to it and ends when it closes.
pub struct Kernel {
    socket: Socket,
    specs: Vec<TableSpec>,
    /// What the tables hold, unless they may have been changed.
    installed: Option<Tables>,
    /// If only we can have changed the table: what we have changed since it was read back. Large chains are slow
    /// to read, and must not hold up a change of posture.
    changed: Option<BTreeSet<Object>>,
    digests: BTreeMap<Object, u128>,
}

impl Kernel {
    pub fn open() -> io::Result<Self> {
        let plain = TableSpec { table: TABLE, flags: TableFlags::empty(), priority_shift: 0 };
        Ok(Self {
            socket: Socket::open()?,
            specs: vec![plain],
            installed: None,
            changed: None,
            digests: BTreeMap::new(),
        })
    }

    /// Finds out how this kernel lets a table outlast both `nft flush ruleset` and the daemon.
    pub fn protect_tables(&mut self) -> io::Result<Protection> {
        let lasting = TableFlags::Owner | TableFlags::Persisent;
        if self.accepts(lasting)? {
            self.specs[0].flags = lasting;
            Ok(Protection::Owned)
        } else if self.accepts(TableFlags::Owner)? {
            // The twin comes second, so that refusals are counted in the table that people list.
            self.specs.push(TableSpec { table: TWIN, flags: TableFlags::Owner, priority_shift: 1 });
            Ok(Protection::Twin)
        } else {
            Ok(Protection::None)
        }
    }

    fn accepts(&mut self, flags: TableFlags) -> io::Result<bool> {
        let mut batch = Batch::new();
        batch.add_table(REHEARSAL, flags.bits());
        match self.socket.transact(&batch.rehearsal()) {
            Ok(()) => Ok(true),
            Err(error) if matches!(error.raw_os_error(), Some(nix::libc::EOPNOTSUPP | nix::libc::EINVAL)) => {
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    /// Whether the kernel would take these rules. Nothing is changed.
    pub fn rehearse(&mut self, ruleset: &Ruleset) -> io::Result<()> {
        let mut batch = Batch::new();
        commit::create(
            &mut batch,
            TableSpec { table: REHEARSAL, flags: TableFlags::empty(), priority_shift: 0 },
            ruleset,
        );
        match self.socket.transact(&batch.rehearsal()) {
            // A commit would go in pieces, which a rehearsal cannot.
            Err(error) if is_too_large(&error) => Ok(()),
            result => result,
        }
    }

    /// Puts up a table that sees each packet just before ours does. It goes when `self` does.
    pub fn add_shadow(&mut self, ruleset: &Ruleset) -> io::Result<()> {
        let mut batch = Batch::new();
        commit::create(
            &mut batch,
            TableSpec { table: SHADOW, flags: TableFlags::Owner, priority_shift: -1 },
            ruleset,
        );
        // What the rules in force have learnt, the proposed ones would know too.
        let is_learnt = |object: &Object| matches!(object, Object::Set(name) if matches!(ruleset.sets.get(name), Some(Set::Learnt(..))));
        let in_force = Held::read(&mut self.socket, TABLE, &is_learnt)?;
        for (name, set) in in_force.into_iter().flat_map(|held| held.sets) {
            batch.add_elements(SHADOW, &name, set.elements.into_iter().flatten());
        }
        self.send(batch)
    }

    /// What was last committed, unless it may have been changed since.
    pub fn installed(&self) -> Option<&Tables> {
        self.installed.as_ref()
    }

    /// Has the next commit start from what the kernel holds, and refill the sets that are not read back.
    pub fn forget_installed(&mut self) {
        self.installed = None;
    }

    /// In one batch, where that can be sent. A set that the ruleset no longer has is passed over.
    pub fn edit(&mut self, sets: impl IntoIterator<Item = (String, Edits)>) -> io::Result<()> {
        let mut batch = Batch::new();
        for (set, edits) in sets {
            if !self.installed.as_ref().is_some_and(|tables| tables.whole.sets.contains_key(&set)) {
                continue;
            }
            if edits.flush {
                batch.flush_set(TABLE, &set);
            }
            // Deleting an element that has just expired would fail the batch, and adding one that is there does not.
            batch.add_elements(TABLE, &set, edits.remove.iter().map(Element::of));
            batch.delete_elements(TABLE, &set, edits.remove.iter().map(Element::of));
            batch.add_elements(TABLE, &set, edits.add.iter().map(|(key, left)| Element::timed(key, *left)));
        }
        if self.socket.can_send(batch.len()) { self.send(batch) } else { self.send_in_pieces(batch) }
    }

    /// Takes these labels off every tracked connection.
    pub fn clear_labels(&mut self, labels: &[u8]) -> io::Result<()> {
        conntrack::clear_labels(&mut self.socket, labels)
    }

    /// Deletes our tables. The kernel refuses while another socket owns one.
    pub fn remove(&mut self) -> io::Result<()> {
        let mut batch = Batch::new();
        for table in TABLES {
            if Held::read_outline(&mut self.socket, table)?.is_some() {
                batch.delete_table(table);
            }
        }
        self.send(batch)
    }

    fn send(&mut self, batch: Batch) -> io::Result<()> {
        if batch.is_empty() { Ok(()) } else { self.socket.transact(&batch.finish()) }
    }

    fn send_in_pieces(&mut self, batch: Batch) -> io::Result<()> {
        batch.in_pieces().into_iter().try_for_each(|piece| self.send(piece))
    }

    /// Reads the tables back. `None` means that they are not what was last committed, and the next commit
    /// starts from what they are.
    pub fn verify(&mut self) -> io::Result<Option<Fingerprint>> {
        let Some(tables) = self.installed.take() else { return Ok(None) };
        let sets = tables
            .whole
            .sets
            .iter()
            .filter(|(_, set)| is_listed(set))
            .map(|(name, _)| name.clone())
            .collect();
        let (mut fingerprint, changed) = (Fingerprint { digests: Vec::new(), sets }, self.changed.take());
        for &spec in &self.specs {
            let ruleset = tables.at(spec);
            let listed = |object: &Object| {
                is_read_back(ruleset, object)
                    && changed.as_ref().is_none_or(|changed| changed.contains(object))
            };
            let is_sound = |held: &Held| {
                held.flags == spec.flags
                    && Delta::against(held, ruleset, spec, UnreadSets::AreRight)
                        .is_some_and(|delta| delta.is_empty())
            };
            match Held::read(&mut self.socket, spec.table, &listed)? {
                None if ruleset.is_empty() => {}
                Some(held) if !ruleset.is_empty() && is_sound(&held) => {
                    self.digests.retain(|object, _| {
                        changed.is_some()
                            && match object {
                                Object::Chain(name) => held.chains.contains_key(name),
                                Object::Set(name) => fingerprint.sets.contains(name),
                            }
                    });
                    self.digests.extend(held.digests());
                    fingerprint.digests.push(combined(&self.digests));
                }
                _ => return Ok(None),
            }
        }
        let is_owned = self.owns_tables() && !tables.whole.is_empty();
        self.changed = is_owned.then(BTreeSet::new);
        self.installed = Some(tables);
        Ok(Some(fingerprint))
    }

    /// Our tables as the kernel holds them, with the contents that `listed` chooses.
    pub fn read(&mut self, listed: &dyn Fn(&Object) -> bool) -> io::Result<Vec<Held>> {
        TABLES.iter().filter_map(|table| Held::read(&mut self.socket, table, listed).transpose()).collect()
    }

    pub fn has_tables(&mut self) -> io::Result<bool> {
        Ok(!self.read(&|_| false)?.is_empty())
    }

    /// Whether a table still looks as it did when `fingerprint` was taken.
    pub fn still_holds(&mut self, fingerprint: &Fingerprint) -> io::Result<bool> {
        let tables =
            self.read(&|object| !matches!(object, Object::Set(name) if !fingerprint.sets.contains(name)))?;
        let intact = tables.iter().any(|held| fingerprint.digests.contains(&combined(&held.digests())));
        Ok(intact || tables.is_empty() && !fingerprint.has_table())
    }

    /// The netlink port of another socket that owns one of our tables.
    pub fn other_owner(&mut self) -> io::Result<Option<u32>> {
        for table in TABLES {
            let owner = Held::read_outline(&mut self.socket, table)?.and_then(|held| held.owner);
            if owner.is_some_and(|port| port != self.socket.port()) {
                return Ok(owner);
            }
        }
        Ok(None)
    }

    /// Whether the kernel keeps others from changing a table that we have made.
    pub fn owns_tables(&self) -> bool {
        self.specs[0].flags.contains(TableFlags::Owner)
    }

    /// For changes that others make to our tables.
    pub fn watch(&self) -> io::Result<Watch> {
        Watch::new(self.socket.port())
    }
}

/// In a user namespace a batch cannot be larger than the host's `net.core.wmem_max` allows.
fn is_too_large(error: &io::Error) -> bool {
    error.raw_os_error() == Some(nix::libc::EMSGSIZE)
}

fn is_read_back(ruleset: &Ruleset, object: &Object) -> bool {
    match object {
        Object::Chain(_) => true,
        Object::Set(name) => ruleset.sets.get(name).is_some_and(is_listed),
    }
}

fn combined(digests: &BTreeMap<Object, u128>) -> String {
    format!("{:032x}", digests.values().fold(0, |all, digest| all ^ digest))
}

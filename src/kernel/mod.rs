//! Puts a ruleset into nftables in one batch, reads it back, and watches it.

mod batch;
mod conntrack;
mod delta;
mod elements;
mod expressions;
mod held;
mod neighbours;
mod refusals;
mod socket;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use netlink_packet_netfilter::nftables::TableFlags;
use serde::{Deserialize, Serialize};

use self::batch::Batch;
use self::delta::Delta;
use self::elements::{Element, is_listed};
pub use self::held::{Held, Object};
pub use self::refusals::{Refusal, Refusals};
use self::socket::Socket;
pub use self::watch::{Disturbance, Watch};
use crate::ruleset::{Key, Ruleset, TABLE};

/// On kernels where a table cannot be both owned and lasting, the owned copy beside the lasting one.
const TWIN: &str = "dezhban_twin";
/// Only ever in batches that the kernel checks and then discards.
const REHEARSAL: &str = "dezhban_rehearsal";
const TABLES: [&str; 2] = [TABLE, TWIN];

/// What the kernel should hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tables {
    pub whole: Ruleset,
    /// The part that a twin repeats.
    pub guard: Ruleset,
}

impl Tables {
    fn at(&self, place: Place) -> &Ruleset {
        if place.table == TWIN { &self.guard } else { &self.whole }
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

/// How a commit went about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    /// From what we had installed, so kept sets hold what they held.
    Swapped,
    /// From whatever was there.
    Restored,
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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rewrite {
    /// In place, which keeps counters and timers.
    Mend,
    MendInPieces,
    /// The whole table, which also clears objects that mending does not know.
    Replace,
}

/// One of our tables.
#[derive(Clone, Copy)]
struct Place {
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
    places: Vec<Place>,
    /// What the tables hold, unless something has put that in doubt.
    installed: Option<Tables>,
    /// If only we can have changed the table: what we have changed since it was read back. Large chains are slow
    /// to read, and must not hold up a change of posture.
    unread: Option<BTreeSet<Object>>,
    digests: BTreeMap<Object, u128>,
}

impl Kernel {
    pub fn open() -> io::Result<Self> {
        let plain = Place { table: TABLE, flags: TableFlags::empty(), priority_shift: 0 };
        Ok(Self {
            socket: Socket::open()?,
            places: vec![plain],
            installed: None,
            unread: None,
            digests: BTreeMap::new(),
        })
    }

    /// Finds out how this kernel lets a table outlast both `nft flush ruleset` and the daemon.
    pub fn protect_tables(&mut self) -> io::Result<Protection> {
        let lasting = TableFlags::Owner | TableFlags::Persisent;
        if self.accepts(lasting)? {
            self.places[0].flags = lasting;
            Ok(Protection::Owned)
        } else if self.accepts(TableFlags::Owner)? {
            // The twin comes second, so that refusals are counted in the table that people list.
            self.places.push(Place { table: TWIN, flags: TableFlags::Owner, priority_shift: 1 });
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
        replace(
            &mut batch,
            Place { table: REHEARSAL, flags: TableFlags::empty(), priority_shift: 0 },
            false,
            ruleset,
        );
        match self.socket.transact(&batch.rehearsal()) {
            // A commit would go in pieces, which a rehearsal cannot.
            Err(error) if is_too_large(&error) => Ok(()),
            result => result,
        }
    }

    /// What was last committed, unless a doubt was raised since.
    pub fn installed(&self) -> Option<&Tables> {
        self.installed.as_ref()
    }

    /// Has the next commit start from what the kernel holds, and refill the sets that are not read back.
    pub fn doubt(&mut self) {
        self.installed = None;
    }

    /// If the kernel refuses, the rules in force stay.
    pub fn commit(&mut self, new: &Tables, acknowledged: impl FnOnce()) -> io::Result<Commit> {
        let old = self.installed.take();
        let commit = match old.map(|old| self.swap(&old, new)) {
            Some(Ok(())) => Commit::Swapped,
            swap => {
                self.unread = None;
                match swap {
                    Some(Err(error)) if is_too_large(&error) => self.restore_in_pieces(new)?,
                    _ => self.restore(new)?,
                }
                Commit::Restored
            }
        };
        acknowledged();
        self.installed = Some(new.clone());
        Ok(commit)
    }

    fn restore(&mut self, new: &Tables) -> io::Result<()> {
        match self.rewrite(new, Rewrite::Mend) {
            Ok(()) => Ok(()),
            Err(error) if is_too_large(&error) => self.restore_in_pieces(new),
            Err(_) => self.rewrite(new, Rewrite::Replace),
        }
    }

    /// A copy is built beside the rules in force and takes over in one step. Then the copy is replaced in the same
    /// way, so that everything has its usual name.
    fn restore_in_pieces(&mut self, new: &Tables) -> io::Result<()> {
        let copy = Tables { whole: new.whole.renamed(), guard: new.guard.renamed() };
        self.rewrite(&copy, Rewrite::MendInPieces)?;
        self.rewrite(new, Rewrite::MendInPieces)
    }

    fn swap(&mut self, old: &Tables, new: &Tables) -> io::Result<()> {
        let (mut earlier, mut batch) = (Batch::new(), Batch::new());
        for &place in &self.places {
            let (old, new) = (old.at(place), new.at(place));
            if old.is_empty() || new.is_empty() {
                self.unread = None;
                replace(&mut batch, place, !old.is_empty(), new);
            } else {
                let mut delta = Delta::between(old, new).ok_or(io::ErrorKind::Unsupported)?;
                self.unread.iter_mut().for_each(|unread| unread.extend(delta.objects()));
                delta.prepare(place, &mut earlier);
                delta.write(place, &mut batch);
            }
        }
        self.send(earlier)?;
        self.send(batch)
    }

    fn rewrite(&mut self, new: &Tables, how: Rewrite) -> io::Result<()> {
        let (mut earlier, mut batch) = (Batch::new(), Batch::new());
        for place in self.places.clone() {
            let ruleset = new.at(place);
            let held = Held::read(&mut self.socket, place.table, &|object| is_read_back(ruleset, object))?;
            // An orphan has lost its owner flag, and asking for the flag again adopts it.
            let fits = |held: &Held| {
                held.flags == place.flags
                    || held.flags == TableFlags::Persisent && place.flags.contains(held.flags)
            };
            let nothing = Ruleset::default();
            let mending = match &held {
                _ if how == Rewrite::Replace || ruleset.is_empty() => None,
                Some(held) if fits(held) => Delta::against(held, ruleset, place, false),
                None if how == Rewrite::MendInPieces => Delta::between(&nothing, ruleset),
                _ => None,
            };
            let Some(mut delta) = mending else {
                replace(&mut batch, place, held.is_some(), ruleset);
                continue;
            };
            earlier.add_table(place.table, place.flags.bits());
            if how == Rewrite::MendInPieces {
                delta.prepare_all(place, &mut earlier);
            } else {
                delta.prepare(place, &mut earlier);
            }
            delta.write(place, &mut batch);
        }
        if how == Rewrite::MendInPieces {
            self.send_in_pieces(earlier)?;
        } else {
            self.send(earlier)?;
        }
        self.send(batch)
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
        let (mut fingerprint, unread) = (Fingerprint { digests: Vec::new(), sets }, self.unread.take());
        for &place in &self.places {
            let ruleset = tables.at(place);
            let listed = |object: &Object| {
                is_read_back(ruleset, object) && unread.as_ref().is_none_or(|unread| unread.contains(object))
            };
            let is_sound = |held: &Held| {
                held.flags == place.flags
                    && Delta::against(held, ruleset, place, true).is_some_and(|delta| delta.is_empty())
            };
            match Held::read(&mut self.socket, place.table, &listed)? {
                None if ruleset.is_empty() => {}
                Some(held) if !ruleset.is_empty() && is_sound(&held) => {
                    self.digests.retain(|object, _| {
                        unread.is_some()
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
        (self.unread, self.installed) = (is_owned.then(BTreeSet::new), Some(tables));
        Ok(Some(fingerprint))
    }

    /// Our tables as the kernel holds them, with the contents that `listed` chooses.
    pub fn read(&mut self, listed: &dyn Fn(&Object) -> bool) -> io::Result<Vec<Held>> {
        TABLES.iter().filter_map(|table| Held::read(&mut self.socket, table, listed).transpose()).collect()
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
        self.places[0].flags.contains(TableFlags::Owner)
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

fn replace(batch: &mut Batch, place: Place, exists: bool, ruleset: &Ruleset) {
    if exists {
        batch.delete_table(place.table);
    }
    if !ruleset.is_empty() {
        batch.add_table(place.table, place.flags.bits());
        Delta::between(&Ruleset::default(), ruleset).expect("nothing is in the way").write(place, batch);
    }
}

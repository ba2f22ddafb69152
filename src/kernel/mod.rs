//! Puts a ruleset into nftables in one batch, reads it back, and watches it.

mod batch;
mod delta;
mod elements;
mod expressions;
mod held;
mod socket;
mod watch;

use std::io;

use netlink_packet_netfilter::nftables::TableFlags;
use serde::{Deserialize, Serialize};

use self::batch::Batch;
use self::delta::Delta;
pub use self::held::Held;
use self::socket::Socket;
pub use self::watch::Watch;
use crate::ruleset::{Ruleset, TABLE};

/// On kernels where a table cannot be both owned and lasting, the owned copy beside the lasting one.
const TWIN: &str = "dezhban_twin";
const TABLES: [&str; 2] = [TABLE, TWIN];

/// One table that holds the ruleset.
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
    sets: Vec<String>,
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
    installed: Option<Ruleset>,
}

impl Kernel {
    pub fn open() -> io::Result<Self> {
        let plain = Place { table: TABLE, flags: TableFlags::empty(), priority_shift: 0 };
        Ok(Self { socket: Socket::open()?, places: vec![plain], installed: None })
    }

    /// Finds out how this kernel lets a table outlast both `nft flush ruleset` and the daemon, and says how.
    pub fn protect_tables(&mut self) -> io::Result<&'static str> {
        let lasting = TableFlags::Owner | TableFlags::Persisent;
        if self.accepts(lasting)? {
            self.places[0].flags = lasting;
            Ok("the table is owned and persistent")
        } else if self.accepts(TableFlags::Owner)? {
            // The twin comes second, so that refusals are counted in the table that people list.
            self.places.push(Place { table: TWIN, flags: TableFlags::Owner, priority_shift: 1 });
            Ok("an owned twin stands beside the table")
        } else {
            Ok("this kernel cannot own a table, so a flush is repaired but not prevented")
        }
    }

    fn accepts(&mut self, flags: TableFlags) -> io::Result<bool> {
        let mut batch = Batch::new();
        batch.add_table("dezhban_probe", flags.bits());
        match self.socket.transact(&batch.rehearsal()) {
            Ok(()) => Ok(true),
            Err(error) if matches!(error.raw_os_error(), Some(nix::libc::EOPNOTSUPP | nix::libc::EINVAL)) => {
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    /// Whether `ruleset` is what was last committed, with no doubt raised since.
    pub fn has(&self, ruleset: &Ruleset) -> bool {
        self.installed.as_ref() == Some(ruleset)
    }

    /// Makes the tables hold `ruleset`. If the kernel refuses, the rules in force stay.
    pub fn commit(&mut self, ruleset: &Ruleset) -> io::Result<()> {
        let installed = self.installed.take();
        match installed {
            _ if ruleset.is_empty() => self.remove(),
            Some(old) if !old.is_empty() => self.swap(&old, ruleset).or_else(|_| self.restore(ruleset)),
            _ => self.restore(ruleset),
        }?;
        self.installed = Some(ruleset.clone());
        Ok(())
    }

    fn swap(&mut self, old: &Ruleset, new: &Ruleset) -> io::Result<()> {
        let (mut earlier, mut batch) = (Batch::new(), Batch::new());
        for &place in &self.places {
            let mut delta = Delta::between(old, new).ok_or(io::ErrorKind::Unsupported)?;
            delta.prepare(place, &mut earlier);
            delta.write(place, &mut batch);
        }
        self.send(earlier)?;
        self.send(batch)
    }

    /// Starts from whatever the kernel holds. Mending in place keeps counters and timers; replacing the
    /// table also clears objects that mending does not know.
    fn restore(&mut self, ruleset: &Ruleset) -> io::Result<()> {
        self.rewrite(ruleset, true).or_else(|_| self.rewrite(ruleset, false))
    }

    fn rewrite(&mut self, ruleset: &Ruleset, mend: bool) -> io::Result<()> {
        let (mut earlier, mut batch) = (Batch::new(), Batch::new());
        let nothing = Ruleset::default();
        for place in self.places.clone() {
            let held = Held::read(&mut self.socket, place.table, &|set| ruleset.sets.contains_key(set))?;
            // An orphan has lost its owner flag, and asking for the flag again adopts it.
            let lasting = |flags: TableFlags| flags - TableFlags::Owner;
            let mendable = held.as_ref().filter(|held| {
                mend && (held.flags == place.flags
                    || held.flags == lasting(place.flags) && held.flags.contains(TableFlags::Persisent))
            });
            let delta = match mendable.and_then(|held| Delta::against(held, ruleset, place, false)) {
                Some(mut delta) => {
                    earlier.add_table(place.table, place.flags.bits());
                    delta.prepare(place, &mut earlier);
                    delta
                }
                None => {
                    if held.is_some() {
                        batch.delete_table(place.table);
                    }
                    batch.add_table(place.table, place.flags.bits());
                    Delta::between(&nothing, ruleset).expect("nothing is in the way")
                }
            };
            delta.write(place, &mut batch);
        }
        self.send(earlier)?;
        self.send(batch)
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

    /// Reads the tables back. `None` means that they are not what was last committed, and the next commit
    /// starts from what they are.
    pub fn verify(&mut self) -> io::Result<Option<Fingerprint>> {
        let Some(ruleset) = self.installed.take() else { return Ok(None) };
        let mut fingerprint =
            Fingerprint { digests: Vec::new(), sets: ruleset.sets.keys().cloned().collect() };
        for &place in &self.places {
            match Held::read(&mut self.socket, place.table, &|set| fingerprint.sets.iter().any(|s| s == set))?
            {
                None if ruleset.is_empty() => {}
                Some(held)
                    if !ruleset.is_empty()
                        && held.flags == place.flags
                        && Delta::against(&held, &ruleset, place, true)
                            .is_some_and(|delta| delta.is_empty()) =>
                {
                    fingerprint.digests.push(held.digest());
                }
                _ => return Ok(None),
            }
        }
        self.installed = Some(ruleset);
        Ok(Some(fingerprint))
    }

    /// Our tables as the kernel holds them, with the elements of the sets that `listed` chooses.
    pub fn read(&mut self, listed: &dyn Fn(&str) -> bool) -> io::Result<Vec<Held>> {
        TABLES.iter().filter_map(|table| Held::read(&mut self.socket, table, listed).transpose()).collect()
    }

    /// Whether a table still looks as it did when `fingerprint` was taken.
    pub fn still_holds(&mut self, fingerprint: &Fingerprint) -> io::Result<bool> {
        let tables = self.read(&|set| fingerprint.sets.iter().any(|listed| listed == set))?;
        let intact = tables.iter().any(|held| fingerprint.digests.contains(&held.digest()));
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

    /// Subscribes to changes that others make to our tables.
    pub fn watch(&self) -> io::Result<Watch> {
        Watch::new(self.socket.port())
    }
}

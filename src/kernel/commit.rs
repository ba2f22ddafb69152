//! The ways from what the kernel holds to the wanted tables, from the cheapest to the surest.

use std::io;

use netlink_packet_netfilter::nftables::TableFlags;

use super::batch::Batch;
use super::delta::{Delta, UnreadSets};
use super::held::Held;
use super::{Kernel, TableSpec, Tables, is_read_back, is_too_large};
use crate::ruleset::Ruleset;

/// How a commit went about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    /// From what we had installed, so kept sets hold what they held.
    Swapped,
    /// From whatever was there.
    Restored,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rewrite {
    /// In place, which keeps counters and timers.
    Mend,
    MendInPieces,
    /// The whole table, which also clears objects that mending does not know.
    Replace,
}

impl Kernel {
    /// If the kernel refuses, the rules in force stay.
    pub fn commit(&mut self, new: &Tables, acknowledged: impl FnOnce()) -> io::Result<Commit> {
        let old = self.installed.take();
        let commit = match old.map(|old| self.swap(&old, new)) {
            Some(Ok(())) => Commit::Swapped,
            swap => {
                self.changed = None;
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
        for &spec in &self.specs {
            let (old, new) = (old.at(spec), new.at(spec));
            if old.is_empty() || new.is_empty() {
                self.changed = None;
                if !old.is_empty() {
                    batch.delete_table(spec.table);
                }
                create(&mut batch, spec, new);
            } else {
                let mut delta = Delta::between(old, new).ok_or(io::ErrorKind::Unsupported)?;
                if let Some(changed) = &mut self.changed {
                    changed.extend(delta.objects());
                }
                delta.prepare(spec, &mut earlier);
                delta.write(spec, &mut batch);
            }
        }
        self.send(earlier)?;
        self.send(batch)
    }

    fn rewrite(&mut self, new: &Tables, how: Rewrite) -> io::Result<()> {
        let (mut earlier, mut batch) = (Batch::new(), Batch::new());
        for spec in self.specs.clone() {
            let ruleset = new.at(spec);
            let held = Held::read(&mut self.socket, spec.table, &|object| is_read_back(ruleset, object))?;
            // An orphan has lost its owner flag, and asking for the flag again adopts it.
            let fits = |held: &Held| {
                held.flags == spec.flags
                    || held.flags == TableFlags::Persisent && spec.flags.contains(held.flags)
            };
            let nothing = Ruleset::default();
            let mending = match &held {
                _ if how == Rewrite::Replace || ruleset.is_empty() => None,
                Some(held) if fits(held) => Delta::against(held, ruleset, spec, UnreadSets::MayDiffer),
                None if how == Rewrite::MendInPieces => Delta::between(&nothing, ruleset),
                _ => None,
            };
            let Some(mut delta) = mending else {
                if held.is_some() {
                    batch.delete_table(spec.table);
                }
                create(&mut batch, spec, ruleset);
                continue;
            };
            earlier.add_table(spec.table, spec.flags.bits());
            if how == Rewrite::MendInPieces {
                delta.prepare_all(spec, &mut earlier);
            } else {
                delta.prepare(spec, &mut earlier);
            }
            delta.write(spec, &mut batch);
        }
        if how == Rewrite::MendInPieces {
            self.send_in_pieces(earlier)?;
        } else {
            self.send(earlier)?;
        }
        self.send(batch)
    }
}

pub(super) fn create(batch: &mut Batch, spec: TableSpec, ruleset: &Ruleset) {
    if !ruleset.is_empty() {
        batch.add_table(spec.table, spec.flags.bits());
        Delta::between(&Ruleset::default(), ruleset).expect("nothing is in the way").write(spec, batch);
    }
}

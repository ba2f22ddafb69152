//! Keeps the kernel holding the wanted tables, and knows whether it does.

use std::io::{self, Write};
use std::time::Duration;

use tracing::{debug, error, info, warn};

use super::bans::Bans;
use super::{clock, systemd};
use crate::firewall::JUDGED;
use crate::guard::Moment;
use crate::kernel::{Commit, Disturbance, Fingerprint, Kernel, Tables, Watch};
use crate::ruleset::{Ruleset, Set};

const RETRY: Duration = Duration::from_secs(1);

/// So many changes to bans are worth not listening to our own events.
const MANY: usize = 64;

pub struct Enforcer {
    target: Target,
    /// The last read-back, or why there is none.
    pub result: Result<Fingerprint, String>,
    pub retry_at: Option<Moment>,
    pub repairs: u64,
}

enum Target {
    Kernel(Box<Live>),
    /// A dry run, with what it last printed.
    Screen(Option<Ruleset>),
}

struct Live {
    kernel: Kernel,
    watch: Watch,
    /// The firewall chains by which the labelled connections were judged.
    judged_by: Option<Ruleset>,
    bans_are_current: bool,
}

impl Enforcer {
    pub fn new(kernel: Option<Kernel>) -> io::Result<Self> {
        let target = match kernel {
            Some(mut kernel) => {
                kernel.protect_tables()?.shortfall().into_iter().for_each(|shortfall| info!("{shortfall}"));
                Target::Kernel(Box::new(Live {
                    watch: kernel.watch()?,
                    kernel,
                    judged_by: None,
                    bans_are_current: false,
                }))
            }
            None => Target::Screen(None),
        };
        Ok(Self { target, result: Ok(Fingerprint::default()), retry_at: None, repairs: 0 })
    }

    /// `firewall` is that part of `tables`.
    pub fn enforce(&mut self, tables: &Tables, firewall: Ruleset, bans: &mut Bans, now: Moment) {
        let live = match &mut self.target {
            Target::Kernel(live) => live,
            Target::Screen(shown) => {
                if shown.replace(tables.whole.clone()).as_ref() != Some(&tables.whole) {
                    let _ = writeln!(io::stdout(), "# dry run: this would be in force now\n{}", tables.whole);
                }
                return;
            }
        };
        let committed = if live.kernel.has(tables) {
            Ok(None)
        } else {
            systemd::while_busy(|| live.commit(tables, firewall, now)).map(Some)
        };
        let result =
            match committed.and_then(|fingerprint| live.update_bans(tables, bans).map(|()| fingerprint)) {
                Ok(None) => return,
                Ok(Some(fingerprint)) => Ok(fingerprint),
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    Err(format!("the kernel refused the rules: {error}; another program may own the table"))
                }
                Err(error) => Err(format!("the kernel refused the rules: {error}")),
            };
        match (&self.result, &result) {
            (Err(_), Ok(_)) => info!("the rules are in force again"),
            (before, Err(cause)) if before.as_ref().err() != Some(cause) => error!("{cause}"),
            _ => {}
        }
        if result.is_err() {
            live.kernel.doubt();
        }
        self.retry_at = result.is_err().then_some(now + RETRY);
        self.result = result;
    }

    pub async fn disturbed(&mut self) -> Disturbance {
        match &mut self.target {
            Target::Kernel(live) => live.watch.disturbed().await,
            Target::Screen(_) => std::future::pending().await,
        }
    }

    /// If the tables are no longer ours, the next `enforce` repairs them.
    pub fn inspect(&mut self, disturbance: Disturbance) {
        if let Target::Kernel(live) = &mut self.target
            && self.result.is_ok()
            && (disturbance == Disturbance::Elements || !matches!(live.kernel.verify(), Ok(Some(_))))
        {
            warn!("another program changed or removed the table; repairing it");
            live.kernel.doubt();
            self.repairs += 1;
        }
    }

    /// Set timers stand still during suspend, so bans are timed afresh.
    pub fn retime_bans(&mut self) {
        if let Target::Kernel(live) = &mut self.target {
            live.bans_are_current = false;
        }
    }
}

impl Live {
    fn commit(&mut self, tables: &Tables, firewall: Ruleset, decided: Moment) -> io::Result<Fingerprint> {
        let acknowledged = || debug!(micros = (clock::now() - decided).as_micros(), "rules committed");
        if self.watch.muted(|| self.kernel.commit(tables, acknowledged))? == Commit::Restored {
            (self.judged_by, self.bans_are_current) = (None, false);
        }

        if !firewall.is_empty() && self.judged_by.as_ref() != Some(&firewall) {
            self.kernel.clear_labels(&JUDGED)?;
        }
        self.judged_by = Some(firewall);
        self.bans_are_current &= !tables.whole.is_empty();
        self.read_back()
    }

    fn read_back(&mut self) -> io::Result<Fingerprint> {
        self.kernel.verify()?.ok_or_else(|| io::Error::other("what it holds is not what it accepted"))
    }

    fn update_bans(&mut self, tables: &Tables, bans: &mut Bans) -> io::Result<()> {
        if tables.whole.is_empty() {
            bans.ledger.for_kernel.clear();
            return Ok(());
        }
        let sets = tables
            .whole
            .sets
            .iter()
            .filter(|(_, set)| matches!(set, Set::KeptTimed(_)))
            .map(|(name, _)| name.clone());
        let edits = bans.edits(!self.bans_are_current, sets);
        if edits
            .values()
            .map(|edits| edits.add.len() + edits.remove.len() + usize::from(edits.flush) * MANY)
            .sum::<usize>()
            < MANY
        {
            self.kernel.edit(edits)?;
        } else {
            systemd::while_busy(|| self.watch.muted(|| self.kernel.edit(edits)))?;
            self.read_back()?;
        }
        self.bans_are_current = true;
        Ok(())
    }
}

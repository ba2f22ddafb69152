//! Keeps the kernel holding the wanted tables, or as much of them as it takes, and knows what it holds.

use std::io::{self, Write};
use std::time::Duration;

use tracing::{debug, error, info, warn};

use super::bans::Bans;
use super::{clock, systemd};
use crate::firewall::JUDGED;
use crate::guard::Moment;
use crate::kernel::{Commit, Disturbance, Edits, Fingerprint, Kernel, Watch};
use crate::plan::features::{Feature, NotInForce, Refused};
use crate::plan::rehearsal::refused_features;
use crate::plan::{self, Inputs, Plan};
use crate::ruleset::{Ruleset, Set};

const RETRY: Duration = Duration::from_secs(1);
/// A refused feature is tried again after this, or later if trying it is slow.
const FEATURE_RETRY: Duration = Duration::from_secs(3);
/// With no table of ours there is nothing to protect, so a look now and then does in place of events.
const IDLE_LOOK: Duration = Duration::from_secs(10);

/// So many changes to bans are worth not listening to our own events.
const MANY: usize = 64;

pub struct Enforcer {
    target: Target,
    /// The last read-back, or why there is none.
    pub result: Result<Fingerprint, String>,
    /// What the tables lack.
    pub not_in_force: Vec<NotInForce>,
    /// When to try again what has failed.
    retry_at: Option<Moment>,
    look_at: Option<Moment>,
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
    left_out: Refused,
    /// The firewall's chains that are in force.
    firewall: Ruleset,
    /// Whether the labelled connections were judged by those, or why they cannot be judged again.
    labels: Progress,
    bans: Progress,
}

#[derive(PartialEq, Eq)]
enum Progress {
    Current,
    Due,
    Failed(String),
}

impl Enforcer {
    pub fn new(kernel: Option<Kernel>) -> io::Result<Self> {
        let target = match kernel {
            Some(mut kernel) => {
                if let Some(shortfall) = kernel.protect_tables()?.shortfall() {
                    info!("{shortfall}");
                }
                Target::Kernel(Box::new(Live {
                    watch: kernel.watch()?,
                    kernel,
                    left_out: Refused::new(),
                    firewall: Ruleset::default(),
                    labels: Progress::Due,
                    bans: Progress::Due,
                }))
            }
            None => Target::Screen(None),
        };
        let result = Ok(Fingerprint::default());
        Ok(Self { target, result, not_in_force: Vec::new(), retry_at: None, look_at: None, repairs: 0 })
    }

    pub fn wake_at(&self) -> Option<Moment> {
        self.retry_at.into_iter().chain(self.look_at).min()
    }

    /// With no inputs, dezhban is off. The bans that have changed are left to `finish`.
    pub fn enforce(&mut self, inputs: Option<&Inputs>, now: Moment) {
        if self.look_at.take_if(|at| *at <= now).is_some() {
            self.inspect(Disturbance::Unknown);
        }
        let live = match &mut self.target {
            Target::Kernel(live) => live,
            Target::Screen(shown) => {
                let table = inputs.map(plan::tables).unwrap_or_default().tables.whole;
                if shown.replace(table.clone()).as_ref() != Some(&table) {
                    let _ = writeln!(io::stdout(), "# dry run: this would be in force now\n{table}");
                }
                return;
            }
        };
        let mut committed = live.install(inputs, now);
        if self.retry_at.take_if(|at| *at <= now).is_some() && live.reconsider(inputs) {
            committed = live.install(inputs, now).or(committed);
        }
        let Some(committed) = committed else { return };
        let result = committed.map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => {
                format!("the kernel refused the rules: {error}; another program may own the table")
            }
            _ => format!("the kernel refused the rules: {error}"),
        });
        match (&self.result, &result) {
            (Err(_), Ok(_)) => info!("the rules are in force again"),
            (before, Err(cause)) if before.as_ref().err() != Some(cause) => error!("{cause}"),
            _ => {}
        }
        self.result = result;
    }

    /// Follows `enforce`, which began at `began`: brings the bans and the connections' labels into line, and
    /// notes what is still amiss.
    pub fn finish(&mut self, bans: &mut Bans, began: Moment) {
        let Target::Kernel(live) = &mut self.target else { return };
        if self.result.is_err() {
            self.retry_at = Some(began + RETRY);
            return;
        }
        live.clear_labels();
        live.update_bans(bans);
        let not_in_force = live.not_in_force();
        for lacking in not_in_force.iter().filter(|new| !self.not_in_force.contains(new)) {
            error!("{}; the guard stays, and this is tried again", lacking.message);
        }
        if not_in_force.is_empty() && !self.not_in_force.is_empty() {
            info!("nothing is left out of the table any longer");
        }
        let now = clock::now();
        if not_in_force.is_empty() {
            self.retry_at = None;
        } else {
            self.retry_at.get_or_insert(now + FEATURE_RETRY.max((now - began) * 20));
        }
        self.not_in_force = not_in_force;
        if live.kernel.installed().is_none() {
            self.retry_at = Some(now);
        }
        if live.kernel.installed().is_some_and(|tables| tables.whole.is_empty()) {
            self.look_at.get_or_insert(now + IDLE_LOOK);
        }
    }

    /// The config has changed, so what was refused may no longer be.
    pub fn retry_now(&mut self) {
        self.retry_at = self.retry_at.map(|_| Moment::ZERO);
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
            live.kernel.forget_installed();
            self.repairs += 1;
        }
    }

    /// Set timers stand still during suspend, so bans are timed afresh.
    pub fn retime_bans(&mut self) {
        if let Target::Kernel(live) = &mut self.target {
            live.bans = Progress::Due;
        }
    }
}

impl Live {
    fn plan(&self, inputs: Option<&Inputs>) -> Plan {
        let Some(inputs) = inputs else { return Plan::default() };
        let left_out = self.left_out.keys().chain(&inputs.left_out).copied().collect();
        plan::tables(&Inputs { left_out, earlier_firewall: self.firewall.clone(), ..inputs.clone() })
    }

    /// `None` if the kernel holds these tables already.
    fn install(&mut self, inputs: Option<&Inputs>, decided: Moment) -> Option<io::Result<Fingerprint>> {
        if inputs.is_none() {
            self.left_out.clear();
        }
        let plan = self.plan(inputs);
        if self.kernel.installed() == Some(&plan.tables) {
            return None;
        }
        Some(systemd::while_busy(|| match (self.commit(plan, decided), inputs) {
            (Err(error), Some(inputs)) if may_be_a_features(&error) => {
                self.commit_what_it_takes(inputs, &error, decided).unwrap_or(Err(error))
            }
            (result, _) => result,
        }))
    }

    /// A rehearsal finds what the kernel cannot do. What it lacks the room for shows only in a commit, so after
    /// that one feature after another is given up.
    fn commit_what_it_takes(
        &mut self,
        inputs: &Inputs,
        error: &io::Error,
        decided: Moment,
    ) -> Option<io::Result<Fingerprint>> {
        self.left_out = refused_features(&mut self.kernel, inputs).ok()?;
        let mut features = Feature::ALL.into_iter().rev();
        loop {
            let plan = self.plan(Some(inputs));
            let tried = plan.tables.clone();
            let committed = self.commit(plan, decided);
            if !committed.as_ref().is_err_and(may_be_a_features) {
                return Some(committed);
            }
            if self.left_out.contains_key(&Feature::Rules) && !self.firewall.is_empty() {
                self.firewall = Ruleset::default();
                continue;
            }
            features.find(|&feature| {
                if self.left_out.contains_key(&feature) {
                    return false;
                }
                self.left_out.insert(feature, error.to_string());
                let is_in_use = feature == Feature::Rules && !self.firewall.is_empty()
                    || self.plan(Some(inputs)).tables != tried;
                if !is_in_use {
                    self.left_out.remove(&feature);
                }
                is_in_use
            })?;
        }
    }

    /// Asks again about all that has failed. Returns whether the tables should now be others.
    fn reconsider(&mut self, inputs: Option<&Inputs>) -> bool {
        for progress in [&mut self.labels, &mut self.bans] {
            if *progress != Progress::Current {
                *progress = Progress::Due;
            }
        }
        let Some(inputs) = inputs.filter(|_| !self.left_out.is_empty()) else { return false };
        match systemd::while_busy(|| refused_features(&mut self.kernel, inputs)) {
            Ok(refused) => std::mem::replace(&mut self.left_out, refused) != self.left_out,
            Err(_) => false,
        }
    }

    fn commit(&mut self, plan: Plan, decided: Moment) -> io::Result<Fingerprint> {
        let acknowledged = || debug!(micros = (clock::now() - decided).as_micros(), "rules committed");
        let has_table = !plan.tables.whole.is_empty();
        if has_table && !self.kernel.owns_tables() {
            self.watch.listen();
        } else {
            self.watch.stop_listening();
        }
        let commit = self.watch.muted(|| self.kernel.commit(&plan.tables, acknowledged))?;
        if commit == Commit::Restored || plan.firewall != self.firewall {
            self.labels = Progress::Due;
        }
        if commit == Commit::Restored || !has_table {
            self.bans = Progress::Due;
        }
        self.firewall = plan.firewall;
        self.read_back()
    }

    fn read_back(&mut self) -> io::Result<Fingerprint> {
        self.kernel.verify()?.ok_or_else(|| io::Error::other("what it holds is not what it accepted"))
    }

    fn clear_labels(&mut self) {
        if self.firewall.is_empty() {
            self.labels = Progress::Current;
        } else if self.labels == Progress::Due {
            self.labels = Progress::after(systemd::while_busy(|| self.kernel.clear_labels(&JUDGED)));
        }
    }

    fn update_bans(&mut self, bans: &mut Bans) {
        let sets = self.kernel.installed().into_iter().flat_map(|tables| &tables.whole.sets);
        let sets: Vec<_> =
            sets.filter(|(_, set)| matches!(set, Set::KeptTimed(_))).map(|(name, _)| name.clone()).collect();
        if sets.is_empty() {
            // Sets that come later are filled whole.
            self.bans = Progress::Due;
        }
        if sets.is_empty() || matches!(self.bans, Progress::Failed(_)) {
            return bans.ledger.for_kernel.clear();
        }
        let edits = if self.bans == Progress::Due { bans.all_edits(sets) } else { bans.new_edits() };
        let size = |edits: &Edits| edits.add.len() + edits.remove.len() + usize::from(edits.flush) * MANY;
        let edited = if edits.values().map(size).sum::<usize>() < MANY {
            self.kernel.edit(edits)
        } else {
            systemd::while_busy(|| self.watch.muted(|| self.kernel.edit(edits)))
                .and_then(|()| self.read_back().map(drop))
        };
        self.bans = Progress::after(edited);
    }

    fn not_in_force(&self) -> Vec<NotInForce> {
        let mut causes = self.left_out.clone();
        for (feature, progress) in [(Feature::Rules, &self.labels), (Feature::Bans, &self.bans)] {
            if let Progress::Failed(cause) = progress {
                causes.entry(feature).or_insert_with(|| cause.clone());
            }
        }
        causes.iter().map(|(feature, cause)| feature.not_in_force(cause)).collect()
    }
}

/// Not so if another program owns the table, or changed it before it was read back.
fn may_be_a_features(error: &io::Error) -> bool {
    error.raw_os_error().is_some() && error.kind() != io::ErrorKind::PermissionDenied
}

impl Progress {
    fn after(attempt: io::Result<()>) -> Self {
        attempt.map_or_else(|error| Self::Failed(error.to_string()), |()| Self::Current)
    }
}

//! A config on trial: the earlier one comes back unless someone confirms it, and the host stays armed.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tracing::{info, warn};

use super::Daemon;
use super::loading::Loaded;
use super::resume::{self, ActiveConfig};
use crate::guard::{Event, Memory, Moment, Verdict};
use crate::net::Endpoint;
use crate::state::records::Unconfirmed;

pub struct Trial {
    pub until: Moment,
    earlier: Loaded,
    /// The earlier config's.
    verdict: Verdict,
    live_servers: BTreeSet<Endpoint<IpAddr>>,
}

impl Daemon {
    /// Before `next` is adopted. With no time given, a trial that is running goes on and none begins.
    pub(super) fn note_trial(&mut self, until: Option<Moment>, next: &ActiveConfig) {
        match (&mut self.trial, until) {
            (Some(trial), _) => trial.until = until.unwrap_or(trial.until),
            (None, Some(until)) => {
                let earlier = Loaded { active: self.active.clone(), lists: self.files.lists.clone() };
                let (verdict, live_servers) = (self.machine.memory().verdict, self.host.live_servers.clone());
                self.trial = Some(Trial { until, earlier, verdict, live_servers });
            }
            (None, None) => {}
        }
        let differing = self.trial.as_ref().filter(|trial| trial.earlier.active.source != next.source);
        let unconfirmed = differing.map(|trial| Unconfirmed {
            text: next.source.as_ref().map(|source| source.text.clone()),
            earlier: trial.earlier.active.source.clone(),
        });
        self.unconfirmed = unconfirmed.unwrap_or_default();
        // Before the rules, so that a daemon which starts after them knows of it.
        self.records.save(&self.unconfirmed);
    }

    /// Returns a warning if it is too late.
    pub(super) fn confirm_trial(&mut self) -> Option<String> {
        if self.trial.take().is_some() {
            info!("the config on trial is confirmed");
            self.unconfirmed = Unconfirmed::default();
        }
        self.unconfirmed.text.is_some().then(|| resume::not_confirmed(&self.location))
    }

    pub(super) fn revert_trial(&mut self) {
        let Some(Trial { mut earlier, verdict, live_servers, .. }) = self.trial.take() else { return };
        warn!("the config on trial is not confirmed; going back to the earlier one");
        let on_disk = self.location.read().ok().flatten();
        if on_disk.is_some_and(|source| Some(source.text) == self.unconfirmed.text) {
            earlier.active.error = Some(resume::not_confirmed(&self.location));
        } else {
            earlier.active.error.take_if(|_| !earlier.active.config.guard.policy.sealed);
            self.unconfirmed = Unconfirmed::default();
        }
        self.host.live_servers = live_servers;
        self.adopt(earlier);
        self.tell(Event::Reverted(verdict));
    }

    /// What a restart would go back to: the config, and what the machine should remember.
    pub(super) fn confirmed(&self) -> (&ActiveConfig, Memory) {
        let mut memory = self.machine.memory();
        let Some(trial) = &self.trial else { return (&self.active, memory) };
        if memory.verdict == Verdict::Allowed {
            memory.verdict = trial.verdict;
        }
        (&trial.earlier.active, memory)
    }
}

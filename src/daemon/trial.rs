//! A config on trial: the earlier one comes back unless someone confirms it, and the host stays armed.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tracing::{info, warn};

use super::Daemon;
use super::loading::Loaded;
use super::takeover::ActiveConfig;
use crate::guard::{Event, Memory, Moment, Verdict};
use crate::net::Endpoint;
use crate::state::records::Unconfirmed;

pub struct Trial {
    pub until: Moment,
    earlier: Loaded,
    /// The earlier config's.
    verdict: Verdict,
    refused: BTreeSet<u32>,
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
                self.trial =
                    Some(Trial { until, earlier, verdict, refused: self.stance().refused, live_servers });
            }
            (None, None) => {}
        }
        match (&self.trial, &next.source) {
            (Some(trial), Some(source)) if trial.earlier.active.source != next.source => {
                self.unconfirmed.add(source);
                self.unconfirmed.earlier = trial.earlier.active.source.clone();
            }
            (Some(_), _) => {}
            (None, _) => self.unconfirmed = Unconfirmed::default(),
        }
        // Before the rules, so that a daemon which starts after them knows of it.
        self.records.save(&self.unconfirmed);
    }

    /// Returns a warning if it is too late.
    pub(super) fn confirm_trial(&mut self) -> Option<String> {
        if self.trial.take().is_some() {
            info!("the config on trial is confirmed");
            self.unconfirmed = Unconfirmed::default();
        }
        self.why_the_file_is_passed_over()
    }

    fn why_the_file_is_passed_over(&self) -> Option<String> {
        if self.unconfirmed == Unconfirmed::default() {
            return None;
        }
        let on_disk = self.location.read().ok()??;
        self.unconfirmed.has(&on_disk).then(|| Unconfirmed::advice(self.location.path()))
    }

    pub(super) fn revert_trial(&mut self) {
        let Some(Trial { mut earlier, verdict, refused, live_servers, .. }) = self.trial.take() else {
            return;
        };
        warn!("the config on trial is not confirmed; going back to the earlier one");
        let why_sealed = earlier.active.error.take().filter(|_| earlier.active.config.guard.policy.sealed);
        earlier.active.error = self.why_the_file_is_passed_over().or(why_sealed);
        self.host.live_servers = live_servers;
        self.adopt(earlier);
        self.tell(Event::Reverted { verdict, refused });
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

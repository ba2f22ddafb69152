//! The one event loop. It carries events to the posture machine, and the machine's decisions to the kernel,
//! the disk and systemd.

pub mod bans;
mod changes;
mod clock;
pub mod control;
pub mod endpoints;
mod enforcer;
mod failure;
pub mod features;
mod keeper;
mod loading;
mod locator;
pub mod lock;
pub mod log;
mod recall;
mod report;
mod requests;
pub mod sources;
mod start;
pub mod state;
pub mod store;
pub mod survey;
mod systemd;
pub mod table;
mod task;
mod trial;

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::sync::{mpsc, watch};
use tracing::{info, warn};

use self::bans::{Bans, Spared};
use self::changes::{Change, Changes};
use self::clock::Clock;
use self::control::{Call, Listener};
use self::endpoints::Refresher;
use self::enforcer::Enforcer;
pub use self::failure::{Context, Failure};
use self::keeper::Keeper;
use self::locator::Locator;
use self::recall::Choice;
use self::sources::Sources;
pub use self::start::{Options, run};
use self::state::Publisher;
pub use self::state::State;
pub use self::store::Store;
use self::survey::Survey;
use self::systemd::{Notice, notify};
use self::trial::Trial;
use crate::config::Location;
use crate::guard::{Effect, Event, Exit, Machine, Moment, Stance};
use crate::links::Network;

/// How often a file that could not be written is tried again.
const STORAGE_RETRY: Duration = Duration::from_secs(5);

struct Daemon {
    location: Location,
    choice: Choice,
    changes: Changes,
    trial: Option<Trial>,
    unconfirmed: store::Unconfirmed,
    machine: Machine,
    exits: BTreeSet<Exit>,
    network: watch::Receiver<Network>,
    survey: Survey,
    refresher: Refresher,
    locator: Locator,
    sources: Sources,
    bans: Bans,
    enforcer: Enforcer,
    keeper: Keeper,
    clock: Clock,
    /// Neither exists in a dry run.
    listener: Option<Listener>,
    publisher: Option<Publisher>,
    /// What was last reported.
    state: State,
    publish_failed: bool,
    /// A lookup or a reload has ended, and left its buffers free.
    has_garbage: bool,
}

struct Inputs {
    calls: mpsc::Receiver<Call>,
    hangup: Signal,
    terminate: Signal,
    interrupt: Signal,
}

impl Daemon {
    async fn serve(&mut self, mut inputs: Inputs) {
        let heartbeat = sd_notify::watchdog_enabled().map(|limit| limit / 2);
        let mut beat_at = heartbeat.map(|_| clock::now());
        loop {
            let wake_at = self.settle();
            if std::mem::take(&mut self.has_garbage) {
                return_free_memory();
            }
            let now = clock::now();
            if beat_at.is_some_and(|at| at <= now) {
                notify(Notice::Watchdog);
                beat_at = heartbeat.map(|interval| now + interval);
            }
            let sleep = async {
                let Some(at) = wake_at.into_iter().chain(beat_at).min() else {
                    return std::future::pending().await;
                };
                tokio::time::sleep(at.saturating_sub(now)).await;
            };
            let is_changing = self.changes.is_busy();
            tokio::select! {
                Ok(()) = self.network.changed() => self.observe(),
                findings = self.locator.finished() => {
                    let samples = self.locator.record(&findings, &self.choice.config.guard.policy.blocked_countries);
                    self.publisher.iter_mut().for_each(Publisher::touch);
                    self.tell(Event::Located(samples));
                    self.has_garbage = true;
                }
                news = self.refresher.news() => {
                    if self.refresher.record(news, &mut self.survey) {
                        self.tell(Event::Hint);
                    }
                    self.observe();
                }
                disturbance = self.enforcer.disturbed() => self.enforcer.inspect(disturbance),
                // Lists that are being loaded would overwrite one that is read again meanwhile.
                changed = self.sources.changed(), if !is_changing => self.sources.refresh(&self.choice.config, changed),
                prepared = self.changes.prepared() => {
                    self.carry_out(prepared);
                    self.has_garbage = true;
                }
                reports = self.bans.reports() => self.count(&reports),
                Some(call) = inputs.calls.recv() => self.answer(call),
                was_suspended = self.clock.jumped() => {
                    if was_suspended {
                        info!("the host was suspended; checking the exit again");
                        self.refresher.hurry();
                    }
                    self.enforcer.retime_bans();
                    self.tell(if was_suspended { Event::Woke } else { Event::Tick });
                }
                () = sleep => {
                    self.keeper.retry();
                    self.bans.store(false, true);
                    self.tell(Event::Tick);
                }
                _ = inputs.hangup.recv() => self.order(Change::Reload, None),
                _ = inputs.terminate.recv() => break,
                _ = inputs.interrupt.recv() => break,
            }
        }
        notify(Notice::Stopping);
        if self.state.fingerprint.as_ref().is_some_and(|fingerprint| fingerprint.has_table()) {
            warn!("stopping, but the rules stay in force; to lift them, run `sudo dezhban panic`");
        } else {
            info!("stopping; no rules are in force");
        }
    }

    /// Gives the machine an event and carries out its effects. Returns why it refused, if it did.
    fn tell(&mut self, event: Event) -> Option<&'static str> {
        let mut refusal = None;
        for effect in self.machine.handle(event, clock::now()) {
            match effect {
                Effect::Locate => {
                    self.survey.read_resolvers();
                    let paths = self.locator.complete(self.survey.paths(&self.choice.config.guard));
                    self.locator.start(&self.choice.config, paths);
                }
                Effect::Abandon => self.locator.abandon(),
                Effect::Refuse(why) => refusal = Some(why),
            }
        }
        refusal
    }

    fn observe(&mut self) {
        let settings = &self.choice.config.guard;
        let changed = self.survey.observe(settings, &self.network.borrow_and_update());
        let exits =
            self.locator.complete(self.survey.paths(settings)).into_iter().map(|(exit, _)| exit).collect();
        if exits != self.exits {
            self.exits = exits;
            self.locator.forget();
            self.tell(Event::Exits(self.exits.clone()));
        } else if changed {
            self.tell(Event::Hint);
        }
        if changed {
            self.refresher.hurry();
        }
    }

    /// Brings the kernel, then the reports, then the disk into line. Returns when to wake.
    fn settle(&mut self) -> Option<Moment> {
        let now = clock::now();
        if self.trial.as_ref().is_some_and(|trial| trial.until <= now) {
            self.revert_trial();
        }
        let config = &self.choice.config;
        let vpn_works = self.survey.tunnels.up().next().is_some() && self.locator.error.is_none();
        let refresh_at = (config.guard.policy.guards_vpn && !self.machine.is_off())
            .then(|| self.refresher.tend(config, &mut self.survey, vpn_works, now));

        let sweep_at = self.bans.sweep(now);
        self.enforce(now);
        self.report();
        self.remember();
        // Storing changes nothing that is reported but its own failure.
        if self.storage_failure() != self.state.storage_err {
            self.report();
        }
        let storage_retry = self.state.storage_err.as_ref().map(|_| now + STORAGE_RETRY);
        let (trial_ends, prepare_at) = (self.trial.as_ref().map(|trial| trial.until), self.prepare_next(now));
        [
            self.machine.wake_at(),
            refresh_at.flatten(),
            trial_ends,
            prepare_at,
            self.enforcer.wake_at(),
            storage_retry,
            sweep_at,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    fn count(&mut self, reports: &[crate::bans::Report]) {
        let (config, network) = (&self.choice.config, self.network.borrow());
        if let Some((settings, conf)) = config.bans.as_ref().zip(self.sources.lists.bans.as_ref()) {
            let listed = self.never_banned();
            self.bans.count(reports, settings, conf, &Spared { listed, network: &network });
        }
    }

    fn never_banned(&self) -> crate::net::Addresses {
        let config = &self.choice.config;
        table::never_banned(config, &self.survey.surroundings(&config.guard.vpn))
    }

    fn storage_failure(&self) -> Option<String> {
        self.keeper.failure().or(self.bans.storage_error.as_ref()).cloned()
    }

    fn stance(&self) -> Stance {
        let leads_everywhere = |index| self.survey.tunnels.default_routes().any(|route| route.link == index);
        Stance {
            mode: self.machine.mode(),
            passage: self.machine.passage(),
            paused_until: self.machine.paused_until().map(|until| self.clock.wall(until)),
            reverts_at: self.machine.reverts_at().map(|at| self.clock.wall(at)),
            refused: self.machine.refused(leads_everywhere),
            carriers: self.machine.carriers(),
        }
    }

    fn enforce(&mut self, now: Moment) {
        let (config, sources) = (&self.choice.config, &self.sources);
        let inputs = table::Inputs {
            config,
            lists: &sources.lists,
            stance: &self.stance(),
            surroundings: &self.survey.surroundings(&config.guard.vpn),
            cgroups: &sources.cgroups,
            ledger: &self.bans.ledger,
            is_monitored: self.listener.as_ref().is_some_and(Listener::is_watched),
        };
        self.enforcer.enforce((!self.machine.is_off()).then_some(&inputs), now);
        self.enforcer.finish(&mut self.bans, now);
    }

    fn remember(&mut self) {
        self.bans.store(false, false);
        self.keeper.keep(&store::Switch { armed: self.machine.stays_armed() });
        let paused_until =
            self.machine.paused_until().map(|until| clock::unix_millis(self.clock.wall(until)));
        let (confirmed, memory) = self.confirmed();
        self.keeper.keep(&store::Posture { memory, paused_until, guarded: confirmed.is_guarded() });
        self.keeper.keep(&self.unconfirmed);
        if let Some(source) = &self.choice.source {
            let is_in_force = self.enforcer.has_taken_the_config() && !self.machine.is_off();
            if is_in_force && !self.choice.is_outline && self.trial.is_none() {
                self.keeper.keep(source);
            }
            self.keeper.keep(&self.survey.history);
            let providers = self.locator.book.borrow().clone();
            self.keeper.keep(&store::Names { endpoints: self.survey.book.clone(), providers });
        }
    }
}

/// glibc keeps free pages in the middle of its heap until it is asked for them.
fn return_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and touches only memory that is free.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}

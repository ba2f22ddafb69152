//! The one event loop. It carries events to the posture machine, and the machine's decisions to the kernel,
//! the disk and systemd.

mod bans;
mod beside_the_table;
mod changes;
mod clock;
mod endpoints;
mod enforcer;
mod file_watcher;
mod listener;
mod loading;
mod locator;
mod log;
mod marking;
mod other_exits;
mod portal;
mod report;
mod requests;
mod routing;
mod sightings;
mod start;
mod systemd;
mod takeover;
mod task;
mod trial;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::sync::{mpsc, watch};
use tracing::{info, warn};

use self::bans::{Bans, Spared};
use self::changes::{Change, Changes};
use self::clock::{Clock, Jump};
use self::endpoints::{News, Refresher};
use self::enforcer::Enforcer;
use self::file_watcher::FileWatcher;
use self::listener::{Call, Listener};
use self::locator::{Findings, Locator};
use self::marking::Marking;
use self::other_exits::{Found, OtherExits};
use self::portal::Portal;
use self::routing::Routing;
use self::sightings::Sightings;
pub use self::start::{Options, run};
use self::systemd::{Notice, notify};
use self::takeover::ActiveConfig;
use self::trial::Trial;
use crate::config::Location;
use crate::guard::{Carriage, Effect, Event, Exit, Lookout, Machine, Moment, Stance};
use crate::host::accounts::AccountBook;
use crate::kernel::LoggedPacket;
use crate::links::Network;
use crate::plan::{self, HostFacts};
use crate::state::{Publisher, RecordWriter};

use crate::state::ban_journal::Durability;
use crate::state::{State, records, unix_millis};

/// How often a file that could not be written is tried again.
const STORAGE_RETRY: Duration = Duration::from_secs(5);

struct Daemon {
    location: Location,
    active: ActiveConfig,
    changes: Changes,
    trial: Option<Trial>,
    unconfirmed: records::Unconfirmed,
    machine: Machine,
    exits: BTreeSet<Exit>,
    /// What the machine was last told.
    carriage: Carriage,
    sightings: Sightings,
    network: watch::Receiver<Network>,
    host: HostFacts,
    other_exits: OtherExits,
    refresher: Refresher,
    locator: Locator,
    files: FileWatcher,
    bans: Bans,
    enforcer: Enforcer,
    marking: Marking,
    routing: Routing,
    portal: Option<Portal>,
    /// Counts them, from anywhere, so that the next daemon is unlikely to give a mark again.
    portals: u8,
    records: RecordWriter,
    store_again_at: Option<Moment>,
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

struct Triggers {
    calls: mpsc::Receiver<Call>,
    hangup: Signal,
    terminate: Signal,
    interrupt: Signal,
}

impl Daemon {
    async fn serve(&mut self, mut triggers: Triggers) {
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
                found = self.other_exits.changed() => self.found(found),
                packets = self.sightings.next() => self.sighted(&packets),
                findings = self.locator.finished() => self.located(&findings),
                news = self.refresher.news() => self.refreshed(news),
                disturbance = self.enforcer.disturbed() => self.enforcer.inspect(disturbance),
                () = self.routing.disturbed() => {}
                // Lists that are being loaded would overwrite one that is read again meanwhile.
                paths = self.files.changed(), if !is_changing => self.files_changed(paths),
                prepared = self.changes.prepared() => self.carry_out(prepared),
                reports = self.bans.reports() => self.count(&reports),
                Some(call) = triggers.calls.recv() => self.answer(call),
                jump = self.clock.jumped() => self.clock_jumped(jump),
                () = sleep => self.tick(),
                _ = triggers.hangup.recv() => self.order(Change::Reload, None),
                _ = triggers.terminate.recv() => break,
                _ = triggers.interrupt.recv() => break,
            }
        }
        notify(Notice::Stopping);
        // Someone who has moved a bad journal away may restart the daemon at once.
        self.retry_journal();
        if self.state.fingerprint.as_ref().is_some_and(|fingerprint| fingerprint.has_table()) {
            warn!("stopping, but the rules stay in force; to lift them, run `sudo dezhban panic`");
        } else {
            info!("stopping; no rules are in force");
        }
    }

    fn located(&mut self, findings: &Findings) {
        self.host.fenced.clear();
        // A carrier that came during the lookup must be known before its answer is.
        let packets = self.sightings.backlog();
        self.sighted(&packets);
        let samples = self.locator.record(findings, &self.active.config.guard.policy.blocked_countries);
        if let Some(publisher) = &mut self.publisher {
            publisher.touch();
        }
        self.tell(Event::Located(samples));
        self.note_proxies();
        self.has_garbage = true;
    }

    fn sighted(&mut self, packets: &[LoggedPacket]) {
        for packet in packets {
            if let Some(event) = self.sightings.record(packet, &self.locator, clock::now()) {
                self.tell(event);
            }
        }
    }

    fn note_proxies(&mut self) {
        let carriage = self.host.carriage(&self.active.config.guard.vpn);
        if std::mem::replace(&mut self.carriage, carriage) != carriage {
            self.tell(Event::Carriage(carriage));
        }
    }

    fn found(&mut self, found: Found) {
        found.record(&mut self.host);
        self.observe();
    }

    fn refreshed(&mut self, news: News) {
        if self.refresher.record(news, &mut self.host) {
            self.tell(Event::Hint);
        }
        self.observe();
    }

    fn files_changed(&mut self, paths: Option<Vec<PathBuf>>) {
        self.files.refresh(&self.active.config, &mut self.host, paths);
    }

    fn clock_jumped(&mut self, jump: Jump) {
        self.enforcer.retime_bans();
        if jump == Jump::Suspended {
            info!("the host was suspended; checking the exit again");
            self.refresher.hurry();
            self.tell(Event::Woke);
        } else {
            self.tell(Event::Tick);
        }
    }

    fn tick(&mut self) {
        self.records.retry();
        self.retry_journal();
        self.store_again_at = None;
        self.tell(Event::Tick);
    }

    fn retry_journal(&mut self) {
        if self.bans.read_again() {
            self.bans.lift_exempt(self.active.config.bans.as_ref(), self.files.lists.bans.as_ref());
        }
        self.bans.store_or_retry(Durability::Written);
    }

    /// Gives the machine an event and carries out its effects. Returns why it refused, if it did.
    fn tell(&mut self, event: Event) -> Option<&'static str> {
        let mut refusal = None;
        for effect in self.machine.handle(event, clock::now()) {
            match effect {
                Effect::Locate => self.locate(),
                Effect::Abandon => {
                    self.locator.abandon();
                    self.host.fenced.clear();
                }
                Effect::Refuse(why) => refusal = Some(why),
            }
        }
        refusal
    }

    fn locate(&mut self) {
        let config = &self.active.config;
        self.host.read_resolvers();
        self.host.read_listeners(&config.guard.vpn);
        self.locator.start(config, &mut self.host, self.machine.posture());
    }

    fn observe(&mut self) {
        let settings = &self.active.config.guard;
        let changed = self.host.observe(settings, &self.network.borrow_and_update());
        let exits =
            self.locator.complete(self.host.paths(settings)).into_iter().map(|(exit, _)| exit).collect();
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
        self.note_proxies();
    }

    /// Brings the kernel, then the reports, then the disk into line. Returns when to wake.
    fn settle(&mut self) -> Option<Moment> {
        let now = clock::now();
        if self.trial.as_ref().is_some_and(|trial| trial.until <= now) {
            self.revert_trial();
        }
        let config = &self.active.config;
        self.other_exits.tend(&config.guard.vpn, &mut self.host);
        let vpn_works = !self.exits.is_empty() && self.locator.error.is_none();
        let refresh_at = (config.guard.policy.guards_vpn && !self.machine.is_off())
            .then(|| self.refresher.tend(config, &mut self.host, vpn_works, now));

        let forget_at = self.sightings.forget_old(now);
        let sweep_at = self.bans.sweep(now);
        let mark_at = self.mark(now);
        self.enforce(now);
        let route_at = self.route(now);
        self.report();
        self.remember();
        // Storing changes nothing that is reported but its own failure.
        if self.storage_failure() != self.state.storage_err {
            self.report();
        }
        let store_again_at = self.store_again_at.unwrap_or(now + STORAGE_RETRY);
        self.store_again_at = self.state.storage_err.is_some().then_some(store_again_at);
        let (trial_ends, prepare_at) = (self.trial.as_ref().map(|trial| trial.until), self.prepare_next(now));
        [
            self.machine.wake_at(),
            refresh_at.flatten(),
            trial_ends,
            prepare_at,
            self.enforcer.wake_at(),
            self.store_again_at,
            sweep_at,
            forget_at,
            mark_at,
            route_at,
            self.portal.map(|portal| portal.until),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    fn count(&mut self, reports: &[crate::bans::Report]) {
        let (config, network) = (&self.active.config, self.network.borrow());
        if let Some((settings, conf)) = config.bans.as_ref().zip(self.files.lists.bans.as_ref()) {
            let listed = self.never_banned();
            self.bans.count(reports, settings, conf, &Spared { listed, network: &network });
        }
    }

    fn never_banned(&self) -> crate::net::Addresses {
        plan::never_banned(&self.active.config, &self.host)
    }

    fn storage_failure(&self) -> Option<String> {
        let failures = self.records.failure().into_iter().chain(&self.bans.storage_error);
        failures.cloned().reduce(|first, second| format!("{first}; {second}"))
    }

    fn stance(&self) -> Stance {
        let leads_everywhere = |index| {
            index > Exit::IPSEC || self.host.tunnels.default_routes().any(|route| route.link == index)
        };
        Stance {
            mode: self.machine.mode(),
            passage: self.machine.passage(),
            paused_until: self.machine.paused_until().map(|until| self.clock.wall(until)),
            reverts_at: self.machine.reverts_at().map(|at| self.clock.wall(at)),
            refused: self.machine.refused(leads_everywhere),
            outer_tunnels: self.machine.outer_tunnels(),
            held: self.machine.held(),
            lookout: self.sightings.fault.is_none().then(|| Lookout {
                carriers: self.machine.carriers().clone(),
                is_vpn_failing: self.locator.error.is_some(),
                is_rehearsal: false,
            }),
        }
    }

    fn enforce(&mut self, now: Moment) {
        // Other rules that go by marks stay: with none they match nothing, and an earlier load may still give them.
        let mut unmarked = self.marking.not_in_force(&self.active.config);
        unmarked.retain(|lacking| lacking.feature == plan::features::Feature::OnlyApps);
        let inputs = plan::Inputs {
            left_out: unmarked.iter().map(|lacking| lacking.feature).collect(),
            ban_shapes: self.bans.ledger.shapes().collect(),
            is_monitored: self.listener.as_ref().is_some_and(Listener::is_watched),
            ..plan::Inputs::new(&self.active.config, &self.files.lists, &self.host, self.stance())
        };
        self.enforcer.enforce((!self.machine.is_off()).then_some(&inputs), now);
        self.enforcer.finish(&mut self.bans, now);
    }

    fn remember(&mut self) {
        self.bans.store();
        self.records.save(&records::Switch { armed: self.machine.stays_armed() });
        let paused_until = self.machine.paused_until().map(|until| unix_millis(self.clock.wall(until)));
        let (confirmed, memory) = self.confirmed();
        let (guarded, strength) = (confirmed.is_guarded(), confirmed.config.guard.policy.strength());
        self.records.save(&records::Posture { memory, paused_until, guarded, strength });
        self.records.save(&self.unconfirmed);
        if let Some(source) = &self.active.source {
            let is_whole = !self.not_in_force().iter().any(|lacking| lacking.feature.is_configured());
            let is_in_force = self.enforcer.result.is_ok() && is_whole && !self.machine.is_off();
            if is_in_force && !self.active.is_outline && self.trial.is_none() {
                self.records.save(source);
            }
            if self.active.config.app_accounts != AccountBook::default() {
                self.records.save(&self.active.config.app_accounts);
            }
            self.records.save(&self.host.history);
            let providers = self.locator.book.borrow().clone();
            let (endpoints, aliases) = (self.host.book.clone(), self.host.aliases.clone());
            self.records.save(&records::Names { endpoints, providers, aliases });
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

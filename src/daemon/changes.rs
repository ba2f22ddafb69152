//! Reloading and arming, each prepared away from the event loop and then put in force in one step. What the new
//! rules need in order not to cut the VPN is learnt first, while the old ones still let it through.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::sync::{oneshot, watch};
use tracing::{error, info, warn};

use super::loading::{self, Absences, Loaded};
use super::task::Task;
use super::{Daemon, Notice, clock, log, notify};
use crate::config::list_files::Lists;
use crate::guard::{Command, Event, Moment, Settings};
use crate::host::dns::Records;
use crate::host::executables;
use crate::host::names::AddressBook;
use crate::links::Network;
use crate::links::ipsec::Policies;
use crate::net::HostName;
use crate::plan::HostFacts;
use crate::state::Failure;
use crate::state::control::Reply;
use crate::text::Diagnostic;

/// How often a missing account or file is looked for.
const ABSENCE_RETRY: Duration = Duration::from_secs(3);
const MOST_WAITING: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Reload,
    TryConfig(Duration),
    Arm {
        revert_after: Option<Duration>,
    },
    /// Takes up an account or a file that has appeared.
    Complete,
}

struct Order {
    change: Change,
    reply: Option<oneshot::Sender<Reply>>,
}

#[derive(Default)]
pub struct Prepared {
    loaded: Option<Result<Loaded, Diagnostic>>,
    answers: Vec<(HostName, Records)>,
    peers: Option<BTreeSet<SocketAddr>>,
    policies: Option<Policies>,
}

#[derive(Default)]
pub struct Changes {
    /// The first is being prepared.
    orders: VecDeque<Order>,
    preparing: Task<Prepared>,
    absences: Absences,
    complete_at: Option<Moment>,
}

impl Changes {
    pub fn is_busy(&self) -> bool {
        self.preparing.is_running()
    }

    pub async fn prepared(&mut self) -> Prepared {
        self.preparing.finished().await
    }
}

impl Daemon {
    pub(super) fn order(&mut self, change: Change, reply: Option<oneshot::Sender<Reply>>) {
        let order = Order { change, reply };
        if self.changes.orders.len() < MOST_WAITING {
            self.changes.orders.push_back(order);
        } else {
            self.conclude(order, Err(Failure::new("too many reloads are waiting; try again")));
        }
    }

    /// An arming that is still being prepared must not undo a later `panic`.
    pub(super) fn cancel_arming(&mut self) {
        let is_arming = |order: &Order| matches!(order.change, Change::Arm { .. });
        if self.changes.orders.front().is_some_and(is_arming) {
            self.changes.preparing.cancel();
        }
        let (cancelled, kept) = std::mem::take(&mut self.changes.orders).into_iter().partition(is_arming);
        self.changes.orders = kept;
        for order in cancelled {
            self.conclude(order, Err(Failure::new("`dezhban panic` came before the arming was done")));
        }
    }

    /// Starts what is due, and returns when something next will be.
    pub(super) fn prepare_next(&mut self, now: Moment) -> Option<Moment> {
        let is_lacking = self.changes.absences.remain(&self.active.config, &self.files.lists)
            || self.files.lacks_cgroups
            || self.bans.socket_error.is_some();
        if !is_lacking || !self.changes.orders.is_empty() {
            self.changes.complete_at = None;
        } else if *self.changes.complete_at.get_or_insert(now + ABSENCE_RETRY) <= now {
            self.changes.complete_at = None;
            self.order(Change::Complete, None);
        }
        if let Some(order) = self.changes.orders.front().filter(|_| !self.changes.is_busy()) {
            self.prepare(order.change);
        }
        self.changes.complete_at
    }

    fn prepare(&mut self, change: Change) {
        let (mut host, network) = (self.host.clone(), self.network.clone());
        match change {
            Change::Reload | Change::TryConfig(_) => {
                let loading = loading::reload(&self.location, &self.active.config, &self.files.lists);
                self.changes.preparing.start(async move {
                    match loading.await {
                        Ok(loaded) => {
                            let learnt = learn(&loaded.active.config.guard, host, &network).await;
                            Prepared { loaded: Some(Ok(loaded)), ..learnt }
                        }
                        Err(fault) => Prepared { loaded: Some(Err(fault)), ..Prepared::default() },
                    }
                });
            }
            Change::Arm { .. } => {
                let settings = self.active.config.guard.clone();
                // Nothing was resolved while it was off, so what is known may be old.
                host.book = AddressBook::default();
                self.changes.preparing.start(async move { learn(&settings, host, &network).await });
            }
            Change::Complete => {
                let loading = self.changes.absences.look_again(&self.active, &self.files.lists);
                self.changes
                    .preparing
                    .start(async move { Prepared { loaded: loading.await, ..Prepared::default() } });
            }
        }
    }

    pub(super) fn carry_out(&mut self, prepared: Prepared) {
        self.has_garbage = true;
        let Some(order) = self.changes.orders.pop_front() else { return };
        let Prepared { loaded, answers, peers, policies } = prepared;
        if let Some(policies) = policies {
            self.host.policies = policies;
            self.other_exits.start_over();
        }
        self.host.learn_names(&answers);
        let outcome = match (order.change, loaded) {
            (Change::Arm { revert_after }, _) => {
                self.host.learn_peers(&self.active.config.guard.vpn, peers);
                self.command(Command::Arm { revert_after })
            }
            (Change::Complete, loaded) => return self.complete(loaded.and_then(Result::ok)),
            (_, Some(Ok(loaded))) => self.reload(order.change, loaded, peers),
            (_, Some(Err(fault))) => {
                let refusal = format!("{fault}; the config in use stays");
                error!("{refusal}");
                self.active.error = Some(refusal.clone());
                Err(Failure::bad_config(refusal))
            }
            (_, None) => unreachable!("a reload is prepared by loading"),
        };
        self.settle();
        self.conclude(order, outcome);
    }

    fn conclude(&self, order: Order, outcome: Result<Vec<String>, Failure>) {
        if let Some(reply) = order.reply {
            let _ = reply.send(self.reply(outcome));
        }
    }

    /// Returns the new config's warnings.
    fn reload(
        &mut self,
        change: Change,
        loaded: Loaded,
        peers: Option<BTreeSet<SocketAddr>>,
    ) -> Result<Vec<String>, Failure> {
        notify(Notice::Reloading);
        let (lacked, launchers) = (self.not_in_force(), self.files.executables.launchers.clone());
        let until = if let Change::TryConfig(length) = change { Some(clock::now() + length) } else { None };
        self.note_trial(until, &loaded.active);
        self.adopt(loaded);
        self.host.learn_peers(&self.active.config.guard.vpn, peers);
        self.observe();
        self.settle();
        info!("reloaded {}", self.location.path().display());
        notify(Notice::Ready);

        let mut refused = self.not_in_force().into_iter().filter(|lacking| lacking.feature.is_configured());
        if refused.any(|lacking| !lacked.contains(&lacking)) {
            return Err(Failure::new(
                "the guard of the new config is in force, but the kernel refuses another part of it",
            ));
        }
        let config = &self.active.config;
        let warnings = config.warnings.iter().chain(&self.files.lists.warnings).map(ToString::to_string);
        let accounts = config.missing_accounts.iter().filter(|missing| missing.is_an_error());
        let new_launchers = self.files.executables.launchers.difference(&launchers).map(|path| {
            format!("{path} is a script or an AppImage, which is known for certain only from its start; if it runs, restart it")
        });
        Ok(warnings
            .chain(accounts.map(ToString::to_string))
            .chain(self.files.faults())
            .chain(new_launchers)
            .chain(executables::held_in_vain(&config.firewall, &self.files.executables))
            .collect())
    }

    /// The same config, with what has appeared since it was read.
    fn complete(&mut self, loaded: Option<Loaded>) {
        match loaded.filter(|loaded| loaded.active.source == self.active.source) {
            Some(loaded) => {
                info!("an account or a file that was missing or broken has changed; taking it up");
                self.active.config = loaded.active.config;
                self.adopt_config();
                self.adopt_lists(loaded.lists);
            }
            None => {
                self.files.follow(&self.active.config, &mut self.host);
                self.bans.listen(self.active.config.bans.as_ref(), self.files.lists.bans.as_ref());
            }
        }
    }

    /// Switches to another config. The next `settle` puts it in force.
    pub(super) fn adopt(&mut self, loaded: Loaded) {
        self.active = loaded.active;
        self.adopt_config();
        self.adopt_lists(loaded.lists);
        self.locator.forget();
        self.sightings.forget_suspects();
        self.refresher.hurry();
        self.enforcer.retry_now();
        self.observe();
        self.tell(Event::Policy(self.active.config.guard.policy.clone()));
    }

    fn adopt_lists(&mut self, lists: Lists) {
        self.files.adopt_lists(lists);
        self.bans.lift_exempt(self.active.config.bans.as_ref(), self.files.lists.bans.as_ref());
        self.bans.listen(self.active.config.bans.as_ref(), self.files.lists.bans.as_ref());
    }

    /// Applies what the config says about things other than the rules.
    fn adopt_config(&mut self) {
        let config = &self.active.config;
        log::set_level(config.log_level);
        for warning in &config.warnings {
            warn!("{warning}");
        }
        for missing in config.missing_accounts.iter().filter(|missing| missing.is_an_error()) {
            error!("{missing}");
        }
        if let Some(Err(error)) = self.listener.as_ref().map(|listener| listener.admit(config.control_group))
        {
            warn!("cannot give control.group the control socket, so only root has it: {error}");
        }
        self.files.follow(config, &mut self.host);
        self.marking.config_changed();
        if let Some(portal) = &mut self.portal {
            portal.until = portal.until.min(clock::now() + config.guard.policy.pause_max);
        }
        self.host.read_resolvers();
        self.host.read_listeners(&config.guard.vpn);
        // In these cases another config is expected back, which will need its addresses.
        if config.guard.policy.sealed || self.trial.is_some() {
            return;
        }
        let endpoint_names = config.guard.vpn.endpoint_names();
        self.host.book.keep_only(|name| endpoint_names.contains(name));
        self.host.aliases.retain(|name, _| endpoint_names.contains(name));
        self.locator.book.borrow_mut().keep_only(|name| config.guard.provider_names.contains(name));
    }
}

/// Resolves the names that `host` has no address for, and asks the tunnels for their peers.
async fn learn(settings: &Settings, mut host: HostFacts, network: &watch::Receiver<Network>) -> Prepared {
    if !settings.policy.guards_vpn {
        return Prepared { peers: Some(BTreeSet::new()), ..Prepared::default() };
    }
    let is_new_to_ipsec = settings.vpn.ipsec && host.policies.is_empty();
    host.read_other_exits(&settings.vpn).await;
    // The new config's tunnels decide how to ask, and its servers which links carry a tunnel.
    host.observe(settings, &network.borrow());
    let mut names = settings.vpn.endpoint_names();
    names.retain(|name| host.book.addresses(name).next().is_none());
    let answers = host.lookups(&settings.vpn).resolve_promptly(names.into_iter().cloned().collect()).await;
    host.learn_names(&answers);
    host.observe(settings, &network.borrow());
    // Those that the daemon follows already may be newer by now.
    let policies = is_new_to_ipsec.then(|| host.policies.clone());
    Prepared { loaded: None, answers, peers: host.live_peers(&settings.vpn).await, policies }
}

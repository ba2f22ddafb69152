//! Reloading and arming, each prepared away from the event loop and then put in force in one step. What the new
//! rules need in order not to cut the VPN is learnt first, while the old ones still let it through.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::sync::{oneshot, watch};
use tracing::{error, info, warn};

use super::control::Reply;
use super::loading::{self, Absences, Loaded};
use super::survey::Survey;
use super::task::Task;
use super::{Daemon, Failure, Notice, clock, endpoints, log, notify};
use crate::config::lists::Lists;
use crate::guard::{Command, Event, Moment, Settings};
use crate::host::names::AddressBook;
use crate::links::Network;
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
    answers: AddressBook,
    peers: Option<BTreeSet<SocketAddr>>,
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
        let is_lacking = self.changes.absences.remain(&self.choice.config, &self.sources.lists)
            || self.sources.lacks_cgroups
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
        let (book, network) = (self.survey.book.clone(), self.network.clone());
        match change {
            Change::Reload | Change::TryConfig(_) => {
                let loading = loading::reload(&self.location, &self.choice.config, &self.sources.lists);
                self.changes.preparing.start(async move {
                    match loading.await {
                        Ok(loaded) => {
                            let learnt = learn(&loaded.choice.config.guard, book, &network).await;
                            Prepared { loaded: Some(Ok(loaded)), ..learnt }
                        }
                        Err(fault) => Prepared { loaded: Some(Err(fault)), ..Prepared::default() },
                    }
                });
            }
            Change::Arm { .. } => {
                let settings = self.choice.config.guard.clone();
                // Nothing was resolved while it was off, so what is known may be old.
                self.changes
                    .preparing
                    .start(async move { learn(&settings, AddressBook::default(), &network).await });
            }
            Change::Complete => {
                let loading = self.changes.absences.look_again(&self.choice, &self.sources.lists);
                self.changes
                    .preparing
                    .start(async move { Prepared { loaded: loading.await, ..Prepared::default() } });
            }
        }
    }

    pub(super) fn carry_out(&mut self, prepared: Prepared) {
        let Some(order) = self.changes.orders.pop_front() else { return };
        let Prepared { loaded, answers, peers } = prepared;
        self.survey.book.merge(answers);
        let outcome = match (order.change, loaded) {
            (Change::Arm { revert_after }, _) => {
                self.survey.learn_peers(&self.choice.config.guard.vpn, peers);
                self.command(Command::Arm { revert_after })
            }
            (Change::Complete, loaded) => return self.complete(loaded.and_then(Result::ok)),
            (_, Some(Ok(loaded))) => self.reload(order.change, loaded, peers),
            (_, Some(Err(fault))) => {
                let refusal = format!("{fault}; the config in use stays");
                error!("{refusal}");
                self.choice.error = Some(refusal.clone());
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
        let lacked = self.enforcer.not_in_force.clone();
        let until = if let Change::TryConfig(length) = change { Some(clock::now() + length) } else { None };
        self.note_trial(until, &loaded.choice);
        self.adopt(loaded);
        self.survey.learn_peers(&self.choice.config.guard.vpn, peers);
        self.settle();
        info!("reloaded {}", self.location.path().display());
        notify(Notice::Ready);

        let mut refused = self.enforcer.not_in_force.iter().filter(|lacking| lacking.feature.is_configured());
        if refused.any(|lacking| !lacked.contains(lacking)) {
            return Err(Failure::new(
                "the guard of the new config is in force, but the kernel refuses another part of it",
            ));
        }
        let config = &self.choice.config;
        let warnings = config.warnings.iter().chain(&self.sources.lists.warnings).map(ToString::to_string);
        let accounts = config.missing_accounts.iter().filter(|missing| missing.is_an_error());
        Ok(warnings.chain(accounts.map(ToString::to_string)).chain(self.sources.faults()).collect())
    }

    /// The same config, with what has appeared since it was read.
    fn complete(&mut self, loaded: Option<Loaded>) {
        match loaded.filter(|loaded| loaded.choice.source == self.choice.source) {
            Some(loaded) => {
                info!("an account or a file that was missing or broken has changed; taking it up");
                self.choice.config = loaded.choice.config;
                self.adopt_config();
                self.adopt_lists(loaded.lists);
            }
            None => {
                self.sources.follow(&self.choice.config, self.listener.is_some());
                self.bans.listen(self.choice.config.bans.as_ref(), self.sources.lists.bans.as_ref());
            }
        }
    }

    /// Switches to another config. The next `settle` puts it in force.
    pub(super) fn adopt(&mut self, loaded: Loaded) {
        self.choice = loaded.choice;
        self.adopt_config();
        self.adopt_lists(loaded.lists);
        self.locator.forget();
        self.refresher.hurry();
        self.enforcer.retry_now();
        self.observe();
        self.tell(Event::Policy(self.choice.config.guard.policy.clone()));
    }

    fn adopt_lists(&mut self, lists: Lists) {
        self.sources.adopt_lists(lists);
        self.bans.listen(self.choice.config.bans.as_ref(), self.sources.lists.bans.as_ref());
    }

    /// Applies what the config says about things other than the rules.
    fn adopt_config(&mut self) {
        let config = &self.choice.config;
        log::set_level(config.log_level);
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        config
            .missing_accounts
            .iter()
            .filter(|missing| missing.is_an_error())
            .for_each(|missing| error!("{missing}"));
        if let Some(Err(error)) = self.listener.as_ref().map(|listener| listener.admit(config.control_group))
        {
            warn!("cannot give control.group the control socket, so only root has it: {error}");
        }
        self.sources.follow(config, self.listener.is_some());
        self.survey.read_resolvers();
        // In these cases another config is expected back, which will need its addresses.
        if config.guard.policy.sealed || self.trial.is_some() {
            return;
        }
        let endpoint_names = config.guard.vpn.endpoint_names();
        self.survey.book.keep_only(|name| endpoint_names.contains(name));
        self.locator.book.borrow_mut().keep_only(|name| config.guard.provider_names.contains(name));
    }
}

/// Resolves the names that `known` has no address for, and asks the tunnels for their peers.
async fn learn(settings: &Settings, known: AddressBook, network: &watch::Receiver<Network>) -> Prepared {
    if !settings.policy.guards_vpn {
        return Prepared { peers: Some(BTreeSet::new()), ..Prepared::default() };
    }
    let names =
        settings.vpn.endpoint_names().into_iter().filter(|name| known.addresses(name).next().is_none());
    let mut answers = AddressBook::default();
    endpoints::resolve_into(&mut answers, names.cloned().collect()).await;

    let mut survey = Survey::default();
    survey.book = known;
    survey.book.merge(answers.clone());
    survey.observe(settings, &network.borrow());
    Prepared { loaded: None, answers, peers: endpoints::live_peers(&settings.vpn, &survey.tunnels).await }
}

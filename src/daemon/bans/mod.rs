//! Carries reports and people's commands into the ledger, and the ledger's changes to the kernel and the disk.

mod by_hand;
mod inbox;
mod own_networks;
mod recovery;
mod socket_check;
mod trust;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use ipnet::IpNet;
use tokio::sync::mpsc;
use tracing::{error, info, warn};

use self::inbox::Inbox;
use self::trust::{DropLog, Trust};
use super::{clock, systemd};
use crate::bans::{
    self, Change, Conf, Entry, Event, Exemptions, Key, Ledger, Millis, Report, Settings, Target,
};
use crate::guard::Moment;
use crate::kernel::Edits;
use crate::links::Network;
use crate::net::Addresses;
use crate::state::Store;
use crate::state::ban_journal::{Durability, Journal, now};

/// Reports that wait for the event loop, and that it takes in one turn.
const QUEUE: usize = 4096;
/// The kernel ends bans by itself. This only frees their memory.
const SWEEP: Duration = Duration::from_secs(60);
const LOGGED_AT_ONCE: usize = 20;

pub struct Bans {
    pub ledger: Ledger,
    /// `None` in a dry run.
    journal: Option<Journal>,
    /// While the journal cannot be read: the bans that were taken from the kernel in its place.
    recovered: Option<BTreeSet<Target>>,
    inboxes: BTreeMap<PathBuf, Inbox>,
    trust: Arc<RwLock<Trust>>,
    drops: DropLog,
    queue: (mpsc::Sender<Report>, mpsc::Receiver<Report>),
    swept_at: Moment,
    pub socket_error: Option<String>,
    pub storage_error: Option<String>,
}

/// The addresses that are never banned.
pub struct Spared<'a> {
    pub listed: Addresses,
    pub network: &'a Network,
}

impl Spared<'_> {
    pub fn covers(&self, address: IpAddr) -> bool {
        let is_own =
            || self.network.links.values().flat_map(|link| &link.addresses).any(|own| own.addr() == address);
        address.is_loopback() || address.is_unspecified() || self.listed.contains(address) || is_own()
    }

    fn includes(&self, network: IpNet) -> bool {
        self.listed.includes(network)
            || network.network() == network.broadcast() && self.covers(network.addr())
            || network.addr().is_loopback()
    }
}

impl Bans {
    pub fn new(store: Option<&Store>) -> Self {
        let mut bans = Self {
            ledger: Ledger::default(),
            journal: store.map(Journal::new),
            recovered: None,
            inboxes: BTreeMap::new(),
            trust: Arc::default(),
            drops: DropLog::default(),
            queue: mpsc::channel(QUEUE),
            swept_at: clock::now(),
            socket_error: None,
            storage_error: None,
        };
        let entries = bans.read_journal().unwrap_or_else(|| {
            let held = recovery::bans_in_the_kernel(now())
                .inspect_err(|cause| error!("cannot read the kernel's bans either: {cause}"))
                .unwrap_or_default();
            bans.recovered = Some(held.keys().map(|key| key.target).collect());
            held
        });
        bans.ledger = Ledger::restored(entries, now());
        bans
    }

    /// `None` if it cannot be read, which `storage_error` then says.
    fn read_journal(&mut self) -> Option<BTreeMap<Key, Entry>> {
        let Some(journal) = &mut self.journal else { return Some(BTreeMap::new()) };
        match journal.load() {
            Ok((entries, damaged)) => {
                if damaged > 0 {
                    warn!("{damaged} damaged lines of the stored bans are skipped");
                }
                Some(entries)
            }
            Err(cause) => {
                let failure = format!(
                    "cannot read {}: {cause}. It is left as it is, and the bans that the kernel holds stay, but none \
                     will outlast a reboot; make that file readable, or move it away to have those bans stored",
                    journal.path().display()
                );
                self.note_storage(Some(failure));
                None
            }
        }
    }

    /// Takes up a journal that has been mended, moved away or mounted. Returns whether it did.
    pub fn read_again(&mut self) -> bool {
        if self.recovered.is_none() && !self.journal.as_ref().is_some_and(Journal::is_unread) {
            return false;
        }
        let Some(stored) = systemd::while_busy(|| self.read_journal()) else {
            self.recovered.get_or_insert_default();
            return false;
        };
        info!("the stored bans can be read again");
        self.ledger.merge(stored, &self.recovered.take().unwrap_or_default(), now());
        true
    }

    /// Opens and closes sockets to match the config. One that stays loses no report.
    pub fn listen(&mut self, settings: Option<&Settings>, conf: Option<&Conf>) {
        let paths = settings
            .filter(|_| self.journal.is_some())
            .map(|settings| settings.sockets.as_slice())
            .unwrap_or_default();
        if let (Some(settings), Ok(mut trust)) = (settings, self.trust.write()) {
            *trust = Trust {
                reporters: settings.reporters.clone(),
                owners: conf.iter().flat_map(|conf| conf.owners()).collect(),
            };
        }
        self.inboxes.retain(|path, _| paths.contains(path));
        let earlier_error = self.socket_error.take();
        for path in paths {
            if !self.inboxes.contains_key(path) {
                match Inbox::open(path, self.trust.clone(), self.queue.0.clone()) {
                    Ok(inbox) => _ = self.inboxes.insert(path.clone(), inbox),
                    Err(cause) => {
                        self.socket_error = Some(format!("cannot listen on {}: {cause}", path.display()))
                    }
                }
            }
        }
        if let Some(error) = self.socket_error.as_ref().filter(|_| self.socket_error != earlier_error) {
            error!("{error}");
        }
    }

    pub async fn reports(&mut self) -> Vec<Report> {
        let mut reports = Vec::new();
        self.queue.1.recv_many(&mut reports, QUEUE).await;
        reports
    }

    pub fn count(&mut self, reports: &[Report], settings: &Settings, conf: &Conf, spared: &Spared) {
        let has_address = |name: &str, address| {
            spared.network.links.values().any(|link| {
                link.up && link.name == name && link.addresses.iter().any(|own| own.addr() == address)
            })
        };
        let (now, mut begun) = (now(), 0);
        let Ok(trust) = self.trust.read() else { return };
        for report in reports {
            let key = if spared.covers(report.peer.to_canonical()) {
                Err("that address is never banned")
            } else {
                conf.counter_for(report, settings, &has_address)
            };
            let counted = key.map_err(String::from).and_then(|key| {
                let target = key.target;
                Ok(self.ledger.count(key, report.event, settings.counting, now)?.then_some(target))
            });
            match counted {
                Ok(Some(target)) if begun < LOGGED_AT_ONCE => info!("banned {target}"),
                // A success that clears nothing is no loss.
                Err(ref cause) if report.event != Event::Success => {
                    self.drops.note(&trust, report.user, Some(report.peer), cause)
                }
                _ => {}
            }
            begun += usize::from(matches!(counted, Ok(Some(_))));
        }
        if begun > LOGGED_AT_ONCE {
            info!("banned {} more", begun - LOGGED_AT_ONCE);
        }
    }

    /// Lifts the bans, and clears the counts, that reports would no longer lead to.
    pub fn lift_exempt(&mut self, settings: Option<&Settings>, conf: Option<&Conf>) {
        let Some((settings, conf)) = settings.zip(conf) else { return };
        let exemptions = Exemptions::new(conf, &settings.never);
        let lifted = self.ledger.remove(|key, _| exemptions.cover(key));
        if lifted > 0 {
            info!("bans lifted because their addresses are exempt now: {lifted}");
        }
    }

    /// Forgets what has run out, and returns when to do so again.
    pub fn sweep(&mut self, moment: Moment) -> Option<Moment> {
        if moment >= self.swept_at + SWEEP {
            self.ledger.forget_ended(now());
            self.swept_at = moment;
        }
        (!self.ledger.entries().is_empty()).then_some(self.swept_at + SWEEP)
    }

    /// What the kernel has yet to be told.
    pub fn new_edits(&mut self) -> BTreeMap<String, Edits> {
        with_changes(BTreeMap::new(), std::mem::take(&mut self.ledger.for_kernel))
    }

    /// Empties these sets, and fills them with every ban.
    pub fn all_edits(&mut self, sets: Vec<String>) -> BTreeMap<String, Edits> {
        self.ledger.for_kernel.clear();
        let flushes = sets.into_iter().map(|set| (set, Edits { flush: true, ..Edits::default() }));
        let addition = |(target, until)| (target, Change { may_exist: false, until: Some(until) });
        with_changes(flushes.collect(), self.ledger.bans().into_iter().map(addition))
    }

    /// After a failure it writes nothing, until `store_or_retry` succeeds.
    pub fn store(&mut self) {
        if self.storage_error.is_some() {
            self.ledger.for_disk.clear();
        } else {
            self.store_or_retry(Durability::Written);
        }
    }

    pub fn store_or_retry(&mut self, durability: Durability) {
        let is_due = self.storage_error.is_some() || !self.ledger.for_disk.is_empty();
        let Some(journal) = self.journal.as_mut().filter(|_| is_due && self.recovered.is_none()) else {
            return self.ledger.for_disk.clear();
        };
        let recorded = journal.record(&mut self.ledger, durability);
        self.note_storage(recorded.err().map(|cause| format!("cannot store the bans: {cause}")));
    }

    fn note_storage(&mut self, failure: Option<String>) {
        if let Some(failure) = failure.as_ref().filter(|_| failure != self.storage_error) {
            error!("{failure}");
        }
        self.storage_error = failure;
    }
}

fn with_changes(
    mut edits: BTreeMap<String, Edits>,
    changes: impl IntoIterator<Item = (Target, Change)>,
) -> BTreeMap<String, Edits> {
    let now = now();
    for (target, change) in changes {
        let (set, key) = bans::element(&target);
        let edits = edits.entry(set).or_default();
        edits.remove.extend(change.may_exist.then(|| key.clone()));
        if let Some(until) = change.until.filter(|&until| until > now) {
            edits.add.push((key, (until != Millis::MAX).then(|| Duration::from_millis(until - now))));
        }
    }
    edits
}

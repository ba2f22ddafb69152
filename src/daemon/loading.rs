//! Reads all that a config names, on a thread of its own: compiling and account lookups can be slow.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;
use tracing::error;

use super::takeover::{self, ActiveConfig};
use crate::config::list_files::Lists;
use crate::config::{Config, Depth, Location, Source};
use crate::host::accounts::Account;
use crate::state::Store;
use crate::state::records::Attempts;
use crate::text::Diagnostic;

/// As much as the main thread has, on which `validate` compiles the same rules.
const STACK: usize = 8 << 20;
/// After so many daemons have ended while they loaded a config, the next does without it.
const MOST_ATTEMPTS: u32 = 2;

pub struct Loaded {
    pub active: ActiveConfig,
    pub lists: Lists,
}

fn load(source: Source) -> Result<Loaded, Diagnostic> {
    let active = ActiveConfig::of(source, Depth::Whole)?;
    Ok(Loaded { lists: Lists::load(&active.config), active })
}

async fn in_background<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, result) = oneshot::channel();
    let thread = std::thread::Builder::new().stack_size(STACK);
    thread.spawn(move || drop(sender.send(job()))).expect("a thread can be started");
    result.await.expect("the job does not panic")
}

/// The file as it is now. An account or a list that the config in use lacks too is no reason to refuse it, or the
/// guard could not be changed until that is back.
pub fn reload(
    location: &Location,
    config: &Config,
    lists: &Lists,
) -> impl Future<Output = Result<Loaded, Diagnostic>> + use<> {
    let accounts: Vec<_> = config.missing_accounts.iter().map(|missing| missing.account.clone()).collect();
    let (location, faults) = (location.clone(), lists.errors.clone());
    in_background(move || {
        let loaded = load(takeover::current_source(&location)?)?;
        let missing = loaded.active.config.missing_accounts.iter();
        let new_accounts =
            missing.filter(|missing| missing.is_an_error() && !accounts.contains(&missing.account));
        let new_faults = loaded.lists.errors.iter().filter(|fault| !faults.contains(fault));
        let first = new_accounts.map(|missing| &missing.fault).chain(new_faults).next().cloned();
        match first {
            Some(fault) => Err(fault),
            None => Ok(loaded),
        }
    })
}

/// For a start beside a tunnel that is up, which a guard without its clients and exceptions might cut.
pub fn with_every_pass(outline: ActiveConfig, store: &Store) -> ActiveConfig {
    let Attempts { unfinished } = takeover::load_or_default(Some(store));
    let Some(source) = outline.source.clone().filter(|_| unfinished == 0) else { return outline };
    store.note(&Attempts { unfinished: 1 });
    let guard = ActiveConfig::of(source, Depth::Guard);
    finished(Some(store));
    match guard {
        Ok(guard) => ActiveConfig { error: outline.error, ..guard },
        Err(_) => outline,
    }
}

/// The whole of the config that a starting daemon has in outline. If that cannot be had, the last good config; and
/// else the guard alone. `finished` must follow once the rules are in force.
pub fn at_start(outline: &ActiveConfig, store: Option<&Store>) -> Result<Loaded, Diagnostic> {
    let alone = |error| {
        let active = ActiveConfig { error, ..outline.clone() };
        Loaded { lists: Lists::load(&active.config), active }
    };
    let (Some(source), Some(store)) = (&outline.source, store) else {
        return Ok(alone(outline.error.clone()));
    };
    let Attempts { unfinished } = takeover::load_or_default(Some(store));
    store.note(&Attempts { unfinished: unfinished.saturating_add(1) });
    let loaded = if unfinished < MOST_ATTEMPTS {
        load(source.clone())
    } else {
        Err(Diagnostic::about(
            &source.path,
            "loading it has ended the daemon twice, perhaps for want of memory",
        ))
    };
    let fault = match loaded {
        Ok(mut loaded) => {
            loaded.active.error = outline.error.clone();
            return Ok(loaded);
        }
        Err(fault) => fault,
    };
    let last_good = store.load::<Source>().ok().flatten().filter(|good| good != source);
    let last_good = last_good.filter(|_| unfinished < 2 * MOST_ATTEMPTS).and_then(|good| load(good).ok());
    let policy = &outline.config.guard.policy;
    // The guard that is in force is not given up for a config that has none.
    let last_good = last_good.filter(|good| good.active.config.guard.policy.strength() >= policy.strength());
    let (mut loaded, instead) = match last_good {
        Some(loaded) => (loaded, "the last good config is in use"),
        None if unfinished == 0 && !policy.guards_vpn && !policy.checks_exits() => {
            finished(Some(store));
            return Err(fault);
        }
        None => (alone(None), "its guard is in force, but the rest of it is not in force"),
    };
    error!("{}", loaded.active.error.insert(format!("{fault}; {instead}")));
    Ok(loaded)
}

pub fn finished(store: Option<&Store>) {
    if let Some(store) = store {
        store.note(&Attempts::default());
    }
}

/// What tells that a file has appeared or changed.
type Stamp = Option<(u64, u64, i64, i64)>;

fn stamp(file: &Path) -> Stamp {
    let found = file.metadata().ok()?;
    Some((found.dev(), found.ino(), found.ctime(), found.ctime_nsec()))
}

/// Looks for the accounts and the files that the config in use lacks.
#[derive(Default)]
pub struct Absences {
    /// Each file that could not be used, as it was before it was last tried.
    tried: Arc<Mutex<BTreeMap<PathBuf, Stamp>>>,
}

impl Absences {
    pub fn remain(&self, config: &Config, lists: &Lists) -> bool {
        !(config.missing_accounts.is_empty() && lists.missing_accounts.is_empty() && lists.errors.is_empty())
    }

    /// Loads the same config again, if any of them has changed.
    pub fn look_again(
        &self,
        active: &ActiveConfig,
        lists: &Lists,
    ) -> impl Future<Output = Option<Result<Loaded, Diagnostic>>> + use<> {
        let named = active.config.missing_accounts.iter().map(|missing| &missing.account);
        let accounts: Vec<Account> = named.chain(&lists.missing_accounts).cloned().collect();
        let files: Vec<_> = lists.errors.iter().map(|fault| fault.file.clone()).collect();
        let (source, tried) = (active.source.clone().filter(|_| !active.is_outline), self.tried.clone());
        in_background(move || {
            let stamps: BTreeMap<_, _> = files.iter().map(|file| (file.clone(), stamp(file))).collect();
            let before = std::mem::replace(&mut *tried.lock().ok()?, stamps.clone());
            let is_new =
                |(file, stamp): (&PathBuf, &Stamp)| stamp.is_some() && before.get(file) != Some(stamp);
            let has_changed =
                stamps.iter().any(is_new) || accounts.iter().any(|account| account.look_up().is_ok());
            source.filter(|_| has_changed).map(load)
        })
    }
}

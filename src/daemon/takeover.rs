//! What a starting daemon takes over. Wherever the evidence is missing or disagrees, it takes the closed side.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tracing::{error, warn};

use crate::config::{Config, Depth, Location, Source};
use crate::guard::{self, Flow, Policy, Resumed, Verdict};
use crate::kernel::Held;
use crate::net::Family;
use crate::state::records::{self, Switch, Unconfirmed};
use crate::state::{Record, Store};
use crate::text::Diagnostic;

#[derive(Clone, Default)]
pub struct ActiveConfig {
    pub config: Config,
    /// Where it came from. `None` for the defaults, and for the sealed config.
    pub source: Option<Source>,
    /// `Source::digest`, which takes too long to work out at every event.
    pub digest: Option<String>,
    /// Why the config on disk is not the one in use.
    pub error: Option<String>,
    /// Only its guard is ready for use.
    pub is_outline: bool,
}

impl ActiveConfig {
    pub fn of(source: Source, depth: Depth) -> Result<Self, Diagnostic> {
        let app_accounts = Store::from_environment().load().ok().flatten().unwrap_or_default();
        let config = source.parse_remembering(depth, app_accounts)?;
        Ok(Self {
            config,
            digest: Some(source.digest()),
            source: Some(source),
            error: None,
            is_outline: depth != Depth::Whole,
        })
    }

    /// False while the daemon runs on the defaults.
    pub fn is_guarded(&self) -> bool {
        self.source.is_some() || self.config.guard.policy.sealed
    }
}

/// The config file, which must exist.
pub fn current_source(location: &Location) -> Result<Source, Diagnostic> {
    Ok(Location(Some(location.path().into())).read()?.expect("a named file is read or is an error"))
}

/// The config to start with, in outline.
pub fn config(
    location: &Location,
    store: &Store,
    unconfirmed: &Unconfirmed,
    has_table: bool,
) -> Result<ActiveConfig, Diagnostic> {
    let last_good = store.load::<Source>();
    let was_guarded = match store.load::<records::Posture>() {
        Ok(record) => {
            !matches!(last_good, Ok(None)) && store.reach_lasting_folder().is_ok()
                || record.map_or(has_table, |record| record.guarded)
        }
        // With neither a config nor its stored files, a host that was never set up must not be cut off.
        Err(_) => has_table || store.reach_lasting_folder().is_ok() || location.path().exists(),
    };
    let outline = |source| ActiveConfig::of(source, Depth::Outline);
    let sealed = || ActiveConfig { config: Config::sealed(), ..ActiveConfig::default() };

    let source = current_source(location);
    let (active, error) = if source.as_ref().is_ok_and(|source| unconfirmed.has(source)) {
        let earlier = unconfirmed.earlier.clone().and_then(|source| outline(source).ok());
        (earlier.or(was_guarded.then(sealed)).unwrap_or_default(), Unconfirmed::advice(location.path()))
    } else {
        let fault = match source.and_then(outline) {
            Ok(active) => return Ok(active),
            Err(fault) => fault,
        };
        if !was_guarded {
            return location.load().map(|config| ActiveConfig { config, ..ActiveConfig::default() });
        }
        // A guard that the kernel took only with a part left out was never stored as good.
        let strength = store.load::<records::Posture>().ok().flatten().map(|record| record.strength);
        let last_good = last_good.ok().flatten().and_then(|source| outline(source).ok());
        match last_good.filter(|good| Some(good.config.guard.policy.strength()) >= strength) {
            Some(active) => (active, format!("{fault}; the last good config is in use")),
            None => (
                sealed(),
                format!("{fault}; there is no good config to go back to, so only loopback and upkeep pass"),
            ),
        }
    };
    error!("{error}");
    Ok(ActiveConfig { error: Some(error), ..active })
}

pub fn stance(store: &Store, table: Option<&Held>, policy: &Policy) -> Resumed {
    let switch = store.load::<Switch>().unwrap_or_else(|damage| {
        warn!("{damage}; taking the guard to be armed");
        None
    });
    let record = store
        .load::<records::Posture>()
        .inspect_err(|damage| warn!("{damage}; the exit must be checked first"));
    let known = record.clone().ok().flatten();
    let mut memory = known.map(|record| record.memory).unwrap_or_default();

    // The rules are written before the record, so the kernel may know of a block that the record does not.
    let posture = table.and_then(|table| guard::posture_in(&table.last_comment(guard::OUTPUT)?));
    let was_blocked = posture.is_some_and(guard::Posture::is_blocked);
    if memory == guard::Memory::default() && (was_blocked || record.is_err()) {
        memory.verdict = Verdict::Unchecked;
        memory.manual_block = was_blocked && record.is_err() && !policy.checks_exits();
    }

    // A pause goes on only while the kernel's timer and the wall clock both have time left.
    let by_clock = known.and_then(|record| {
        (UNIX_EPOCH + Duration::from_millis(record.paused_until?)).duration_since(SystemTime::now()).ok()
    });
    let by_kernel = table.and_then(|table| table.time_left(guard::PAUSE));
    Resumed {
        off: switch.is_some_and(|switch| !switch.armed),
        memory,
        pause_left: by_clock.min(by_kernel),
        refused: table.iter().flat_map(|table| table.indexes(guard::REFUSED)).collect(),
        verified: table
            .iter()
            .filter(|table| !table.has_elements(guard::MOVED))
            .flat_map(|table| table.indexes(guard::VERIFIED))
            .collect(),
        carriers: table.map(known_flows).unwrap_or_default(),
    }
}

fn known_flows(table: &Held) -> BTreeSet<Flow> {
    let sets = Family::BOTH.map(guard::known_flows);
    let keys = sets.iter().flat_map(|(set, kinds)| table.joined_keys(set, kinds));
    keys.filter_map(|key| Flow::from_key(&key)).collect()
}

/// A record that only saves learning something again.
pub fn load_or_default<R: Record + Default>(store: Option<&Store>) -> R {
    match store.map(Store::load).transpose() {
        Ok(record) => record.flatten().unwrap_or_default(),
        Err(damage) => {
            warn!("{damage}; what it held is learnt afresh");
            R::default()
        }
    }
}

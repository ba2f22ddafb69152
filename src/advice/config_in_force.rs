//! Which config a command should go by, where the daemon does not use the file as it is.

use std::path::Path;

use crate::config::{Config, DEFAULT_PATH, Depth, Location, Source};
use crate::guard::{Mode, Posture};
use crate::host::accounts::AccountBook;
use crate::kernel::Fingerprint;
use crate::state::records::Unconfirmed;
use crate::state::{self, Fallback, State, Store};
use crate::text::{Diagnostic, printable};

/// The record of the trial, if this is the daemon's file, it was tried and not confirmed, and the trial is over.
pub fn passed_over(location: &Location) -> Option<Unconfirmed> {
    let store = Store::from_environment();
    let unconfirmed: Unconfirmed = store.load().ok()??;
    if !unconfirmed.has(&location.read().ok()??) {
        return None;
    }
    let state = state::current(&store);
    let is_the_daemons = state.config.is_none() || state.reads(location.path());
    (is_the_daemons && state.reverts_to != Some(Fallback::EarlierConfig)).then_some(unconfirmed)
}

/// Where a daemon runs in spite of a fault in its config: what it uses, as far as the caller may read that, and a
/// sentence that says so. `None` where the file is simply the config.
pub fn despite_a_fault(location: &Location) -> Result<Option<(Config, String)>, Diagnostic> {
    let store = Store::from_environment();
    let state = State::read(&store).filter(|state| state.pid.is_some() && state.reads(location.path()));
    let Some(State { config_err: Some(fault), mode, .. }) = state else { return Ok(None) };
    let accounts: AccountBook = store.load().ok().flatten().unwrap_or_default();
    let parse = |source: Source| source.parse_remembering(Depth::Whole, accounts.clone());
    let on_disk = location.read().and_then(|source| source.map_or_else(|| Ok(Config::default()), parse));
    let stand_in = match passed_over(location) {
        Some(unconfirmed) => unconfirmed.earlier,
        None if on_disk.is_err() => store.load().ok().flatten(),
        None => None,
    };
    // The daemon does not go back to a config that guards less.
    let is_in_use = |config: &Config| config.guard.policy.guards_vpn == (mode != Some(Mode::Legacy));
    let (config, judged) = match stand_in.map(parse).transpose()?.filter(is_in_use) {
        Some(config) => (config, "the config in force, and not by the file"),
        None => (on_disk?, "the file"),
    };
    Ok(Some((config, format!("this goes by {judged}. The daemon says: {}", printable(&fault)))))
}

/// How the kernel stands to a config file.
pub enum Standing {
    /// Its rules are those of the file, or those that `despite_a_fault` finds.
    InForce(Box<State>),
    /// They are those of an earlier text of the file, which the caller may be unable to read.
    Edited(Box<State>, Option<Box<Config>>),
    Off,
    /// They have nothing to do with this file.
    Unrelated,
}

pub fn standing(location: &Location) -> Standing {
    let store = Store::from_environment();
    let state = Box::new(state::current(&store));
    let is_the_daemons = state
        .config
        .as_ref()
        .map_or(location.path() == Path::new(DEFAULT_PATH), |_| state.reads(location.path()));
    let left_a_table = state.fingerprint.as_ref().is_some_and(Fingerprint::has_table);
    let has_rules =
        state.pid.is_some() || left_a_table && (!state.verified || state.enforcement_err.is_none());
    if is_the_daemons && state.posture == Some(Posture::Off) {
        return Standing::Off;
    }
    if !is_the_daemons || !has_rules || state.config.is_none() {
        return Standing::Unrelated;
    }
    let is_in_force =
        |source: &Source| state.config_digest.as_ref().is_none_or(|digest| *digest == source.digest());
    if state.config_err.is_some()
        || state.config_digest.is_none()
        || location.read().ok().flatten().is_some_and(|file| is_in_force(&file))
    {
        return Standing::InForce(state);
    }
    let accounts: AccountBook = store.load().ok().flatten().unwrap_or_default();
    let stored = store.load::<Source>().ok().flatten().filter(is_in_force);
    let config = stored.and_then(|source| source.parse_remembering(Depth::Whole, accounts).ok());
    Standing::Edited(state, config.map(Box::new))
}

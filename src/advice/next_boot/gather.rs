//! Gathers what decides whether the next boot would be guarded. It must be quick, and may have no privileges.

use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{Contents, Facts, NextBoot, StoredSwitch};
use crate::config::{DEFAULT_PATH, Location, Source};
use crate::guard::{Mode, Posture};
use crate::host::mounts;
use crate::host::service::Installation;
use crate::state::records::Switch;
use crate::state::{Fallback, Record, State, Store};

pub fn foresee(state: &State, store: &Store) -> NextBoot {
    let installation = Installation::read();
    let unit = if let Installation::Found(unit) = &installation { Some(unit) } else { None };
    let binary = unit.and_then(|unit| unit.binary());
    let config = unit.and_then(|unit| unit.config()).unwrap_or(DEFAULT_PATH.into());
    let can_run = |binary: &Path| match binary.metadata() {
        Ok(file) => file.is_file() && file.permissions().mode() & 0o111 != 0,
        Err(error) => error.kind() == ErrorKind::PermissionDenied,
    };
    let needed = [binary, Some(&config), Some(&store.lasting)];
    let late_mount = needed.into_iter().flatten().find_map(|file| Some((file.into(), mounts::late(file)?)));
    let runs_on_another = state.pid.is_some() && !state.reads(&config);
    let is_hidden = unit.is_some_and(|unit| unit.hides(&config).is_some());
    let facts = Facts {
        has_binary: binary.is_some_and(can_run),
        late_mount,
        other_config: state.config.as_ref().filter(|_| runs_on_another).map(PathBuf::from),
        switch: stored_switch(state, store),
        contents: match unit {
            None => Contents::Unknown,
            Some(_) if state.reverts_to == Some(Fallback::EarlierConfig) => Contents::Unknown,
            Some(_) if is_hidden => last_good(state, store),
            Some(_) => contents(&config, state, store),
        },
        config,
        installation,
    };
    facts.judge()
}

fn stored_switch(state: &State, store: &Store) -> StoredSwitch {
    // The copy under /run does not outlast a reboot.
    let on_disk = Store { runtime: store.lasting.clone(), ..store.clone() };
    let is_on_trial = state.reverts_at.is_some() && state.reverts_to != Some(Fallback::EarlierConfig);
    let is_off = match on_disk.load::<Switch>() {
        Ok(switch) => switch.is_some_and(|switch| !switch.armed),
        Err(_) if state.pid.is_none() || state.storage_err.is_some() => return StoredSwitch::Unknown,
        Err(_) => is_on_trial || state.posture == Some(Posture::Off),
    };
    match (is_off, is_on_trial) {
        (false, _) => StoredSwitch::Armed,
        (true, false) => StoredSwitch::Off,
        (true, true) => StoredSwitch::Unconfirmed,
    }
}

fn guards_a_vpn(state: &State) -> bool {
    matches!(state.mode, Some(Mode::Guard | Mode::Fullblock))
}

fn contents(file: &Path, state: &State, store: &Store) -> Contents {
    let source = match Location(Some(file.into())).read() {
        Ok(Some(source)) => source,
        _ if file.try_exists().is_ok_and(|exists| !exists) => return last_good(state, store),
        _ => return Contents::Unknown,
    };
    // Checking a large config takes seconds. Where it agrees with the one in force, valid or not comes to the same.
    let guards = if seems_to_guard(&source.text) == Some(guards_a_vpn(state)) {
        guards_a_vpn(state)
    } else {
        match source.parse() {
            Ok(config) => config.guard.policy.guards_vpn || config.guard.policy.checks_exits(),
            Err(_) => return last_good(state, store),
        }
    };
    match (guards, &state.config_err) {
        (true, _) => Contents::Guards,
        (false, None) => Contents::GuardsNothing,
        // It may be one whose trial was not confirmed, which a start passes over.
        (false, Some(_)) => Contents::Unknown,
    }
}

/// What a start goes by when it cannot use the file.
fn last_good(state: &State, store: &Store) -> Contents {
    let is_absent = |folder: &PathBuf| folder.join(Source::FILE).try_exists().is_ok_and(|exists| !exists);
    // A daemon that runs has put a copy under /run, where anyone can see that it is.
    let was_never_stored = is_absent(&store.runtime) && (state.pid.is_some() || is_absent(&store.lasting));
    if guards_a_vpn(state) && state.storage_err.is_none() {
        Contents::Guards
    } else if was_never_stored {
        Contents::Unusable
    } else {
        Contents::Unknown
    }
}

/// By a glance at two keys. `None` if the text is not even JSON.
fn seems_to_guard(text: &str) -> Option<bool> {
    fn member<'a>(object: &'a Value, key: &str) -> Option<&'a Value> {
        let mut members = object.as_object()?.iter();
        members.find(|(name, _)| name.trim().eq_ignore_ascii_case(key)).map(|(_, value)| value)
    }
    let parsed = jsonc_parser::parse_to_ast(text, &Default::default(), &Default::default()).ok()?;
    let config = Value::from(parsed.value?);
    let has_countries =
        member(&config, "blockedCountries").is_some_and(|list| list.as_array() != Some(&Vec::new()));
    match member(&config, "vpn").and_then(|vpn| member(vpn, "enabled")) {
        None => Some(has_countries),
        Some(enabled) => Some(enabled.as_bool()? || has_countries),
    }
}

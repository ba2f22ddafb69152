//! Each stored fact, with its file. A new one needs a type here, and a `save` in the daemon's `remember`.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::store::{Record, Store};
use crate::config::Source;
use crate::guard::{Memory, Strength};
use crate::host::accounts::AccountBook;
use crate::host::endpoint_names::Aliases;
use crate::host::names::AddressBook;
use crate::links::TunnelHistory;
use crate::plan::HostFacts;

/// Written by `panic` and `arm` too, so it is a file of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Switch {
    pub armed: bool,
}

impl Record for Switch {
    const FILE: &str = "switch.json";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Posture {
    #[serde(flatten)]
    pub memory: Memory,
    /// In milliseconds since 1970.
    pub paused_until: Option<u64>,
    /// False while the daemon has only ever run on the defaults.
    pub guarded: bool,
    #[serde(default)]
    pub strength: Strength,
}

impl Record for Posture {
    const FILE: &str = "posture.json";
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Names {
    pub endpoints: AddressBook,
    pub providers: AddressBook,
    #[serde(default)]
    pub aliases: Aliases,
}

impl Record for Names {
    const FILE: &str = "names.json";
}

/// The configs that were put in force on trial since someone last confirmed or reloaded one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unconfirmed {
    /// Of their texts, the latest last.
    digests: Vec<String>,
    /// What was in force before them, unless that came from no file.
    pub earlier: Option<Source>,
}

impl Unconfirmed {
    const MOST: usize = 64;

    pub fn add(&mut self, source: &Source) {
        let digest = Self::digest(source);
        self.digests.retain(|known| *known != digest);
        self.digests.push(digest);
        if self.digests.len() > Self::MOST {
            self.digests.remove(0);
        }
    }

    pub fn has(&self, source: &Source) -> bool {
        self.digests.contains(&Self::digest(source))
    }

    fn digest(source: &Source) -> String {
        let digest = ring::digest::digest(&ring::digest::SHA256, source.text.as_bytes());
        digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// What to tell someone whose config file is one of them.
    pub fn advice(file: &Path) -> String {
        format!(
            "{} was tried and not confirmed, so the earlier config is in use; `sudo dezhban reload --restore` puts \
             that back into the file, and `sudo dezhban reload --revert-after 60s` tries the file again",
            file.display()
        )
    }
}

impl Record for Unconfirmed {
    const FILE: &str = "unconfirmed-config.json";
}

/// How many daemons in a row have ended while they loaded the config. It lasts until the reboot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attempts {
    pub unfinished: u32,
}

impl Record for Attempts {
    const FILE: &str = "attempts.json";
}

impl Record for AccountBook {
    const FILE: &str = "accounts.json";
}

impl Record for TunnelHistory {
    const FILE: &str = "tunnels.json";
}

impl Record for Source {
    const FILE: &str = "last-good-config.json";
}

/// What the daemon has learnt of the host before, as far as the caller may read it.
pub fn remembered(store: &Store) -> HostFacts {
    let names: Names = store.load().ok().flatten().unwrap_or_default();
    HostFacts::remembering(names.endpoints, names.aliases, store.load().ok().flatten().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::guard::Verdict;

    fn store(folder: &Path) -> Store {
        Store { runtime: folder.join("run"), lasting: folder.into() }
    }

    #[test]
    fn version_1_files_open() {
        let folder = tempfile::tempdir().unwrap();
        let write = |file, text| fs::write(folder.path().join(file), text).unwrap();
        write("switch.json", r#"{"version":1,"armed":false}"#);
        write(
            "posture.json",
            r#"{"version":1,"verdict":{"forbidden":"IR"},"manualBlock":true,"pausedUntil":5,"guarded":true}"#,
        );
        write(
            "names.json",
            r#"{"version":1,"endpoints":{"vpn.example":{"192.0.2.7":20000}},"providers":{}}"#,
        );
        write("last-good-config.json", r#"{"version":1,"path":"/etc/d.json","text":"{}"}"#);
        let store = store(folder.path());

        assert_eq!(store.load(), Ok(Some(Switch { armed: false })));
        let memory = Memory { verdict: Verdict::Forbidden("IR".parse().unwrap()), manual_block: true };
        assert_eq!(
            store.load(),
            Ok(Some(Posture { memory, paused_until: Some(5), guarded: true, strength: Strength::Nothing }))
        );
        let names: Names = store.load().unwrap().unwrap();
        assert_eq!(names.endpoints.addresses(&"vpn.example".to_owned().try_into().unwrap()).count(), 1);
        assert_eq!(store.load(), Ok(Some(Source { path: "/etc/d.json".into(), text: "{}".into() })));
    }

    #[test]
    fn one_damaged_copy_is_covered_by_the_other_and_two_are_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let store = store(folder.path());
        assert_eq!(store.load::<Switch>(), Ok(None));
        store.save(&Switch { armed: true }).unwrap();
        fs::write(store.runtime.join(Switch::FILE), "{").unwrap();
        assert_eq!(store.load(), Ok(Some(Switch { armed: true })));
        fs::write(store.lasting.join(Switch::FILE), r#"{"version":2,"armed":false}"#).unwrap();
        assert!(store.load::<Switch>().is_err());
    }
}

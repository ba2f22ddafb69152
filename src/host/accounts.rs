//! Users, groups and services, by name.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::time::Duration;

use nix::unistd::{Group, User};
use serde::{Deserialize, Serialize};

use crate::text::quoted;

/// A directory service may be out of reach until the guard lets the VPN connect.
const PATIENCE: Duration = Duration::from_secs(2);

/// Lookups that were given up on and still run. While there is one, no other is begun.
static HUNG: AtomicUsize = AtomicUsize::new(0);

/// By its name, or by its number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Account {
    User(String),
    Group(String),
}

/// The numbers that accounts were last found to have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccountBook {
    users: BTreeMap<String, u32>,
    groups: BTreeMap<String, u32>,
}

impl AccountBook {
    pub fn get(&self, account: &Account) -> Option<u32> {
        match account {
            Account::User(name) => self.users.get(name).copied(),
            Account::Group(name) => self.groups.get(name).copied(),
        }
    }

    pub fn note(&mut self, account: Account, number: u32) {
        match account {
            Account::User(name) => self.users.insert(name, number),
            Account::Group(name) => self.groups.insert(name, number),
        };
    }
}

impl Account {
    pub fn number(&self) -> Option<u32> {
        let (Self::User(name) | Self::Group(name)) = self;
        name.parse().ok()
    }

    pub fn look_up(&self) -> Result<u32, String> {
        if let Some(number) = self.number() {
            return Ok(number);
        }
        let (kind, name) = match self {
            Self::User(name) => ("user", quoted(name)),
            Self::Group(name) => ("group", quoted(name)),
        };
        match self.ask_in_time() {
            Some(Some(number)) => Ok(number),
            Some(None) => Err(format!("this host has no {kind} {name}")),
            None => Err(format!("the lookup of the {kind} {name} does not end")),
        }
    }

    fn ask_in_time(&self) -> Option<Option<u32>> {
        if HUNG.load(Ordering::Relaxed) > 0 {
            return None;
        }
        let (account, (sender, answer)) = (self.clone(), mpsc::channel());
        std::thread::spawn(move || sender.send(account.ask()));
        answer.recv_timeout(PATIENCE).ok().or_else(|| {
            HUNG.fetch_add(1, Ordering::Relaxed);
            std::thread::spawn(move || {
                let _ = answer.recv();
                HUNG.fetch_sub(1, Ordering::Relaxed);
            });
            None
        })
    }

    fn ask(&self) -> Option<u32> {
        match self {
            Self::User(name) => Some(User::from_name(name).ok()??.uid.as_raw()),
            Self::Group(name) => Some(Group::from_name(name).ok()??.gid.as_raw()),
        }
    }
}

pub fn service(name: &str) -> Option<u16> {
    // The services that blocklistd's own examples name, for a host without the file.
    const USUAL: &str =
        "ftp 21/tcp\nssh 22/tcp\nsmtp 25/tcp\ndomain 53/tcp\nhttp 80/tcp\nhttps 443/tcp\nsubmission 587/tcp";
    let listed = crate::text::read(std::path::Path::new("/etc/services"), 4 << 20).unwrap_or_default();
    listed.lines().chain(USUAL.lines()).find_map(|line| {
        let mut words = line.split('#').next()?.split_whitespace();
        let port = words.clone().nth(1)?.split('/').next()?.parse().ok()?;
        words.any(|word| word.eq_ignore_ascii_case(name) && !word.contains('/')).then_some(port)
    })
}

//! blocklistd: its config, its wire format and its counting, and the rules that enforce a ban. No I/O.

mod conf;
mod exemptions;
mod fields;
mod ledger;
mod policy;
mod rules;
mod sparing;
pub mod sshd;
#[cfg(test)]
mod tests;
pub mod wire;

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub use self::conf::Conf;
pub use self::exemptions::Exemptions;
pub use self::fields::Names;
pub use self::ledger::{Change, Entry, Key, Ledger, Millis, Service, Shape, Target};
pub use self::policy::{Evidence, LocalEnd, Report};
pub use self::rules::{element, refuses, ruleset};
pub use self::sparing::{Omission, OwnNetworks};
use crate::net::Addresses;

/// The `bans` block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub config: PathBuf,
    pub sockets: Vec<PathBuf>,
    /// Root is among them.
    pub reporters: BTreeSet<u32>,
    pub never: Addresses,
    pub counting: Counting,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Counting {
    /// A failure counts once, and an unknown user not at all.
    #[default]
    Classic,
    /// A failure counts twice, and an unknown user once.
    Weighted,
}

/// What a server says of a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Event {
    Success,
    Failure,
    Abuse,
    UnknownUser,
}

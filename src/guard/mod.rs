//! The kill switch itself: which posture the host is in, and the rules of each. No I/O.

mod bypass;
mod carriers;
mod containment;
mod exits;
mod gates;
mod journey;
mod lookout;
mod machine;
#[cfg(test)]
mod model;
mod passes;
mod proxies;
mod rules;
mod settings;
mod shadow;
mod split;
mod stance;
mod standing;
mod surroundings;
mod suspects;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::carriers::{Carriage, Flow};
pub use self::gates::{REFUSED, VERIFIED};
pub use self::journey::{refusal_on_arrival, rule_for_forwarded, rule_for_sent};
pub use self::lookout::{HELD, LOOKOUT_GROUP, Lookout, MOVED, NEW_CARRIER, known_flows};
pub use self::machine::{Command, Effect, Event, Machine, Memory, Resumed};
pub use self::passes::{PROBE_MARK, arriving_upkeep};
pub use self::proxies::FENCED;
pub use self::rules::{OUTPUT, PAUSE, exemptions, posture_in, ruleset};
pub use self::settings::{Allowlist, Client, Policy, Settings, Strength, Vpn};
pub use self::shadow::{ANSWER_REFUSED, PROBE_REFUSED, SHADOW_GROUP, shadow};
pub use self::stance::Stance;
pub use self::standing::{Exit, Sample, Verdict};
pub use self::surroundings::{LocalRoute, OtherLink, ProxyLink, Surroundings};
pub use self::suspects::{Suspect, TO_A_GATEWAY, TO_A_SERVER};

/// Time since boot, suspend included.
pub type Moment = Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Posture {
    Guard,
    FullBlock,
    Allow,
    Block,
    Paused,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// The VPN guard at rest
    Guard,
    /// The VPN guard with its tunnels closed
    Fullblock,
    /// The country blocklist, while it blocks
    Legacy,
}

/// What the exit is trusted with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Passage {
    Open,
    /// Only the tunnels with these indexes.
    Verified(BTreeSet<u32>),
    Closed,
}

impl Posture {
    pub fn is_blocked(self) -> bool {
        matches!(self, Self::FullBlock | Self::Block)
    }
}

impl fmt::Display for Posture {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Guard => "guard",
            Self::FullBlock => "full-block",
            Self::Allow => "allow",
            Self::Block => "block",
            Self::Paused => "paused",
            Self::Off => "off",
        })
    }
}

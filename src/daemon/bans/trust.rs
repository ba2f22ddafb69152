//! Whom the config believes, and the log of their reports that are dropped.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use tracing::{debug, warn};

const LOG_EVERY: Duration = Duration::from_secs(60);
const MOST_CAUSES: usize = 64;

#[derive(Default)]
pub struct Trust {
    pub reporters: BTreeSet<u32>,
    /// Named by a rule.
    pub owners: BTreeSet<u32>,
}

impl Trust {
    pub fn names(&self, user: u32) -> bool {
        self.reporters.contains(&user) || self.owners.contains(&user)
    }
}

/// Tells each cause once a minute. Other users could fill the log, so theirs show only when debugging.
#[derive(Default)]
pub struct DropLog {
    told_at: BTreeMap<String, Instant>,
}

impl DropLog {
    pub fn note(&mut self, trust: &Trust, user: u32, peer: Option<IpAddr>, cause: &str) {
        let about = peer.map(|peer| format!(" about {}", peer.to_canonical())).unwrap_or_default();
        self.told_at.retain(|_, at| at.elapsed() < LOG_EVERY);
        if trust.names(user) && !self.told_at.contains_key(cause) && self.told_at.len() < MOST_CAUSES {
            self.told_at.insert(cause.into(), Instant::now());
            warn!(
                "a report by user {user}{about} is dropped: {cause}; more like it go unlogged for a minute"
            );
        } else {
            debug!("a report by user {user}{about} is dropped: {cause}");
        }
    }
}

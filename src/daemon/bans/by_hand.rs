//! The `ban` and `unban` requests.

use std::collections::BTreeSet;

use ipnet::IpNet;
use tracing::info;

use super::Spared;
use crate::bans::Service;
use crate::daemon::Daemon;
use crate::net::{Addresses, canonical_network};
use crate::state::Failure;
use crate::state::ban_journal::{Durability, now};
use crate::text::abridged;

const MOST_WARNINGS: usize = 20;

pub struct Banned {
    /// Of prefixes.
    pub count: usize,
    pub shortened: usize,
    pub warnings: Vec<String>,
}

impl Daemon {
    pub(in crate::daemon) fn ban(
        &mut self,
        networks: Vec<IpNet>,
        services: Vec<Service>,
        seconds: Option<u64>,
    ) -> Result<Banned, Failure> {
        let network = self.network.borrow();
        let never = Spared { listed: self.never_banned(), network: &network };
        let (refused, networks): (BTreeSet<_>, BTreeSet<_>) =
            networks.into_iter().map(canonical_network).partition(|&network| never.includes(network));
        if let Some(first) = refused.first().filter(|_| networks.is_empty()) {
            return Err(Failure::new(why_refused(first)));
        }
        let mut warnings: Vec<_> = refused.iter().take(MOST_WARNINGS).map(why_refused).collect();

        let services = services.into_iter().collect();
        let shortened = self.bans.ledger.ban(&networks, &services, seconds, now()).map_err(Failure::new)?;
        self.bans.store_or_retry(Durability::Synced);
        info!("bans added by hand: {}", networks.len());
        if !shortened.is_empty() {
            warnings.push(format!(
                "this shortens the ban of {}; to make it last longer, add it again",
                abridged(shortened.iter().map(ToString::to_string).collect())
            ));
        }
        Ok(Banned { count: networks.len(), shortened: shortened.len(), warnings })
    }

    /// Returns how many bans that lifted.
    pub(in crate::daemon) fn unban(&mut self, networks: Vec<IpNet>, services: Vec<Service>) -> usize {
        let within: Addresses = networks.into_iter().map(canonical_network).collect();
        let services = BTreeSet::from_iter(services);
        self.bans.ledger.forget_ended(now());
        let lifted = self.bans.ledger.remove(|key, _| {
            within.includes(key.target.network)
                && (services.is_empty() || key.target.service.is_some_and(|s| services.contains(&s)))
        });
        self.bans.store_or_retry(Durability::Synced);
        info!("bans lifted by hand: {lifted}");
        lifted
    }
}

fn why_refused(network: &IpNet) -> String {
    format!("{network} is never banned: it is loopback, this host's own, a VPN server, or in bans.never")
}

//! The `ban` and `unban` requests.

use std::collections::BTreeSet;

use ipnet::IpNet;
use tracing::info;

use super::{Spared, own_networks};
use crate::bans::{Ledger, Omission, Service};
use crate::daemon::Daemon;
use crate::net::{Addresses, canonical_network};
use crate::state::Failure;
use crate::state::ban_journal::{Durability, now};
use crate::text::abridged;

const MOST_WARNINGS: usize = 20;
const MOST_OMISSIONS_TOLD: usize = 1000;
const NEVER: &str = "loopback, this host's own, a VPN server, or in bans.never";

pub struct Banned {
    /// Of prefixes.
    pub count: usize,
    pub shortened: usize,
    pub spared: Vec<Omission>,
    pub warnings: Vec<String>,
}

impl Daemon {
    /// `named` are banned as they stand, and `listed` but for the host's own networks.
    pub(in crate::daemon) fn ban(
        &mut self,
        named: Vec<IpNet>,
        listed: Vec<IpNet>,
        services: Vec<Service>,
        seconds: Option<u64>,
    ) -> Result<Banned, Failure> {
        let network = self.network.borrow();
        let never = Spared { listed: self.never_banned(), network: &network };
        let sort_out = |given: Vec<IpNet>| -> (BTreeSet<_>, BTreeSet<_>) {
            given.into_iter().map(canonical_network).partition(|&prefix| never.includes(prefix))
        };
        let ((refused, named), (left_out, listed)) = (sort_out(named), sort_out(listed));
        if let Some(first) =
            refused.first().or(left_out.first()).filter(|_| named.is_empty() && listed.is_empty())
        {
            return Err(Failure::new(why_refused(first)));
        }
        let own = own_networks::gather(&network, &self.host, &self.active.config.guard.vpn);
        let (mut networks, mut spared) = own.cut_from(listed);
        let mut warnings: Vec<_> = refused.iter().take(MOST_WARNINGS).map(why_refused).collect();
        warnings.extend(private_ranges_in(&networks));
        networks.extend(named);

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
        spared.truncate(MOST_OMISSIONS_TOLD);
        let in_vain = spared.iter().filter_map(|omission| banned_anyway(omission, &self.bans.ledger));
        warnings.extend(in_vain.take(MOST_WARNINGS));
        let left_out = left_out.into_iter().map(|network| Omission { network, reason: NEVER.into() });
        spared.extend(left_out.take(MOST_OMISSIONS_TOLD - spared.len()));
        Ok(Banned { count: networks.len(), shortened: shortened.len(), spared, warnings })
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
    format!("{network} is never banned: it is {NEVER}")
}

/// Only today's networks can be cut out of a list.
fn private_ranges_in(list: &BTreeSet<IpNet>) -> Option<String> {
    let is_private = |prefix: &IpNet| {
        prefix.prefix_len() < prefix.max_prefix_len() && Addresses::behind_vpns().overlaps(*prefix)
    };
    list.iter().any(is_private).then(|| {
        "the list bans private ranges, and so any LAN, VPN or container network there that this host joins later; \
         put those in bans.never"
            .into()
    })
}

fn banned_anyway(omission: &Omission, ledger: &Ledger) -> Option<String> {
    let wider = ledger.ban_around(omission.network, now())?;
    Some(format!(
        "the ban of {wider} still covers {}; to lift it, run `dezhban ban remove {}` and add the list again",
        omission.network, wider.network
    ))
}

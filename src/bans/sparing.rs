//! Cuts the host's own networks out of a list. Public lists name the private and the reserved ranges, since no packet
//! from the internet should have such a source.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::net::Addresses;

/// A part of a list that is not banned.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Omission {
    pub network: IpNet,
    pub reason: String,
}

/// The networks that a host needs, each with what it is.
#[derive(Default)]
pub struct OwnNetworks(BTreeMap<IpNet, String>);

impl OwnNetworks {
    /// The first reason for a network stays.
    pub fn add(&mut self, network: IpNet, reason: impl Into<String>) {
        self.0.entry(network.trunc()).or_insert_with(|| reason.into());
    }

    /// Those that lie wholly within `prefix`, but for one that lies within another of them. A single address is
    /// meant as it stands, and swallows nothing.
    pub fn swallowed_by(&self, prefix: IpNet) -> Vec<Omission> {
        let mut swallowed: Vec<Omission> = Vec::new();
        if prefix.prefix_len() == prefix.max_prefix_len() {
            return swallowed;
        }
        // A network sorts just before those within it.
        for (&network, reason) in self.0.range(prefix..).take_while(|(own, _)| prefix.contains(*own)) {
            if !swallowed.last().is_some_and(|outer| outer.network.contains(&network)) {
                swallowed.push(Omission { network, reason: reason.clone() });
            }
        }
        swallowed
    }

    /// What is left of `list` to ban, and what is not.
    pub fn cut_from(&self, list: BTreeSet<IpNet>) -> (BTreeSet<IpNet>, Vec<Omission>) {
        let (mut left, mut omitted) = (BTreeSet::new(), BTreeMap::new());
        for prefix in list {
            let swallowed = self.swallowed_by(prefix);
            if swallowed.is_empty() {
                left.insert(prefix);
                continue;
            }
            let holes = swallowed.iter().map(|hole| hole.network).collect();
            left.extend(Addresses::from_iter([prefix]).without(&holes).networks());
            omitted.extend(swallowed.into_iter().map(|hole| (hole.network, hole)));
        }
        (left, omitted.into_values().collect())
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use super::*;

    #[test]
    fn an_address_stays_banned_by_each_prefix_that_does_not_swallow_a_network_around_it() {
        let mut rng = fastrand::Rng::with_seed(11);
        let address = |last: u8| IpAddr::from([192, 0, 2, last]);
        let mut prefixes = || -> BTreeSet<_> {
            (0..4).map(|_| IpNet::new_assert(address(rng.u8(..64)), rng.u8(26..=32)).trunc()).collect()
        };
        for _ in 0..500 {
            let (list, needed, mut own) = (prefixes(), prefixes(), OwnNetworks::default());
            needed.iter().for_each(|&network| own.add(network, "needed"));
            let (left, _) = own.cut_from(list.clone());
            for peer in (0..64).map(address) {
                let spares = |prefix: &IpNet| {
                    prefix.prefix_len() < 32
                        && needed.iter().any(|own| prefix.contains(own) && own.contains(&peer))
                };
                let expected = list.iter().any(|prefix| prefix.contains(&peer) && !spares(prefix));
                assert_eq!(
                    left.iter().any(|prefix| prefix.contains(&peer)),
                    expected,
                    "{list:?} {needed:?} {peer}"
                );
            }
        }
    }
}

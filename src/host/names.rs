//! Resolves host names through the system's resolver, and keeps recent answers.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::net::HostName;

const MOST_ADDRESSES: usize = 64;

/// Asks the way a VPN client would, so that `/etc/hosts` and a caching stub give both the same answer.
pub async fn resolve(name: &HostName) -> io::Result<Vec<IpAddr>> {
    let answers = tokio::net::lookup_host((name.as_str(), 0)).await?.map(|answer| answer.ip().to_canonical());
    Ok(answers.filter(|&address| is_usable(address)).take(MOST_ADDRESSES).collect())
}

pub fn is_usable(address: IpAddr) -> bool {
    !address.is_unspecified() && !address.is_multicast()
}

/// For each name, its addresses and the day on which each was last an answer. Days, so that the stored copy
/// is not rewritten at every refresh.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AddressBook(BTreeMap<HostName, BTreeMap<IpAddr, u64>>);

impl AddressBook {
    pub fn addresses(&self, name: &HostName) -> impl Iterator<Item = IpAddr> {
        self.0.get(name).into_iter().flat_map(BTreeMap::keys).copied()
    }

    /// Adds to what is known: a pool gives each asker another part of itself.
    pub fn add(&mut self, name: &HostName, answer: &[IpAddr]) {
        let known = self.0.entry(name.clone()).or_default();
        known.extend(answer.iter().map(|&address| (address, today())));
        while known.len() > MOST_ADDRESSES {
            let oldest = known.iter().min_by_key(|&(address, day)| (answer.contains(address), *day));
            let oldest = *oldest.expect("the map is not empty").0;
            known.remove(&oldest);
        }
    }

    pub fn replace(&mut self, name: &HostName, answer: &[IpAddr]) {
        self.0.remove(name);
        self.add(name, answer);
    }

    /// Forgets the addresses that have not been an answer since the day before yesterday.
    pub fn forget_old(&mut self, name: &HostName) {
        if let Some(known) = self.0.get_mut(name) {
            known.retain(|_, day| day.saturating_add(1) >= today());
        }
    }

    pub fn keep_only(&mut self, wanted: impl Fn(&HostName) -> bool) {
        self.0.retain(|name, _| wanted(name));
    }
}

/// In days since 1970.
pub fn today() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() / 86_400
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rotating_pool_is_capped_and_keeps_its_newest_answer() {
        let name = HostName::try_from("vpn.example".to_owned()).unwrap();
        let mut book = AddressBook::default();
        for last in (0..200).rev() {
            let answer = IpAddr::from([192, 0, 2, last]);
            book.add(&name, &[answer]);
            assert!(book.addresses(&name).any(|known| known == answer));
        }
        assert_eq!(book.addresses(&name).count(), MOST_ADDRESSES);
    }
}

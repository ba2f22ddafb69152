//! The counts and the bans. Each change comes out twice: for the kernel, and for the disk.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Counting, Event};
use crate::net::{Family, Transport};

const MOST_BANS: usize = 1_000_000;
const MOST_COUNTS: usize = 250_000;
/// By how much a recovered ban may seem to outlast the stored one that it is.
const CLOCKS_DIFFER: Millis = 5000;
const BY_HAND: &str = "manual";
const RECOVERED: &str = "recovered";

/// Milliseconds since 1970. The wall clock is the only one that a reboot leaves running.
pub type Millis = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Service {
    pub transport: Transport,
    pub port: u16,
}

/// What a ban covers. With no service, every packet from the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Target {
    pub network: IpNet,
    pub service: Option<Service>,
}

/// One counter. A rule that is changed starts new ones.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key {
    pub target: Target,
    pub name: Box<str>,
    /// With none, it never bans.
    pub limit: Option<u32>,
    /// With none, for ever.
    pub seconds: Option<u64>,
    pub owner: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub count: u32,
    pub last: Millis,
}

/// How the kernel's element for a target must change. `Millis::MAX` is for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    pub may_exist: bool,
    pub until: Option<Millis>,
}

/// Targets of one shape share a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shape {
    pub family: Family,
    pub length: u8,
    pub has_service: bool,
}

#[derive(Default)]
pub struct Ledger {
    entries: BTreeMap<Key, Entry>,
    /// How many bans there are of each shape.
    shapes: BTreeMap<Shape, usize>,
    pub for_kernel: BTreeMap<Target, Change>,
    pub for_disk: Vec<(Key, Option<Entry>)>,
}

impl Target {
    pub fn shape(&self) -> Shape {
        Shape {
            family: Family::of(self.network.addr()),
            length: self.network.prefix_len(),
            has_service: self.service.is_some(),
        }
    }

    pub fn covers(&self, address: IpAddr, protocol: u8, port: u16) -> bool {
        self.network.contains(&address)
            && self.service.is_none_or(|s| (s.transport as u8, s.port) == (protocol, port))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.service {
            Some(Service { transport, port }) => write!(f, "{} on {port}/{transport}", self.network),
            None => write!(f, "{} on every port", self.network),
        }
    }
}

impl Key {
    pub fn by_hand(target: Target, seconds: Option<u64>) -> Self {
        Self { target, name: BY_HAND.into(), limit: Some(0), seconds, owner: None }
    }

    /// For a ban of which only the kernel's element is known.
    pub fn recovered(target: Target, seconds: Option<u64>) -> Self {
        Self { name: RECOVERED.into(), ..Self::by_hand(target, seconds) }
    }

    fn is_recovered(&self) -> bool {
        &*self.name == RECOVERED && self.limit == Some(0)
    }

    /// It sorts before every other of its target.
    fn lowest(target: Target) -> Self {
        Self { target, name: "".into(), limit: None, seconds: None, owner: None }
    }

    /// Whether reports made it.
    pub fn is_automatic(&self) -> bool {
        !self.is_by_hand() && !self.is_recovered()
    }

    fn is_by_hand(&self) -> bool {
        &*self.name == BY_HAND && self.limit == Some(0)
    }

    /// The duration is also the window in which failures add up.
    pub fn ends(&self, entry: Entry) -> Millis {
        self.seconds.map_or(Millis::MAX, |seconds| entry.last.saturating_add(seconds.saturating_mul(1000)))
    }

    pub fn bans(&self, entry: Entry) -> bool {
        self.limit.is_some_and(|limit| entry.count >= limit)
    }
}

impl Ledger {
    pub fn restored(mut entries: BTreeMap<Key, Entry>, now: Millis) -> Self {
        entries.retain(|key, entry| key.ends(*entry) > now);
        let mut shapes = BTreeMap::new();
        for (key, _) in entries.iter().filter(|(key, entry)| key.bans(**entry)) {
            *shapes.entry(key.target.shape()).or_default() += 1;
        }
        Self { entries, shapes, ..Self::default() }
    }

    /// Takes in a journal that could not be read at first, when the kernel's bans of `recovered` stood in for it.
    /// What has been done since then outranks it.
    pub fn merge(&mut self, stored: BTreeMap<Key, Entry>, recovered: &BTreeSet<Target>, now: Millis) {
        let stand_in = |ledger: &Self, target| {
            ledger.of(target).map(|(key, _)| key).find(|key| key.is_recovered()).cloned()
        };
        let is_outdated = |key: &Key| {
            recovered.contains(&key.target) && stand_in(self, key.target).is_none()
                || self
                    .of(key.target)
                    .any(|(newer, _)| newer == key || newer.is_by_hand() && key.is_by_hand())
        };
        let current: Vec<_> =
            stored.into_iter().filter(|(key, entry)| key.ends(*entry) > now && !is_outdated(key)).collect();
        for (key, entry) in current {
            // The kernel may have been given a longer ban than the journal heard of.
            let is_as_long = |other: &Key| {
                key.bans(entry)
                    && key.ends(entry).saturating_add(CLOCKS_DIFFER) >= other.ends(self.entries[other])
            };
            if let Some(replaced) = stand_in(self, key.target).filter(is_as_long) {
                self.set(replaced, None);
            }
            self.set(key, Some(entry));
        }
    }

    pub fn entries(&self) -> &BTreeMap<Key, Entry> {
        &self.entries
    }

    pub fn into_entries(self) -> BTreeMap<Key, Entry> {
        self.entries
    }

    pub fn shapes(&self) -> impl Iterator<Item = Shape> {
        self.shapes.keys().copied()
    }

    pub fn ban_count(&self) -> usize {
        self.shapes.values().sum()
    }

    /// Every target that is banned, and until when.
    pub fn bans(&self) -> BTreeMap<Target, Millis> {
        let mut bans: Vec<_> = self
            .entries
            .iter()
            .filter(|(key, entry)| key.bans(**entry))
            .map(|(key, entry)| (key.target, key.ends(*entry)))
            .collect();
        // Of two for one target, the later end comes second and stays.
        bans.sort_unstable();
        bans.into_iter().collect()
    }

    /// A ban in force that covers the whole of `network`.
    pub fn ban_around(&self, network: IpNet, now: Millis) -> Option<Target> {
        std::iter::successors(Some(network), IpNet::supernet).find_map(|network| {
            let entries = self.entries.range(Key::lowest(Target { network, service: None })..);
            let mut entries = entries.take_while(|(key, _)| key.target.network == network);
            entries
                .find(|(key, entry)| key.bans(**entry) && key.ends(**entry) > now)
                .map(|(key, _)| key.target)
        })
    }

    fn of(&self, target: Target) -> impl Iterator<Item = (&Key, &Entry)> {
        self.entries.range(Key::lowest(target)..).take_while(move |(key, _)| key.target == target)
    }

    fn banned_until(&self, target: Target) -> Option<Millis> {
        self.of(target).filter(|(key, entry)| key.bans(**entry)).map(|(key, entry)| key.ends(*entry)).max()
    }

    /// Returns whether a ban began.
    pub fn count(&mut self, key: Key, event: Event, counting: Counting, now: Millis) -> Result<bool, String> {
        let old = self.entries.get(&key).copied().filter(|&entry| key.ends(entry) > now);
        let so_far = old.map_or(0, |entry| entry.count);
        let weight = if counting == Counting::Weighted { 2 } else { 1 };
        let count = match event {
            Event::Success => {
                // Also what the rule has counted under an earlier threshold or duration.
                let same_rule =
                    |other: &&Key| other.name == key.name && other.owner == key.owner && other.is_automatic();
                let cleared: Vec<_> =
                    self.of(key.target).map(|(other, _)| other).filter(same_rule).cloned().collect();
                for key in cleared {
                    self.set(key, None);
                }
                return Ok(false);
            }
            Event::UnknownUser if counting == Counting::Classic => return Ok(false),
            Event::UnknownUser => so_far.saturating_add(1),
            Event::Abuse if key.limit.is_some() => so_far.max(key.limit.unwrap_or_default()),
            Event::Failure | Event::Abuse => so_far.saturating_add(weight),
        };
        let entry = Entry { count, last: now };
        let begins = key.bans(entry) && !old.is_some_and(|old| key.bans(old));
        if begins {
            self.make_room_for_bans(1)?;
        } else if old.is_none() && self.entries.len() - self.ban_count() >= MOST_COUNTS {
            self.forget_oldest_counts();
        }
        self.set(key, Some(entry));
        Ok(begins)
    }

    /// Bans each network from each service, or with none from everything. A new ban by hand takes the place of an
    /// earlier one, even a longer one. Returns the targets whose bans now end sooner.
    pub fn ban(
        &mut self,
        networks: &BTreeSet<IpNet>,
        services: &BTreeSet<Service>,
        seconds: Option<u64>,
        now: Millis,
    ) -> Result<Vec<Target>, String> {
        let services: Vec<_> =
            if services.is_empty() { vec![None] } else { services.iter().copied().map(Some).collect() };
        if networks.len().saturating_mul(services.len()) > MOST_BANS {
            return Err(format!(
                "{} prefixes on {} ports each are more bans than the limit of {MOST_BANS}; name fewer, or no port, or use a zone",
                networks.len(),
                services.len()
            ));
        }
        let targets = networks
            .iter()
            .flat_map(|&network| services.iter().map(move |&service| Target { network, service }));
        if self.make_room_for_bans(networks.len() * services.len()).is_err() {
            self.forget_ended(now);
            self.make_room_for_bans(
                targets.clone().filter(|&target| self.replaceable(target).next().is_none()).count(),
            )?;
        }
        let mut shortened = Vec::new();
        for target in targets {
            let (key, before) = (Key::by_hand(target, seconds), self.banned_until(target));
            // The new one comes first, so that the kernel hears nothing of a ban whose end stays.
            self.set(key.clone(), Some(Entry { count: 0, last: now }));
            if before.is_none() {
                continue;
            }
            let replaced: Vec<_> =
                self.replaceable(target).filter(|&earlier| *earlier != key).cloned().collect();
            for earlier in replaced {
                self.set(earlier, None);
            }
            if self.banned_until(target) < before {
                shortened.push(target);
            }
        }
        Ok(shortened)
    }

    /// The bans that a new one by hand replaces.
    fn replaceable(&self, target: Target) -> impl Iterator<Item = &Key> {
        self.of(target).map(|(key, _)| key).filter(|key| !key.is_automatic())
    }

    pub fn forget_ended(&mut self, now: Millis) {
        self.remove(|key, entry| key.ends(entry) <= now);
    }

    /// Returns how many bans that lifted.
    pub fn remove(&mut self, unwanted: impl Fn(&Key, Entry) -> bool) -> usize {
        let before = self.ban_count();
        let keys: Vec<_> = self
            .entries
            .iter()
            .filter(|(key, entry)| unwanted(key, **entry))
            .map(|(key, _)| key.clone())
            .collect();
        for key in keys {
            self.set(key, None);
        }
        before - self.ban_count()
    }

    fn make_room_for_bans(&self, more: usize) -> Result<(), String> {
        if self.ban_count() + more > MOST_BANS {
            Err(format!(
                "{more} more bans beside the {} that there are would pass the limit of {MOST_BANS}; lift some with `dezhban ban remove`",
                self.ban_count()
            ))
        } else {
            Ok(())
        }
    }

    /// The older half goes at once, so that a flood pays for the search only rarely.
    fn forget_oldest_counts(&mut self) {
        let mut counts: Vec<_> = self
            .entries
            .iter()
            .filter(|(key, entry)| !key.bans(**entry))
            .map(|(key, entry)| (entry.last, key.clone()))
            .collect();
        counts.sort_by_key(|(last, _)| *last);
        counts.truncate(counts.len() / 2);
        for (_, key) in counts {
            self.set(key, None);
        }
    }

    fn set(&mut self, key: Key, entry: Option<Entry>) {
        let (target, before) = (key.target, self.banned_until(key.target));
        let old = match entry {
            Some(entry) => self.entries.insert(key.clone(), entry),
            None => self.entries.remove(&key),
        };
        if old == entry {
            return;
        }
        let [was, is] = [old, entry].map(|entry| usize::from(entry.is_some_and(|entry| key.bans(entry))));
        let count = self.shapes.remove(&target.shape()).unwrap_or(0) + is - was;
        self.shapes.extend((count > 0).then_some((target.shape(), count)));
        let until = self.banned_until(target);
        if until != before {
            self.for_kernel.entry(target).or_insert(Change { may_exist: before.is_some(), until }).until =
                until;
        }
        self.for_disk.push((key, entry));
    }
}

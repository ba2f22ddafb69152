//! What must change to turn a table into a ruleset, and the order in which that leaks nothing.
//!
//! The table, its chains and its sets stay; only their contents are swapped. A new chain's policy and a new
//! interval set's elements take effect a moment after the rules that rely on them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rustables::sys;

use super::TableSpec;
use super::batch::{Batch, rule_messages};
use super::elements::{Definition, Element, elements};
use super::held::{Held, HeldChain, Object};
use super::socket::{HEADERS, attributes, find};
use crate::ruleset::{Chain, Ruleset, Set};

#[derive(Default)]
pub struct Delta<'a> {
    /// Each with whether it exists already.
    chains: Vec<(&'a Chain, bool)>,
    sets: Vec<(&'a str, &'a Set, Was<'a>)>,
    /// Whether the chains that exist are known to have their policies.
    policies_hold: bool,
    stray_chains: Vec<String>,
    stray_sets: Vec<String>,
}

/// What to take a set for whose elements were not read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UnreadSets {
    AreRight,
    MayDiffer,
}

enum Was<'a> {
    Absent,
    Known(&'a Set),
    Unknown,
}

impl<'a> Delta<'a> {
    /// From a ruleset that we installed. `None` if a hook or a set's type would have to change.
    pub fn between(old: &'a Ruleset, new: &'a Ruleset) -> Option<Self> {
        let mut delta = Self { policies_hold: true, ..Self::default() };
        let mut old_chains: BTreeMap<_, _> = old.chains.iter().map(|chain| (&chain.name, chain)).collect();
        for chain in &new.chains {
            match old_chains.remove(&chain.name) {
                None => delta.chains.push((chain, false)),
                Some(old) if old.base != chain.base => return None,
                Some(old) if old != chain => delta.chains.push((chain, true)),
                Some(_) => {}
            }
        }
        delta.stray_chains = old_chains.into_keys().cloned().collect();
        for (name, set) in &new.sets {
            match old.sets.get(name) {
                None => delta.sets.push((name, set, Was::Absent)),
                Some(old) if Definition::of(old) != Definition::of(set) => return None,
                Some(old) if old != set && (!set.is_kept() || matches!(set, Set::Learnt(..))) => {
                    delta.sets.push((name, set, Was::Known(old)))
                }
                Some(_) => {}
            }
        }
        delta.stray_sets = old.sets.keys().filter(|name| !new.sets.contains_key(*name)).cloned().collect();
        Some(delta)
    }

    /// From what was read back.
    pub fn against(held: &Held, new: &'a Ruleset, spec: TableSpec, unread: UnreadSets) -> Option<Self> {
        let mut delta = Self::default();
        for chain in &new.chains {
            let hook = chain.base.map(|base| (base.hook as u32, base.priority + spec.priority_shift));
            match held.chains.get(&chain.name) {
                None => delta.chains.push((chain, false)),
                Some(held) if held.hook != hook => return None,
                Some(held) if !same_chain(held, chain, spec) => delta.chains.push((chain, true)),
                Some(_) => {}
            }
        }
        let wanted: BTreeSet<_> = new.chains.iter().map(|chain| &chain.name).collect();
        let is_stray = |name: &&String| !wanted.contains(name);
        delta.stray_chains = held.chains.keys().filter(is_stray).cloned().collect();
        for (name, set) in &new.sets {
            match held.sets.get(name) {
                None => delta.sets.push((name, set, Was::Absent)),
                Some(held) if held.definition != Definition::of(set) => return None,
                Some(held)
                    if held
                        .elements
                        .as_ref()
                        .map_or(unread == UnreadSets::AreRight || set.is_kept(), |held| {
                            same_elements(held, set)
                        }) => {}
                Some(_) => delta.sets.push((name, set, Was::Unknown)),
            }
        }
        // An anonymous set goes away with the rule that holds it.
        let named = held.sets.iter().filter(|(_, set)| set.definition.flags & sys::NFT_SET_ANONYMOUS == 0);
        delta.stray_sets =
            named.map(|(name, _)| name).filter(|name| !new.sets.contains_key(*name)).cloned().collect();
        Some(delta)
    }

    /// The chains and the sets that it fills.
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        let chains = self.chains.iter().map(|(chain, _)| Object::Chain(chain.name.clone()));
        chains.chain(self.sets.iter().map(|(name, ..)| Object::Set((*name).into())))
    }

    pub fn is_empty(&self) -> bool {
        self.chains.is_empty()
            && self.sets.is_empty()
            && self.stray_chains.is_empty()
            && self.stray_sets.is_empty()
    }

    /// Moves the making of new interval sets into a batch to be sent beforehand.
    pub fn prepare(&mut self, spec: TableSpec, earlier: &mut Batch) {
        self.sets.retain(|(name, set, was)| {
            let is_new_interval_set = matches!((set, was), (Set::Ranges(..), Was::Absent));
            if is_new_interval_set {
                write_set(earlier, spec.table, name, set, was);
            }
            !is_new_interval_set
        });
    }

    /// Moves the making of every new set and inner chain into a batch to be sent beforehand. No packet meets them
    /// until a base chain leads there, so that batch may be sent in pieces.
    pub fn prepare_all(&mut self, spec: TableSpec, earlier: &mut Batch) {
        let is_new_inner_chain = |(chain, exists): &mut (&Chain, bool)| !*exists && chain.base.is_none();
        let new = Self {
            chains: self.chains.extract_if(.., is_new_inner_chain).collect(),
            sets: self.sets.extract_if(.., |(_, _, was)| matches!(was, Was::Absent)).collect(),
            ..Self::default()
        };
        new.write(spec, earlier);
    }

    pub fn write(&self, spec: TableSpec, batch: &mut Batch) {
        let table = spec.table;
        // Nothing can be deleted while a rule refers to it.
        let changed = self.chains.iter().filter(|(_, exists)| *exists);
        for chain in changed.map(|(chain, _)| &chain.name).chain(&self.stray_chains) {
            batch.flush_chain(table, chain);
        }
        for set in &self.stray_sets {
            batch.delete_set(table, set);
        }
        for chain in &self.stray_chains {
            batch.delete_chain(table, chain);
        }
        for (name, set, was) in &self.sets {
            write_set(batch, table, name, set, was);
        }
        let declared = self.chains.iter().filter(|(_, exists)| !(*exists && self.policies_hold));
        for (chain, _) in declared {
            batch.add_chain(table, chain, spec.priority_shift);
        }
        for (chain, _) in &self.chains {
            batch.add_rules(table, chain);
        }
    }
}

fn write_set(batch: &mut Batch, table: &str, name: &str, set: &Set, was: &Was) {
    match (was, set) {
        // Members that stay are left alone, so that not even one packet misses them.
        (Was::Known(Set::Keys(_, old)), Set::Keys(_, new)) => {
            batch.delete_elements(table, name, old.difference(new).map(Element::of));
            return batch.add_elements(table, name, new.difference(old).map(Element::of));
        }
        (Was::Absent, _) => batch.add_set(table, name, set),
        _ => batch.flush_set(table, name),
    }
    batch.add_elements(table, name, elements(set));
}

fn same_chain(held: &HeldChain, chain: &Chain, spec: TableSpec) -> bool {
    let same_rules = |held: &Vec<Vec<u8>>| {
        held.len() == chain.rules.len()
            && rule_messages(spec.table, chain)
                .iter()
                .zip(held)
                .all(|(sent, held)| same_rule(&sent[HEADERS..], held))
    };
    held.closed == chain.base.is_some_and(|base| base.closed) && held.rules.as_ref().is_none_or(same_rules)
}

fn same_rule(sent: &[u8], held: &[u8]) -> bool {
    let expressions = |rule| attributes(find(rule, sys::NFTA_RULE_EXPRESSIONS).unwrap_or_default());
    find(sent, sys::NFTA_RULE_USERDATA) == find(held, sys::NFTA_RULE_USERDATA)
        && expressions(sent).count() == expressions(held).count()
        && expressions(sent).zip(expressions(held)).all(|(sent, held)| {
            let is_lookup = find(held.value, sys::NFTA_EXPR_NAME) == Some(b"lookup\0");
            let flags = |expression| {
                let flags = find(find(expression, sys::NFTA_EXPR_DATA)?, sys::NFTA_LOOKUP_FLAGS);
                flags.filter(|flags| *flags != [0; 4])
            };
            // The one default that changes a meaning: a lookup that we sent with no flags is not inverted.
            covers(held.value, sent.value) && (!is_lookup || flags(held.value) == flags(sent.value))
        })
}

/// Whether every attribute that was sent is held. The kernel adds defaults, counts, and a zero to strings.
fn covers(held: &[u8], sent: &[u8]) -> bool {
    attributes(sent).all(|sent| {
        find(held, sent.kind).is_some_and(|held| {
            held == sent.value
                || if sent.nested {
                    covers(held, sent.value)
                } else {
                    held.strip_suffix(&[0]) == Some(sent.value)
                }
        })
    })
}

fn same_elements(held: &[Element], set: &Set) -> bool {
    let mut wanted: Vec<_> = elements(set).collect();
    wanted.sort();
    if !matches!(set, Set::Timed(..)) {
        return held == wanted;
    }
    // The kernel's clock and ours need not agree about an element that is about to end.
    const SLACK: Duration = Duration::from_secs(1);
    let agrees = |these: &[Element], those: &[Element]| {
        let left = |element: &Element| element.time_left.unwrap_or(Duration::MAX);
        these.iter().all(|this| {
            let that = those.binary_search_by(|that| that.key.cmp(&this.key)).map(|at| left(&those[at]));
            left(this).abs_diff(that.unwrap_or_default()) <= SLACK
        })
    };
    agrees(held, &wanted) && agrees(&wanted, held)
}

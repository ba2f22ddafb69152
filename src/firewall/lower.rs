//! Turns a flat list of entries into a chain's rules and the sets that they need.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::decide::View;
use super::diagram::{self, Path};
use super::filter::{Action, End, Logging};
use super::flatten::Entry;
use super::{Profiles, Zone};
use crate::net::{Family, Ranges};
use crate::ruleset::{Field, Kind, Match, Part, Rule, Ruleset, Set, Value, Verdict, identifier};

/// A longer run of rules that each name a remote address becomes a tree, with this many branches at each level.
const BRANCHES: usize = 16;

pub struct Lowering<'a> {
    pub table: &'a mut Ruleset,
    /// For the names of chains that continue a long rule.
    pub stem: &'static str,
    pub view: View,
    pub profiles: &'a Profiles,
    pub zones: &'a [Zone],
    pub used_zones: &'a mut BTreeSet<usize>,
    pub allow: Verdict,
    pub block: Verdict,
    /// The match for each list of addresses, by where the list is. Holding the list keeps that place its own.
    pub lowered: BTreeMap<*const Ranges, (Rc<Ranges>, Match)>,
}

pub fn zone_set(zone: &Zone, family: Family) -> String {
    family.name(&format!("zone_{}_v", identifier(&zone.name)))
}

fn remote_addresses(entry: &Entry) -> Option<(Family, &Rc<Ranges>)> {
    entry.path.iter().find_map(|(field, values)| match field {
        diagram::Field::Address(End::Remote, family) => Some((*family, values)),
        _ => None,
    })
}

/// `Field::AskedPort` needs a rule with one protocol. Only five have ports.
fn for_each_protocol(entry: &Entry) -> Vec<Entry> {
    use diagram::Field::{Port, Protocol, SamePort};
    let has_port = entry.path.iter().any(|(field, _)| matches!(field, Port(End::Local) | SamePort(_)));
    let Some(at) = entry.path.iter().position(|(field, _)| *field == Protocol).filter(|_| has_port) else {
        return vec![entry.clone()];
    };
    let with_only = |protocol| {
        let mut entry = entry.clone();
        entry.path[at].1 = Rc::new(vec![(protocol, protocol)].into());
        entry
    };
    entry.path[at].1.as_slice().iter().flat_map(|&(first, last)| first..=last).map(with_only).collect()
}

impl Lowering<'_> {
    pub fn add_chain(&mut self, name: &str, entries: &[Entry]) {
        let by_protocol: Vec<_>;
        let mut entries = entries;
        if self.view.published {
            by_protocol = entries.iter().flat_map(for_each_protocol).collect();
            entries = &by_protocol;
        }
        let mut rules = Vec::new();
        let runs = entries.chunk_by(|a, b| remote_addresses(a).is_some() && remote_addresses(b).is_some());
        for (n, run) in runs.enumerate() {
            if run.len() <= BRANCHES {
                rules.extend(run.iter().map(|entry| self.rule(entry)));
                continue;
            }
            // No packet is of both families, so the order between them does not matter.
            for family in Family::BOTH {
                let own: Vec<_> = run
                    .iter()
                    .filter(|entry| remote_addresses(entry).is_some_and(|(f, _)| f == family))
                    .collect();
                rules.extend(self.shortcut(&family.name(&format!("{name}_{n}v")), family, &own));
            }
        }
        self.table.add_chain(name, rules);
    }

    /// One lookup that skips all of `entries` unless one of them has the address.
    fn shortcut(&mut self, name: &str, family: Family, entries: &[&Entry]) -> Option<Rule> {
        let (first, last) = (&entries.first()?.decision.comment, &entries.last()?.decision.comment);
        let rules = if entries.len() <= BRANCHES {
            entries.iter().map(|entry| self.rule(entry)).collect()
        } else {
            let parts = entries.chunks(entries.len().div_ceil(BRANCHES).max(BRANCHES)).enumerate();
            parts.filter_map(|(n, part)| self.shortcut(&format!("{name}_{n}"), family, part)).collect()
        };
        self.table.add_chain(name, rules);
        let mut lists: Vec<_> = entries.iter().filter_map(|entry| Some(remote_addresses(entry)?.1)).collect();
        lists.dedup_by(|a, b| Rc::ptr_eq(a, b));
        let addresses = match lists[..] {
            [only] => only.clone(),
            _ => Rc::new(lists.iter().flat_map(|list| list.as_slice()).copied().collect()),
        };
        let matched = self.among_addresses(End::Remote, family, &addresses);
        Some(Rule::new([matched], Verdict::Jump(name.into()), &format!("{first} to {last}")))
    }

    fn rule(&mut self, entry: &Entry) -> Rule {
        let decision = &entry.decision;
        let verdict = if decision.action == Action::Allow { self.allow.clone() } else { self.block.clone() };
        let note = match decision.logging {
            Logging::Usual => "",
            Logging::Silent => Rule::UNLOGGED,
            Logging::Alert => " (alert)",
        };
        let matches = self.matches(&entry.path);
        self.fitted(matches, verdict, &format!("{}{note}", decision.comment))
    }

    /// A kernel rule holds 128 expressions in 4 KiB. What does not fit goes on in a chain of its own.
    fn fitted(&mut self, mut matches: Vec<Match>, verdict: Verdict, comment: &str) -> Rule {
        let sizes = matches.iter().scan(0, |size, matched| {
            *size += if matches!(matched, Match::In { parts, .. } if parts.len() > 1) { 7 } else { 2 };
            Some(*size)
        });
        let mut rest = matches.split_off(sizes.take_while(|&size| size <= 80).count());
        if rest.is_empty() {
            return Rule::new(matches, verdict, comment);
        }
        if self.view.published {
            let protocol =
                matches.iter().filter(|matched| matches!(matched, Match::Is { field: Field::Protocol, .. }));
            rest.splice(..0, protocol.cloned());
        }
        let continued = self.fitted(rest, verdict, comment);
        let name = format!("{}_{}", self.stem, self.table.chains.len());
        self.table.add_chain(&name, vec![continued]);
        Rule::new(matches, Verdict::Jump(name), comment)
    }

    fn is_destination(&self, end: End) -> bool {
        (end == End::Remote) == self.view.is_leaving()
    }

    fn address(&self, end: End, family: Family) -> Field {
        match end {
            End::Local if self.view.published => Field::AskedAddress(family),
            _ if self.is_destination(end) => Field::Destination(family),
            _ => Field::Source(family),
        }
    }

    fn port(&self, end: End) -> Field {
        match end {
            End::Local if self.view.published => Field::AskedPort,
            _ if self.is_destination(end) => Field::DestinationPort(None),
            _ => Field::SourcePort(None),
        }
    }

    fn among_addresses(&mut self, end: End, family: Family, list: &Rc<Ranges>) -> Match {
        if let Some((_, matched)) = self.lowered.get(&Rc::as_ptr(list)) {
            return matched.clone();
        }
        let matched = self.table.among(self.address(end, family), Kind::Address(family), list);
        if Rc::strong_count(list) > 1 {
            self.lowered.insert(Rc::as_ptr(list), (list.clone(), matched.clone()));
        }
        matched
    }

    fn matches(&mut self, path: &Path) -> Vec<Match> {
        use diagram::Field as Asked;
        let (index, name) = if self.view.is_leaving() {
            (Field::OutIndex, Field::OutName)
        } else {
            (Field::InIndex, Field::InName)
        };
        // A path asks for the family before anything that depends on it.
        let mut family = Family::V4;
        let mut matches = Vec::new();
        for (asked, values) in path {
            let negated = values.contains(0);
            matches.push(match *asked {
                Asked::Loopback => Match::Is { field: index, negated, operand: Value::Loopback.into() },
                Asked::Interface(n) => {
                    Match::Is { field: name, negated, operand: (&self.profiles[n].0).into() }
                }
                Asked::Family => {
                    family = if values.contains(Family::V4 as u128) { Family::V4 } else { Family::V6 };
                    Field::Family.is(Value::Family(family))
                }
                Asked::Protocol => self.table.among(Field::Protocol, Kind::Protocol, values),
                Asked::Address(end, family) => self.among_addresses(end, family, values),
                Asked::Port(end) => self.table.among(self.port(end), Kind::Port, values),
                Asked::IcmpType => self.table.among(Field::IcmpType(family), Kind::IcmpType(family), values),
                Asked::IcmpCode => self.table.among(Field::IcmpCode(family), Kind::IcmpCode(family), values),
                Asked::SamePort(byte) => {
                    let ports = [End::Remote, End::Local].map(|end| self.port(end));
                    self.same_byte("same_port", ports, Kind::Port, byte, negated)
                }
                Asked::SameAddress(family, byte) => {
                    let addresses = [End::Remote, End::Local].map(|end| self.address(end, family));
                    self.same_byte(
                        &family.name("same_address"),
                        addresses,
                        Kind::Address(family),
                        byte,
                        negated,
                    )
                }
                Asked::Zone(family, zone) => {
                    self.used_zones.insert(zone);
                    let parts = vec![self.address(End::Remote, family).into()];
                    Match::In { parts, negated, set: zone_set(&self.zones[zone], family) }
                }
            });
        }
        matches
    }

    fn same_byte(&mut self, name: &str, fields: [Field; 2], kind: Kind, byte: usize, negated: bool) -> Match {
        if !self.table.sets.contains_key(name) {
            let places = (0..kind.highest().count_ones()).step_by(8);
            let pairs =
                places.flat_map(|shift| (0..=255).map(move |value| vec![kind.value(value << shift); 2]));
            self.table.add_set(name, Set::keys(vec![kind; 2], pairs));
        }
        let mask = Some(kind.value(0xff << (8 * byte)));
        Match::In { parts: fields.map(|field| Part { field, mask }).into(), negated, set: name.into() }
    }
}

//! The chains that enforce bans. Each shape of ban has a hash set, so prefixes may overlap, and a packet costs one
//! lookup for each prefix length in use, however many bans there are.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use ipnet::IpNet;

use super::fields::Location;
use super::ledger::Shape;
use super::policy::specificity;
use super::{Conf, Target};
use crate::net::{Addresses, Family};
use crate::ruleset::{Base, Field, Hook, Key, Kind, Match, Part, Rule, Ruleset, Set, Value, Verdict};

fn set_name(Shape { family, length, has_service }: Shape) -> String {
    format!("{}_{length}", family.name(if has_service { "bans" } else { "full_bans" }))
}

/// The set that holds a target, and its key there.
pub fn element(target: &Target) -> (String, Key) {
    let service =
        target.service.into_iter().flat_map(|service| [service.transport.into(), Value::Port(service.port)]);
    (set_name(target.shape()), [Value::Address(target.network.addr())].into_iter().chain(service).collect())
}

/// `spared` is never refused, even inside a banned prefix. With a `conf`, the usual sets stand ready.
pub fn ruleset(shapes: impl Iterator<Item = Shape>, conf: Option<&Conf>, spared: &Addresses) -> Ruleset {
    let usual = conf.iter().flat_map(|_| {
        Family::BOTH.map(|family| Shape { family, length: family.pick(32, 128), has_service: true })
    });
    let (mut table, mut lookups) = (Ruleset::default(), Vec::new());
    let exemptions = conf.map(exemptions).unwrap_or_default();
    for shape @ Shape { family, length, has_service } in shapes.chain(usual).collect::<BTreeSet<_>>() {
        let is_widened = length < family.pick(32, 128);
        let mask = IpNet::new(family.address(0), length)
            .ok()
            .filter(|_| is_widened)
            .map(|n| Value::Address(n.netmask()));
        let parts = [
            Part { field: Field::Source(family), mask },
            Field::Protocol.into(),
            Field::DestinationPort(None).into(),
        ];
        let (kinds, count) =
            ([Kind::Address(family), Kind::Protocol, Kind::Port], if has_service { 3 } else { 1 });
        let set = table.add_set(set_name(shape), Set::KeptTimed(kinds[..count].into()));
        let next =
            if is_widened && has_service && !exemptions.is_empty() { "banned_prefix" } else { "banned" };
        lookups.push(Rule::new(
            [Match::In { parts: parts[..count].into(), negated: false, set }],
            Verdict::Jump(next.into()),
            "bans",
        ));
    }
    if lookups.is_empty() {
        return table;
    }
    // No pass for established connections comes first, so a ban cuts those too.
    table.add_base_chain("bans", Base::open(Hook::Input, -20), lookups);
    let mut banned =
        vec![Rule::new([Field::InIndex.is(Value::Loopback)], Verdict::Return, "our own addresses")];
    for family in Family::BOTH {
        let set = table.add_set(family.name("never_banned"), Set::addresses(family, Some(spared)));
        banned.push(Rule::new(
            [Field::Source(family).within(set)],
            Verdict::Return,
            "bans.never, and the VPN's servers",
        ));
    }
    banned.push(Rule::new([], Verdict::Drop, "banned"));
    table.add_chain("banned", banned);
    if !exemptions.is_empty() {
        table.add_chain("banned_prefix", exemptions);
    }
    table
}

/// A host that `[remote]` exempts stays reachable when a neighbour gets their prefix banned.
fn exemptions(conf: &Conf) -> Vec<Rule> {
    let mut remote: Vec<_> = conf.remote.iter().collect();
    remote.sort_by_key(|(selector, terms)| Reverse(specificity(selector, terms)));
    while remote.pop_if(|(_, terms)| terms.limit != Some(None)).is_some() {}
    let banned = || Verdict::Goto("banned".into());
    let rules = remote.into_iter().filter_map(|(selector, terms)| {
        let Some(Location::Network(network)) = selector.location else { return None };
        let source = Field::Source(Family::of(network.addr())).is(network);
        let port = selector.port.map(|port| Field::DestinationPort(None).is(Value::Port(port)));
        let verdict = if terms.limit == Some(None) { Verdict::Return } else { banned() };
        Some(Rule::new([source].into_iter().chain(port), verdict, "a [remote] rule"))
    });
    let mut rules: Vec<_> = rules.collect();
    if !rules.is_empty() {
        rules.push(Rule::new([], banned(), "not exempt"));
    }
    rules
}

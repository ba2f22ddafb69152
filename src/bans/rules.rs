//! The chains that enforce bans. Each shape of ban has a hash set, so prefixes may overlap, and a packet costs one
//! lookup for each prefix length in use, however many bans there are.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use ipnet::IpNet;

use super::fields::Location;
use super::ledger::Shape;
use super::policy::specificity;
use super::{Conf, Target};
use crate::net::{Addresses, Family, Transport};
use crate::ruleset::{
    Base, Field, Hook, Key, Kind, Match, Packet, Part, Published, Rule, Ruleset, Set, Value, Verdict,
};

const INPUT: &str = "bans";
const FORWARD: &str = "bans_forward";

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
pub fn ruleset(
    shapes: impl Iterator<Item = Shape>,
    conf: Option<&Conf>,
    spared: &Addresses,
    published: Option<Published>,
) -> Ruleset {
    let usual = conf.iter().flat_map(|_| {
        Family::BOTH.map(|family| Shape { family, length: family.pick(32, 128), has_service: true })
    });
    let (mut table, shapes) = (Ruleset::default(), shapes.chain(usual).collect::<BTreeSet<_>>());
    if shapes.is_empty() {
        return table;
    }
    let own = lookups(&mut table, &shapes, conf, Field::DestinationPort(None), "banned_prefix");
    // No pass for established connections comes first, so a ban cuts those too.
    table.add_base_chain(INPUT, Base::open(Hook::Input, -20), own);
    if let Some(published) = published {
        let mut rules =
            vec![Rule::new([Field::Direction.is(Value::Reply)], Verdict::Return, "not the client's")];
        rules.extend(lookups(&mut table, &shapes, conf, Field::AskedPort, "banned_prefix_published"));
        published.add(&mut table, INPUT, -20, rules);
    }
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
    // A list may have the address of a DHCP server or a router that no one thought to spare.
    let on_the_link = |rule: Rule| Rule { verdict: Verdict::Return, ..rule };
    banned.extend(crate::guard::arriving_upkeep().into_iter().map(on_the_link));
    banned.push(Rule::new([], Verdict::Drop, "banned"));
    table.add_chain("banned", banned);
    table
}

/// Whether a ban of this target refuses the packet.
pub fn refuses(target: &Target, conf: Option<&Conf>, spared: &Addresses, packet: &Packet) -> bool {
    let own = packet.asked.iter().map(|asked| asked.ip()).collect();
    let mut table = ruleset([target.shape()].into_iter(), conf, spared, Some(Published(&own)));
    let (set, key) = element(target);
    table.add_set(set, Set::keys(Vec::new(), [key]));
    table.trace(if packet.asked.is_some() { FORWARD } else { INPUT }, packet).is_some()
}

/// `port` is the field that has the service's. The chain `for_prefixes` is added if a `[remote]` rule needs it.
fn lookups(
    table: &mut Ruleset,
    shapes: &BTreeSet<Shape>,
    conf: Option<&Conf>,
    port: Field,
    for_prefixes: &str,
) -> Vec<Rule> {
    let (mut lookups, exemptions) = (Vec::new(), conf.map(|conf| exemptions(conf, port)).unwrap_or_default());
    for &shape @ Shape { family, length, has_service } in shapes {
        let is_widened = length < family.pick(32, 128);
        let mask = IpNet::new(family.address(0), length)
            .ok()
            .filter(|_| is_widened)
            .map(|n| Value::Address(n.netmask()));
        let parts = [Part { field: Field::Source(family), mask }, Field::Protocol.into(), port.into()];
        let (kinds, count) =
            ([Kind::Address(family), Kind::Protocol, Kind::Port], if has_service { 3 } else { 1 });
        let set = table.add_set(set_name(shape), Set::KeptTimed(kinds[..count].into()));
        let next = if is_widened && has_service && !exemptions.is_empty() { for_prefixes } else { "banned" };
        let listed = Match::In { parts: parts[..count].into(), negated: false, set };
        let rule = Rule::new([listed], Verdict::Jump(next.into()), "bans");
        lookups.extend(if has_service { with_a_protocol(rule, port) } else { vec![rule] });
    }
    if !exemptions.is_empty() {
        table.add_chain(for_prefixes, exemptions);
    }
    lookups
}

/// For a rule that asks about `port`.
fn with_a_protocol(rule: Rule, port: Field) -> Vec<Rule> {
    if port != Field::AskedPort {
        return vec![rule];
    }
    let only = |transport| {
        let protocol = Field::Protocol.is(Value::from(transport));
        Rule { matches: [protocol].into_iter().chain(rule.matches.clone()).collect(), ..rule.clone() }
    };
    Transport::BOTH.map(only).into()
}

/// A host that `[remote]` exempts stays reachable when a neighbour gets their prefix banned.
fn exemptions(conf: &Conf, port: Field) -> Vec<Rule> {
    let mut remote: Vec<_> = conf.remote.iter().collect();
    remote.sort_by_key(|(selector, terms)| Reverse(specificity(selector, terms)));
    while remote.pop_if(|(_, terms)| terms.limit != Some(None)).is_some() {}
    let banned = || Verdict::Goto("banned".into());
    let rules = remote.into_iter().filter_map(|(selector, terms)| {
        let Some(Location::Network(network)) = selector.location else { return None };
        let source = Field::Source(Family::of(network.addr())).is(network);
        let service = selector.port.map(|number| port.is(Value::Port(number)));
        let verdict = if terms.limit == Some(None) { Verdict::Return } else { banned() };
        let rule = Rule::new([source].into_iter().chain(service), verdict, "a [remote] rule");
        Some(if selector.port.is_some() { with_a_protocol(rule, port) } else { vec![rule] })
    });
    let mut rules: Vec<_> = rules.flatten().collect();
    if !rules.is_empty() {
        rules.push(Rule::new([], banned(), "not exempt"));
    }
    rules
}

//! The rules that tell the daemon of a new carrier, and that close the tunnels at its first packet.

use std::collections::BTreeSet;

use super::carriers::{Carriage, Carriers, Flow};
use super::passes::{self, ESP, Way, jump};
use super::{Passage, Settings, Stance, Surroundings};
use crate::net::{Family, Transport};
use crate::ruleset::{Field, Key, Kind, Match, Part, Rule, Ruleset, Set, Value, Verdict};

/// The nflog group that the daemon listens to.
pub const LOOKOUT_GROUP: u16 = 25_723;
/// The comments that the packets come with.
pub const NEW_CARRIER: &str = "a new carrier";
pub const HELD: &str = "held since a new carrier";

/// It has an element from a new carrier's first packet until the daemon has taken over.
pub const MOVED: &str = "moved";
const CARRIER: &str = "carrier";

/// What the daemon wants to hear of.
#[derive(Clone, Debug, Default)]
pub struct Lookout {
    pub carriers: Carriers,
    /// The last lookup has failed, so weaker signs of refused VPN traffic count too.
    pub is_vpn_failing: bool,
    /// For `doctor`: any packet of a carrier is reported, also with no country to check.
    pub is_rehearsal: bool,
}

/// The set of the known flows of a family, and its type.
pub fn known_flows(family: Family) -> (String, Vec<Kind>) {
    (family.name("carriers"), vec![Kind::Address(family), Kind::Protocol, Kind::Port, Kind::Port])
}

impl Flow {
    fn key(&self) -> Key {
        vec![
            Value::Address(self.server),
            Value::Protocol(self.protocol),
            Value::Port(self.port),
            Value::Port(self.source_port),
        ]
    }

    pub fn from_key(key: &Key) -> Option<Self> {
        let [Value::Address(server), Value::Protocol(protocol), Value::Port(port), Value::Port(source_port)] =
            key[..]
        else {
            return None;
        };
        Some(Self { server, protocol, port, source_port })
    }
}

/// The same key for every packet.
fn anything() -> Vec<Part> {
    vec![Part { field: Field::Mark, mask: Some(Value::Mark(0)) }]
}

/// Whether a new carrier closes the tunnels in the kernel.
fn holds(stance: &Stance) -> bool {
    let has_one_flow =
        stance.lookout.as_ref().is_some_and(|lookout| lookout.carriers.carriage == Carriage::OneFlow);
    has_one_flow && matches!(stance.passage, Passage::Verified(_))
}

/// A condition for each rule that opens a tunnel.
pub fn not_held(stance: &Stance) -> Option<Match> {
    holds(stance).then(|| Match::In { parts: anything(), negated: true, set: MOVED.into() })
}

fn held() -> Match {
    Match::In { parts: anything(), negated: false, set: MOVED.into() }
}

/// A report of the carrier can be lost, and the hold must not outlast it unseen.
pub fn report_hold(stance: &Stance) -> Vec<Rule> {
    Vec::from_iter(
        holds(stance).then(|| Rule::new([held(), Match::Rate(1)], Verdict::Log(LOOKOUT_GROUP), HELD)),
    )
}

/// A hold is short, so connections are to outlast it.
pub fn drop_while_held(stance: &Stance) -> Vec<Rule> {
    Vec::from_iter(holds(stance).then(|| Rule::new([held()], Verdict::Drop, HELD)))
}

/// For postrouting, which sees the real device.
#[derive(Default)]
pub struct Watch {
    /// Ahead of the open tunnels, where one may be running inside another.
    pub first: Vec<Rule>,
    pub outside_tunnels: Vec<Rule>,
}

pub fn watch(table: &mut Ruleset, settings: &Settings, stance: &Stance, around: &Surroundings) -> Watch {
    let is_wanted = |lookout: &&Lookout| settings.policy.checks_exits() || lookout.is_rehearsal;
    let Some(lookout) = stance.lookout.as_ref().filter(is_wanted) else { return Watch::default() };
    let rules = if lookout.is_rehearsal {
        vec![Rule::new([Match::Rate(20)], Verdict::Log(LOOKOUT_GROUP), NEW_CARRIER)]
    } else {
        carrier_rules(table, &lookout.carriers, stance)
    };
    table.add_chain(CARRIER, rules);
    let look = |matches: Vec<Match>| Rule::new(matches, jump(CARRIER), "an exit's own packets");
    let endpoints = passes::endpoints(table, &settings.vpn, around, Way::Leaving);
    let endpoints: Vec<_> = endpoints.into_iter().map(|rule| look(rule.matches)).collect();
    let clients = settings.vpn.carrying_clients().map(|client| look(vec![passes::is_from(client)])).collect();
    // Inside a tunnel, whatever else goes to a server is likelier a program's than another tunnel's.
    let has_a_port =
        |rule: &&Rule| matches!(&rule.matches[..], [Match::In { parts, .. }] if parts.len() == 3);
    let by_udp = |rule: &Rule| {
        look([vec![Field::Protocol.is(Value::from(Transport::Udp))], rule.matches.clone()].concat())
    };
    let first =
        endpoints.iter().filter(|_| around.has_several_tunnels).filter(has_a_port).map(by_udp).collect();
    Watch { first, outside_tunnels: [endpoints, clients].concat() }
}

fn carrier_rules(table: &mut Ruleset, carriers: &Carriers, stance: &Stance) -> Vec<Rule> {
    let protocol = |number| Field::Protocol.is(Value::Protocol(number));
    let without = |field| Part { field, mask: Some(Value::Port(0)) };
    let (port, source_port) = (Field::DestinationPort(None), Field::SourcePort(None));
    let ports = match carriers.carriage {
        Carriage::OneFlow => [port.into(), source_port.into()],
        Carriage::Proxy | Carriage::Busy => [port.into(), without(source_port)],
    };
    let mut rules = Vec::new();
    // Where other protocols have ports, ESP has a number that each rekeying changes.
    for (only, ports) in [(None, ports), (Some(protocol(ESP)), [without(port), without(source_port)])] {
        for family in Family::BOTH {
            let parts = [[Field::Destination(family).into(), Field::Protocol.into()], ports].concat();
            let known = Match::In { parts, negated: false, set: known_set(table, family, &carriers.known) };
            rules.push(Rule::new(only.iter().cloned().chain([known]), Verdict::Return, "a known carrier"));
        }
    }
    rules.push(Rule::new([Match::NoSyn], Verdict::Return, "a connection that is open already"));
    let carrying = [Transport::Tcp as u8, Transport::Udp as u8, ESP];
    rules.push(Rule::new(
        carrying.map(|number| Field::Protocol.is_not(Value::Protocol(number))),
        Verdict::Return,
        "no carrier",
    ));
    if holds(stance) {
        let set = table.add_set(MOVED, Set::Learnt(vec![Kind::Mark], carriers.holds_taken));
        rules.push(Rule::new(
            [],
            Verdict::Learn { set, parts: anything(), lasts: None },
            "close the tunnels",
        ));
    }
    if carriers.has_heard_enough() {
        return rules;
    }
    // Each has a limit of its own, so that a flood of datagrams cannot hide a connection's one first packet.
    let tcp = Value::from(Transport::Tcp);
    for kind in [Field::Protocol.is(tcp), Field::Protocol.is_not(tcp)] {
        rules.push(Rule::new([kind, Match::Rate(20)], Verdict::Log(LOOKOUT_GROUP), NEW_CARRIER));
    }
    rules
}

fn known_set(table: &mut Ruleset, family: Family, known: &BTreeSet<Flow>) -> String {
    let (name, kinds) = known_flows(family);
    let own = known.iter().filter(|flow| Family::of(flow.server) == family);
    table.add_set(name, Set::keys(kinds, own.map(Flow::key)))
}

//! The checks that keep a tunnel's traffic off every other link. `rules` places them ahead of the passes.

use super::Surroundings;
use super::gates::Gates;
use super::passes::{address_set, range_set, reply};
use crate::net::{Family, InterfacePattern};
use crate::ruleset::{Base, Field, Hook, Match, Rule, Ruleset, State, Value, Verdict};

/// The chain that drops what is meant for a guest and would follow an uplink to somewhere else.
pub const NOT_TO_ISP: &str = "not_to_isp";
pub const PREROUTING: &str = "prerouting";
pub const WIRE: &str = "wire";
/// Just after source NAT, which can give a guest's packet the tunnel's address, or take it off the host's.
const AFTER_NAT: i32 = 110;

/// Ends a list of passes for a packet that is meant for a place behind a tunnel.
pub fn to_tunnel_networks(table: &mut Ruleset, around: &Surroundings) -> Vec<Rule> {
    let refusal = |family| {
        let networks = range_set(table, "tunnel_networks", family, &around.tunnel_networks);
        let towards = Field::Destination(family).within(networks);
        Rule::new([towards], Verdict::Return, "a tunnel's network is reached by a tunnel only")
    };
    Family::BOTH.map(refusal).into()
}

/// Ends a list of passes for a packet from a tunnel's address, which a masquerade would hide from `WIRE`.
pub fn from_tunnel_addresses(table: &mut Ruleset, around: &Surroundings) -> Vec<Rule> {
    let refusal = |family| {
        let addresses = address_set(table, "tunnel_addresses", family, &around.tunnel_addresses);
        let from = Field::Source(family).within(addresses);
        Rule::new([from], Verdict::Return, "a tunnel's address is used in a tunnel only")
    };
    Family::BOTH.map(refusal).into()
}

/// Ends a list of passes for a reply that would leave by an uplink, though its connection did not come by one. A guest,
/// a user or the VPN's server can make up a client, and the answer would show it the host's real address.
pub fn made_up_clients(table: &mut Ruleset, gates: &Gates, around: &Surroundings) -> Vec<Rule> {
    const FROM_INSIDE: u8 = 122;
    const COMMENT: &str = "it did not come by an uplink";
    // The label is for the others, since a connection that is older than the rules cannot take one.
    let labelled = |rule| Rule { verdict: Verdict::Label(FROM_INSIDE), ..rule };
    let mut labelling: Vec<_> = gates.decrypted().into_iter().map(labelled).collect();
    labelling.extend(
        around.uplinks.iter().map(|uplink| Rule::new([uplink.is_entered_by()], Verdict::Return, "an uplink")),
    );
    labelling.push(Rule::new([], Verdict::Label(FROM_INSIDE), COMMENT));
    table.add_chain("new_arrivals", labelling);
    let new =
        Rule::new([Match::State(State::New)], Verdict::Jump("new_arrivals".into()), "which way it came");
    table.add_base_chain("came_by", Base::open(Hook::Prerouting, -190), vec![new]);

    let not_inwards = around.inner_links.iter().map(|link| link.is_not_left_by());
    let matches = [Match::Label(FROM_INSIDE), reply()].into_iter().chain(not_inwards.take(32));
    vec![Rule::new(matches, Verdict::Return, COMMENT)]
}

/// A guest's link can go, and an access point can push a route to a guest's address. Either would send what the
/// tunnel has for that guest to the ISP.
pub fn add_not_to_isp(table: &mut Ruleset, around: &Surroundings) {
    let mut rules = Vec::new();
    for uplink in &around.uplinks {
        for family in Family::BOTH {
            let set = range_set(table, "beside_uplinks", family, &around.beside_uplinks);
            let elsewhere = Field::Destination(family).outside(set);
            rules.push(Rule::new([uplink.is_left_by(), elsewhere], Verdict::Drop, "no guest is that way"));
        }
    }
    table.add_chain(NOT_TO_ISP, rules);
}

/// The last look at a packet, as it would be on the wire.
pub fn add_wire_chain(table: &mut Ruleset, gates: &Gates, around: &Surroundings) {
    let mut rules = gates.entering_any(Verdict::Accept, "into a tunnel");
    rules.extend(gates.encrypted_by_a_link());
    rules.push(Rule::accept([Field::OutIndex.is(Value::Loopback)], "loopback"));
    for family in Family::BOTH {
        let addresses = address_set(table, "tunnel_addresses", family, &around.tunnel_addresses);
        let from_tunnel = Field::Source(family).within(addresses);
        rules.push(Rule::new([from_tunnel], Verdict::Drop, "from a tunnel's address, outside it"));
    }
    // The kernel sends one before the forward hook is asked, and a guest obeys it for minutes.
    for family in Family::BOTH {
        let redirect = Field::IcmpType(family).is(Value::Byte(family.pick(5, 137)));
        rules.push(Rule::new([redirect], Verdict::Drop, "a redirect would send a guest round the guard"));
    }
    table.add_base_chain(WIRE, Base::open(Hook::Postrouting, AFTER_NAT), rules);
}

/// A neighbour that can reach the tunnel's address from outside can guess at connections inside it
/// (CVE-2019-14899). This runs before connection tracking, whose answers would give as much away.
pub fn hide_tunnel_addresses(
    table: &mut Ruleset,
    gates: &Gates,
    trusted: &[InterfacePattern],
    around: &Surroundings,
) {
    let mut rules = gates.leaving_any_link(Verdict::Accept, "from inside");
    rules.extend(gates.decrypted());
    rules.extend(trusted.iter().map(|link| Rule::accept([Field::InName.is(link)], "from inside")));
    rules.push(Rule::accept([Field::InIndex.is(Value::Loopback)], "loopback"));
    for family in Family::BOTH {
        let set = address_set(table, "tunnel_addresses", family, &around.tunnel_addresses);
        let to_tunnel = Field::Destination(family).within(set);
        rules.push(Rule::new([to_tunnel], Verdict::Drop, "to a tunnel's address from outside it"));
    }
    table.add_base_chain(PREROUTING, Base::open(Hook::Prerouting, -300), rules);
}

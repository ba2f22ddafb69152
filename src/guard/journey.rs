//! Takes a described packet through the guard's hooks in the kernel's order, for `explain`.

use super::rules::{FORWARD, OUTPUT, POSTROUTING};
use super::{bypass, containment, proxies, split};
use crate::ruleset::{Packet, Rule, Ruleset};

fn refusal_in<'a>(table: &'a Ruleset, chain: &str, packet: &Packet) -> Option<&'a Rule> {
    table.trace(chain, packet).filter(|rule| rule.verdict.refuses())
}

/// The rule that refuses a packet as it comes in, before any NAT.
pub fn refusal_on_arrival<'a>(table: &'a Ruleset, packet: &Packet) -> Option<&'a Rule> {
    refusal_in(table, containment::PREROUTING, packet)
}

/// The rule that decides about a packet that the host sends, if one does.
pub fn rule_for_sent<'a>(table: &'a Ruleset, packet: &Packet) -> Option<&'a Rule> {
    let at_a_proxy = refusal_in(table, proxies::ENTRANCES, packet).filter(|_| packet.to_link == "lo");
    (refusal_in(table, split::HELD_APPS, packet))
        .or(refusal_in(table, containment::WIRE, packet))
        .or(at_a_proxy)
        .or_else(|| table.trace(OUTPUT, packet))
}

/// The same for one that it forwards. The packet keeps its connection's labels.
pub fn rule_for_forwarded<'a>(table: &'a Ruleset, packet: &mut Packet) -> Option<&'a Rule> {
    table.take_through(bypass::ARRIVALS, packet);
    let later =
        [POSTROUTING, containment::WIRE].into_iter().find_map(|chain| refusal_in(table, chain, packet));
    refusal_in(table, FORWARD, packet).or(later).or_else(|| table.trace(FORWARD, packet))
}

//! The passes of `vpn.bypass`, and the marks that route a published port's replies. `plan/detour.rs` has the routes.

use super::containment::NOT_TO_ISP;
use super::passes::{LOCAL_ROUTES, address_set, jump, range_set, reply};
use super::{Surroundings, Vpn};
use crate::firewall::{BypassChain, marks};
use crate::net::{Addresses, Family};
use crate::ruleset::{Base, ChainKind, Field, Hook, Match, Rule, Ruleset, Value, Verdict};

/// On a published port's connection that came in by an uplink. No guest can give it to one of its own.
const BY_AN_UPLINK: u8 = 123;
/// Just after destination NAT, and before routing and any reverse-path filter.
const AFTER_DNAT: i32 = -90;
pub const ARRIVALS: &str = "arrivals";
const KEY: &str = "vpn.bypass";

#[derive(Default)]
pub struct Passes {
    /// For what the host sends. Postrouting takes guests' packets through these too.
    pub local: Vec<Rule>,
    pub from_guests: Vec<Rule>,
    pub to_guests: Vec<Rule>,
    pub closed_tunnel: Vec<Rule>,
}

/// `contained` ends a list of passes for what is meant for a tunnel's network.
pub fn passes(table: &mut Ruleset, vpn: &Vpn, around: &Surroundings, contained: &[Rule]) -> Passes {
    let (bypass, mut passes) = (&vpn.bypass, Passes::default());
    if bypass.is_empty() {
        return passes;
    }
    passes.local.push(Rule::new([], bypass.jump(table, BypassChain::Host), KEY));
    if bypass.has_inbound {
        passes.closed_tunnel = wait_for_the_route(table, around);
    }
    if around.forwards_nothing {
        return passes;
    }
    let original = Field::Direction.is(Value::Original);
    let mut add = |chain: BypassChain, allowed: Vec<Rule>| {
        let to_a_neighbour = Rule::new([], jump(LOCAL_ROUTES), KEY);
        table.add_chain(&chain.when_allowed(), [contained, &[to_a_neighbour], &allowed].concat());
        bypass.jump(table, chain)
    };
    let to_a_guest = |from_outside: Match| {
        [jump(NOT_TO_ISP), Verdict::Accept].map(|verdict| Rule::new([from_outside.clone()], verdict, KEY))
    };
    if bypass.has_inbound {
        let arriving = add(BypassChain::Published, to_a_guest(Match::Label(BY_AN_UPLINK)).into());
        passes.to_guests.push(Rule::new([Match::Redirected, original.clone()], arriving, "a published port"));
        let answering =
            add(BypassChain::PublishedReplies, vec![Rule::accept([Match::Label(BY_AN_UPLINK)], KEY)]);
        let replies = Rule::new([Match::Redirected, reply()], answering, "a published port's replies");
        passes.local.push(replies.clone());
        passes.from_guests.push(replies);
    }
    if bypass.has_outbound() {
        let from_uplinks = around.uplinks.iter().flat_map(|uplink| to_a_guest(uplink.is_entered_by()));
        // After a roam, an answer for the host's former address would go back to the ISP.
        let hairpins = around
            .uplinks
            .iter()
            .map(|uplink| Rule::new([uplink.is_left_by()], Verdict::Return, "no neighbour is that way"));
        let answers = add(BypassChain::Answers, hairpins.chain(from_uplinks).collect());
        passes.to_guests.push(Rule::new([reply()], answers, "an answer to a guest"));
        let mut rules: Vec<_> = around
            .uplinks
            .iter()
            .map(|uplink| {
                Rule::new([uplink.is_entered_by(), uplink.is_not_left_by()], Verdict::Return, "inbound")
            })
            .collect();
        rules.push(Rule::new([], bypass.jump(table, BypassChain::Outbound), KEY));
        table.add_chain("bypassing_guests", rules);
        passes.from_guests.push(Rule::new([original], jump("bypassing_guests"), KEY));
    }
    let mut arrivals = if bypass.has_inbound { mark_published(table, around) } else { Vec::new() };
    if bypass.has_outbound() {
        arrivals.extend(Family::BOTH.map(|family| {
            let tunnels = address_set(table, "tunnel_addresses", family, &around.tunnel_addresses);
            let stays = Verdict::Mark { mark: marks::IN_THE_TUNNEL, kept: marks::SPARE_BITS };
            Rule::new(
                [Match::Redirected, Field::AskedAddress(family).within(tunnels)],
                stays,
                "the VPN's forwarded port",
            )
        }));
    }
    table.add_base_chain(ARRIVALS, Base::open(Hook::Prerouting, AFTER_DNAT), arrivals);
    passes
}

/// A client's new routing rules come ahead of ours until the daemon has moved. A reset then would end the SSH session
/// that is starting the client.
fn wait_for_the_route(table: &mut Ruleset, around: &Surroundings) -> Vec<Rule> {
    let own = around.uplink_addresses.iter().flatten().copied().collect();
    let wait = |family| {
        let from = Field::Source(family).within(address_set(table, "uplink_addresses", family, &own));
        Rule::new([from], Verdict::Drop, "from an uplink's address, and not routed by it yet")
    };
    Family::BOTH.map(wait).into()
}

/// A guest's reply is routed while it still has the guest's address, so only a mark tells it from the guest's own traffic.
/// Returns the rules for `ARRIVALS`.
fn mark_published(table: &mut Ruleset, around: &Surroundings) -> Vec<Rule> {
    const BY_ITS_UPLINK: &str = "by_its_uplink";
    let mark = |number| Verdict::Mark { mark: marks::of_uplink(number), kept: marks::SPARE_BITS };
    let mut marking = vec![Rule::new([], mark(0), "the best uplink")];
    for (number, addresses) in around.uplink_addresses.iter().enumerate().skip(1) {
        for &address in addresses {
            let asked = Field::AskedAddress(Family::of(address)).is(Value::Address(address));
            marking.push(Rule::new([asked], mark(number), "another uplink"));
        }
    }
    table.add_chain(BY_ITS_UPLINK, marking);

    let route_reply =
        Rule::new([Match::Label(BY_AN_UPLINK), reply()], jump(BY_ITS_UPLINK), "leaves the way that it came");
    let mut rules = vec![route_reply.clone()];
    for uplink in &around.uplinks {
        let arriving = [uplink.is_entered_by(), Match::Redirected, Field::Direction.is(Value::Original)];
        rules.push(Rule::new(arriving, Verdict::Label(BY_AN_UPLINK), "a published port, by an uplink"));
    }
    let local: Addresses = around.local_routes.iter().map(|route| route.network).collect();
    for family in Family::BOTH {
        let to_a_guest =
            Field::Destination(family).within(range_set(table, "local_networks", family, &local));
        rules.push(Rule::new(
            [Match::Label(BY_AN_UPLINK), to_a_guest],
            jump(BY_ITS_UPLINK),
            "for a reverse-path filter",
        ));
    }
    // The host's own errors and resets about such a connection.
    let rerouting = Base { kind: ChainKind::Route, ..Base::open(Hook::Output, AFTER_DNAT) };
    table.add_base_chain("published_errors", rerouting, vec![route_reply]);
    rules
}

/// A proxy client may take connections by NAT, which no routing rule can go round.
pub fn escape_redirection(table: &mut Ruleset, vpn: &Vpn, around: &Surroundings) {
    /// Just after connection tracking.
    const FIRST_NAT: i32 = -198;
    if around.proxy_links.is_empty() || !vpn.bypass.has_outbound() {
        return;
    }
    let mut rules = Vec::new();
    for family in Family::BOTH {
        let source = Field::Source(family).within(address_set(
            table,
            "tunnel_addresses",
            family,
            &around.tunnel_addresses,
        ));
        let behind = range_set(table, "tunnel_networks", family, &around.tunnel_networks);
        for inside in [source, Field::Destination(family).within(behind)] {
            rules.push(Rule::new([inside], Verdict::Return, "the tunnel's own"));
        }
        rules.push(Rule::new(
            [Field::Family.is(Value::Family(family))],
            Verdict::KeepDestination(family),
            KEY,
        ));
    }
    table.add_chain(&BypassChain::Unredirected.when_allowed(), rules);
    let filter = vpn.bypass.jump(table, BypassChain::Unredirected);
    let entry = Rule::new([Match::ForeignDestination], filter, "round a proxy's redirection");
    for (name, hook) in
        [("bypass_unredirected_host", Hook::Output), ("bypass_unredirected_guests", Hook::Prerouting)]
    {
        table.add_base_chain(
            name,
            Base { kind: ChainKind::Nat, ..Base::open(hook, FIRST_NAT) },
            vec![entry.clone()],
        );
    }
}

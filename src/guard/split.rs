//! The passes that go by program: `vpn.onlyApps`, `vpn.bypassApps` and the browser of `dezhban portal`.

use super::passes::{jump, to_port};
use super::{Stance, Surroundings, Vpn};
use crate::firewall::marks;
use crate::net::{Family, Transport};
use crate::ruleset::{Base, ChainKind, Field, Hook, Kind, Match, Rule, Ruleset, Set, Value, Verdict};

/// Other tables rewrite marks, and the kernel's own packets of a connection have none. So it gets a label.
const HELD_LABEL: u8 = 124;
/// Just after connection tracking, and before any table that mangles.
const FIRST_TRACKED: i32 = -199;
pub const HELD_APPS: &str = "held_apps";
const FREE: &str = "free";
const PORTAL: &str = "the portal's browser";

/// With `vpn.onlyApps`, the pass for everything else. It stands wherever a pause does.
pub fn free(table: &mut Ruleset, vpn: &Vpn, stance: &Stance, around: &Surroundings) -> Vec<Rule> {
    const HELD: &str = "one of vpn.onlyApps";
    if vpn.only_apps.is_empty() {
        return Vec::new();
    }
    let older = around.older_sockets.iter().flatten().filter(|socket| socket.should_be_held());
    let mut signs = vec![marks::is_held()];
    signs.extend(marks::by_port(table, "older_held", older, Field::SourcePort));
    let each =
        |verdict: Verdict| signs.iter().map(move |sign| Rule::new([sign.clone()], verdict.clone(), HELD));

    let mut labelling: Vec<_> = each(Verdict::Label(HELD_LABEL)).collect();
    if !around.exits.iter().any(|&exit| stance.passes(exit)) {
        for (sign, transport) in signs.iter().flat_map(|sign| Transport::BOTH.map(|t| (sign, t))) {
            let query = [sign.clone(), Field::OutIndex.is(Value::Loopback), to_port(transport, 53)];
            labelling.push(Rule::new(query, Verdict::Reject, "a resolver on this host would ask the ISP"));
        }
    }
    table.add_base_chain(HELD_APPS, Base::open(Hook::Output, FIRST_TRACKED), labelling);

    let mut rules = vec![Rule::new([Match::Label(HELD_LABEL)], Verdict::Return, HELD)];
    // An invalid packet has no connection to carry a label.
    rules.extend(each(Verdict::Return));
    rules.push(Rule::accept([], "not one of vpn.onlyApps"));
    table.add_chain(FREE, rules);
    vec![Rule::new([], jump(FREE), "the rest of the host is free")]
}

/// For the uplink.
pub fn bypassing(table: &mut Ruleset, vpn: &Vpn) -> Vec<Rule> {
    if vpn.bypass_apps.is_empty() {
        return Vec::new();
    }
    let set =
        table.add_set("bypassing", Set::of(Kind::Mark, vpn.bypass_apps.keys().copied().map(Value::Mark)));
    vec![Rule::accept([Field::Mark.within(set)], "vpn.bypassApps")]
}

/// For the uplink, and to keep the firewall's rules off it. `end_portal` takes it back.
pub fn portal(around: &Surroundings) -> Vec<Rule> {
    Vec::from_iter(around.portal.map(|(mark, _)| Rule::accept([Field::Mark.is(Value::Mark(mark))], PORTAL)))
}

/// The kernel ends it as it ends a pause, whatever else would let the browser by.
pub fn end_portal(table: &mut Ruleset, around: &Surroundings) {
    let Some((mark, until)) = around.portal else { return };
    let families = Family::BOTH.map(|family| (vec![Value::Family(family)], until));
    let set = table.add_set("portal", Set::Timed(vec![Kind::Family], families.into()));
    let rules = vec![
        Rule::accept([Field::Mark.is_not(Value::Mark(mark))], "another program"),
        Rule::accept([Field::Family.within(set), Match::Before(until)], PORTAL),
        Rule::new([], Verdict::Drop, "the portal's time is up"),
    ];
    table.add_base_chain("portal_ends", Base::open(Hook::Output, FIRST_TRACKED), rules);
}

/// A proxy client may take traffic by NAT and by marks, which no routing rule can go round.
pub fn escape_redirection(table: &mut Ruleset, vpn: &Vpn, around: &Surroundings) {
    const COMMENT: &str = "round a proxy's redirection";
    /// Just after the tables that mangle.
    const AFTER_MANGLING: i32 = -140;
    if around.proxy_links.is_empty() || vpn.bypass_apps.is_empty() && around.portal.is_none() {
        return;
    }
    let keep = |family| {
        let leaving = [Field::OutIndex.is_not(Value::Loopback), Field::Family.is(Value::Family(family))];
        Rule::new(
            leaving.into_iter().chain([marks::has_a_bypassing_socket()]),
            Verdict::KeepDestination(family),
            COMMENT,
        )
    };
    let first = Base { kind: ChainKind::Nat, ..Base::open(Hook::Output, FIRST_TRACKED) };
    table.add_base_chain("unredirected", first, Family::BOTH.map(keep).into());
    let restore = Rule::new(
        [marks::is_no_applications(), marks::has_a_bypassing_socket()],
        Verdict::RestoreMark,
        COMMENT,
    );
    let later = Base { kind: ChainKind::Route, ..Base::open(Hook::Output, AFTER_MANGLING) };
    table.add_base_chain("unrerouted", later, vec![restore]);
}

/// The packet has a mark that may be a VPN client's.
pub fn has_anothers_mark() -> Vec<Match> {
    vec![Field::Mark.is_not(Value::Mark(0)), marks::is_no_applications()]
}

//! The chains of each posture, in the order that a packet meets them. `passes` has the single openings.
//!
//! No chain passes established flows, so one that began before the guard, or in a pause, is cut.

use super::containment::NOT_TO_ISP;
use super::gates::{Gates, links};
use super::passes::{LOCAL_ROUTES, Resolvers, Way, jump, probe, reply};
use super::{
    Mode, Passage, Posture, Settings, Stance, Surroundings, Vpn, bypass, containment, lookout, passes,
    proxies, split, suspects,
};
use crate::firewall::Excepted;
use crate::net::Family;
use crate::ruleset::{Base, Field, Hook, Kind, Match, Rule, Ruleset, Set, Value, Verdict};

const CLOSED_TUNNEL: &str = "closed_tunnel";
pub const OUTPUT: &str = "output";
pub(super) const FORWARD: &str = "forward";
pub(super) const POSTROUTING: &str = "postrouting";
pub const PAUSE: &str = "pause";

pub fn ruleset(settings: &Settings, stance: &Stance, surroundings: &Surroundings) -> Ruleset {
    let mut table = Ruleset::default();
    match stance.mode {
        Mode::Guard | Mode::Fullblock => guard(&mut table, settings, stance, surroundings),
        Mode::Legacy if stance.passage == Passage::Closed => {
            block(&mut table, settings, stance, surroundings)
        }
        Mode::Legacy => {}
    }
    split::end_portal(&mut table, surroundings);
    table
}

/// What the firewall's rules must leave alone, or they could take the VPN and the network down: the chains
/// `exempt_out` and `exempt_in`.
pub fn exemptions(settings: &Settings, around: &Surroundings) -> Ruleset {
    let (mut exempt, none) = (Ruleset::default(), Vpn::default());
    let (table, vpn) = (&mut exempt, if settings.policy.guards_vpn { &settings.vpn } else { &none });
    let names = around.endpoint_queries(vpn).into_iter().chain(&settings.provider_names);
    let leaving = [
        vec![Rule::accept([probe()], "the probe")],
        passes::endpoints(table, vpn, around, Way::Leaving),
        passes::clients(vpn),
        split::portal(around),
        passes::upkeep(table, "exempt_upkeep"),
        passes::dns_by_name(table, "exempt_names", names, Resolvers::All(around)),
    ];
    let mut from_servers = passes::endpoints(table, vpn, around, Way::Arriving);
    for rule in &mut from_servers {
        rule.matches.push(reply());
    }
    table.add_chain("exempt_out", leaving.concat());
    table.add_chain("exempt_in", [from_servers, passes::arriving_upkeep()].concat());
    exempt
}

/// The posture that a table was built for, told from the comment on the last rule of `OUTPUT`.
pub fn posture_in(last_comment: &str) -> Option<Posture> {
    [Posture::Guard, Posture::FullBlock, Posture::Block].into_iter().find(|&p| last_comment == refusal(p))
}

fn refusal(posture: Posture) -> String {
    format!("{posture}: nothing else leaves")
}

fn guard(table: &mut Ruleset, settings: &Settings, stance: &Stance, around: &Surroundings) {
    let vpn = &settings.vpn;
    let gates = Gates::new(table, vpn, stance, around);
    let (pause, portal) = (pause(table, stance), split::portal(around));
    // A hotel's sign-in page may have an address that a tunnel served.
    let to_local_routes = |rule: &Rule| Rule { verdict: jump(LOCAL_ROUTES), ..rule.clone() };
    let paused_lan = pause.iter().chain(&portal).map(to_local_routes).collect();
    // For the programs that are free, the pause never ends.
    let pause = [pause, split::free(table, vpn, stance, around)].concat();
    let endpoints = passes::endpoints(table, vpn, around, Way::Leaving);
    let [endpoint_dns, outer_endpoint_dns] =
        [Resolvers::All(around), Resolvers::Outer(around)].map(|resolvers| {
            passes::dns_by_name(table, "endpoint_names", around.endpoint_queries(vpn), resolvers)
        });
    let provider_dns =
        passes::dns_by_name(table, "provider_names", &settings.provider_names, Resolvers::All(around));
    let (handshakes, offloaded) = passes::offloaded(table, vpn);
    let lan = passes::local_network(table, vpn);
    let contained = containment::to_tunnel_networks(table, around);
    let answers_clients = vpn.bypass.has_inbound || vpn.exceptions.has_inbound();
    let made_up_clients =
        if answers_clients { containment::made_up_clients(table, &gates, around) } else { Vec::new() };
    let bypass = bypass::passes(table, vpn, around, &contained);

    // A tunnel that was not passed has its own short list, so no later pass can match inside it. The endpoints
    // come before the probe's refusal because a tunnel's outer packets may inherit the probe's mark.
    let local = [
        gates.entering_any(Verdict::Goto(CLOSED_TUNNEL.into()), "a tunnel that is not passed"),
        undetected_tunnels(table, vpn, around),
        endpoints.clone(),
        offloaded,
        vec![Rule::new([probe()], Verdict::Return, "the probe leaves by a tunnel only")],
        passes::upkeep(table, "upkeep"),
        outer_endpoint_dns,
        paused_lan,
        contained.clone(),
        handshakes,
        // A client may have its packets rerouted by their mark, and their source put right by a masquerade.
        passes::clients(vpn),
        containment::from_tunnel_addresses(table, around),
        pause.clone(),
        split::bypassing(table, vpn),
        portal,
        passes::trusted(vpn),
        passes::path_mtu(),
        lan.clone(),
        made_up_clients,
        passes::exceptions(table, &vpn.exceptions, Excepted::OnTheUplink),
        bypass.local,
    ];
    let closed_tunnel = [
        lookout::report_hold(stance),
        vec![Rule::accept([probe()], "the probe")],
        pause.clone(),
        provider_dns,
        endpoint_dns,
        proxies::handovers(around),
        inner_tunnels(table, stance, &endpoints),
        passes::exceptions(table, &vpn.tunnel_exceptions, Excepted::InAClosedTunnel),
        lookout::drop_while_held(stance),
        gates.entering_held_ones(table),
        bypass.closed_tunnel,
    ];
    proxies::add_entrances(table, vpn, stance, around, &pause);
    let (mut from_tunnel, mut answers) = (contained.clone(), Vec::new());
    // The pass for replies makes the kernel track every connection, which a host without guests is spared.
    if !around.forwards_nothing {
        from_tunnel.push(Rule::accept([reply()], "replies to guests"));
        from_tunnel.push(Rule::accept([Match::Redirected], "a port that NAT sends on to a guest"));
        answers = passes::answers_to_guests(table, vpn, around, &contained);
    }
    answers.extend(passes::translated(around));
    answers.extend(bypass.to_guests);
    from_tunnel.extend(passes::trusted(vpn));
    // A pause seems to open everything here, but postrouting takes each packet through `local` too.
    let forwarded = [
        pause,
        lookout::report_hold(stance),
        gates.entering_any(Verdict::Drop, "a tunnel that is not passed"),
        gates.leaving_any_link(Verdict::Drop, "not a reply from a passed tunnel"),
        endpoints,
        contained,
        answers.clone(),
        lan,
        passes::between_guests(table, vpn, NOT_TO_ISP),
        bypass.from_guests,
    ];

    let posture = if stance.passage == Passage::Closed { Posture::FullBlock } else { Posture::Guard };
    let not_to_isp = gates.leaving_any_link(jump(NOT_TO_ISP), "for guests only");
    let passes = BasePasses {
        open: gates.entering_open_ones(),
        encrypted: gates.encrypted_by_a_link(),
        watch: lookout::watch(table, settings, stance, around),
        suspects: suspects::report(table, settings, stance, &gates, around),
        not_to_isp,
        replies: gates.leaving_open_links(jump("from_tunnel"), "out of the tunnel"),
        answers,
    };
    base_chains(table, posture, passes, around);
    table.add_chain("local", local.concat());
    table.add_chain("forwarded", forwarded.concat());
    table.add_chain(CLOSED_TUNNEL, closed_tunnel.concat());
    table.add_chain("from_tunnel", from_tunnel);
    split::escape_redirection(table, vpn, around);
    bypass::escape_redirection(table, vpn, around);
    passes::add_local_routes(table, &around.local_routes);
    containment::add_not_to_isp(table, around);
    containment::add_wire_chain(table, &gates, around);
    containment::hide_tunnel_addresses(table, &gates, &vpn.trusted, around);
}

fn block(table: &mut Ruleset, settings: &Settings, stance: &Stance, around: &Surroundings) {
    let pause = pause(table, stance);
    let (allowlist, mut replies) = passes::allowlist(table, &settings.allowlist);
    // As in the guard, they would make the kernel track every connection.
    if around.forwards_nothing {
        replies.clear();
    }
    // Providers share their addresses with half the web, so they are open to the probe's sockets alone.
    let local = [
        pause.clone(),
        split::portal(around),
        vec![Rule::accept([probe()], "the probe, to the geo providers")],
        passes::upkeep(table, "upkeep"),
        passes::dns_by_name(table, "provider_names", &settings.provider_names, Resolvers::All(around)),
        allowlist.clone(),
    ];
    base_chains(table, Posture::Block, BasePasses { replies, ..BasePasses::default() }, around);
    table.add_chain("local", local.concat());
    table.add_chain("forwarded", [pause, allowlist].concat());
}

#[derive(Default)]
struct BasePasses {
    open: Vec<Rule>,
    /// For postrouting alone.
    encrypted: Vec<Rule>,
    watch: lookout::Watch,
    /// For what is about to be refused.
    suspects: Vec<Rule>,
    /// Not for postrouting, where an in-kernel tunnel's outer packets seem to have come in by that tunnel.
    not_to_isp: Vec<Rule>,
    /// For guests, from where `open` leads.
    replies: Vec<Rule>,
    /// For guests from the uplink, and to and from a CLAT. `forwarded` has let them by, and postrouting must too.
    answers: Vec<Rule>,
}

/// The only chains that a change of posture rewrites. Nearly every packet is done at their first rule.
fn base_chains(table: &mut Ruleset, posture: Posture, passes: BasePasses, around: &Surroundings) {
    let BasePasses { open, encrypted, watch, suspects, not_to_isp, replies, answers } = passes;
    let loopback = vec![Rule::accept([Field::OutIndex.is(Value::Loopback)], "loopback")];
    let local = vec![Rule::new([], jump("local"), "what else the host may send")];
    let refusal = refusal(posture);
    let reject = Rule::rejections(&around.wireguard_addresses, &refusal);
    let forwarded = vec![
        Rule::new([], jump("forwarded"), "what else guests may send"),
        Rule::new([], Verdict::Drop, &refusal),
    ];
    // The output hook sees the device from before any DNAT or rerouting. Postrouting sees the real one.
    let rerouted = vec![Rule::new([], Verdict::Drop, "rerouted after the output hook")];

    let closed = |hook| Base { closed: true, ..Base::open(hook, 0) };
    let lost = vec![Rule::drop_lost_source("from an address that the host no longer has")];
    let (fence, later) =
        (proxies::fence(table, around, Verdict::Reset), proxies::left_to_later_hooks(around));
    let output =
        [open.clone(), loopback.clone(), lost, fence, local.clone(), later, suspects.clone(), reject];
    let fence = proxies::fence(table, around, Verdict::Drop);
    table.add_base_chain(OUTPUT, closed(Hook::Output), output.concat());
    table.add_base_chain(
        FORWARD,
        closed(Hook::Forward),
        [open.clone(), not_to_isp, replies.clone(), forwarded].concat(),
    );
    table.add_base_chain(
        POSTROUTING,
        closed(Hook::Postrouting),
        [
            watch.first,
            open,
            loopback,
            encrypted,
            replies,
            fence,
            watch.outside_tunnels,
            local,
            answers,
            suspects,
            rerouted,
        ]
        .concat(),
    );
}

/// The kernel ends a pause by itself. Set timers stand still during suspend and the wall clock can be
/// put back, so whichever runs out first ends it.
fn pause(table: &mut Ruleset, stance: &Stance) -> Vec<Rule> {
    let Some(until) = stance.paused_until else { return Vec::new() };
    let families = Family::BOTH.map(|family| (vec![Value::Family(family)], until));
    let set = table.add_set(PAUSE, Set::Timed(vec![Kind::Family], families.into()));
    vec![Rule::accept([Field::Family.within(set), Match::Before(until)], "paused")]
}

/// With `autodetect`, a link that could be a tunnel is a closed one until the daemon has seen what it is.
fn undetected_tunnels(table: &mut Ruleset, vpn: &Vpn, around: &Surroundings) -> Vec<Rule> {
    if !vpn.autodetect {
        return Vec::new();
    }
    let trusted = |link| Rule::new([Field::OutName.is(link)], Verdict::Return, "a trusted interface");
    let mut rules: Vec<_> = vpn.trusted.iter().map(trusted).collect();
    let known = Field::OutIndex.within(table.add_set("no_tunnels", links(&around.tunnel_lookalikes)));
    rules.push(Rule::new([known], Verdict::Return, "seen to be no tunnel"));
    rules.push(Rule::new([], jump(CLOSED_TUNNEL), "what a closed tunnel passes"));
    rules.push(Rule::new([], Verdict::Drop, "perhaps a tunnel, and not checked yet"));
    table.add_chain("undetected", rules);
    let kinds = ["wireguard", "amneziawg", "tun", "ovpn", "ovpn-dco", "xfrm", "vti", "vti6"];
    kinds
        .map(|kind| Rule::new([Match::OutKind(kind)], jump("undetected"), "a kind of link that VPNs use"))
        .into()
}

/// Without this, a block would cut a tunnel that runs inside another, and its exit could never be read again.
fn inner_tunnels(table: &mut Ruleset, stance: &Stance, endpoints: &[Rule]) -> Vec<Rule> {
    if stance.outer_tunnels.is_empty() {
        return Vec::new();
    }
    let carrier = Field::OutIndex.within(table.add_set("outer_tunnels", links(&stance.outer_tunnels)));
    let through_carrier = |rule: &Rule| {
        let matches = [carrier.clone()].into_iter().chain(rule.matches.iter().cloned());
        Rule::accept(matches, "a tunnel inside one whose exit is allowed")
    };
    endpoints.iter().map(through_carrier).collect()
}

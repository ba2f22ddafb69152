//! The chains of each posture, in the order that a packet meets them. `passes` has the single openings.
//!
//! No chain passes established flows, so one that began before the guard, or in a pause, is cut.

use std::collections::BTreeSet;
use std::time::SystemTime;

use super::containment::NOT_TO_ISP;
use super::passes::{LOCAL_ROUTES, Resolvers, Way, jump, reply};
use super::{Mode, Passage, Policy, Posture, Settings, Surroundings, Vpn, containment, passes};
use crate::firewall::Excepted;
use crate::net::Family;
use crate::ruleset::{Base, Field, Hook, Kind, Match, Packet, Rule, Ruleset, Set, Value, Verdict};

/// The mark on the probe's sockets. It shares no bit with the masks that Tailscale (0xff0000) and
/// Kubernetes (0xc000) route by.
pub const PROBE_MARK: u32 = 0x6400_0d2b;

const CLOSED_TUNNEL: &str = "closed_tunnel";
pub const OUTPUT: &str = "output";
pub const PAUSE: &str = "pause";
pub const REFUSED: &str = "refused";
pub const VERIFIED: &str = "verified";

/// What the posture machine has decided.
#[derive(Clone, Debug)]
pub struct Stance {
    pub mode: Mode,
    pub passage: Passage,
    pub paused_until: Option<SystemTime>,
    pub reverts_at: Option<SystemTime>,
    /// By index, the tunnels that no passage opens.
    pub refused: BTreeSet<u32>,
    /// By index, the closed tunnels that another tunnel may run through.
    pub carriers: BTreeSet<u32>,
}

impl Stance {
    /// With no timer running, and nothing known of single tunnels.
    pub fn new(mode: Mode, passage: Passage) -> Self {
        let (refused, carriers) = Default::default();
        Self { mode, passage, paused_until: None, reverts_at: None, refused, carriers }
    }

    /// Before any exit has been read.
    pub fn at_rest(policy: &Policy) -> Self {
        if policy.guards_vpn {
            Self::of_mode(Mode::Guard, policy)
        } else {
            Self::new(Mode::Legacy, Passage::Open)
        }
    }

    /// The one in which a mode has rules.
    pub fn of_mode(mode: Mode, policy: &Policy) -> Self {
        let passage = match mode {
            Mode::Guard if policy.verifies_tunnels() => Passage::Verified(BTreeSet::new()),
            Mode::Guard => Passage::Open,
            Mode::Fullblock | Mode::Legacy => Passage::Closed,
        };
        Self::new(mode, passage)
    }

    pub fn passes(&self, index: u32) -> bool {
        match &self.passage {
            Passage::Open => !self.refused.contains(&index),
            Passage::Verified(indexes) => indexes.contains(&index),
            Passage::Closed => false,
        }
    }
}

pub fn ruleset(settings: &Settings, stance: &Stance, surroundings: &Surroundings) -> Ruleset {
    let mut table = Ruleset::default();
    match stance.mode {
        Mode::Guard | Mode::Fullblock => guard(&mut table, settings, stance, surroundings),
        Mode::Legacy if stance.passage == Passage::Closed => {
            block(&mut table, settings, stance, surroundings)
        }
        Mode::Legacy => {}
    }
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
        passes::endpoints(table, vpn, &around.endpoints, Way::Leaving),
        passes::clients(vpn),
        passes::upkeep(table, "exempt_upkeep"),
        passes::dns_by_name(table, "exempt_names", names, Resolvers::All(around)),
    ];
    let mut from_servers = passes::endpoints(table, vpn, &around.endpoints, Way::Arriving);
    for rule in &mut from_servers {
        rule.matches.push(reply());
    }
    table.add_chain("exempt_out", leaving.concat());
    table.add_chain("exempt_in", [from_servers, passes::arriving_upkeep()].concat());
    exempt
}

/// The rule that decides about a packet that the host sends, if one does.
pub fn decisive_rule<'a>(table: &'a Ruleset, packet: &Packet) -> Option<&'a Rule> {
    let on_the_wire = table.trace(containment::WIRE, packet).filter(|rule| rule.verdict.refuses());
    on_the_wire.or_else(|| table.trace(OUTPUT, packet))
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
    let tunnels: Vec<_> = vpn.tunnels.iter().chain(&around.detected_tunnels).collect();
    let on_tunnels = |field: Field, verdict: Verdict, comment: &str| -> Vec<Rule> {
        tunnels.iter().map(|&tunnel| Rule::new([field.is(tunnel)], verdict.clone(), comment)).collect()
    };
    if let Passage::Verified(indexes) = &stance.passage {
        table.add_set(VERIFIED, links(indexes));
    }
    // Also where no rule needs it, since a starting daemon reads it.
    if !stance.refused.is_empty() {
        table.add_set(REFUSED, links(&stance.refused));
    }
    // A re-created link keeps its name but not its index, so it is closed without the daemon's help.
    let on_passed_tunnels = |name: Field, index: Field, verdict: Verdict, comment: &str| {
        let mut rules = on_tunnels(name, verdict, comment);
        let condition = match stance.passage {
            Passage::Open if stance.refused.is_empty() => return rules,
            Passage::Open => index.outside(REFUSED),
            Passage::Verified(_) => index.within(VERIFIED),
            Passage::Closed => return Vec::new(),
        };
        for rule in &mut rules {
            rule.matches.push(condition.clone());
        }
        rules
    };
    let into_tunnels =
        on_passed_tunnels(Field::OutName, Field::OutIndex, Verdict::Accept, "through the tunnel");
    let replies = on_passed_tunnels(Field::InName, Field::InIndex, jump("from_tunnel"), "out of the tunnel");

    let pause = pause(table, stance);
    let endpoints = passes::endpoints(table, vpn, &around.endpoints, Way::Leaving);
    let [endpoint_dns, outer_endpoint_dns] =
        [Resolvers::All(around), Resolvers::Outer(around)].map(|resolvers| {
            passes::dns_by_name(table, "endpoint_names", around.endpoint_queries(vpn), resolvers)
        });
    let provider_dns =
        passes::dns_by_name(table, "provider_names", &settings.provider_names, Resolvers::All(around));
    let lan = passes::local_network(table, vpn);
    let contained = containment::to_tunnel_networks(table, around);
    // A hotel's sign-in page may have an address that a tunnel served.
    let paused_lan = pause.iter().map(|rule| Rule { verdict: jump(LOCAL_ROUTES), ..rule.clone() }).collect();

    // A tunnel that was not passed has its own short list, so no later pass can match inside it. The endpoints
    // come before the probe's refusal because a tunnel's outer packets may inherit the probe's mark.
    let local = [
        on_tunnels(Field::OutName, Verdict::Goto(CLOSED_TUNNEL.into()), "a tunnel that is not passed"),
        undetected_tunnels(table, vpn, around),
        endpoints.clone(),
        vec![Rule::new([probe()], Verdict::Return, "the probe leaves by a tunnel only")],
        passes::upkeep(table, "upkeep"),
        outer_endpoint_dns,
        paused_lan,
        contained.clone(),
        // A client may have its packets rerouted by their mark, and their source put right by a masquerade.
        passes::clients(vpn),
        containment::from_tunnel_addresses(table, around),
        pause.clone(),
        passes::trusted(vpn),
        passes::path_mtu(),
        lan.clone(),
        passes::exceptions(table, &vpn.exceptions, Excepted::OnTheUplink),
    ];
    let closed_tunnel = [
        vec![Rule::accept([probe()], "the probe")],
        pause.clone(),
        provider_dns,
        endpoint_dns,
        inner_tunnels(table, stance, &endpoints),
        passes::exceptions(table, &vpn.tunnel_exceptions, Excepted::InAClosedTunnel),
    ];
    let (mut from_tunnel, mut answers) = (contained.clone(), Vec::new());
    // The pass for replies makes the kernel track every connection, which a host without guests is spared.
    if !around.forwards_nothing {
        from_tunnel.push(Rule::accept([reply()], "replies to guests"));
        answers = passes::answers_to_guests(table, vpn, &around.endpoints, &contained);
    }
    answers.extend(passes::translated(around));
    from_tunnel.extend(passes::trusted(vpn));
    // A pause seems to open everything here, but postrouting takes each packet through `local` too.
    let forwarded = [
        pause,
        on_tunnels(Field::OutName, Verdict::Drop, "a tunnel that is not passed"),
        on_tunnels(Field::InName, Verdict::Drop, "not a reply from a passed tunnel"),
        endpoints,
        contained,
        answers.clone(),
        lan,
        passes::between_guests(table, vpn, NOT_TO_ISP),
    ];

    let posture = if stance.passage == Passage::Closed { Posture::FullBlock } else { Posture::Guard };
    let not_to_isp = on_tunnels(Field::InName, jump(NOT_TO_ISP), "for guests only");
    base_chains(table, posture, BasePasses { open: into_tunnels, not_to_isp, replies, answers }, around);
    table.add_chain("local", local.concat());
    table.add_chain("forwarded", forwarded.concat());
    table.add_chain(CLOSED_TUNNEL, closed_tunnel.concat());
    table.add_chain("from_tunnel", from_tunnel);
    passes::add_local_routes(table, &around.local_routes);
    containment::add_not_to_isp(table, around);
    containment::add_wire_chain(table, &tunnels, around);
    containment::hide_tunnel_addresses(table, &tunnels, &vpn.trusted, around);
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
    /// Not for postrouting, where an in-kernel tunnel's outer packets seem to have come in by that tunnel.
    not_to_isp: Vec<Rule>,
    /// For guests, from where `open` leads.
    replies: Vec<Rule>,
    /// For guests from the uplink, and to and from a CLAT. `forwarded` has let them by, and postrouting must too.
    answers: Vec<Rule>,
}

/// The only chains that a change of posture rewrites. Nearly every packet is done at their first rule.
fn base_chains(table: &mut Ruleset, posture: Posture, passes: BasePasses, around: &Surroundings) {
    let BasePasses { open, not_to_isp, replies, answers } = passes;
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

    let closed = |hook| Base { hook, priority: 0, closed: true };
    let lost = vec![Rule::drop_lost_source("from an address that the host no longer has")];
    let output = [open.clone(), loopback.clone(), lost, local.clone(), reject];
    table.add_base_chain(OUTPUT, closed(Hook::Output), output.concat());
    table.add_base_chain(
        "forward",
        closed(Hook::Forward),
        [open.clone(), not_to_isp, replies.clone(), forwarded].concat(),
    );
    table.add_base_chain(
        "postrouting",
        closed(Hook::Postrouting),
        [open, loopback, replies, local, answers, rerouted].concat(),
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
    if stance.carriers.is_empty() {
        return Vec::new();
    }
    let carrier = Field::OutIndex.within(table.add_set("carriers", links(&stance.carriers)));
    let through_carrier = |rule: &Rule| {
        let matches = [carrier.clone()].into_iter().chain(rule.matches.iter().cloned());
        Rule::accept(matches, "a tunnel inside one whose exit is allowed")
    };
    endpoints.iter().map(through_carrier).collect()
}

fn links(indexes: &BTreeSet<u32>) -> Set {
    Set::of(Kind::Interface, indexes.iter().copied().map(Value::Id))
}

fn probe() -> Match {
    Field::Mark.is(Value::Mark(PROBE_MARK))
}

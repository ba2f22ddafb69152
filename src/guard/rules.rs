//! The chains of each posture, in the order that a packet meets them. `passes` has the single openings.
//!
//! No chain passes established flows, so one that began before the guard, or in a pause, is cut.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::SystemTime;

use super::passes::Way;
use super::{Mode, Passage, Posture, Settings, Vpn, passes};
use crate::net::{Endpoint, Family, InterfacePattern};
use crate::ruleset::{Base, Field, Hook, Kind, Match, Rule, Ruleset, Set, Value, Verdict};

/// The mark on the probe's sockets. It shares no bit with the masks that Tailscale (0xff0000) and
/// Kubernetes (0xc000) route by.
pub const PROBE_MARK: u32 = 0x6400_0d2b;

pub const OUTPUT: &str = "output";
pub const PAUSE: &str = "pause";
pub const VERIFIED: &str = "verified";

/// What the posture machine has decided.
#[derive(Clone, Debug)]
pub struct Stance {
    pub mode: Mode,
    pub passage: Passage,
    pub paused_until: Option<SystemTime>,
    pub reverts_at: Option<SystemTime>,
}

/// What is known only on the host itself.
#[derive(Clone, Debug, Default)]
pub struct Surroundings {
    pub detected_tunnels: Vec<InterfacePattern>,
    pub tunnel_addresses: BTreeSet<IpAddr>,
    pub endpoints: BTreeSet<Endpoint<IpAddr>>,
    pub resolvers: BTreeSet<IpAddr>,
    pub wireguard_addresses: BTreeSet<IpAddr>,
    pub forwards_nothing: bool,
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
    let names = vpn.endpoint_names().into_iter().chain(&settings.provider_names);
    let leaving = [
        vec![Rule::accept([probe()], "the probe")],
        passes::endpoints(table, vpn, &around.endpoints, Way::Leaving),
        passes::clients(vpn),
        passes::upkeep(table, "exempt_upkeep"),
        passes::dns_by_name(table, "exempt_names", names, &around.resolvers),
    ];
    let mut from_servers = passes::endpoints(table, vpn, &around.endpoints, Way::Arriving);
    from_servers.iter_mut().for_each(|rule| rule.matches.push(reply()));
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
    let tunnels: Vec<_> = vpn.tunnels.iter().chain(&around.detected_tunnels).collect();
    let on_tunnels = |field: Field, verdict: Verdict, comment: &str| -> Vec<Rule> {
        tunnels.iter().map(|&tunnel| Rule::new([field.is(tunnel)], verdict.clone(), comment)).collect()
    };
    if let Passage::Verified(indexes) = &stance.passage {
        table.add_set(VERIFIED, Set::of(Kind::Interface, indexes.iter().copied().map(Value::Id)));
    }
    // A re-created link keeps its name but not its index, so it is closed without the daemon's help.
    let on_passed_tunnels = |name: Field, index: Field, verdict: Verdict, comment: &str| {
        let mut rules = on_tunnels(name, verdict, comment);
        match stance.passage {
            Passage::Open => {}
            Passage::Verified(_) => {
                rules.iter_mut().for_each(|rule| rule.matches.push(index.within(VERIFIED)))
            }
            Passage::Closed => rules.clear(),
        }
        rules
    };
    let into_tunnels =
        on_passed_tunnels(Field::OutName, Field::OutIndex, Verdict::Accept, "through the tunnel");
    let replies = on_passed_tunnels(Field::InName, Field::InIndex, jump("from_tunnel"), "out of the tunnel");

    let pause = pause(table, stance);
    let endpoints = passes::endpoints(table, vpn, &around.endpoints, Way::Leaving);
    let endpoint_dns = passes::dns_by_name(table, "endpoint_names", vpn.endpoint_names(), &around.resolvers);
    let provider_dns =
        passes::dns_by_name(table, "provider_names", &settings.provider_names, &around.resolvers);
    let lan = passes::local_network(table, vpn);

    // A tunnel that was not passed has its own short list, so no later pass can match inside it. The endpoints
    // come before the probe's refusal because a tunnel's outer packets may inherit the probe's mark.
    let local = [
        on_tunnels(Field::OutName, Verdict::Goto("closed_tunnel".into()), "a tunnel that is not passed"),
        endpoints.clone(),
        vec![Rule::new([probe()], Verdict::Return, "the probe leaves by a tunnel only")],
        pause.clone(),
        passes::clients(vpn),
        passes::trusted(vpn),
        passes::upkeep(table, "upkeep"),
        passes::path_mtu(table),
        endpoint_dns.clone(),
        lan.clone(),
        passes::exceptions(table, vpn),
    ];
    let closed_tunnel =
        [vec![Rule::accept([probe()], "the probe")], pause.clone(), provider_dns, endpoint_dns];
    // This one rule makes the kernel track every connection, which a host without guests is spared.
    let to_guests = (!around.forwards_nothing).then(|| Rule::accept([reply()], "replies to guests"));
    let from_tunnel = [Vec::from_iter(to_guests), passes::trusted(vpn)];
    let forwarded = [
        pause,
        on_tunnels(Field::OutName, Verdict::Drop, "a tunnel that is not passed"),
        on_tunnels(Field::InName, Verdict::Drop, "not a reply from a passed tunnel"),
        endpoints,
        passes::between_guests(table, vpn),
        lan,
    ];

    let posture = if stance.passage == Passage::Closed { Posture::FullBlock } else { Posture::Guard };
    base_chains(table, posture, into_tunnels, replies, around);
    table.add_chain("local", local.concat());
    table.add_chain("forwarded", forwarded.concat());
    table.add_chain("closed_tunnel", closed_tunnel.concat());
    table.add_chain("from_tunnel", from_tunnel.concat());
    hide_tunnel_addresses(table, &tunnels, &vpn.trusted, &around.tunnel_addresses);
}

fn block(table: &mut Ruleset, settings: &Settings, stance: &Stance, around: &Surroundings) {
    let pause = pause(table, stance);
    let (allowlist, replies) = passes::allowlist(table, &settings.allowlist);
    // Providers share their addresses with half the web, so they are open to the probe's sockets alone.
    let local = [
        pause.clone(),
        vec![Rule::accept([probe()], "the probe, to the geo providers")],
        passes::upkeep(table, "upkeep"),
        passes::dns_by_name(table, "provider_names", &settings.provider_names, &around.resolvers),
        allowlist.clone(),
    ];
    base_chains(table, Posture::Block, Vec::new(), replies, around);
    table.add_chain("local", local.concat());
    table.add_chain("forwarded", [pause, allowlist].concat());
}

/// The only chains that a change of posture rewrites. Nearly every packet is done at their first rule.
fn base_chains(
    table: &mut Ruleset,
    posture: Posture,
    open: Vec<Rule>,
    replies: Vec<Rule>,
    around: &Surroundings,
) {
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
    let output = [open.clone(), loopback.clone(), local.clone(), reject];
    table.add_base_chain(OUTPUT, closed(Hook::Output), output.concat());
    table.add_base_chain(
        "forward",
        closed(Hook::Forward),
        [open.clone(), replies.clone(), forwarded].concat(),
    );
    table.add_base_chain(
        "postrouting",
        closed(Hook::Postrouting),
        [open, loopback, replies, local, rerouted].concat(),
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

/// A neighbour that can reach the tunnel's address from outside can guess at connections inside it
/// (CVE-2019-14899). This runs before connection tracking, whose answers would give as much away.
fn hide_tunnel_addresses(
    table: &mut Ruleset,
    tunnels: &[&InterfacePattern],
    trusted: &[InterfacePattern],
    addresses: &BTreeSet<IpAddr>,
) {
    let inside = tunnels.iter().copied().chain(trusted);
    let mut rules: Vec<_> =
        inside.map(|link| Rule::accept([Field::InName.is(link)], "from inside")).collect();
    rules.push(Rule::accept([Field::InIndex.is(Value::Loopback)], "loopback"));
    for family in Family::BOTH {
        let set = passes::address_set(table, "tunnel_addresses", family, addresses);
        let to_tunnel = Field::Destination(family).within(set);
        rules.push(Rule::new([to_tunnel], Verdict::Drop, "to a tunnel's address from outside it"));
    }
    table.add_base_chain("prerouting", Base { hook: Hook::Prerouting, priority: -300, closed: false }, rules);
}

fn probe() -> Match {
    Field::Mark.is(Value::Mark(PROBE_MARK))
}

pub(super) fn reply() -> Match {
    Field::Direction.is(Value::Reply)
}

pub(super) fn jump(chain: &str) -> Verdict {
    Verdict::Jump(chain.into())
}

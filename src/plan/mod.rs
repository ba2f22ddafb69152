//! From the config and the facts to the tables. The daemon, `print-rules`, `explain` and `doctor` all ask here.
//! Each feature has hooks of its own: a packet must get past them all, and what one allows
//! cannot open another.

mod detour;
mod exits;
pub mod features;
mod host_facts;
pub mod rehearsal;

use std::borrow::Cow;

pub use self::detour::Users;
use self::features::{Feature, Features};
pub use self::host_facts::HostFacts;
use crate::config::Config;
use crate::config::list_files::Lists;
use crate::firewall::{Exceptions, Runtime};
use crate::guard::{self, Stance, Surroundings};
use crate::kernel::Tables;
use crate::net::Addresses;
use crate::ruleset::{Match, Published, Rule, Ruleset, Verdict};
use crate::{access, bans};

/// Where refusals are copied to while `dezhban monitor` runs.
pub const LOG_GROUP: u16 = 25_722;

#[derive(Clone)]
pub struct Inputs<'a> {
    pub config: &'a Config,
    pub lists: &'a Lists,
    pub host: &'a HostFacts,
    pub stance: Stance,
    /// The shapes of the bans that there are, each of which needs a set.
    pub ban_shapes: Vec<bans::Shape>,
    pub is_monitored: bool,
    /// What the kernel refuses.
    pub left_out: Features,
    /// Stands in for the firewall's rules if those are left out.
    pub earlier_firewall: Ruleset,
}

impl<'a> Inputs<'a> {
    /// With no ban, no monitor and nothing left out.
    pub fn new(config: &'a Config, lists: &'a Lists, host: &'a HostFacts, stance: Stance) -> Self {
        let (ban_shapes, left_out, earlier_firewall) = Default::default();
        Self { config, lists, host, stance, ban_shapes, is_monitored: false, left_out, earlier_firewall }
    }

    fn has(&self, feature: Feature) -> bool {
        !self.left_out.contains(&feature)
    }

    fn published(&self) -> Option<Published<'a>> {
        let seen = &self.host.seen;
        (self.has(Feature::Published) && !seen.forwards_nothing).then_some(Published(&seen.own_addresses))
    }
}

#[derive(Default)]
pub struct Plan {
    pub tables: Tables,
    /// The chains among them whose verdicts connections remember.
    pub firewall: Ruleset,
    /// What the firewall's rules leave alone, before it is woven into them. Empty if there are none.
    pub exemptions: Ruleset,
}

pub fn tables(inputs: &Inputs) -> Plan {
    let Inputs { config, lists, left_out, .. } = inputs;
    let surroundings = &surroundings(inputs);
    let mut guard = guard(inputs, surroundings);
    let (mut firewall, mut exemptions) = Default::default();
    if !inputs.has(Feature::Rules) {
        firewall = inputs.earlier_firewall.clone();
    } else if config.firewall.is_active() {
        exemptions = guard::exemptions(&config.guard, surroundings);
        firewall = self::firewall(inputs, surroundings, &exemptions);
    }
    simplify(&mut guard, left_out);
    simplify(&mut firewall, left_out);

    let mut whole = guard.clone();
    whole.extend(firewall.clone());
    // An earlier firewall has earlier copies of the sets that it shares with the guard.
    whole.sets.extend(guard.sets.clone());
    if inputs.has(Feature::Bans) {
        let spared = never_banned(config, inputs.host);
        whole.extend(bans::ruleset(
            inputs.ban_shapes.iter().copied(),
            lists.bans.as_ref(),
            &spared,
            inputs.published(),
        ));
    }
    if inputs.has(Feature::Access) {
        let denied =
            |list: &access::List| lists.access.get(&list.file).filter(|_| inputs.has(Feature::Lists));
        let mut access = access::ruleset(&config.access, denied, inputs.published());
        simplify(&mut access, left_out);
        whole.extend(access);
    }
    if let Some(time) = inputs.stance.reverts_at {
        let reverted = Rule::accept([Match::Since(time)], "the arming was not confirmed");
        whole.prepend_everywhere(&reverted);
        guard.prepend_everywhere(&reverted);
    }
    if inputs.is_monitored && inputs.has(Feature::Monitor) {
        whole.log_refusals(LOG_GROUP);
    }
    Plan { tables: Tables { whole, guard }, firewall, exemptions }
}

/// Without the other features.
pub fn guard_alone(inputs: &Inputs) -> Ruleset {
    guard(inputs, &surroundings(inputs))
}

fn surroundings(inputs: &Inputs) -> Surroundings {
    let Inputs { config, host, .. } = inputs;
    let mut surroundings = host.surroundings(&config.guard.vpn);
    let feature = if config.firewall.needs_marks() { Feature::Programs } else { Feature::Scopes };
    if inputs.has(feature) && (config.firewall.uses_marks() || host.portal.is_some()) {
        surroundings.older_sockets = Some(host.older_sockets.clone());
        surroundings.portal = host.portal;
    }
    surroundings
}

fn guard(inputs: &Inputs, surroundings: &Surroundings) -> Ruleset {
    let mut settings = Cow::Borrowed(&inputs.config.guard);
    if !inputs.has(Feature::Exceptions) {
        settings.to_mut().vpn.exceptions = Exceptions::default();
        settings.to_mut().vpn.tunnel_exceptions = Exceptions::default();
    }
    if !inputs.has(Feature::Bypass) {
        settings.to_mut().vpn.bypass = Default::default();
    }
    if !inputs.has(Feature::Ipsec) {
        settings.to_mut().vpn.ipsec = false;
    }
    if surroundings.older_sockets.is_none() && !settings.vpn.bypass_apps.is_empty() {
        settings.to_mut().vpn.bypass_apps.clear();
    }
    if (surroundings.older_sockets.is_none() || !inputs.has(Feature::OnlyApps))
        && !settings.vpn.only_apps.is_empty()
    {
        settings.to_mut().vpn.only_apps.clear();
    }
    let mut surroundings = Cow::Borrowed(surroundings);
    if !inputs.has(Feature::GuestReplies) {
        surroundings.to_mut().forwards_nothing = true;
    }
    if !inputs.has(Feature::Redirections) {
        surroundings.to_mut().listening_ports = None;
    }
    let mut stance = Cow::Borrowed(&inputs.stance);
    if !inputs.has(Feature::Lookout) {
        stance.to_mut().lookout = None;
    }
    guard::ruleset(&settings, &stance, &surroundings)
}

fn firewall(inputs: &Inputs, surroundings: &Surroundings, exemptions: &Ruleset) -> Ruleset {
    let (no_cgroups, no_zones) = Default::default();
    let runtime = Runtime {
        cgroups: if inputs.has(Feature::Cgroups) { &inputs.host.cgroups } else { &no_cgroups },
        zones: if inputs.has(Feature::Lists) { &inputs.lists.zones } else { &no_zones },
        wireguard_addresses: &surroundings.wireguard_addresses,
        older_sockets: surroundings.older_sockets.as_deref(),
        published: inputs.published(),
    };
    inputs.config.firewall.ruleset(&inputs.config.compiled, &runtime, exemptions)
}

/// Takes out the kinds of rule that are left out, wherever they stand.
fn simplify(table: &mut Ruleset, left_out: &Features) {
    if left_out.contains(&Feature::Detour) {
        table.keep_only_filters();
    }
    if left_out.contains(&Feature::LostSources) {
        table.rewrite_rules(|rule| (!rule.matches.contains(&Match::ForeignSource)).then(|| rule.clone()));
    }
    if left_out.contains(&Feature::Rejections) {
        table.rewrite_rules(|rule| match rule.verdict {
            Verdict::Reject | Verdict::Reset => Some(Rule { verdict: Verdict::Drop, ..rule.clone() }),
            _ => Some(rule.clone()),
        });
    }
}

pub fn never_banned(config: &Config, host: &HostFacts) -> Addresses {
    let endpoints = host.endpoints(&config.guard.vpn);
    let servers: Addresses = endpoints.iter().map(|endpoint| (endpoint.host, endpoint.host)).collect();
    config.bans.as_ref().map_or(servers.clone(), |bans| bans.never.union(&servers))
}

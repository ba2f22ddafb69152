//! Puts each feature's chains together into the one table. Each has hooks of its own, so a packet must get past
//! them all, and what one allows cannot open another.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::features::{self, Feature, Features, Refused};
use crate::config::Config;
use crate::config::lists::Lists;
use crate::firewall::{Cgroup, Exceptions, Runtime};
use crate::guard::{self, Stance, Surroundings};
use crate::kernel::{Kernel, Tables};
use crate::net::Addresses;
use crate::ruleset::{Match, Rule, Ruleset, Verdict};
use crate::{access, bans};

/// Where refusals are copied to while `dezhban monitor` runs.
pub const LOG_GROUP: u16 = 25_722;

pub struct Inputs<'a> {
    pub config: &'a Config,
    pub lists: &'a Lists,
    pub stance: &'a Stance,
    pub surroundings: &'a Surroundings,
    pub cgroups: &'a BTreeMap<String, Cgroup>,
    pub ledger: &'a bans::Ledger,
    pub is_monitored: bool,
}

#[derive(Default)]
pub struct Plan {
    pub tables: Tables,
    /// The chains among them whose verdicts connections remember.
    pub firewall: Ruleset,
}

impl Inputs<'_> {
    pub fn plan(&self) -> Plan {
        self.plan_without(&Features::new(), &Ruleset::default())
    }

    /// If the firewall's rules are left out, `earlier_firewall` stands in for them.
    pub fn plan_without(&self, left_out: &Features, earlier_firewall: &Ruleset) -> Plan {
        let has = |feature| !left_out.contains(&feature);
        let mut guard = self.guard(left_out);
        let mut firewall =
            if has(Feature::Rules) { self.firewall(left_out) } else { earlier_firewall.clone() };
        simplify(&mut guard, left_out);
        simplify(&mut firewall, left_out);

        let mut whole = guard.clone();
        whole.extend(firewall.clone());
        // An earlier firewall has earlier copies of the sets that it shares with the guard.
        whole.sets.extend(guard.sets.clone());
        if has(Feature::Bans) {
            let spared = never_banned(self.config, self.surroundings);
            whole.extend(bans::ruleset(self.ledger.shapes(), self.lists.bans.as_ref(), &spared));
        }
        if has(Feature::Access) {
            let denied =
                |list: &access::List| self.lists.access.get(&list.file).filter(|_| has(Feature::Lists));
            let mut access = access::ruleset(&self.config.access, denied);
            simplify(&mut access, left_out);
            whole.extend(access);
        }
        if let Some(time) = self.stance.reverts_at {
            let reverted = Rule::accept([Match::Since(time)], "the arming was not confirmed");
            whole.prepend_everywhere(&reverted);
            guard.prepend_everywhere(&reverted);
        }
        if self.is_monitored && has(Feature::Monitor) {
            whole.log_refusals(LOG_GROUP);
        }
        Plan { tables: Tables { whole, guard }, firewall }
    }

    fn guard(&self, left_out: &Features) -> Ruleset {
        let mut settings = Cow::Borrowed(&self.config.guard);
        if left_out.contains(&Feature::Exceptions) {
            settings.to_mut().vpn.exceptions = Exceptions::default();
        }
        let mut surroundings = Cow::Borrowed(self.surroundings);
        if left_out.contains(&Feature::GuestReplies) {
            surroundings.to_mut().forwards_nothing = true;
        }
        guard::ruleset(&settings, self.stance, &surroundings)
    }

    fn firewall(&self, left_out: &Features) -> Ruleset {
        let firewall = &self.config.firewall;
        if !firewall.is_active() {
            return Ruleset::default();
        }
        let (no_cgroups, no_zones) = Default::default();
        let runtime = Runtime {
            cgroups: if left_out.contains(&Feature::Cgroups) { &no_cgroups } else { self.cgroups },
            zones: if left_out.contains(&Feature::Lists) { &no_zones } else { &self.lists.zones },
            wireguard_addresses: &self.surroundings.wireguard_addresses,
        };
        let exemptions = guard::exemptions(&self.config.guard, self.surroundings);
        firewall.ruleset(&self.config.compiled, &runtime, &exemptions)
    }
}

/// What this kernel would refuse of these rules. Nothing is changed.
pub fn refused_features(kernel: &mut Kernel, inputs: &Inputs) -> std::io::Result<Refused> {
    features::refused_features(kernel, |left_out| {
        inputs.plan_without(left_out, &Ruleset::default()).tables.whole
    })
}

/// Takes out the kinds of rule that are left out, wherever they stand.
fn simplify(table: &mut Ruleset, left_out: &Features) {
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

pub fn never_banned(config: &Config, surroundings: &Surroundings) -> Addresses {
    let servers: Addresses =
        surroundings.endpoints.iter().map(|endpoint| (endpoint.host, endpoint.host)).collect();
    config.bans.as_ref().map_or(servers.clone(), |bans| bans.never.union(&servers))
}

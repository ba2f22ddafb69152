//! Puts each feature's chains together into the one table. Each has hooks of its own, so a packet must get past
//! them all, and what one allows cannot open another.

use crate::config::Config;
use crate::config::lists::Lists;
use crate::firewall::Runtime;
use crate::guard::{self, Stance, Surroundings};
use crate::kernel::Tables;
use crate::net::Addresses;
use crate::ruleset::{Match, Rule, Ruleset};
use crate::{access, bans};

/// Where refusals are copied to while `dezhban monitor` runs.
pub const LOG_GROUP: u16 = 25_722;

pub struct Inputs<'a> {
    pub config: &'a Config,
    pub lists: &'a Lists,
    pub stance: &'a Stance,
    pub surroundings: &'a Surroundings,
    pub cgroups: &'a std::collections::BTreeMap<String, crate::firewall::Cgroup>,
    pub ledger: &'a bans::Ledger,
}

impl Inputs<'_> {
    /// The chains whose verdicts connections remember.
    pub fn firewall(&self) -> Ruleset {
        let firewall = &self.config.firewall;
        if !firewall.is_active() {
            return Ruleset::default();
        }
        let runtime = Runtime {
            cgroups: self.cgroups,
            zones: &self.lists.zones,
            wireguard_addresses: &self.surroundings.wireguard_addresses,
        };
        firewall.ruleset(
            &self.config.compiled,
            &runtime,
            &guard::exemptions(&self.config.guard, self.surroundings),
        )
    }

    pub fn tables(&self, firewall: Ruleset) -> Tables {
        let guard = guard::ruleset(&self.config.guard, self.stance, self.surroundings);
        let mut whole = guard.clone();
        whole.extend(firewall);
        whole.extend(bans::ruleset(
            self.ledger.shapes(),
            self.lists.bans.as_ref(),
            &never_banned(self.config, self.surroundings),
        ));
        whole.extend(access::ruleset(&self.config.access, |list| self.lists.access.get(&list.file)));
        let mut tables = Tables { whole, guard };
        if let Some(time) = self.stance.reverts_at {
            let reverted = Rule::accept([Match::Since(time)], "the arming was not confirmed");
            [&mut tables.whole, &mut tables.guard]
                .into_iter()
                .for_each(|table| table.prepend_everywhere(&reverted));
        }
        tables
    }
}

pub fn never_banned(config: &Config, surroundings: &Surroundings) -> Addresses {
    let servers: Addresses =
        surroundings.endpoints.iter().map(|endpoint| (endpoint.host, endpoint.host)).collect();
    config.bans.as_ref().map_or(servers.clone(), |bans| bans.never.union(&servers))
}

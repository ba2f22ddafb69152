//! The doctor's checks: from facts about the host and the config to findings, each with its fix. A new check goes
//! into the file of its subject and is listed in `Facts::findings`; what it needs to know is read in `gather`.

mod exits;
mod gather;
mod guests;
pub mod hidden_files;
mod in_force;
mod programs;
mod rehearsal;
mod resolvers;
mod servers;
mod surroundings;
#[cfg(test)]
mod tests;
mod vpn;
mod watched;
mod watching;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::Serialize;

use self::exits::ExitFacts;
pub use self::gather::{examine, examine_with_what_is_in_force};
use super::explain::{Case, Explainer, Passage};
use crate::firewall::App;
use crate::guard::{Settings, Surroundings};
use crate::host::names::AddressBook;
use crate::import::Profile;
use crate::links::{Link, Network};
use crate::other_firewalls::Detection;

/// Only their routes are looked up. Nothing is sent to them.
const ANYWHERE: [&str; 2] = ["192.88.99.1", "2002:c058:6301::"];

/// The gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Lockout,
    Leak,
    Warning,
    Info,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub severity: Severity,
    /// Fixed, for scripts.
    pub check: &'static str,
    pub message: String,
    pub fix: String,
}

impl Severity {
    pub fn is_grave(self) -> bool {
        self <= Self::Leak
    }

    pub fn finding(self, check: &'static str, message: impl Into<String>, fix: impl Into<String>) -> Finding {
        Finding { severity: self, check, message: message.into(), fix: fix.into() }
    }
}

/// What would become of a connection once the config is armed. The best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Passes,
    /// The guard would let it out, and the `firewall` block would not.
    CutByRules,
    CutByGuard,
    /// The guard would let its replies out, and they are routed into a tunnel.
    Lost,
}

impl Fate {
    fn of(explainer: &Explainer, case: &Case, app: Option<&App>) -> Self {
        match explainer.passage(case, app) {
            Passage::Refused => Self::CutByGuard,
            Passage::Lost => Self::Lost,
            Passage::Passes if explainer.rules_allow_some_app(&case.connection) => Self::Passes,
            Passage::Passes => Self::CutByRules,
        }
    }
}

pub struct Facts<'a> {
    pub settings: &'a Settings,
    pub surroundings: &'a Surroundings,
    pub network: &'a Network,
    pub tunnels: &'a [Link],
    /// The addresses of the endpoints' names.
    pub book: &'a AddressBook,
    pub exits: ExitFacts,
    pub openvpn: Vec<Profile>,
    /// The link that the kernel chooses for the internet at large, and for each address that an exception names.
    pub default_links: Vec<(IpAddr, &'a Link)>,
    pub exception_links: Vec<(IpAddr, &'a Link)>,
    /// Of a query to each resolver that the host asks.
    pub resolvers: BTreeMap<IpAddr, Fate>,
    /// An uplink answers ARP for other links' addresses.
    pub answers_any_arp: bool,
    pub firewalls: &'a Detection,
    pub is_ufw_enabled: bool,
    pub nftables_service: bool,
    /// The files that nftables.service loads and that define dezhban's table.
    pub saved_rulesets: Vec<PathBuf>,
}

impl Facts<'_> {
    fn is_tunnel(&self, link: &Link) -> bool {
        self.tunnels.iter().any(|tunnel| tunnel.index == link.index)
    }

    /// A proxy client takes the traffic by NAT and marks, which no look at the routes shows.
    fn is_redirected(&self) -> bool {
        !self.surroundings.proxied_families.is_empty()
            && !self.default_links.iter().any(|(_, link)| self.is_tunnel(link))
    }

    pub fn findings(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        if self.settings.policy.guards_vpn {
            let checks = [
                vpn::endpoints,
                vpn::peers,
                vpn::tunnels,
                vpn::routes,
                exits::wireguard,
                exits::proxies,
                exits::ipsec,
                exits::known_clients,
                resolvers::resolvers,
                surroundings::links,
                surroundings::subnets,
            ];
            findings.extend(checks.into_iter().flat_map(|check| check(self)));
        } else {
            findings.push(Severity::Warning.finding(
                "guard-disabled",
                "the VPN guard is not enabled",
                "run `sudo dezhban setup`",
            ));
        }
        findings.extend(surroundings::firewalls(self));
        findings.extend(surroundings::saved_rulesets(self));
        findings
    }
}

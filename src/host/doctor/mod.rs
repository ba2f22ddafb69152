//! The doctor's checks: from facts about the host and the config to findings, each with its fix.

mod surroundings;
mod vpn;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::Serialize;

use super::clients::Profile;
use super::firewalls::Detection;
use crate::guard::{Settings, Surroundings};
use crate::links::{Link, Network};
use crate::net::HostName;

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

pub struct Facts<'a> {
    pub settings: &'a Settings,
    pub surroundings: &'a Surroundings,
    pub network: &'a Network,
    pub tunnels: &'a [Link],
    pub unresolved: Vec<&'a HostName>,
    pub wireguard_peers: Vec<SocketAddr>,
    pub openvpn: Vec<Profile>,
    /// The link that the kernel chooses for the internet at large, and for each address that an exception names.
    pub default_links: Vec<(IpAddr, &'a Link)>,
    pub exception_links: Vec<(IpAddr, &'a Link)>,
    /// Whether the rules would let a query reach each resolver, and each SSH session go on.
    pub resolvers: BTreeMap<IpAddr, bool>,
    pub sessions: BTreeMap<(IpAddr, u16), bool>,
    pub firewalls: &'a Detection,
    pub nftables_service: bool,
}

impl Facts<'_> {
    fn is_tunnel(&self, link: &Link) -> bool {
        self.tunnels.iter().any(|tunnel| tunnel.index == link.index)
    }

    pub fn findings(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        if self.settings.policy.guards_vpn {
            let checks = [
                vpn::endpoints,
                vpn::peers,
                vpn::tunnels,
                vpn::routes,
                surroundings::resolvers,
                surroundings::links,
            ];
            findings.extend(checks.into_iter().flat_map(|check| check(self)));
        } else {
            findings.push(Severity::Warning.finding(
                "guard-disabled",
                "the VPN guard is not enabled",
                "run `sudo dezhban setup`",
            ));
        }
        findings.extend(surroundings::sessions(self));
        findings.extend(surroundings::firewalls(self));
        findings
    }
}

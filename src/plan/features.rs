//! The parts of the table that the guard can stand without.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

/// A later one may rest on an earlier one, and is given up first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Feature {
    Rejections,
    LostSources,
    Ipsec,
    Redirections,
    GuestReplies,
    Exceptions,
    Bypass,
    Lookout,
    Monitor,
    Bans,
    Access,
    Rules,
    Published,
    Cgroups,
    /// That `exec` applications are known in another scope too.
    Scopes,
    Programs,
    Scripts,
    Orphans,
    OnlyApps,
    /// The routes of `vpn.bypass`, of `vpn.bypassApps` and of the portal's browser.
    Detour,
    Lists,
}

pub type Features = BTreeSet<Feature>;

/// Each with the kernel's error.
pub type Refused = BTreeMap<Feature, String>;

/// A feature that the kernel does not hold, for `status`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NotInForce {
    pub feature: Feature,
    pub message: String,
}

impl Feature {
    /// Those that have rules.
    pub const ALL: [Self; 19] = [
        Self::Rejections,
        Self::LostSources,
        Self::Ipsec,
        Self::Redirections,
        Self::GuestReplies,
        Self::Exceptions,
        Self::Bypass,
        Self::Lookout,
        Self::Monitor,
        Self::Bans,
        Self::Access,
        Self::Rules,
        Self::Published,
        Self::Cgroups,
        Self::Scopes,
        Self::Programs,
        Self::OnlyApps,
        Self::Detour,
        Self::Lists,
    ];

    /// Whether it is there because the config asks for it.
    pub fn is_configured(self) -> bool {
        !matches!(
            self,
            Self::Rejections
                | Self::LostSources
                | Self::Redirections
                | Self::GuestReplies
                | Self::Lookout
                | Self::Monitor
                | Self::Published
                | Self::Scopes
                | Self::Scripts
                | Self::Orphans
                | Self::Detour
        )
    }

    /// What is lost without it, and what nftables needs for it.
    fn description(self) -> (&'static str, &'static str) {
        match self {
            Self::Rejections => ("errors for refused programs, which wait instead", "nft_reject_inet"),
            Self::LostSources => ("the check for IPv6 sources that the host has lost", "nft_fib_inet"),
            Self::Ipsec => ("vpn.ipsec", "nft_xfrm"),
            Self::Redirections => ("the pass for what a proxy client redirects", "nft_ct and nft_fib_inet"),
            Self::GuestReplies => ("the pass for replies to guests", "nft_ct"),
            Self::Exceptions => ("vpn.exceptions", "nft_ct"),
            Self::Bypass => ("vpn.bypass", "nft_ct"),
            Self::Published => ("bans, access lists and rules on published ports", "nft_ct"),
            Self::Lookout => {
                ("noticing a change of server before the next poll", "nft_log, nfnetlink_log and nft_limit")
            }
            Self::Monitor => ("the monitor's log of refusals", "nft_log and nft_limit"),
            Self::Bans => ("the bans", "memory"),
            Self::Access => ("the access lists", "memory"),
            Self::Rules => ("the firewall's rules", "nft_ct and nf_conntrack_netlink"),
            Self::Cgroups => ("the rules of applications known by unit, cgroup or exec", "nft_socket"),
            Self::Scopes => {
                ("the rules of an exec application that has moved to another scope", "nft_socket")
            }
            Self::Programs => {
                ("applications known by path, flatpak or snap, and vpn.bypassApps", "nft_socket")
            }
            Self::Scripts => ("knowing scripts and AppImages for certain", ""),
            Self::Orphans => {
                ("holding what a held program becomes by exec, or leaves behind when it ends", "")
            }
            Self::OnlyApps => ("vpn.onlyApps, so the whole host is held to the VPN", "nft_ct"),
            Self::Detour => ("the route round the VPN", "nft_nat and nft_chain_nat"),
            Self::Lists => ("the addresses of the zones and the access lists", "memory"),
        }
    }

    /// `cause` is the kernel's error for its rules.
    pub fn not_in_force(self, cause: &str) -> NotInForce {
        self.is_lacking(&format!("The kernel says \"{cause}\", and may lack {}", self.description().1))
    }

    pub fn is_lacking(self, why: &str) -> NotInForce {
        NotInForce { feature: self, message: format!("not in force: {}. {why}", self.description().0) }
    }
}

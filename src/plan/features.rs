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
    Lookout,
    Monitor,
    Bans,
    Access,
    Rules,
    Cgroups,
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
    pub const ALL: [Self; 13] = [
        Self::Rejections,
        Self::LostSources,
        Self::Ipsec,
        Self::Redirections,
        Self::GuestReplies,
        Self::Exceptions,
        Self::Lookout,
        Self::Monitor,
        Self::Bans,
        Self::Access,
        Self::Rules,
        Self::Cgroups,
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
        )
    }

    pub fn not_in_force(self, cause: &str) -> NotInForce {
        let (what, needs) = match self {
            Self::Rejections => ("errors for refused programs, which wait instead", "nft_reject_inet"),
            Self::LostSources => ("the check for IPv6 sources that the host has lost", "nft_fib_inet"),
            Self::Ipsec => ("vpn.ipsec", "nft_xfrm"),
            Self::Redirections => ("the pass for what a proxy client redirects", "nft_ct and nft_fib_inet"),
            Self::GuestReplies => ("the pass for replies to guests", "nft_ct"),
            Self::Exceptions => ("vpn.exceptions", "nft_ct"),
            Self::Lookout => {
                ("noticing a change of server before the next poll", "nft_log, nfnetlink_log and nft_limit")
            }
            Self::Monitor => ("the monitor's log of refusals", "nft_log and nft_limit"),
            Self::Bans => ("the bans", "memory"),
            Self::Access => ("the access lists", "memory"),
            Self::Rules => ("the firewall's rules", "nft_ct and nf_conntrack_netlink"),
            Self::Cgroups => ("the rules of applications known by unit, cgroup or exec", "nft_socket"),
            Self::Lists => ("the addresses of the zones and the access lists", "memory"),
        };
        let message = format!("not in force: {what}. The kernel says \"{cause}\", and may lack {needs}");
        NotInForce { feature: self, message }
    }
}

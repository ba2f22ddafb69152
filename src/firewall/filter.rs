//! A filter once it is parsed: lines joined by OR, each of terms joined by AND.

use std::fmt;

use serde::Serialize;

use crate::net::{Addresses, Family, Ranges, Transport};

/// TCP, UDP, DCCP, SCTP and UDP-Lite.
pub const PROTOCOLS_WITH_PORTS: [u8; 5] = [6, 17, 33, 132, 136];

#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub lines: Vec<Line>,
}

#[derive(Clone, Debug)]
pub struct Line {
    /// Counted from 1, in the filter's text.
    pub number: usize,
    pub column: usize,
    /// Its start, as it was written.
    pub text: String,
    /// With none, as when it has only options, the line never matches.
    pub terms: Vec<Term>,
    pub logging: Logging,
}

#[derive(Clone, Debug)]
pub struct Term {
    pub negated: bool,
    pub test: Test,
}

#[derive(Clone, Debug)]
pub enum Test {
    /// With no lines it matches nothing, and stands for an empty list too.
    Group(Filter),
    /// With no list, any. With `equal`, both ends must also have the same one.
    Address {
        end: End,
        list: Option<Addresses>,
        equal: bool,
    },
    Port {
        end: End,
        transport: Option<Transport>,
        list: Option<Ranges>,
        equal: bool,
    },
    Protocol(Ranges),
    IcmpType(Ranges),
    IcmpCode(Ranges),
    Family(Vec<Family>),
    Direction(Vec<Direction>),
    Area(Vec<Area>),
    Profile(Vec<Profile>),
    /// In one of the rule's reject zones; or else, in an accept zone and in no reject zone.
    Zones {
        rejected: bool,
    },
    Action(Action),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum End {
    Remote,
    Local,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    #[default]
    Allow,
    Block,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Direction {
    In,
    Out,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    Localhost,
    Lan,
    Internet,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Profile {
    #[default]
    Public,
    Private,
    Domain,
}

/// How `dezhban monitor` shows what a line refuses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Logging {
    #[default]
    Usual,
    Silent,
    Alert,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if *self == Self::Allow { "allow" } else { "block" })
    }
}

/// What `area(lan)` covers: the guard's local network, and loopback.
pub fn lan() -> &'static Addresses {
    static LAN: std::sync::LazyLock<Addresses> = std::sync::LazyLock::new(|| {
        let loopback =
            ["127.0.0.0/8", "::1/128"].map(|network| network.parse::<ipnet::IpNet>().expect("valid"));
        Addresses::lan().union(&loopback.into_iter().collect())
    });
    &LAN
}

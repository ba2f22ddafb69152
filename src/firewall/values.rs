//! Each function of the language, and how its values are read.

use std::net::IpAddr;
use std::str::FromStr;

use super::filter::{Action, Area, Direction, End, Logging, Profile, Test};
use crate::net::{
    Addresses, Family, Ranges, Transport, all_mapped, parse_address, parse_network, parse_span,
};
use crate::text::{nearest, quoted};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Address(End),
    Port(End, Option<Transport>),
    Protocol,
    IcmpType,
    IcmpCode,
    Family,
    Direction,
    Area,
    Profile,
    Action,
    Zones,
    Option,
}

const FUNCTIONS: [(&str, Function); 21] = [
    ("ip", Function::Address(End::Remote)),
    ("local_ip", Function::Address(End::Local)),
    ("port", Function::Port(End::Remote, None)),
    ("local_port", Function::Port(End::Local, None)),
    ("tcp", Function::Port(End::Remote, Some(Transport::Tcp))),
    ("udp", Function::Port(End::Remote, Some(Transport::Udp))),
    ("proto", Function::Protocol),
    ("protocol", Function::Protocol),
    ("icmp_type", Function::IcmpType),
    ("icmp_code", Function::IcmpCode),
    ("ip_ver", Function::Family),
    ("ip_version", Function::Family),
    ("dir", Function::Direction),
    ("direction", Function::Direction),
    ("area", Function::Area),
    ("profile", Function::Profile),
    ("act", Function::Action),
    ("action", Function::Action),
    ("zones", Function::Zones),
    ("opt", Function::Option),
    ("option", Function::Option),
];

const PORTS: &str = include_str!("ports.txt");
const PROTOCOLS: &str = include_str!("protocols.txt");

/// A value, or a complaint about it, with where it stands in the text.
pub type At<T> = (usize, T);

pub enum Meaning {
    Test(Test),
    Logging(Logging),
}

impl Function {
    pub fn named(name: &str) -> Result<Self, String> {
        let found = FUNCTIONS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|(_, function)| *function).ok_or_else(|| {
            let nearest = nearest(name, FUNCTIONS.map(|(known, _)| known)).unwrap_or_default();
            format!(
                "{} is not a function (the nearest is {nearest}); a named value needs parentheses, and a host is given by its address",
                quoted(name)
            )
        })
    }

    /// Whether `=` means anything for it.
    pub fn compares(self) -> bool {
        matches!(self, Self::Address(_) | Self::Port(..))
    }

    /// There is at least one value, unless the function compares or is `zones`.
    pub fn apply(
        self,
        values: &[At<&str>],
        equal: bool,
        warnings: &mut Vec<At<String>>,
    ) -> Result<Meaning, At<String>> {
        let ranges = |names, highest| each(values, |text| range(text, names, highest)).map(Ranges::from);
        let listed = !values.is_empty();
        Ok(Meaning::Test(match self {
            Self::Address(end) => {
                warnings.extend(values.iter().filter_map(|&(at, text)| Some((at, surprise(text)?))));
                let list: Addresses = each(values, span)?.into_iter().collect();
                Test::Address { end, list: listed.then_some(list), equal }
            }
            Self::Port(end, transport) => {
                Test::Port { end, transport, list: listed.then_some(ranges(PORTS, 65_535)?), equal }
            }
            Self::Protocol => Test::Protocol(ranges(PROTOCOLS, 255)?),
            Self::IcmpType => Test::IcmpType(ranges("", 255)?),
            Self::IcmpCode => Test::IcmpCode(ranges("", 255)?),
            Self::Family => {
                Test::Family(each(values, |text| keyword(text, &[("4", Family::V4), ("6", Family::V6)]))?)
            }
            Self::Direction => Test::Direction(each(values, |text| {
                keyword(text, &[("in", Direction::In), ("out", Direction::Out)])
            })?),
            Self::Area => {
                let (local, far) = (Area::Localhost, Area::Internet);
                let areas = [("localhost", local), ("lan", Area::Lan), ("inet", far), ("internet", far)];
                Test::Area(each(values, |text| keyword(text, &areas))?)
            }
            Self::Profile => Test::Profile(each(values, str::parse)?),
            Self::Action => Test::Action(each(values, str::parse)?.pop().unwrap_or_default()),
            Self::Zones => {
                let kinds = each(values, |text| {
                    keyword(text, &[("result", false), ("accepted", false), ("rejected", true)])
                })?;
                Test::Zones { rejected: listed && kinds.iter().all(|rejected| *rejected) }
            }
            Self::Option => {
                let options =
                    [("log", Logging::Usual), ("nolog", Logging::Silent), ("alert", Logging::Alert)];
                return Ok(Meaning::Logging(
                    each(values, |text| keyword(text, &options))?.pop().unwrap_or_default(),
                ));
            }
        }))
    }
}

fn each<T>(values: &[At<&str>], read: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, At<String>> {
    values.iter().map(|&(at, text)| read(text).map_err(|cause| (at, cause))).collect()
}

fn keyword<T: Copy>(text: &str, known: &[(&str, T)]) -> Result<T, String> {
    known.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, value)| *value).ok_or_else(|| {
        let words: Vec<_> = known.iter().map(|(word, _)| *word).collect();
        format!("{} is not one of: {}", quoted(text), words.join(", "))
    })
}

impl FromStr for Action {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        keyword(text, &[("allow", Self::Allow), ("block", Self::Block)])
    }
}

impl FromStr for Profile {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        keyword(text, &[("public", Self::Public), ("private", Self::Private), ("domain", Self::Domain)])
    }
}

fn span(text: &str) -> Result<(IpAddr, IpAddr), String> {
    if text.bytes().all(|b| b.is_ascii_digit()) {
        return Err(format!(
            "{} is not an address; a line starts with one, and IPv6 goes in brackets. For a peer's port write \
             port({text}), and for a server's dir(in):local_port({text})",
            quoted(text)
        ));
    }
    if text.ends_with(']') && text.contains('/') {
        return Err("the prefix length goes after the brackets, like [2001:db8::]/32".into());
    }
    parse_span(text)
}

/// How a prefix differs from what its author may have meant.
fn surprise(text: &str) -> Option<String> {
    let (written, network) = (text.split_once('/')?.0, parse_network(text).ok()?);
    let has_host_bits = parse_address(written) != Ok(network.addr().to_canonical());
    all_mapped(network).or_else(|| has_host_bits.then(|| format!("{text} is read as {network}")))
}

fn range(text: &str, names: &str, highest: u128) -> Result<(u128, u128), String> {
    let (first, last) = text.split_once('-').unwrap_or((text, "0"));
    match (number(first, names, highest)?, number(last, names, highest)?) {
        // Fort reads an upper end of 0 as no upper end.
        (first, 0) => Ok((first, first)),
        (first, last) if first <= last => Ok((first, last)),
        _ => Err(format!("the range {} is backwards", quoted(text))),
    }
}

fn number(text: &str, names: &str, highest: u128) -> Result<u128, String> {
    let named = || {
        names
            .lines()
            .filter_map(|line| line.split_once(' '))
            .find(|(name, _)| name.eq_ignore_ascii_case(text))
    };
    let number = text.parse().ok().or_else(|| named()?.1.parse().ok());
    let or_name = if names.is_empty() { "" } else { " or a known name" };
    number
        .filter(|&n| n <= highest)
        .ok_or_else(|| format!("{} is not a number from 0 to {highest}{or_name}", quoted(text)))
}

pub fn protocol_number(text: &str) -> Result<u8, String> {
    number(text, PROTOCOLS, 255).map(|number| number as u8)
}

//! The seven fields of a line in blocklistd.conf.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use crate::net::{Family, all_mapped, canonical_network};
use crate::text::quoted;

const DEFAULT_NAME: &str = "blocklistd";

/// The names that only the host can look up.
pub trait Names {
    fn service(&self, name: &str) -> Option<u16>;
    fn user(&self, name: &str) -> Result<u32, String>;
    fn has_interface(&self, name: &str) -> bool;
}

/// The first four fields. `None` matches anything.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Selector {
    pub location: Option<Location>,
    pub port: Option<u16>,
    pub protocol: Option<u8>,
    pub family: Option<Family>,
    pub owner: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Location {
    Network(IpNet),
    Interface(String),
}

/// The last three. The outer `None` is `=`, "as the local rule has it"; the inner one is `*`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    pub name: Option<String>,
    pub bits: Option<Option<u8>>,
    pub limit: Option<Option<u32>>,
    pub seconds: Option<Option<u32>>,
}

impl Terms {
    /// Whether its nfail is `*`.
    pub fn exempts(&self) -> bool {
        self.limit == Some(None)
    }
}

pub struct Reader<'a> {
    pub names: &'a dyn Names,
    pub is_remote: bool,
    pub warnings: Vec<String>,
}

type Read<T> = Result<T, String>;

impl Reader<'_> {
    /// `None` if it names a user that the host does not have.
    pub fn line(&mut self, fields: &[&str]) -> Read<Option<(Selector, Terms)>> {
        let &[location, kind, family, owner, name, limit, duration, ref extra @ ..] = fields else {
            return Err(format!(
                "has {} of the 7 fields: location, type, proto, owner, name, nfail, duration",
                fields.len()
            ));
        };
        if !extra.is_empty() {
            self.warnings.push("what follows the seventh field is ignored".into());
        }
        if !self.is_remote && fields[..7].iter().any(|field| field.starts_with('=') || field.ends_with('=')) {
            return Err("= is only for [remote], where it keeps the local rule's value".into());
        }
        let (location, port) = self.location(location)?;
        let owner = unless_any(owner, |name| number(name).map_or_else(|| self.names.user(name), Ok));
        let selector = Selector {
            location,
            port,
            protocol: unless_any(kind, protocol)?,
            family: unless_any(family, address_family)?,
            owner: owner.clone().unwrap_or_default(),
        };
        let (name, bits) = rule_name(name, self.is_remote)?;
        let count =
            |text: &str| number(text).ok_or_else(|| format!("nfail is a number or *, not {}", quoted(text)));
        let limit = (limit != "=").then(|| unless_any(limit, count)).transpose()?;
        let seconds = (duration != "=").then(|| unless_any(duration, seconds)).transpose()?;
        if let Err(cause) = owner {
            self.warnings.push(format!("{cause}; until it is found, this line is not in force"));
            return Ok(None);
        }
        Ok(Some((selector, Terms { name, bits, limit, seconds })))
    }

    fn location(&mut self, text: &str) -> Read<(Option<Location>, Option<u16>)> {
        let after_address = text.rfind(']').unwrap_or(0);
        let (host, port) = match text[after_address..].find(':') {
            Some(colon) => (&text[..after_address + colon], &text[after_address + colon + 1..]),
            None if self.port(text).is_ok() => ("*", text),
            None => (text, "*"),
        };
        if host.is_empty() {
            self.warnings.push(format!("{} is read as *{}", quoted(text), crate::text::printable(text)));
        }
        let port = unless_any(port, |port| self.port(port))?;
        Ok((unless_any(if host.is_empty() { "*" } else { host }, |host| self.network_or_link(host))?, port))
    }

    fn port(&self, text: &str) -> Read<u16> {
        let port = number(text).map_or_else(|| self.names.service(text), |number| number.try_into().ok());
        port.ok_or_else(|| {
            format!("{} is neither a port nor a service's name; an IPv6 address needs brackets", quoted(text))
        })
    }

    fn network_or_link(&mut self, text: &str) -> Read<Location> {
        if !text.starts_with(|c: char| c == '[' || c.is_ascii_digit()) {
            if self.is_remote || text.contains('/') || text.len() > 15 {
                return Err(format!("{} is not an address or a service's name", quoted(text)));
            }
            if !self.names.has_interface(text) {
                self.warnings.push(format!(
                    "{} is taken for an interface, which does not exist just now",
                    quoted(text)
                ));
            }
            return Ok(Location::Interface(text.into()));
        }
        let (written, bits) =
            text.split_once('/').map_or((text, None), |(address, bits)| (address, Some(bits)));
        let address = match written.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(inner) => inner.parse::<Ipv6Addr>().ok().map(IpAddr::V6),
            None => {
                let missing =
                    if bits.is_some() { 3usize.saturating_sub(written.matches('.').count()) } else { 0 };
                let whole = format!("{written}{}", ".0".repeat(missing));
                self.warnings.extend(
                    (missing > 0).then(|| format!("{} is read as {}", quoted(written), quoted(&whole))),
                );
                whole.parse().ok()
            }
        };
        let address = address.ok_or_else(|| format!("{} is not an address or a port", quoted(written)))?;
        let network = match bits {
            None | Some("*") => Some(address.to_canonical().into()),
            Some(bits) => number(bits).and_then(|bits| IpNet::new(address, bits.try_into().ok()?).ok()),
        };
        self.warnings.extend(network.and_then(all_mapped));
        network
            .map(|network| Location::Network(canonical_network(network)))
            .ok_or_else(|| format!("{} has a bad prefix length", quoted(text)))
    }
}

fn unless_any<T>(text: &str, read: impl FnOnce(&str) -> Read<T>) -> Read<Option<T>> {
    (text != "*" && text != "=").then(|| read(text)).transpose()
}

/// As C reads it: `010` is 8 and `0x10` is 16.
fn number(text: &str) -> Option<u32> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', _, ..] => (text, 8),
        _ => (text, 10),
    };
    i32::from_str_radix(digits, radix).ok()?.try_into().ok()
}

fn protocol(text: &str) -> Read<u8> {
    match text.to_ascii_lowercase().as_str() {
        "stream" => Ok(6),
        "dgram" => Ok(17),
        _ => number(text)
            .and_then(|n| n.try_into().ok())
            .ok_or_else(|| format!("the type is stream, dgram or *, not {}", quoted(text))),
    }
}

fn address_family(text: &str) -> Read<Family> {
    match (text.to_ascii_lowercase().as_str(), number(text)) {
        ("tcp" | "udp" | "tcp4" | "udp4", _) | (_, Some(2)) => Ok(Family::V4),
        // AF_INET6 on Linux, NetBSD and FreeBSD.
        ("tcp6" | "udp6", _) | (_, Some(10 | 24 | 28)) => Ok(Family::V6),
        _ => Err(format!("the proto is tcp, tcp6, udp, udp6 or *, not {}", quoted(text))),
    }
}

type NameAndBits = (Option<String>, Option<Option<u8>>);

fn rule_name(text: &str, is_remote: bool) -> Read<NameAndBits> {
    let (name, bits) = text.split_once('/').unwrap_or((text, if text == "=" { "=" } else { "*" }));
    if name.len() > 127 || name.contains(char::is_control) {
        return Err("a rule's name is at most 127 printable bytes".into());
    }
    let name = match name {
        "=" | "" if is_remote => None,
        "*" | "" => Some(DEFAULT_NAME.into()),
        suffix if suffix.starts_with('-') => Some(format!("{DEFAULT_NAME}{suffix}")),
        name => Some(name.into()),
    };
    let length = |bits: &str| {
        number(bits)
            .filter(|bits| (1..=128).contains(bits))
            .map(|bits| bits as u8)
            .ok_or_else(|| format!("/bits is 1 to 128, not {}", quoted(bits)))
    };
    Ok((name, (bits != "=").then(|| unless_any(bits, length)).transpose()?))
}

fn seconds(text: &str) -> Read<u32> {
    let lower = text.to_ascii_lowercase();
    let part = |part: &str| {
        let units = [("s", 1), ("m", 60), ("h", 3600), ("d", 86_400), ("", 1)];
        let (digits, unit) =
            units.into_iter().find_map(|(suffix, unit)| Some((part.strip_suffix(suffix)?, unit)))?;
        number(digits).or_else(|| digits.parse().ok())?.checked_mul(unit)
    };
    let total = || {
        lower.split_inclusive(['s', 'm', 'h', 'd']).try_fold(0u32, |sum, text| sum.checked_add(part(text)?))
    };
    number(text).or_else(total).ok_or_else(|| {
        format!("{} is not a duration; write seconds, or like 90s, 1h30m, 2d, or * for ever", quoted(text))
    })
}

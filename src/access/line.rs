//! One line of a rules file. Lines are bytes, since a variable's value goes into the cdb as it was typed.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use memchr::memchr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mistake {
    /// How ucspi-tcp6 words it.
    pub original: &'static str,
    pub cause: &'static str,
}

pub const fn syntax(cause: &'static str) -> Mistake {
    Mistake { original: "unable to parse this line", cause }
}

pub enum Address<'a> {
    /// The key is the text itself.
    Typed(&'a [u8]),
    /// What comes before the number, the numbers, and what follows.
    Range(&'a [u8], RangeInclusive<u32>, &'a [u8]),
    /// After `user@`, or nothing.
    Ipv6(&'a [u8], Ipv6Addr),
    /// The start of an IPv6 address, which only Debian's `tcpserver` matches.
    Ipv6Text(&'a [u8]),
    Prefix(IpNet),
}

fn split(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = memchr(separator, text)?;
    Some((&text[..at], &text[at + 1..]))
}

/// Returns the address, and puts the record's value into `value`.
pub fn parse<'a>(line: &'a [u8], value: &mut Vec<u8>) -> Result<Address<'a>, Mistake> {
    let (head, mut rest) = line.split_at(memchr(b',', line).unwrap_or(line.len()));
    let colon = head
        .iter()
        .rposition(|&byte| byte == b':')
        .ok_or(syntax("a rule is ADDRESS:allow or ADDRESS:deny"))?;
    value.clear();
    match head[colon + 1..].trim_ascii() {
        word if word == b"deny" || word.eq_ignore_ascii_case(b"deny") => value.extend_from_slice(b"D\0"),
        word if word == b"allow" || word.eq_ignore_ascii_case(b"allow") => {}
        word if word.contains(&b'#') => return Err(syntax("a comment needs a line of its own")),
        _ => return Err(syntax("after the colon comes allow or deny")),
    }
    while !rest.is_empty() {
        let variable =
            rest.strip_prefix(b",").ok_or(syntax("only a comma and another variable may follow a value"))?;
        let (name, quoted) = split(variable, b'=').ok_or(syntax("a variable is written NAME=\"value\""))?;
        let unclosed = syntax("a value ends with the character that it starts with, like NAME=\"value\"");
        let (text, after) =
            quoted.split_first().and_then(|(&delimiter, text)| split(text, delimiter)).ok_or(unclosed)?;
        if name.contains(&0) || text.contains(&0) {
            return Err(syntax("a variable cannot hold a zero byte"));
        }
        for part in [b"+", name.trim_ascii(), b"=", text, b"\0"] {
            value.extend_from_slice(part);
        }
        rest = after.trim_ascii_start();
    }
    address(head[..colon].trim_ascii_end())
}

fn address(text: &[u8]) -> Result<Address<'_>, Mistake> {
    if text.iter().all(|byte| matches!(byte, b'.' | b'0'..=b'9')) {
        return Ok(Address::Typed(text));
    }
    let (user, place) = text.split_at(text.iter().rposition(|&byte| byte == b'@').map_or(0, |at| at + 1));
    let ipv6 = |text: &[u8]| std::str::from_utf8(text).ok()?.parse::<Ipv6Addr>().ok();
    if text.contains(&b'=') || !user.is_empty() && !place.contains(&b':') {
        Ok(Address::Typed(text))
    } else if let Some((base, length)) = split(place, b'/').filter(|_| user.is_empty()) {
        let not_ipv6 =
            Mistake { original: "invalid IPv6 CIDR address on line", cause: "this is not an IPv6 address" };
        let (base, given) =
            if base.contains(&b':') { (ipv6(base).ok_or(not_ipv6)?.into(), 128) } else { octets(base)? };
        let wrong = |cause| Mistake { original: "invalid prefix length on line", cause };
        let network = decimal(length).and_then(|length| IpNet::new(base, length.try_into().ok()?).ok());
        match network.filter(|network| network.prefix_len() > 0) {
            None => Err(wrong("a prefix length is 1 to 32, or to 128 for IPv6")),
            Some(network) if network.prefix_len() > given => {
                Err(wrong("the address has fewer bits than the prefix"))
            }
            Some(network) => Ok(Address::Prefix(network.trunc())),
        }
    } else if place.contains(&b':') {
        match ipv6(place) {
            Some(address) => Ok(Address::Ipv6(user, address)),
            None if user.is_empty() && place.ends_with(b":") => Ok(Address::Ipv6Text(text)),
            None => Err(not_an_ipv6_address("this is not an IPv6 address; write one without brackets")),
        }
    } else if let Some((left, right)) = split(text, b'-') {
        let (before, first) =
            left.split_at(left.iter().rposition(|&byte| byte == b'.').map_or(0, |at| at + 1));
        let (last, after) =
            right.split_at(right.iter().position(|&byte| byte == b'.').unwrap_or(right.len()));
        let number = |digits| {
            decimal(digits)
                .ok_or(syntax("a range is two numbers, like 10.0.0.5-9; a host name starts with ="))
        };
        Ok(Address::Range(before, number(first)?..=number(last)?.min(255), after))
    } else {
        Ok(Address::Typed(text))
    }
}

pub const fn not_an_ipv6_address(cause: &'static str) -> Mistake {
    Mistake { original: "invalid IPv6 address: on line", cause }
}

fn decimal(digits: &[u8]) -> Option<u32> {
    std::str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?.parse().ok()
}

/// Up to four octets, and how many bits they give.
fn octets(text: &[u8]) -> Result<(IpAddr, u8), Mistake> {
    let parts = text.strip_suffix(b".").unwrap_or(text).split(|&byte| byte == b'.');
    let given: Option<Vec<u8>> = parts.map(|part| decimal(part)?.try_into().ok()).collect();
    let given = given.filter(|given| given.len() <= 4).ok_or(syntax("this is not an IPv4 address"))?;
    Ok((
        std::array::from_fn::<u8, 4, _>(|n| given.get(n).copied().unwrap_or(0)).into(),
        given.len() as u8 * 8,
    ))
}

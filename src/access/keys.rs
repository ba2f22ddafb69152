//! How addresses are spelt as cdb keys, and what a key that is found in a cdb stands for.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use crate::net::{Family, number};

/// `tcpserver` never looks up a /1.
pub const SHORTEST_PREFIX: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meaning {
    UserAt(IpAddr),
    UserAtHost,
    Address(IpAddr),
    Host,
    /// Text that ends in a dot or a colon. If it is not `exact`, it matches only some of the network.
    Text {
        network: IpNet,
        exact: bool,
    },
    Prefix(IpNet),
    /// `=.suffix`, or `=` alone.
    Domain,
    Default,
    Never,
}

/// ucspi-tcp6's: every digit, in upper case.
pub fn long_form(address: Ipv6Addr) -> Vec<u8> {
    address.segments().map(|group| format!("{group:04X}")).join(":").into()
}

/// What Debian's `tcpserver` prints. Unlike RFC 5952 it shortens even a single zero group.
pub fn debian_form(address: Ipv6Addr) -> Vec<u8> {
    let groups = address.segments();
    let zeros_from = |at: usize| groups[at..].iter().take_while(|&&group| group == 0).count();
    let joined =
        |groups: &[u16]| groups.iter().map(|group| format!("{group:x}")).collect::<Vec<_>>().join(":");
    match (0..8).rev().max_by_key(|&at| zeros_from(at)).filter(|&at| zeros_from(at) > 0) {
        Some(at) => format!("{}::{}", joined(&groups[..at]), joined(&groups[at + zeros_from(at)..])).into(),
        None => joined(&groups).into(),
    }
}

/// ucspi-tcp6's key for a CIDR prefix: a byte for each bit.
pub fn prefix(address: IpAddr, length: u8) -> Vec<u8> {
    let (family, bits) = (Family::of(address), number(address));
    let mut key = vec![family.pick(b'_', b'^')];
    let mut ones = 0;
    for n in 0..usize::from(length) {
        key.push(match family {
            _ if bits >> (family.pick(31, 127) - n) & 1 == 0 => b'0',
            Family::V4 => b"abcdefghijklmnopqrstuvwxyz123456"[n],
            Family::V6 => 0x60 + ones,
        });
        ones += u8::from(key[n + 1] != b'0');
    }
    key
}

fn decode_prefix(key: &[u8]) -> Option<IpNet> {
    let key = key.strip_suffix(&[0]).unwrap_or(key);
    let (&kind, bits) = key.split_first().filter(|(kind, _)| b"_^".contains(kind))?;
    let family = if kind == b'_' { Family::V4 } else { Family::V6 };
    let spare = family.pick(32usize, 128).checked_sub(bits.len()).filter(|_| !bits.is_empty())?;
    let address =
        family.address(bits.iter().fold(0, |number, &bit| number << 1 | u128::from(bit != b'0')) << spare);
    IpNet::new(address, bits.len() as u8).ok().filter(|network| prefix(address, network.prefix_len()) == key)
}

/// Whole octets as `tcpserver` prints them: four, or fewer that each end with a dot.
fn decode_dotted(key: &[u8]) -> Option<Meaning> {
    let (mut octets, mut count, mut rest) = ([0; 4], 0, key);
    while !rest.is_empty() {
        let digit = |byte: u8| u16::from(byte - b'0');
        let (number, after) = match *rest {
            [a @ b'1'..=b'2', b @ b'0'..=b'9', c @ b'0'..=b'9', ..] => {
                (digit(a) * 100 + digit(b) * 10 + digit(c), &rest[3..])
            }
            [a @ b'1'..=b'9', b @ b'0'..=b'9', ..] => (digit(a) * 10 + digit(b), &rest[2..]),
            [a @ b'0'..=b'9', ..] => (digit(a), &rest[1..]),
            _ => return None,
        };
        *octets.get_mut(count)? = number.try_into().ok()?;
        count += 1;
        match after {
            [] => return (count == 4).then(|| Meaning::Address(octets.into())),
            [b'.', more @ ..] => rest = more,
            _ => return None,
        }
    }
    let network = IpNet::new(octets.into(), count as u8 * 8).ok()?;
    (1..4).contains(&count).then_some(Meaning::Text { network, exact: true })
}

fn decode_ipv6(key: &[u8]) -> Option<Meaning> {
    let text = std::str::from_utf8(key).ok()?;
    if let Ok(address) = text.parse::<Ipv6Addr>() {
        let is_looked_up = address.to_ipv4_mapped().is_none()
            && [long_form(address), debian_form(address)].contains(&key.into());
        if !text.ends_with("::") {
            return is_looked_up.then_some(Meaning::Address(address.into()));
        }
    }
    // What follows a zero group depends on how the rest of the address is shortened.
    let written: Vec<_> = text.strip_suffix(':')?.split(':').collect();
    let group = |text: &&str| {
        u16::from_str_radix(text, 16).ok().filter(|&group| group != 0 && format!("{group:x}") == *text)
    };
    let known: Vec<_> = written.iter().take(7).map_while(group).collect();
    let exact = known.len() == written.len();
    if !exact && !matches!(written[known.len()], "" | "0") {
        return None;
    }
    let address = Ipv6Addr::from(std::array::from_fn::<u16, 8, _>(|n| known.get(n).copied().unwrap_or(0)));
    let length = (known.len() + usize::from(!exact)) * 16;
    Some(Meaning::Text { network: IpNet::new(address.into(), length as u8).ok()?, exact })
}

pub fn meaning(key: &[u8]) -> Meaning {
    if let Some(dotted) = decode_dotted(key) {
        return dotted;
    }
    if let Some(network) = decode_prefix(key) {
        return if network.prefix_len() < SHORTEST_PREFIX {
            Meaning::Never
        } else {
            Meaning::Prefix(network)
        };
    }
    match (key, key.iter().rposition(|&byte| byte == b'@')) {
        ([], _) => Meaning::Default,
        (_, Some(at)) => match meaning(&key[at + 1..]) {
            Meaning::Address(address) => Meaning::UserAt(address),
            Meaning::Host => Meaning::UserAtHost,
            _ => Meaning::Never,
        },
        ([b'='] | [b'=', b'.', ..], _) => Meaning::Domain,
        ([b'=', ..], _) => Meaning::Host,
        _ => decode_ipv6(key).unwrap_or(Meaning::Never),
    }
}

/// A key as `tcprulescheck` shows it.
pub fn heading(key: &[u8]) -> Vec<u8> {
    match decode_prefix(key) {
        Some(IpNet::V4(network)) if network.prefix_len() < 32 => {
            let touched = &network.addr().octets()[..usize::from(network.prefix_len().div_ceil(8))];
            format!(
                "{}/{}",
                touched.iter().map(|octet| format!("{octet}.")).collect::<String>(),
                network.prefix_len()
            )
            .into()
        }
        Some(network) => network.to_string().into(),
        None => key.into(),
    }
}

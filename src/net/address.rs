//! Addresses of both families, singly and in sets.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, LazyLock};

use ipnet::{IpNet, IpSubnets, Ipv4Subnets, Ipv6Subnets};

use super::Ranges;
use crate::text::quoted;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Self::V4 { v4 } else { v6 }
    }

    pub fn address(self, number: u128) -> IpAddr {
        self.pick(Ipv4Addr::from(number as u32).into(), Ipv6Addr::from(number).into())
    }

    /// `stem4` or `stem6`: how a pair of sets is named.
    pub fn name(self, stem: &str) -> String {
        format!("{stem}{}", self.pick(4, 6))
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.pick("IPv4", "IPv6"))
    }
}

pub fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => v4.to_bits().into(),
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

/// Reads one address, with or without brackets. A mapped address becomes the IPv4 one that packets carry.
pub fn parse_address(text: &str) -> Result<IpAddr, String> {
    as_written(text).map(|address| address.to_canonical())
}

fn as_written(text: &str) -> Result<IpAddr, String> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    bare.parse().map_err(|_| format!("{} is not an IP address", quoted(text)))
}

/// Clears the host bits, and makes a mapped prefix the IPv4 one that packets carry.
pub fn canonical_network(network: IpNet) -> IpNet {
    match canonical_span((network.network(), network.broadcast())) {
        (first @ IpAddr::V4(_), _) if network.addr().is_ipv6() => {
            IpNet::new_assert(first, network.prefix_len() - 96)
        }
        _ => network.trunc(),
    }
}

/// The same for a first and a last address. The whole of `::ffff:0:0/96` stays IPv6: lists of bogons have it, and do
/// not mean all of IPv4 by it.
pub fn canonical_span(span: (IpAddr, IpAddr)) -> (IpAddr, IpAddr) {
    match (span.0.to_canonical(), span.1.to_canonical()) {
        (IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V4(Ipv4Addr::BROADCAST))
            if span.0.is_ipv6() && span.1.is_ipv6() =>
        {
            span
        }
        unmapped @ (IpAddr::V4(_), IpAddr::V4(_)) => unmapped,
        _ => span,
    }
}

/// A warning for someone who has written `::ffff:0:0/96` by hand.
pub fn all_mapped(network: IpNet) -> Option<String> {
    (network.prefix_len() == 96 && network.addr().to_canonical().is_ipv4())
        .then(|| format!("{network} matches no IPv4 packet; for all of IPv4, write 0.0.0.0/0"))
}

/// Reads an address or a prefix.
pub fn parse_network(text: &str) -> Result<IpNet, String> {
    let Some((address, length)) = text.split_once('/') else {
        return parse_address(text).map(IpNet::from);
    };
    let address = as_written(address.trim())?;
    let network = length.trim().parse().ok().and_then(|length| IpNet::new(address, length).ok());
    let longest = Family::of(address).pick(32, 128);
    network
        .map(canonical_network)
        .ok_or_else(|| format!("{}: a prefix length is 0 to {longest}", quoted(text)))
}

/// Reads an address, a prefix or `first-last`, and returns the first and the last address.
pub fn parse_span(text: &str) -> Result<(IpAddr, IpAddr), String> {
    let Some((first, last)) = text.split_once('-') else {
        return parse_network(text).map(|network| (network.network(), network.broadcast()));
    };
    match canonical_span((as_written(first.trim())?, as_written(last.trim())?)) {
        (first, last) if first.is_ipv4() != last.is_ipv4() => {
            Err(format!("{} mixes IPv4 and IPv6", quoted(text)))
        }
        (first, last) if first > last => Err(format!("the range {} is backwards", quoted(text))),
        span => Ok(span),
    }
}

/// Any set of addresses. Clones share the ranges, and compare equal at no cost.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Addresses([Arc<Ranges>; 2]);

impl Addresses {
    pub fn of(&self, family: Family) -> &Arc<Ranges> {
        &self.0[family as usize]
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.of(Family::of(address)).contains(number(address))
    }

    pub fn union(&self, other: &Self) -> Self {
        Self(Family::BOTH.map(|f| Arc::new([self.of(f).as_slice(), other.of(f).as_slice()].concat().into())))
    }

    pub fn without(&self, holes: &Self) -> Self {
        Self(Family::BOTH.map(|family| Arc::new(self.of(family).without(holes.of(family)))))
    }

    /// As the fewest prefixes.
    pub fn networks(&self) -> impl Iterator<Item = IpNet> {
        let ranges =
            Family::BOTH.into_iter().flat_map(|f| self.of(f).as_slice().iter().map(move |range| (f, *range)));
        ranges.flat_map(|(family, (first, last))| match (family.address(first), family.address(last)) {
            (IpAddr::V4(first), IpAddr::V4(last)) => IpSubnets::from(Ipv4Subnets::new(first, last, 0)),
            _ => Ipv6Subnets::new(first.into(), last.into(), 0).into(),
        })
    }

    pub fn includes(&self, network: IpNet) -> bool {
        self.of(Family::of(network.addr())).includes(number(network.network()), number(network.broadcast()))
    }

    pub fn overlaps(&self, network: IpNet) -> bool {
        self.of(Family::of(network.addr())).overlaps(number(network.network()), number(network.broadcast()))
    }

    /// Private and link-local ranges, broadcast, and multicast that stays on the site. The list is fixed:
    /// an access point can call any public subnet "on link".
    pub fn lan() -> &'static Self {
        static LAN: LazyLock<Addresses> = LazyLock::new(|| Addresses::private().union(Addresses::unrouted()));
        &LAN
    }

    /// The part of `lan` that a default route would take to the ISP.
    pub fn private() -> &'static Self {
        static PRIVATE: LazyLock<Addresses> =
            LazyLock::new(|| listed("10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 169.254.0.0/16 fc00::/7"));
        &PRIVATE
    }

    /// The rest of `lan`, which the kernel sends to no gateway.
    pub fn unrouted() -> &'static Self {
        static UNROUTED: LazyLock<Addresses> = LazyLock::new(|| {
            listed("224.0.0.0/24 239.0.0.0/8 255.255.255.255 fe80::/10 ff01::/16 ff02::/15 ff04::/15")
        });
        &UNROUTED
    }

    /// What proxy clients answer DNS queries with, in place of the real address.
    pub fn fake() -> &'static Self {
        static FAKE: LazyLock<Addresses> = LazyLock::new(|| listed("198.18.0.0/15 fc00::/18"));
        &FAKE
    }

    /// The ranges that VPNs number their own networks from.
    pub fn behind_vpns() -> &'static Self {
        static BEHIND: LazyLock<Addresses> =
            LazyLock::new(|| listed("10.0.0.0/8 100.64.0.0/10 172.16.0.0/12 192.168.0.0/16 fc00::/7"));
        &BEHIND
    }
}

fn listed(networks: &str) -> Addresses {
    networks.split(' ').map(|network| parse_network(network).expect("a valid constant")).collect()
}

/// From first and last addresses, each pair of one family.
impl FromIterator<(IpAddr, IpAddr)> for Addresses {
    fn from_iter<I: IntoIterator<Item = (IpAddr, IpAddr)>>(spans: I) -> Self {
        let mut ranges = [Vec::new(), Vec::new()];
        for (first, last) in spans {
            ranges[Family::of(first) as usize].push((number(first), number(last)));
        }
        Self(ranges.map(|ranges| Arc::new(ranges.into())))
    }
}

impl FromIterator<IpNet> for Addresses {
    fn from_iter<I: IntoIterator<Item = IpNet>>(networks: I) -> Self {
        networks.into_iter().map(|network| (network.network(), network.broadcast())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mapped_prefixes_and_ranges_are_ipv4_but_for_the_whole_block() {
        for (text, expected) in [
            ("::ffff:198.51.100.7/120", "198.51.100.0 198.51.100.255"),
            ("[::ffff:c633:6407]/128", "198.51.100.7 198.51.100.7"),
            ("::ffff:0:0/97", "0.0.0.0 127.255.255.255"),
            ("::ffff:192.0.2.1-::ffff:192.0.2.9", "192.0.2.1 192.0.2.9"),
            ("192.0.2.1-::ffff:192.0.2.9", "192.0.2.1 192.0.2.9"),
            ("::ffff:0:0/96", "::ffff:0.0.0.0 ::ffff:255.255.255.255"),
            ("::ffff:0:0/95", "::fffe:0:0 ::ffff:255.255.255.255"),
            ("0.0.0.0/0", "0.0.0.0 255.255.255.255"),
        ] {
            let (first, last) = parse_span(text).unwrap();
            assert_eq!(format!("{first} {last}"), expected, "{text}");
        }
    }
}

//! Addresses of both families, singly and in sets.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, LazyLock};

use ipnet::IpNet;

use super::Ranges;
use crate::text::quoted;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => v4.to_bits().into(),
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

/// Reads one address, with or without brackets. A mapped address becomes the IPv4 one that packets carry.
pub fn parse_address(text: &str) -> Result<IpAddr, String> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    let address: IpAddr = bare.parse().map_err(|_| format!("{} is not an IP address", quoted(text)))?;
    Ok(address.to_canonical())
}

/// Reads an address or a prefix, and clears the host bits.
pub fn parse_network(text: &str) -> Result<IpNet, String> {
    let Some((address, length)) = text.split_once('/') else {
        return parse_address(text).map(IpNet::from);
    };
    let address = parse_address(address.trim())?;
    let network = length.trim().parse().ok().and_then(|length| IpNet::new(address, length).ok());
    let longest = Family::of(address).pick(32, 128);
    network.map(|n| n.trunc()).ok_or_else(|| format!("{}: a prefix length is 0 to {longest}", quoted(text)))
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

    /// Private and link-local ranges, broadcast, and multicast that stays on the site. The list is fixed:
    /// an access point can call any public subnet "on link".
    pub fn lan() -> &'static Self {
        static LAN: LazyLock<Addresses> = LazyLock::new(|| {
            "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 169.254.0.0/16 224.0.0.0/24 239.0.0.0/8 255.255.255.255 \
             fe80::/10 fc00::/7 ff01::/16 ff02::/15 ff04::/15"
                .split(' ')
                .map(|network| parse_network(network).expect("a valid constant"))
                .collect()
        });
        &LAN
    }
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

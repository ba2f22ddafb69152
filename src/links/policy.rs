//! One IPsec policy that sends traffic to a server, and how the kernel spells it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use nix::libc::{AF_INET, AF_INET6};

use super::netlink;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Policy {
    /// The kernel's number for it, which a rekeying keeps and a new connection does not.
    pub index: u32,
    pub source: IpNet,
    pub destination: IpNet,
    /// The two ends of the outer packets.
    pub own: IpAddr,
    pub server: IpAddr,
    /// It serves an xfrm or a vti link.
    pub has_link: bool,
}

pub type Policies = BTreeSet<Policy>;

/// From a `struct xfrm_userpolicy_info` and its attributes. The inner `None` is a policy of another kind.
pub fn decode(payload: &[u8]) -> Option<Option<Policy>> {
    const TEMPLATES: u16 = 5;
    const MARK: u16 = 21;
    const LINK: u16 = 31;
    const OUTBOUND_AND_ALLOWED: [u8; 2] = [1, 0];
    const TUNNEL_MODE: u8 = 1;
    let (info, attributes) = payload.split_first_chunk::<168>()?;
    let attributes = netlink::attributes(attributes)?;
    let mut templates =
        attributes.iter().filter(|(kind, _)| *kind == TEMPLATES).flat_map(|(_, all)| all.chunks_exact(64));
    let template = templates.find(|template| template[48] == TUNNEL_MODE);
    let Some(template) = template.filter(|_| info[160..162] == OUTBOUND_AND_ALLOWED) else {
        return Some(None);
    };
    Some(Some(Policy {
        index: u32::from_ne_bytes(*info[156..].first_chunk()?),
        destination: IpNet::new(address(info, &info[40..])?, info[42]).ok()?,
        source: IpNet::new(address(&info[16..], &info[40..])?, info[43]).ok()?,
        server: address(template, &template[24..])?,
        own: address(&template[28..], &template[24..])?,
        has_link: attributes.iter().any(|(kind, _)| [MARK, LINK].contains(kind)),
    }))
}

fn address(bytes: &[u8], family: &[u8]) -> Option<IpAddr> {
    match u16::from_ne_bytes(*family.first_chunk()?).into() {
        AF_INET => bytes.first_chunk::<4>().copied().map(IpAddr::from),
        AF_INET6 => bytes.first_chunk::<16>().copied().map(IpAddr::from),
        _ => None,
    }
}

impl Policy {
    /// The address that the server has given this host, if it has.
    pub(super) fn virtual_address(&self) -> Option<IpAddr> {
        let is_single = self.source.prefix_len() == self.source.max_prefix_len();
        Some(self.source.addr()).filter(|&address| is_single && address != self.own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_message_makes_the_decoder_panic_and_a_short_one_is_not_passed_over() {
        let mut rng = fastrand::Rng::with_seed(5);
        let mut template = [0; 64];
        (template[24], template[48]) = (AF_INET as u8, 1);
        let mut info = [0; 168];
        (info[40], info[160]) = (AF_INET as u8, 1);
        let whole = [&info[..], &netlink::attribute(5, &template)].concat();
        assert!(matches!(decode(&whole), Some(Some(Policy { has_link: false, .. }))));
        assert_eq!(decode(&whole[..100]), None);
        for _ in 0..20_000 {
            let mut damaged = whole[..rng.usize(1..whole.len() * 4).min(whole.len())].to_vec();
            let at = rng.usize(..damaged.len());
            damaged[at] = rng.u8(..);
            decode(&damaged);
        }
    }
}

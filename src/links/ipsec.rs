//! The IPsec policies that send traffic to a server. Together they stand in the network as one link.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_DUMP, NetlinkSerializable};
use netlink_sys::protocols::NETLINK_XFRM;
use nix::libc::{AF_INET, AF_INET6};

use super::netlink::{self, Socket};
use super::network::{Link, LinkKind, Network, Route};
use crate::guard::Exit;

/// The name of the link that stands for the policies.
pub const NAME: &str = "ipsec";

const GET_POLICY: u16 = 0x15;
const EXPIRY_EVENTS: u32 = 2;
const POLICY_EVENTS: u32 = 4;
/// No table has this number, so that a policy outranks the main table's route to the same place.
const NO_TABLE: u32 = 0;
const MOST_POLICIES: usize = 4096;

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

struct Dump;

impl NetlinkSerializable for Dump {
    fn message_type(&self) -> u16 {
        GET_POLICY
    }

    fn buffer_len(&self) -> usize {
        0
    }

    fn serialize(&self, _: &mut [u8]) {}
}

/// It takes CAP_NET_ADMIN.
pub async fn policies() -> io::Result<Policies> {
    let (mut found, mut is_whole) = (Policies::new(), true);
    let take = |message: &netlink::RawMessage| match decode(&message.payload) {
        Some(policy) if found.len() < MOST_POLICIES => found.extend(policy),
        Some(_) => {}
        None => is_whole = false,
    };
    Socket::open(NETLINK_XFRM)?.ask(Dump, NLM_F_DUMP, take).await?;
    if is_whole {
        Ok(found)
    } else {
        Err(io::Error::new(io::ErrorKind::InvalidData, "a policy does not decode"))
    }
}

pub async fn until_changed(known: Policies) -> io::Result<Policies> {
    let events = Socket::subscribe(NETLINK_XFRM, [EXPIRY_EVENTS, POLICY_EVENTS])?;
    loop {
        let found = policies().await?;
        if found != known {
            return Ok(found);
        }
        match events.receive().await {
            Err(error) if !netlink::is_loss(&error) => return Err(error),
            _ => {}
        }
    }
}

/// From a `struct xfrm_userpolicy_info` and its attributes. The inner `None` is a policy of another kind.
fn decode(payload: &[u8]) -> Option<Option<Policy>> {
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
    fn virtual_address(&self) -> Option<IpAddr> {
        let is_single = self.source.prefix_len() == self.source.max_prefix_len();
        Some(self.source.addr()).filter(|&address| is_single && address != self.own)
    }
}

impl Network {
    /// Adds the link that stands for the policies. The virtual addresses move to it from wherever the client has put
    /// them, and those in `former` are no other link's either: a client takes them away after its policies.
    pub fn add_ipsec(&mut self, policies: Policies, former: &BTreeSet<IpAddr>) {
        let addresses: BTreeSet<_> = policies.iter().filter_map(Policy::virtual_address).collect();
        for link in self.links.values_mut().filter(|link| link.kind != LinkKind::WireGuard) {
            link.addresses.retain(|own| {
                let is_former = own.prefix_len() == own.max_prefix_len() && former.contains(&own.addr());
                !is_former && !addresses.contains(&own.addr())
            });
        }
        if policies.is_empty() {
            return;
        }
        let mut generation = DefaultHasher::new();
        for policy in &policies {
            (policy.index, policy.server).hash(&mut generation);
            let destination = policy.destination;
            self.routes.insert(Route {
                destination,
                table: NO_TABLE,
                metric: 0,
                link: Exit::IPSEC,
                gateway: None,
            });
        }
        let link = Link {
            index: Exit::IPSEC,
            name: NAME.into(),
            kind: LinkKind::IpsecPolicies,
            up: true,
            generation: generation.finish(),
            addresses: addresses.into_iter().map(IpNet::from).collect(),
        };
        self.links.insert(link.index, link);
        self.policies = policies;
    }

    pub fn policy_for(&self, source: IpAddr, destination: IpAddr) -> Option<&Policy> {
        self.policies
            .iter()
            .find(|policy| policy.source.contains(&source) && policy.destination.contains(&destination))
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

//! The IPsec policies that send traffic to a server. Together they stand in the network as one link.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_DUMP, NetlinkSerializable};
use netlink_sys::protocols::NETLINK_XFRM;

use super::netlink::{self, Socket};
use super::network::{Link, LinkKind, Network, Route};
use super::policy::decode;
pub use super::policy::{Policies, Policy};
use crate::guard::Exit;

/// The name of the link that stands for the policies.
pub const NAME: &str = "ipsec";

const GET_POLICY: u16 = 0x15;
const EXPIRY_EVENTS: u32 = 2;
const POLICY_EVENTS: u32 = 4;
/// No table has this number, so that a policy outranks the main table's route to the same place.
const NO_TABLE: u32 = 0;
const MOST_POLICIES: usize = 4096;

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

//! Asks the kernel how it would route a packet, policy rules included.

use std::net::{IpAddr, SocketAddr};

use netlink_packet_core::DefaultNla;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::RouteAttribute;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::decode::decode;
use super::netlink::Socket;
use super::network::{Link, Network, choice_in};
use crate::guard::Exit;
use crate::net::{Family, Transport};

/// What routing rules may go by, besides the destination.
#[derive(Clone, Copy)]
pub enum Sent {
    Plain,
    Marked(u32),
    Dns,
    /// The source may be unspecified. A guest's packet comes in by the link with the index `by`.
    Flow {
        protocol: u8,
        from: SocketAddr,
        port: u16,
        mark: u32,
        by: Option<u32>,
    },
}

/// The link and the source address that the kernel would choose.
async fn route_to(destination: IpAddr, sent: Sent) -> Option<(u32, Option<IpAddr>)> {
    const PROTOCOL: u16 = 27;
    const SOURCE_PORT: u16 = 28;
    const PORT: u16 = 29;
    let family = Family::of(destination);
    let whole = family.pick(32, 128);
    let mut query =
        rtnetlink::RouteMessageBuilder::<IpAddr>::new().destination_prefix(destination, whole).ok()?.build();
    let raw = |kind, value: &[u8]| RouteAttribute::Other(DefaultNla::new(kind, value.into()));
    let (attributes, mut given) = (&mut query.attributes, None);
    match sent {
        Sent::Plain => {}
        Sent::Marked(mark) => attributes.push(RouteAttribute::Mark(mark)),
        Sent::Dns => attributes.extend([raw(PROTOCOL, &[17]), raw(PORT, &53u16.to_be_bytes())]),
        Sent::Flow { protocol, from, port, mark, by } => {
            attributes.push(RouteAttribute::Mark(mark));
            attributes.extend(by.map(RouteAttribute::Iif));
            given = Some(from.ip()).filter(|source| !source.is_unspecified());
            if let Some(source) = given {
                attributes.push(RouteAttribute::Source(source.into()));
                query.header.source_prefix_length = whole;
            }
            // The kernel takes no other protocol in a question.
            if Transport::BOTH.iter().any(|&transport| transport as u8 == protocol) {
                let ports = [raw(SOURCE_PORT, &from.port().to_be_bytes()), raw(PORT, &port.to_be_bytes())];
                attributes.extend(ports.into_iter().chain([raw(PROTOCOL, &[protocol])]));
            } else if protocol == family.pick(1, 58) {
                attributes.push(raw(PROTOCOL, &[protocol]));
            }
        }
    }
    let (socket, mut answer) = (Socket::open(NETLINK_ROUTE).ok()?, None);
    socket.ask(Message::GetRoute(query), 0, |raw| answer = decode(raw)).await.ok()?;
    let Some(Message::NewRoute(route)) = answer else { return None };
    choice_in(&route).map(|(link, chosen)| (link, given.or(chosen)))
}

impl Network {
    /// As `route_to`, but what an IPsec policy takes goes by the link that stands for the policies.
    pub async fn way_to(&self, destination: IpAddr, sent: Sent) -> Option<(&Link, Option<IpAddr>)> {
        let (index, source) = route_to(destination, sent).await?;
        let is_encrypted = source.is_some_and(|source| self.policy_for(source, destination).is_some());
        Some((self.links.get(if is_encrypted { &Exit::IPSEC } else { &index })?, source))
    }

    pub fn link_with(&self, address: IpAddr) -> Option<&Link> {
        self.links.values().find(|link| link.addresses.iter().any(|own| own.addr() == address))
    }

    pub fn link_named(&self, name: &str) -> Option<&Link> {
        self.links.values().find(|link| link.name == name)
    }
}

//! Decodes rtnetlink messages. `netlink-packet-route` refuses a whole message for one attribute that it cannot
//! read, such as an alias in Latin-1, so such a message is decoded again without what stands in the way.

use std::collections::BTreeSet;
use std::sync::Mutex;

use netlink_packet_core::{NetlinkDeserializable, NetlinkHeader};
use netlink_packet_route::RouteNetlinkMessage as Message;
use nix::libc::{
    IFA_ADDRESS, IFA_LOCAL, IFLA_IFNAME, IFLA_INFO_KIND, IFLA_LINKINFO, RTA_DST, RTA_GATEWAY, RTA_MULTIPATH,
    RTA_OIF, RTA_PRIORITY, RTA_TABLE, RTM_DELADDR, RTM_DELLINK, RTM_DELROUTE, RTM_NEWADDR, RTM_NEWLINK,
    RTM_NEWROUTE,
};

use super::netlink::{RawMessage, attribute, attributes};
use crate::text;

/// How one kind of message is laid out.
struct Layout {
    subject: &'static str,
    header_length: usize,
    /// The attributes without which the message would say something else.
    needed: &'static [u16],
    /// Gives an attribute a value that is easier to decode.
    simplify: fn(u16, &[u8]) -> Option<Vec<u8>>,
}

/// A gateway of the other family.
const RTA_VIA: u16 = 18;

const LINK: Layout =
    Layout { subject: "a link", header_length: 16, needed: &[IFLA_IFNAME], simplify: simplify_link };
const ADDRESS: Layout = Layout {
    subject: "an address",
    header_length: 8,
    needed: &[IFA_ADDRESS, IFA_LOCAL],
    simplify: |_, _| None,
};
const ROUTE: Layout = Layout {
    subject: "a route",
    header_length: 12,
    needed: &[RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_VIA, RTA_PRIORITY, RTA_MULTIPATH, RTA_TABLE],
    simplify: simplify_route,
};

/// `None` if nothing of use can be read from it. Whatever is left out is logged.
pub fn decode(raw: &RawMessage) -> Option<Message> {
    if let Some(message) = parse(raw.kind, &raw.payload) {
        return Some(message);
    }
    let message = salvage(raw);
    if message.is_none() {
        tracing::warn!("a netlink message of type {} does not decode, and counts as lost", raw.kind);
    }
    message
}

fn parse(kind: u16, payload: &[u8]) -> Option<Message> {
    let mut header = NetlinkHeader::default();
    header.message_type = kind;
    Message::deserialize(&header, payload).ok()
}

fn salvage(raw: &RawMessage) -> Option<Message> {
    let layout = match raw.kind {
        RTM_NEWLINK | RTM_DELLINK => LINK,
        RTM_NEWADDR | RTM_DELADDR => ADDRESS,
        RTM_NEWROUTE | RTM_DELROUTE => ROUTE,
        _ => return None,
    };
    let (header, rest) = raw.payload.split_at_checked(layout.header_length)?;
    let mut kept = header.to_vec();
    for (kind, value) in attributes(rest)? {
        let if_it_decodes = |value: &[u8]| {
            let alone = attribute(kind, value);
            parse(raw.kind, &[header, &alone].concat()).map(|_| alone)
        };
        if let Some(whole) = if_it_decodes(value) {
            kept.extend(whole);
            continue;
        }
        match (layout.simplify)(kind, value).and_then(|simpler| if_it_decodes(&simpler)) {
            Some(simpler) => kept.extend(simpler),
            None if layout.needed.contains(&kind) => return None,
            None => {}
        }
        log_salvage(layout.subject, kind);
    }
    parse(raw.kind, &kept)
}

fn simplify_link(kind: u16, value: &[u8]) -> Option<Vec<u8>> {
    match kind {
        IFLA_IFNAME => {
            let name = text::link_name(value.strip_suffix(b"\0").unwrap_or(value));
            Some([name.as_bytes(), b"\0"].concat())
        }
        // A link's kind is what tells a tunnel. Its details, and those of its master, can be spared.
        IFLA_LINKINFO => {
            let (kind, name) = attributes(value)?.into_iter().find(|(kind, _)| *kind == IFLA_INFO_KIND)?;
            Some(attribute(kind, name))
        }
        _ => None,
    }
}

/// Keeps only the link and the gateway of each next hop.
fn simplify_route(kind: u16, mut hops: &[u8]) -> Option<Vec<u8>> {
    /// A `struct rtnexthop`, which starts with its own length and is followed by attributes.
    const HOP: usize = 8;
    if kind != RTA_MULTIPATH {
        return None;
    }
    let mut simpler = Vec::new();
    while !hops.is_empty() {
        let length = usize::from(u16::from_ne_bytes(*hops.first_chunk()?));
        let gateway = attributes(hops.get(HOP..length)?)?
            .into_iter()
            .find(|(kind, _)| [RTA_GATEWAY, RTA_VIA].contains(kind));
        let gateway = gateway.map(|(kind, address)| attribute(kind, address)).unwrap_or_default();
        simpler.extend(u16::try_from(HOP + gateway.len()).ok()?.to_ne_bytes());
        simpler.extend(&hops[2..HOP]);
        simpler.extend(gateway);
        hops = hops.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    Some(simpler)
}

/// Every later event about the same link has the same flaw, so only the first of a kind is a warning.
fn log_salvage(subject: &'static str, attribute: u16) {
    static WARNED: Mutex<BTreeSet<(&str, u16)>> = Mutex::new(BTreeSet::new());
    let message =
        format!("netlink attribute {attribute} of {subject} does not decode; the rest of it is used");
    if WARNED.lock().is_ok_and(|mut warned| warned.insert((subject, attribute))) {
        tracing::warn!("{message}");
    } else {
        tracing::debug!("{message}");
    }
}

#[cfg(test)]
mod tests {
    use nix::libc::{AF_INET, IFLA_IFALIAS, IFLA_INFO_DATA, IFLA_MTU, RTA_FLOW, RTN_UNICAST};

    use super::*;
    use crate::links::{LinkKind, Network};

    fn network_after(kind: u16, parts: &[Vec<u8>]) -> Option<Network> {
        let mut network = Network::default();
        network.apply(&decode(&RawMessage { kind, flags: 0, payload: parts.concat() })?);
        Some(network)
    }

    fn default_route() -> Vec<u8> {
        vec![AF_INET as u8, 0, 0, 0, 254, 0, 0, RTN_UNICAST, 0, 0, 0, 0]
    }

    #[test]
    fn a_link_keeps_its_name_and_kind_whatever_else_does_not_decode() {
        let info = [attribute(IFLA_INFO_KIND, b"xfrm\0"), attribute(IFLA_INFO_DATA, &attribute(1, &[7]))];
        let parts = [
            vec![0; 16],
            attribute(IFLA_IFNAME, b"vpn\xe9\0"),
            attribute(IFLA_IFALIAS, b"caf\xe9\0"),
            attribute(IFLA_MTU, &[1]),
            attribute(IFLA_LINKINFO, &info.concat()),
        ];
        let link = &network_after(RTM_NEWLINK, &parts).unwrap().links[&0];
        assert_eq!((link.name.as_str(), link.kind), ("vpn/e9", LinkKind::Ipsec));
    }

    #[test]
    fn a_next_hop_keeps_its_link_and_gateway() {
        let details = [attribute(RTA_FLOW, &[1]), attribute(RTA_GATEWAY, &[192, 0, 2, 1])].concat();
        let length = 8 + details.len() as u16;
        let hop = [&length.to_ne_bytes()[..], &[0, 0], &7u32.to_ne_bytes(), &details].concat();
        let network =
            network_after(RTM_NEWROUTE, &[default_route(), attribute(RTA_MULTIPATH, &hop)]).unwrap();
        let route = network.routes.first().unwrap();
        assert_eq!((route.link, route.gateway), (7, Some([192, 0, 2, 1].into())));
    }

    #[test]
    fn a_message_that_would_say_something_else_is_lost() {
        assert!(network_after(RTM_NEWROUTE, &[default_route(), attribute(RTA_DST, &[10])]).is_none());
        assert!(network_after(RTM_NEWLINK, &[vec![0; 7]]).is_none());
        assert!(network_after(RTM_NEWLINK, &[vec![0; 16], vec![200, 0, 3, 0]]).is_none());
    }
}

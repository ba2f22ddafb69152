//! One route of ours, and how the kernel spells it.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteProtocol, RouteScope, RouteType, RouteVia,
};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::numbered;
use crate::links::decode::decode;
use crate::links::netlink::{self, RawMessage};
use crate::links::network::{gateway_in, plain};
use crate::net::Family;

/// A default route by an uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Way {
    pub family: Family,
    pub link: u32,
    pub gateway: Option<IpAddr>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Target {
    /// First, so that it is there before what it makes an exception to.
    Throw,
    Way(Way),
    Unreachable,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Route {
    pub table: u32,
    pub target: Target,
    pub destination: IpNet,
    pub metric: u32,
}

impl Route {
    pub(super) fn message(&self) -> RouteMessage {
        let mut message = in_table(self.table, Family::of(self.destination.addr()));
        message.header.protocol = RouteProtocol::Static;
        message.header.destination_prefix_length = self.destination.prefix_len();
        message.attributes.push(RouteAttribute::Destination(self.destination.addr().into()));
        message.attributes.push(RouteAttribute::Priority(self.metric));
        message.header.kind = match self.target {
            Target::Throw => RouteType::Throw,
            Target::Unreachable => RouteType::Unreachable,
            Target::Way(Way { family, link, gateway }) => {
                message.attributes.push(RouteAttribute::Oif(link));
                message.attributes.extend(gateway.map(|gateway| match gateway {
                    IpAddr::V6(v6) if family == Family::V4 => RouteAttribute::Via(RouteVia::Inet6(v6)),
                    _ => RouteAttribute::Gateway(gateway.into()),
                }));
                match gateway {
                    Some(_) => message.header.flags = RouteFlags::Onlink,
                    None => message.header.scope = RouteScope::Link,
                }
                RouteType::Unicast
            }
        };
        message
    }

    fn read(message: &RouteMessage, wanted: u32, family: Family) -> Option<Self> {
        let (mut destination, mut table, mut metric, mut link) = (family.address(0), 0, 0, 0);
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Destination(address) => destination = plain(address)?,
                RouteAttribute::Table(number) => table = *number,
                RouteAttribute::Priority(number) => metric = *number,
                RouteAttribute::Oif(index) => link = *index,
                _ => {}
            }
        }
        let target = match message.header.kind {
            _ if table != wanted => return None,
            RouteType::Throw => Target::Throw,
            RouteType::Unicast => Target::Way(Way { family, link, gateway: gateway_in(&message.attributes) }),
            _ => Target::Unreachable,
        };
        let destination = IpNet::new(destination, message.header.destination_prefix_length).ok()?;
        Some(Self { table, target, destination, metric })
    }
}

fn in_table(table: u32, family: Family) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = numbered(family);
    message.attributes.push(RouteAttribute::Table(table));
    message
}

pub(super) fn held(table: u32, family: Family) -> io::Result<Vec<Route>> {
    let mut routes = Vec::new();
    let take = |raw: &RawMessage| {
        if let Some(Message::NewRoute(message)) = decode(raw) {
            routes.extend(Route::read(&message, table, family));
        }
    };
    match netlink::ask_now(NETLINK_ROUTE, Message::GetRoute(in_table(table, family)), NLM_F_DUMP, take) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(routes),
    }
}

//! Our own routing rules and table, which take marked sockets round the VPN. They stay when the daemon ends.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use futures::FutureExt;
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE};
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage, RuleUidRange};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::protocols::NETLINK_ROUTE;
use rtnetlink::MulticastGroup::{Ipv4Route, Ipv4Rule, Ipv6Route, Ipv6Rule};

use super::decode::decode;
use super::netlink::{self, RawMessage, Socket};
use super::network::{DETOUR_TABLE, gateway_in, plain};
use crate::firewall::marks::{BYPASSING, ROUTE_MASK};
use crate::net::Family;

/// wg-quick puts its two rules just ahead of the first, and gets them in the wrong order if there is no room.
const FOREMOST: u32 = 3;
const LAST_RESORT: u32 = 65_535;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Detour {
    /// The best first.
    pub ways: Vec<Way>,
    /// The addresses of their links.
    pub sources: Vec<IpAddr>,
    /// What is left to the other rules and tables.
    pub as_usual: Vec<IpNet>,
}

/// A default route by an uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Way {
    pub family: Family,
    pub link: u32,
    pub gateway: Option<IpAddr>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    /// First, so that it is there before what it makes an exception to.
    Throw,
    Way(Way),
    Unreachable,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Route {
    target: Target,
    destination: IpNet,
    metric: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rule {
    priority: u32,
    /// With none, it goes by the mark. A reverse-path check looks up a reply as if root sent it from this address,
    /// and heeds the mark only if a sysctl says so.
    source: Option<IpAddr>,
}

/// Brings the kernel into line; with `None`, removes all. What fails does not keep the rest from being tried.
pub fn install(detour: Option<&Detour>) -> io::Result<()> {
    let mut outcome = Ok(());
    for family in Family::BOTH {
        // A kernel may have no IPv6, or no policy routing for it.
        match install_family(detour, family) {
            Err(error) if is_unsupported(&error) && (detour.is_none() || family == Family::V6) => {}
            result => outcome = outcome.and(result),
        }
    }
    outcome
}

pub fn is_installed() -> bool {
    rules(Family::V4).is_ok_and(|(ours, _)| !ours.is_empty())
}

fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(nix::libc::EAFNOSUPPORT | nix::libc::EOPNOTSUPP))
}

fn install_family(detour: Option<&Detour>, family: Family) -> io::Result<()> {
    let ((held_rules, first_of_others), held_routes) = (rules(family)?, routes(family)?);
    let priority = first_of_others.saturating_sub(1).max(FOREMOST);
    let rules = detour.map(|detour| detour.rules(family, priority)).unwrap_or_default();
    let routes = detour.map(|detour| detour.routes(family)).unwrap_or_default();

    let mut outcome = Ok(());
    let mut send = |message, flags| {
        let result = netlink::ask_now(NETLINK_ROUTE, message, NLM_F_ACK | flags, |_| {});
        // What was to be deleted may have been replaced, or have gone with its link.
        let is_gone =
            |error: &io::Error| matches!(error.raw_os_error(), Some(nix::libc::ESRCH | nix::libc::ENOENT));
        if result.as_ref().is_err_and(|error| flags != 0 || !is_gone(error)) {
            outcome = result;
        }
    };
    for route in routes.difference(&held_routes) {
        send(Message::NewRoute(route.message()), NLM_F_CREATE | NLM_F_REPLACE);
    }
    for rule in rules.difference(&held_rules) {
        send(Message::NewRule(rule.message(family)), NLM_F_CREATE);
    }
    for rule in held_rules.difference(&rules) {
        send(Message::DelRule(rule.message(family)), 0);
    }
    let is_replaced = |old: &&Route| {
        routes.iter().any(|new| (new.destination, new.metric) == (old.destination, old.metric))
    };
    for route in held_routes.difference(&routes).filter(|old| !is_replaced(old)) {
        send(Message::DelRoute(route.message()), 0);
    }
    outcome
}

impl Detour {
    fn rules(&self, family: Family, priority: u32) -> BTreeSet<Rule> {
        let sources = self.sources.iter().copied().filter(|&source| Family::of(source) == family);
        sources.map(Some).chain([None]).map(|source| Rule { priority, source }).collect()
    }

    fn routes(&self, family: Family) -> BTreeSet<Route> {
        let everywhere = IpNet::new(family.address(0), 0).expect("a valid constant");
        // Else a family that only the tunnel has would go there.
        let mut routes = BTreeSet::from([Route {
            target: Target::Unreachable,
            destination: everywhere,
            metric: LAST_RESORT,
        }]);
        for (way, metric) in self.ways.iter().filter(|way| way.family == family).zip(1..) {
            routes.insert(Route { target: Target::Way(*way), destination: everywhere, metric });
        }
        let as_usual =
            self.as_usual.iter().filter(|to| Family::of(to.addr()) == family && **to != everywhere);
        routes.extend(as_usual.map(|&destination| Route { target: Target::Throw, destination, metric: 1 }));
        routes
    }
}

fn numbered(family: Family) -> AddressFamily {
    family.pick(AddressFamily::Inet, AddressFamily::Inet6)
}

impl Route {
    fn message(&self) -> RouteMessage {
        let mut message = in_our_table(Family::of(self.destination.addr()));
        message.header.protocol = RouteProtocol::Static;
        message.header.destination_prefix_length = self.destination.prefix_len();
        message.attributes.push(RouteAttribute::Destination(self.destination.addr().into()));
        message.attributes.push(RouteAttribute::Priority(self.metric));
        message.header.kind = match self.target {
            Target::Throw => RouteType::Throw,
            Target::Unreachable => RouteType::Unreachable,
            Target::Way(Way { link, gateway, .. }) => {
                message.attributes.push(RouteAttribute::Oif(link));
                message.attributes.extend(gateway.map(|gateway| RouteAttribute::Gateway(gateway.into())));
                match gateway {
                    Some(_) => message.header.flags = RouteFlags::Onlink,
                    None => message.header.scope = RouteScope::Link,
                }
                RouteType::Unicast
            }
        };
        message
    }

    fn read(message: &RouteMessage, family: Family) -> Option<Self> {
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
            _ if table != DETOUR_TABLE => return None,
            RouteType::Throw => Target::Throw,
            RouteType::Unicast => Target::Way(Way { family, link, gateway: gateway_in(&message.attributes) }),
            _ => Target::Unreachable,
        };
        let destination = IpNet::new(destination, message.header.destination_prefix_length).ok()?;
        Some(Self { target, destination, metric })
    }
}

fn in_our_table(family: Family) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = numbered(family);
    message.attributes.push(RouteAttribute::Table(DETOUR_TABLE));
    message
}

fn routes(family: Family) -> io::Result<BTreeSet<Route>> {
    let mut routes = BTreeSet::new();
    let take = |raw: &RawMessage| {
        if let Some(Message::NewRoute(message)) = decode(raw) {
            routes.extend(Route::read(&message, family));
        }
    };
    match netlink::ask_now(NETLINK_ROUTE, Message::GetRoute(in_our_table(family)), NLM_F_DUMP, take) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(routes),
    }
}

impl Rule {
    fn message(&self, family: Family) -> RuleMessage {
        let mut message = RuleMessage::default();
        message.header.family = numbered(family);
        message.header.action = RuleAction::ToTable;
        message.attributes = vec![RuleAttribute::Table(DETOUR_TABLE), RuleAttribute::Priority(self.priority)];
        message.attributes.extend(match self.source {
            None => vec![RuleAttribute::FwMark(BYPASSING), RuleAttribute::FwMask(ROUTE_MASK)],
            Some(source) => {
                message.header.src_len = family.pick(32, 128);
                let root = RuleAttribute::UidRange(RuleUidRange { start: 0, end: 0 });
                vec![RuleAttribute::Source(source), RuleAttribute::Iifname("lo".into()), root]
            }
        });
        message
    }
}

/// Ours, and the priority of the first of the others after `local`. Others' rules are not decoded, as that can fail.
fn rules(family: Family) -> io::Result<(BTreeSet<Rule>, u32)> {
    const HEADER: usize = 12;
    const SOURCE: u16 = 2;
    const PRIORITY: u16 = 6;
    const TABLE: u16 = 15;
    let (mut ours, mut first_of_others) = (BTreeSet::new(), 32_766);
    let mut request = RuleMessage::default();
    request.header.family = numbered(family);
    netlink::ask_now(NETLINK_ROUTE, Message::GetRule(request), NLM_F_DUMP, |raw| {
        let attributes = raw.payload.get(HEADER..).and_then(netlink::attributes).unwrap_or_default();
        let find = |wanted| attributes.iter().find(|(kind, _)| *kind == wanted).map(|(_, value)| *value);
        let number = |kind| find(kind).and_then(|value| value.try_into().ok()).map_or(0, u32::from_ne_bytes);
        let address = |bytes: &[u8]| {
            <[u8; 4]>::try_from(bytes)
                .map(IpAddr::from)
                .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
                .ok()
        };
        if number(TABLE) == DETOUR_TABLE {
            ours.insert(Rule { priority: number(PRIORITY), source: find(SOURCE).and_then(address) });
        } else if number(PRIORITY) > 0 {
            first_of_others = first_of_others.min(number(PRIORITY));
        }
    })?;
    Ok((ours, first_of_others))
}

/// Tells when any rule or route has changed.
pub struct Watch(Socket);

impl Watch {
    pub fn new() -> io::Result<Self> {
        Socket::subscribe(NETLINK_ROUTE, [Ipv4Rule, Ipv6Rule, Ipv4Route, Ipv6Route].map(|group| group as u32))
            .map(Self)
    }

    /// A loss of events is a change too.
    pub async fn changed(&self) {
        let _ = self.0.receive().await;
        let _ = (0..10_000).map_while(|_| self.0.receive().now_or_never()).count();
    }
}

//! One routing rule of ours, and how the kernel spells it.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{DefaultNla, NLM_F_DUMP};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::numbered;
use crate::links::netlink;
use crate::links::network::DETOUR_TABLES;
use crate::net::Family;

const SOURCE: u16 = 2;
const IN_LINK: u16 = 3;
const GOTO: u16 = 4;
const PRIORITY: u16 = 6;
const MARK: u16 = 10;
const TABLE: u16 = 15;
const MARK_MASK: u16 = 16;
const USERS: u16 = 20;
const PROTOCOL: u16 = 22;
const SOURCE_PORTS: u16 = 23;
const PORTS: u16 = 24;

/// What a lookup must have for a rule to apply. What is `None` may be anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Conditions {
    /// With its mask.
    pub mark: Option<(u32, u32)>,
    pub source: Option<IpNet>,
    pub sender: Sender,
    pub protocol: Option<u8>,
    pub source_ports: Option<(u16, u16)>,
    pub ports: Option<(u16, u16)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sender {
    /// Guests too.
    #[default]
    Any,
    Host,
    Root,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rule {
    pub priority: u32,
    pub conditions: Conditions,
    /// It also tells that a rule is ours, so one that only skips has a table too.
    pub table: u32,
    pub skips_to: Option<u32>,
}

impl Rule {
    pub(super) fn message(&self, family: Family) -> RuleMessage {
        let Conditions { mark, source, sender, protocol, source_ports, ports } = self.conditions;
        let raw = |kind, value: Vec<u8>| RuleAttribute::Other(DefaultNla::new(kind, value));
        let range =
            |kind, (first, last): (u16, u16)| raw(kind, [first.to_ne_bytes(), last.to_ne_bytes()].concat());
        let mut attributes = vec![RuleAttribute::Table(self.table), RuleAttribute::Priority(self.priority)];
        attributes.extend(self.skips_to.map(RuleAttribute::Goto));
        if let Some((mark, mask)) = mark {
            attributes.extend([RuleAttribute::FwMark(mark), RuleAttribute::FwMask(mask)]);
        }
        attributes.extend(source.map(|source| RuleAttribute::Source(source.addr())));
        attributes.extend((sender != Sender::Any).then(|| RuleAttribute::Iifname("lo".into())));
        attributes.extend((sender == Sender::Root).then(|| raw(USERS, vec![0; 8])));
        attributes.extend(protocol.map(|protocol| raw(PROTOCOL, vec![protocol])));
        attributes.extend(source_ports.map(|ports| range(SOURCE_PORTS, ports)));
        attributes.extend(ports.map(|ports| range(PORTS, ports)));

        let mut message = RuleMessage::default();
        message.header.family = numbered(family);
        message.header.src_len = source.map_or(0, |source| source.prefix_len());
        message.header.action = if self.skips_to.is_some() { RuleAction::Goto } else { RuleAction::ToTable };
        message.attributes = attributes;
        message
    }

    /// By hand, since decoding can fail on another program's rule.
    fn read(payload: &[u8]) -> Option<Self> {
        let (header, attributes) = payload.split_first_chunk::<12>()?;
        let attributes = netlink::attributes(attributes)?;
        let find = |wanted| attributes.iter().find(|(kind, _)| *kind == wanted).map(|(_, value)| *value);
        let number = |kind| find(kind)?.try_into().ok().map(u32::from_ne_bytes);
        let range = |kind| match find(kind)?.as_chunks().0 {
            &[first, last] => Some((u16::from_ne_bytes(first), u16::from_ne_bytes(last))),
            _ => None,
        };
        let address = |bytes: &[u8]| {
            <[u8; 4]>::try_from(bytes)
                .map(IpAddr::from)
                .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
                .ok()
        };
        let conditions = Conditions {
            mark: number(MARK_MASK).map(|mask| (number(MARK).unwrap_or(0), mask)),
            source: find(SOURCE).and_then(address).and_then(|address| IpNet::new(address, header[2]).ok()),
            sender: match (find(IN_LINK), find(USERS)) {
                (None, _) => Sender::Any,
                (Some(_), None) => Sender::Host,
                (Some(_), Some(_)) => Sender::Root,
            },
            protocol: find(PROTOCOL).and_then(<[u8]>::first).copied(),
            source_ports: range(SOURCE_PORTS),
            ports: range(PORTS),
        };
        let (priority, table) = (number(PRIORITY).unwrap_or(0), number(TABLE).unwrap_or(0));
        Some(Self { priority, conditions, table, skips_to: number(GOTO) })
    }
}

/// Ours, and the priority of the first of the others after `local`.
pub(super) fn held(family: Family) -> io::Result<(BTreeSet<Rule>, u32)> {
    let (mut ours, mut first_of_others) = (BTreeSet::new(), 32_766);
    let mut request = RuleMessage::default();
    request.header.family = numbered(family);
    netlink::ask_now(NETLINK_ROUTE, Message::GetRule(request), NLM_F_DUMP, |raw| {
        match Rule::read(&raw.payload) {
            Some(rule) if DETOUR_TABLES.contains(&rule.table) => _ = ours.insert(rule),
            Some(rule) if rule.priority > 0 => first_of_others = first_of_others.min(rule.priority),
            _ => {}
        }
    })?;
    Ok((ours, first_of_others))
}

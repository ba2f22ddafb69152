//! Our own routing rules and tables, which take chosen traffic round the VPN. They stay when the daemon ends.

mod route;
mod rule;

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use futures::FutureExt;
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::protocols::NETLINK_ROUTE;
use rtnetlink::MulticastGroup::{Ipv4Route, Ipv4Rule, Ipv6Route, Ipv6Rule};

pub use self::route::Way;
use self::route::{Route, Target};
use self::rule::Rule;
pub use self::rule::{Conditions, Sender};
use super::netlink::{self, Socket};
use super::network::DETOUR_TABLES;
use crate::net::{Addresses, Family};

/// It leads everywhere by the best uplink.
pub const FIRST_TABLE: u32 = *DETOUR_TABLES.start();
/// wg-quick puts its two rules just ahead of the first, and gets them in the wrong order if there is no room.
const FOREMOST: u32 = 3;
const LAST_RESORT: u32 = 65_535;
/// So that a long list does not keep a change of posture waiting.
const CHANGES_AT_ONCE: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Detour {
    /// Each rule has its family and its table. These go by a mark or a source, and there is one in each family.
    pub rules: Vec<(Family, Conditions, u32)>,
    /// These go by the destination, and do not apply to what `unselected` matches.
    pub selecting: Vec<(Family, Conditions, u32)>,
    pub unselected: Vec<(Family, Conditions)>,
    pub tables: BTreeMap<u32, Table>,
    /// What every table leaves to the other rules and tables.
    pub as_usual: Vec<IpNet>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    /// The best first.
    pub ways: Vec<Way>,
    /// With none, it leads everywhere.
    pub destinations: Option<Addresses>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    Done,
    MoreToDo,
}

/// Brings the kernel into line; with `None`, removes all. What fails does not keep the rest from being tried.
pub fn install(detour: Option<&Detour>) -> io::Result<Progress> {
    bring_into_line(detour, &BTreeSet::new(), CHANGES_AT_ONCE)
}

/// In one go, and also from tables whose rules someone has deleted.
pub fn remove() -> io::Result<()> {
    bring_into_line(None, &DETOUR_TABLES.collect(), usize::MAX).map(drop)
}

/// Whether the kernel has these rules and routes, at whatever priority.
pub fn holds(detour: &Detour) -> bool {
    Family::BOTH.into_iter().all(|family| {
        let Ok((held, first_of_others)) = rule::held(family) else { return family == Family::V6 };
        let unplaced = |rules: BTreeSet<Rule>| -> BTreeSet<_> {
            rules.iter().map(|rule| (rule.conditions, rule.table)).collect()
        };
        let routes = detour.tables.keys().flat_map(|&table| route::held(table, family).unwrap_or_default());
        unplaced(held).is_superset(&unplaced(detour.placed_rules(family, first_of_others)))
            && routes.collect::<BTreeSet<_>>() == detour.routes(family)
    })
}

pub fn is_installed() -> bool {
    rule::held(Family::V4).is_ok_and(|(ours, _)| !ours.is_empty())
}

fn bring_into_line(detour: Option<&Detour>, suspects: &BTreeSet<u32>, most: usize) -> io::Result<Progress> {
    let (mut progress, mut outcome) = (Progress::Done, Ok(()));
    for family in Family::BOTH {
        let sent = changes(detour, family, suspects).and_then(|changes| {
            if changes.len() > most {
                progress = Progress::MoreToDo;
            }
            let mut outcome = Ok(());
            for (message, flags) in changes.into_iter().take(most) {
                outcome = outcome.and(send(message, flags));
            }
            outcome
        });
        match sent {
            // A kernel may have no IPv6, or no policy routing for it.
            Err(error) if is_unsupported(&error) && (detour.is_none() || family == Family::V6) => {}
            result => outcome = outcome.and(result),
        }
    }
    outcome.map(|()| progress)
}

fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(nix::libc::EAFNOSUPPORT | nix::libc::EOPNOTSUPP))
}

fn send(message: Message, flags: u16) -> io::Result<()> {
    match netlink::ask_now(NETLINK_ROUTE, message, NLM_F_ACK | flags, |_| {}) {
        // What was to be deleted may have been replaced, or have gone with its link.
        Err(error)
            if flags == 0 && matches!(error.raw_os_error(), Some(nix::libc::ESRCH | nix::libc::ENOENT)) =>
        {
            Ok(())
        }
        result => result,
    }
}

/// In the order to send them. An old table is found by its rule, so that goes last.
fn changes(
    detour: Option<&Detour>,
    family: Family,
    suspects: &BTreeSet<u32>,
) -> io::Result<Vec<(Message, u16)>> {
    let (held_rules, first_of_others) = rule::held(family)?;
    let rules = detour.map(|detour| detour.placed_rules(family, first_of_others)).unwrap_or_default();
    let routes = detour.map(|detour| detour.routes(family)).unwrap_or_default();
    let mut tables: BTreeSet<_> = held_rules.iter().map(|rule| rule.table).chain([FIRST_TABLE]).collect();
    tables.extend(detour.iter().flat_map(|detour| detour.tables.keys()).chain(suspects));
    let mut held_routes = BTreeSet::new();
    for table in tables {
        held_routes.extend(route::held(table, family)?);
    }

    let mut changes = Vec::new();
    let added = |route: &Route| (Message::NewRoute(route.message()), NLM_F_CREATE | NLM_F_REPLACE);
    changes.extend(routes.difference(&held_routes).map(added));
    changes.extend(
        rules.difference(&held_rules).map(|rule| (Message::NewRule(rule.message(family)), NLM_F_CREATE)),
    );
    let place = |route: &Route| (route.table, route.destination, route.metric);
    let taken: BTreeSet<_> = routes.iter().map(place).collect();
    let old_routes = held_routes.iter().filter(|old| !taken.contains(&place(old)));
    changes.extend(old_routes.map(|route| (Message::DelRoute(route.message()), 0)));
    // A deletion takes the first rule that has at least its conditions, so the fuller ones go first.
    let old_rules = held_rules.iter().rev().filter(|old| !rules.contains(old));
    changes.extend(old_rules.map(|rule| (Message::DelRule(rule.message(family)), 0)));
    Ok(changes)
}

impl Detour {
    fn placed_rules(&self, family: Family, first_of_others: u32) -> BTreeSet<Rule> {
        let needed_ahead = if self.selecting.is_empty() { 0 } else { 2 };
        let last = first_of_others.saturating_sub(1).max(FOREMOST + needed_ahead);
        let mut rules = BTreeSet::new();
        for (listed, priority) in [(&self.rules, last), (&self.selecting, last - 1)] {
            for &(_, conditions, table) in listed.iter().filter(|rule| rule.0 == family) {
                rules.insert(Rule { priority, conditions, table, skips_to: None });
            }
        }
        for &(_, conditions) in self.unselected.iter().filter(|rule| rule.0 == family && needed_ahead > 0) {
            rules.insert(Rule { priority: last - 2, conditions, table: FIRST_TABLE, skips_to: Some(last) });
        }
        rules
    }

    fn routes(&self, family: Family) -> BTreeSet<Route> {
        let everywhere = IpNet::new(family.address(0), 0).expect("a valid constant");
        let is_own = |network: &IpNet| Family::of(network.addr()) == family;
        let as_usual = || self.as_usual.iter().copied().filter(|to| is_own(to) && *to != everywhere);
        let mut routes = BTreeSet::new();
        for (&table, Table { ways, destinations }) in &self.tables {
            let mut add =
                |target, destination, metric| routes.insert(Route { table, target, destination, metric });
            let mut ways = ways.iter().filter(|way| way.family == family).copied().map(Target::Way);
            // Without the unreachable route, a family that only the tunnel has would go there.
            if let Some(destinations) = destinations {
                let best = ways.next().unwrap_or(Target::Unreachable);
                for destination in destinations.without(&as_usual().collect()).networks().filter(is_own) {
                    add(best, destination, 1);
                }
                continue;
            }
            add(Target::Unreachable, everywhere, LAST_RESORT);
            for (way, metric) in ways.zip(1..) {
                add(way, everywhere, metric);
            }
            for destination in as_usual() {
                add(Target::Throw, destination, 1);
            }
        }
        routes
    }
}

fn numbered(family: Family) -> AddressFamily {
    family.pick(AddressFamily::Inet, AddressFamily::Inet6)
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

//! The filters that open the guard.

use std::collections::{BTreeMap, BTreeSet};

use super::chains::{MOST_KERNEL_RULES, by_direction};
use super::decide::{Decider, View};
use super::diagram::{Diagram, TooComplex};
use super::filter::Filter;
use super::flatten::Flattener;
use super::lower::Lowering;
use crate::net::Transport;
use crate::ruleset::{self, Ruleset, Verdict};

/// A list of exceptions to the guard, compiled. The chain at its entry accepts what they allow, packet by packet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Exceptions(pub Ruleset);

/// Where a list of exceptions applies.
#[derive(Clone, Copy)]
pub enum Excepted {
    OnTheUplink,
    InAClosedTunnel,
}

impl Excepted {
    pub fn key(self) -> &'static str {
        match self {
            Self::OnTheUplink => "vpn.exceptions",
            Self::InAClosedTunnel => "vpn.tunnelExceptions",
        }
    }

    pub fn entry(self) -> &'static str {
        match self {
            Self::OnTheUplink => "exceptions",
            Self::InAClosedTunnel => "tunnel_exceptions",
        }
    }

    fn continued(self) -> &'static str {
        match self {
            Self::OnTheUplink => "exception_continued",
            Self::InAClosedTunnel => "tunnel_exception_continued",
        }
    }
}

impl Exceptions {
    /// Whether one on the uplink lets the host open a connection.
    pub fn has_outbound(&self) -> bool {
        self.has_rules_for(View::OUTBOUND)
    }

    pub fn has_inbound(&self) -> bool {
        self.has_rules_for(View::INBOUND_REPLIES)
    }

    fn has_rules_for(&self, view: View) -> bool {
        let name = view.name(Excepted::OnTheUplink.entry());
        self.0.chains.iter().any(|chain| chain.name == name && !chain.rules.is_empty())
    }

    /// Whether they let the host reach web servers at large.
    pub fn opens_the_web(&self) -> bool {
        let reaches = |port| {
            let (from, to) = (([192, 0, 2, 1], 49_152).into(), ([192, 88, 99, 1], port).into());
            let packet = ruleset::Packet::first(Transport::Tcp as u8, from, to);
            self.0
                .trace(Excepted::OnTheUplink.entry(), &packet)
                .is_some_and(|rule| rule.verdict == Verdict::Accept)
        };
        reaches(80) || reaches(443)
    }

    pub fn compile(filter: Filter, place: Excepted, profiles: &super::Profiles) -> Result<Self, TooComplex> {
        let (mut table, mut budget) = (Ruleset::default(), MOST_KERNEL_RULES);
        if filter.lines.is_empty() {
            return Ok(Self(table));
        }
        let rules = [super::Rule { name: place.key().into(), filter, ..super::Rule::default() }];
        for view in [View::OUTBOUND, View::INBOUND_REPLIES] {
            let decider = Decider { diagram: Diagram::default(), view, profiles };
            let entries = Flattener::new(decider, &rules, &mut budget).flatten(&[0])?;
            // The exceptions are the last of the passes, so what they block is refused.
            let (allow, block) = (Verdict::Accept, Verdict::Drop);
            let used_zones = &mut BTreeSet::new();
            Lowering {
                table: &mut table,
                stem: place.continued(),
                view,
                profiles,
                zones: &[],
                used_zones,
                allow,
                block,
                lowered: BTreeMap::new(),
            }
            .add_chain(&view.name(place.entry()), &entries);
        }
        let dispatch = by_direction(View::OUTBOUND, View::INBOUND_REPLIES, |view| {
            Verdict::Goto(view.name(place.entry()))
        });
        table.add_chain(place.entry(), dispatch);
        Ok(Self(table))
    }
}

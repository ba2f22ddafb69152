//! `vpn.bypass`: a filter that both opens the guard and routes round the VPN.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use super::Profiles;
use super::chains::{MOST_KERNEL_RULES, by_direction};
use super::decide::{Decider, View, action_of};
use super::diagram::{Diagram, Field, Node, TooComplex, YES};
use super::filter::{Action, End, Filter, Line, Test};
use super::flatten::{Decision, Entry};
use super::lower::Lowering;
use super::selectors::{self, Selector, Selectors};
use crate::net::{Family, Transport};
use crate::ruleset::{Packet, Ruleset, Verdict};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bypass {
    chains: BTreeMap<BypassChain, Ruleset>,
    /// What the routing rules go by for outbound connections.
    pub selectors: Selectors,
    pub has_inbound: bool,
    /// The same for the replies of the inbound lines that name a local port.
    pub services: Vec<Selector>,
    /// Lines that almost surely do not say what their author meant.
    pub warnings: Vec<String>,
}

/// The filter as one kind of packet meets it. What it does not allow comes back out of the chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BypassChain {
    /// What the host sends. It accepts, as does the next.
    Host,
    Outbound,
    /// These go on to the chain `when_allowed`, which the guard writes.
    Answers,
    Published,
    PublishedReplies,
    Unredirected,
}

impl BypassChain {
    pub fn entry(self) -> &'static str {
        match self {
            Self::Host => "bypass",
            Self::Outbound => "bypass_out",
            Self::Answers => "bypass_answers",
            Self::Published => "bypass_published",
            Self::PublishedReplies => "bypass_published_reply",
            Self::Unredirected => "bypass_unredirected",
        }
    }

    pub fn when_allowed(self) -> String {
        format!("{}_allowed", self.entry())
    }

    fn view(self) -> View {
        match self {
            Self::Host => View::INBOUND_REPLIES,
            Self::Outbound | Self::Unredirected => View::OUTBOUND,
            Self::Answers => View::OUTBOUND_REPLIES,
            Self::Published => View::PUBLISHED,
            Self::PublishedReplies => View::PUBLISHED_REPLIES,
        }
    }
}

impl Bypass {
    pub fn is_empty(&self) -> bool {
        !self.has_inbound && !self.has_outbound()
    }

    pub fn has_outbound(&self) -> bool {
        !self.selectors.is_empty()
    }

    /// Whether it lets out this first packet of a connection.
    pub fn lets_out(&self, packet: &Packet) -> bool {
        let chain = BypassChain::Outbound;
        self.chains.get(&chain).is_some_and(|table| table.trace(chain.entry(), packet).is_some())
    }

    /// Adds the chain unless it is there, and returns the jump to it.
    pub fn jump(&self, table: &mut Ruleset, chain: BypassChain) -> Verdict {
        if chain == BypassChain::Host {
            self.jump(table, BypassChain::Outbound);
        }
        if !table.has_chain(chain.entry()) {
            table.extend(self.chains[&chain].clone());
        }
        Verdict::Jump(chain.entry().into())
    }

    /// `Ok(Err(..))` says why no route can go by the filter.
    pub fn compile(filter: &Filter, profiles: &Profiles) -> Result<Result<Self, String>, TooComplex> {
        use BypassChain::*;
        let (mut bypass, mut budget) = (Self::default(), MOST_KERNEL_RULES);
        for chain in [Outbound, Host, Answers, Published, PublishedReplies, Unredirected] {
            let view = chain.view();
            let mut decider = Decider { diagram: Diagram::default(), view, profiles };
            let (lines, entries): (Vec<_>, Vec<_>) =
                allowed(&mut decider, filter, &mut budget)?.into_iter().unzip();
            if chain == Outbound {
                bypass.selectors = match selectors::of(lines.iter().copied().zip(&entries), profiles) {
                    Ok(selectors) => selectors,
                    Err(cause) => return Ok(Err(cause)),
                };
                bypass.warnings.extend(entries.iter().position(is_loose).map(|at| {
                    format!("line {} lets any program or guest reach any address from that port; for a server, add dir(in)", lines[at])
                }));
            }
            if chain == Host {
                bypass.has_inbound = !entries.is_empty();
                bypass.services = selectors::services(&entries, profiles);
            }
            let mut table = Ruleset::default();
            let is_last_word = matches!(chain, Host | Outbound);
            let name = if chain == Host { view.name(Host.entry()) } else { chain.entry().into() };
            Lowering {
                table: &mut table,
                stem: chain.entry(),
                view,
                profiles,
                zones: &[],
                used_zones: &mut BTreeSet::new(),
                allow: if is_last_word { Verdict::Accept } else { Verdict::Jump(chain.when_allowed()) },
                block: Verdict::Return,
                lowered: BTreeMap::new(),
            }
            .add_chain(&name, &entries);
            if chain == Host {
                let to = |view: View| Verdict::Goto(view.name(Host.entry()));
                table.add_chain(Host.entry(), by_direction(View::OUTBOUND, view, to));
            }
            bypass.chains.insert(chain, table);
        }
        if bypass.lets_out_the_web() {
            bypass.warnings.push("this sends the web at large round the VPN, so your ISP sees it and sites see your own address".into());
        }
        let only_blocks =
            |line: &&Line| line.terms.iter().any(|term| matches!(term.test, Test::Action(Action::Block)));
        bypass.warnings.extend(filter.lines.last().filter(only_blocks).map(|line| {
            format!("line {} has no effect: act(block) cuts a hole only in the lines after it", line.number)
        }));
        Ok(Ok(bypass))
    }

    fn lets_out_the_web(&self) -> bool {
        let anywhere: [IpAddr; 2] = [[192, 88, 99, 1].into(), [0x2002, 0xc058, 0x6301, 0, 0, 0, 0, 0].into()];
        anywhere.into_iter().any(|site| {
            let from = (Family::of(site).address(0), 49_152).into();
            self.lets_out(&Packet::first(Transport::Tcp as u8, from, (site, 443).into()))
        })
    }
}

/// Each with its line. A route cannot refuse, so what a line blocks is cut out of the lines after it.
fn allowed(
    decider: &mut Decider,
    filter: &Filter,
    budget: &mut usize,
) -> Result<Vec<(usize, Entry)>, TooComplex> {
    let (mut entries, mut unblocked) = (Vec::new(), YES);
    for line in &filter.lines {
        let node = decider.line(line, &super::Rule::default());
        let diagram = &mut decider.diagram;
        let [allowed, blocked] = [Action::Allow, Action::Block].map(|action| {
            let only = |hit| if action_of(hit).unwrap_or(Action::Allow) == action { YES } else { Node::Miss };
            diagram.relabel(node, &only, &mut HashMap::new())
        });
        let (allowed, others) = (diagram.and(unblocked, allowed), diagram.not(blocked));
        unblocked = diagram.and(unblocked, others);
        let comment = format!("vpn.bypass: line {}", line.number);
        let decision = Decision { action: Action::Allow, comment, logging: line.logging };
        let paths = diagram.paths(allowed, budget)?.into_iter();
        entries.extend(paths.map(|(path, _)| (line.number, Entry { path, decision: decision.clone() })));
    }
    Ok(entries)
}

fn is_loose(entry: &Entry) -> bool {
    let asks = |wanted: fn(&Field) -> bool| entry.path.iter().any(|(field, _)| wanted(field));
    asks(|field| *field == Field::Port(End::Local))
        && !asks(|field| matches!(field, Field::Address(..) | Field::Port(End::Remote)))
}

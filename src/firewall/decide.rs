//! Turns a filter into a diagram. This is where each function gets its meaning in the kernel.

use super::diagram::{Diagram, Field, Node, YES};
use super::filter::{Action, Area, Direction, End, Filter, Line, PROTOCOLS_WITH_PORTS, Profile, Test, lan};
use super::{Profiles, Rule};
use crate::net::{Addresses, Family, Ranges};

/// Which packets of which connections a chain sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct View {
    pub direction: Direction,
    /// Those that travel against the connection's first packet.
    pub replies: bool,
    /// NAT has sent them on to a guest, so the local end is the one that the client asked for.
    pub published: bool,
}

impl View {
    pub const OUTBOUND: Self = Self { direction: Direction::Out, replies: false, published: false };
    pub const INBOUND: Self = Self { direction: Direction::In, ..Self::OUTBOUND };
    pub const PUBLISHED: Self = Self { published: true, ..Self::INBOUND };
    pub const OUTBOUND_REPLIES: Self = Self { replies: true, ..Self::OUTBOUND };
    pub const INBOUND_REPLIES: Self = Self { replies: true, ..Self::INBOUND };
    pub const PUBLISHED_REPLIES: Self = Self { replies: true, ..Self::PUBLISHED };

    pub fn is_leaving(self) -> bool {
        (self.direction == Direction::Out) != self.replies
    }

    pub fn name(self, stem: &str) -> String {
        let direction = match self.direction {
            Direction::Out => "out",
            Direction::In if self.published => "published",
            Direction::In => "in",
        };
        format!("{stem}_{direction}{}", if self.replies { "_reply" } else { "" })
    }
}

/// A line's hit when it names an action.
pub fn hit_for(action: Action) -> u32 {
    1 + action as u32
}

pub fn action_of(hit: u32) -> Option<Action> {
    [Action::Allow, Action::Block].into_iter().find(|&action| hit_for(action) == hit)
}

/// ICMP requests, each with the type that answers it.
const ICMP_ANSWERS: [(u128, u128); 6] = [(8, 0), (13, 14), (15, 16), (17, 18), (128, 129), (139, 140)];

pub struct Decider<'a> {
    pub diagram: Diagram,
    pub view: View,
    pub profiles: &'a Profiles,
}

impl Decider<'_> {
    pub fn filter(&mut self, filter: &Filter, rule: &Rule) -> Node {
        let lines: Vec<_> = filter.lines.iter().map(|line| self.line(line, rule)).collect();
        self.diagram.any(&lines)
    }

    pub fn line(&mut self, line: &Line, rule: &Rule) -> Node {
        let mut terms = Vec::new();
        for term in &line.terms {
            let node = self.test(&term.test, rule);
            terms.push(if term.negated { self.diagram.not(node) } else { node });
        }
        if terms.is_empty() { Node::Miss } else { self.diagram.all(&terms) }
    }

    /// In one of the rule's accept zones, and in none of its reject zones.
    pub fn accepted(&mut self, rule: &Rule) -> Node {
        let (accepted, rejected) = (self.in_zones(&rule.accept_zones), self.in_zones(&rule.reject_zones));
        let kept = self.diagram.not(rejected);
        self.diagram.and(accepted, kept)
    }

    fn test(&mut self, test: &Test, rule: &Rule) -> Node {
        let known = |holds| if holds { YES } else { Node::Miss };
        match test {
            Test::Group(group) => self.filter(group, rule),
            Test::Action(action) => Node::Hit(hit_for(*action)),
            Test::Address { end, list, equal } => {
                let listed = list.as_ref().map_or(YES, |list| self.address(*end, list));
                let bytes =
                    |family: Family| (0..family.pick(4, 16)).map(move |n| Field::SameAddress(family, n));
                let same =
                    if *equal { self.by_family(|this, family| this.all_true(bytes(family))) } else { YES };
                self.diagram.and(listed, same)
            }
            Test::Port { end, transport, list, equal } => {
                let protocols = transport.map_or(PROTOCOLS_WITH_PORTS.to_vec(), |only| vec![only as u8]);
                let parts = [
                    self.diagram
                        .within(Field::Protocol, &protocols.iter().map(|&p| (p.into(), p.into())).collect()),
                    list.as_ref().map_or(YES, |list| self.diagram.within(Field::Port(*end), list)),
                    if *equal { self.all_true((0..2).map(Field::SamePort)) } else { YES },
                ];
                self.diagram.all(&parts)
            }
            Test::Protocol(list) => self.diagram.within(Field::Protocol, list),
            Test::IcmpType(list) if self.view.replies => {
                let answers = ICMP_ANSWERS.iter().filter(|(request, _)| list.contains(*request));
                self.icmp(Field::IcmpType, &answers.map(|&(_, answer)| (answer, answer)).collect())
            }
            Test::IcmpType(list) => self.icmp(Field::IcmpType, list),
            Test::IcmpCode(list) => self.icmp(Field::IcmpCode, list),
            Test::Family(list) => self.by_family(|_, family| known(list.contains(&family))),
            Test::Direction(list) => known(list.contains(&self.view.direction)),
            Test::Area(list) => {
                let (localhost, lan) =
                    (self.diagram.equals(Field::Loopback, 1), self.address(End::Remote, lan()));
                let near = self.diagram.or(localhost, lan);
                let internet = self.diagram.not(near);
                let areas = list.iter().map(|area| match area {
                    Area::Localhost => localhost,
                    Area::Lan => lan,
                    Area::Internet => internet,
                });
                self.diagram.any(&areas.collect::<Vec<_>>())
            }
            Test::Profile(list) => {
                let mut node = known(list.contains(&Profile::Public));
                for (n, (_, profile)) in self.profiles.iter().enumerate().rev() {
                    let wanted = list.contains(profile);
                    let interface = self.diagram.equals(Field::Interface(n), wanted.into());
                    node = if wanted {
                        self.diagram.or(interface, node)
                    } else {
                        self.diagram.and(interface, node)
                    };
                }
                node
            }
            Test::Zones { .. } if !rule.inline_zones => Node::Miss,
            Test::Zones { rejected: true } => self.in_zones(&rule.reject_zones),
            Test::Zones { rejected: false } => self.accepted(rule),
        }
    }

    fn by_family(&mut self, mut node: impl FnMut(&mut Self, Family) -> Node) -> Node {
        let both = Family::BOTH.map(|family| {
            let (is_family, node) = (self.diagram.equals(Field::Family, family as u128), node(self, family));
            self.diagram.and(is_family, node)
        });
        self.diagram.any(&both)
    }

    fn address(&mut self, end: End, list: &Addresses) -> Node {
        self.by_family(|this, family| this.diagram.within(Field::Address(end, family), list.of(family)))
    }

    fn icmp(&mut self, field: Field, list: &Ranges) -> Node {
        let listed = self.diagram.within(field, list);
        let is_icmp = self.by_family(|this, family| this.diagram.equals(Field::Protocol, family.pick(1, 58)));
        self.diagram.and(is_icmp, listed)
    }

    fn all_true(&mut self, fields: impl Iterator<Item = Field>) -> Node {
        let each: Vec<_> = fields.map(|field| self.diagram.equals(field, 1)).collect();
        self.diagram.all(&each)
    }

    fn in_zones(&mut self, zones: &[usize]) -> Node {
        self.by_family(|this, family| {
            let each: Vec<_> =
                zones.iter().map(|&zone| this.diagram.equals(Field::Zone(family, zone), 1)).collect();
            this.diagram.any(&each)
        })
    }
}

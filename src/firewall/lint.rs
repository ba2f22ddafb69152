//! Filters that parse, but almost surely do not say what their author meant.

use super::decide::{Decider, View};
use super::diagram::{Diagram, Node, YES};
use super::filter::{Direction, End, Filter, Line, Test};
use super::{Remark, Rule};

impl Filter {
    pub(super) fn traps(&self) -> Vec<Remark> {
        let mut remarks = Vec::new();
        self.find_traps(None, &mut remarks);
        remarks
    }

    pub fn asks_zones(&self) -> bool {
        self.lines.iter().flat_map(|line| &line.terms).any(|term| match &term.test {
            Test::Group(group) => group.asks_zones(),
            test => matches!(test, Test::Zones { .. }),
        })
    }

    /// `direction` is the one that an enclosing line has named.
    fn find_traps(&self, direction: Option<Direction>, remarks: &mut Vec<Remark>) {
        let remark = |line: &Line, message: &str| Remark {
            line: line.number,
            column: line.column,
            message: message.into(),
        };
        let negated: Vec<_> =
            self.lines.iter().filter(|line| line.terms.iter().any(|term| term.negated)).collect();
        if negated.len() > 1 && together_match_everything(&negated) {
            let message = "lines are joined by OR, so these negated lines together match everything; \
                           to exclude several values, write !(a, b) on one line";
            remarks.push(remark(negated[1], message));
        }
        for line in &self.lines {
            let tests = || line.terms.iter().filter(|term| !term.negated).map(|term| &term.test);
            let is_inbound = direction == Some(Direction::In)
                || tests().any(|test| matches!(test, Test::Direction(only) if only == &[Direction::In]));
            let has_port = |wanted| {
                tests().any(|test| matches!(test, Test::Port { end, list: Some(_), .. } if *end == wanted))
            };
            if is_inbound && has_port(End::Remote) && !has_port(End::Local) {
                let message = "on an inbound connection port, tcp and udp test the client's port; \
                               for a server's, write dir(in):proto(tcp):local_port(22)";
                remarks.push(remark(line, message));
            }
            for term in &line.terms {
                if let Test::Group(group) = &term.test {
                    group.find_traps(is_inbound.then_some(Direction::In), remarks);
                }
            }
        }
    }
}

impl Line {
    /// Inside `!{ }` an empty list widens what the line matches. It must not bring to life a line whose other
    /// terms contradict each other.
    pub(super) fn stay_unmatched(&mut self) {
        if !self.has_empty_group() {
            return;
        }
        let rest = self.without_empty_groups();
        if matches_nothing(&rest) && !matches_nothing(self) {
            *self = rest;
        }
    }

    fn has_empty_group(&self) -> bool {
        self.terms.iter().any(|term| match &term.test {
            Test::Group(group) => group.lines.is_empty() || group.lines.iter().any(Self::has_empty_group),
            _ => false,
        })
    }

    fn without_empty_groups(&self) -> Self {
        let mut line = self.clone();
        line.terms.retain_mut(|term| {
            let Test::Group(group) = &mut term.test else { return true };
            group.lines = group.lines.iter().map(Self::without_empty_groups).collect();
            !group.lines.is_empty()
        });
        line
    }
}

fn matches_nothing(line: &Line) -> bool {
    let (profiles, rule) = (Vec::new(), Rule::default());
    [View::OUTBOUND, View::INBOUND].into_iter().all(|view| {
        Decider { diagram: Diagram::default(), view, profiles: &profiles }.line(line, &rule) == Node::Miss
    })
}

fn together_match_everything(lines: &[&Line]) -> bool {
    // With no profiles and no zones, a line about them would seem to be always true.
    let (profiles, rule) = (Vec::new(), Rule::default());
    [View::OUTBOUND, View::INBOUND].into_iter().any(|view| {
        let mut decider = Decider { diagram: Diagram::default(), view, profiles: &profiles };
        let mut misses: Vec<_> = lines.iter().map(|line| decider.line(line, &rule)).collect();
        for node in &mut misses {
            *node = decider.diagram.not(*node);
        }
        misses.retain(|&missed| missed != Node::Miss && missed != YES);
        decider.diagram.all(&misses) == Node::Miss
    })
}

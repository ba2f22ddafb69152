//! Unrolls rules and their presets into one list in which the first match decides.

use std::collections::{BTreeMap, HashMap};

use super::Rule;
use super::decide::{Decider, action_of};
use super::diagram::{Node, Path, TooComplex, YES};
use super::filter::{Action, Logging};

/// An exclusive rule that would unroll to more presets than this shares them along many routes, and is
/// decided as a whole instead.
const MOST_UNROLLED: usize = 1024;

#[derive(Clone, Debug)]
pub struct Entry {
    pub path: Path,
    pub decision: Decision,
}

#[derive(Clone, Debug)]
pub struct Decision {
    pub action: Action,
    pub comment: String,
    pub logging: Logging,
}

pub struct Flattener<'a> {
    decider: Decider<'a>,
    rules: &'a [Rule],
    budget: &'a mut usize,
    /// A node's hits are places in this list, counted from 1.
    decisions: Vec<Decision>,
    own: BTreeMap<usize, Vec<Node>>,
    whole: BTreeMap<usize, Node>,
    /// For each rule, the packets that it has already passed on by this point in the list.
    passed: BTreeMap<usize, Node>,
    /// The packets that no rule that was decided as a whole has taken.
    undecided: Node,
}

impl<'a> Flattener<'a> {
    pub fn new(decider: Decider<'a>, rules: &'a [Rule], budget: &'a mut usize) -> Self {
        let (own, whole, passed) = Default::default();
        Self { decider, rules, budget, decisions: Vec::new(), own, whole, passed, undecided: YES }
    }

    pub fn flatten(&mut self, roots: &[usize]) -> Result<Vec<Entry>, TooComplex> {
        let mut entries = Vec::new();
        self.passed = BTreeMap::new();
        self.undecided = YES;
        roots.iter().try_for_each(|&id| self.unroll(id, YES, &mut entries))?;
        Ok(entries)
    }

    /// `gate` is what the exclusive rules above have required.
    fn unroll(&mut self, id: usize, mut gate: Node, entries: &mut Vec<Entry>) -> Result<(), TooComplex> {
        let (rule, before) = (&self.rules[id], self.passed.get(&id).copied().unwrap_or(Node::Miss));
        let passed = self.decider.diagram.or(before, gate);
        if rule.disabled || passed == before {
            return Ok(());
        }
        if !rule.is_gate() {
            self.own(id).into_iter().try_for_each(|node| self.emit(gate, node, entries))?;
        } else if self.size(id, &mut BTreeMap::new()) > MOST_UNROLLED {
            self.passed.insert(id, passed);
            let whole = self.whole(id);
            let diagram = &mut self.decider.diagram;
            let (gate, taken) = (diagram.and(gate, self.undecided), diagram.and(gate, whole));
            let left = diagram.not(taken);
            self.undecided = diagram.and(self.undecided, left);
            return self.emit(gate, whole, entries);
        } else {
            let admitted = self.admitted(id);
            gate = self.decider.diagram.and(gate, admitted);
        }
        self.passed.insert(id, passed);
        rule.presets.iter().try_for_each(|&preset| self.unroll(preset, gate, entries))?;
        let last = self.terminating(rule);
        self.emit(gate, last, entries)
    }

    fn emit(&mut self, gate: Node, node: Node, entries: &mut Vec<Entry>) -> Result<(), TooComplex> {
        if entries.last().is_some_and(|last| last.path.is_empty()) {
            return Ok(());
        }
        let node = self.decider.diagram.and(gate, node);
        let paths = self.decider.diagram.paths(node, self.budget)?;
        entries.extend(
            paths
                .into_iter()
                .map(|(path, hit)| Entry { path, decision: self.decisions[hit as usize - 1].clone() }),
        );
        Ok(())
    }

    fn decision(&mut self, action: Action, comment: String, logging: Logging) -> u32 {
        self.decisions.push(Decision { action, comment, logging });
        self.decisions.len() as u32
    }

    fn terminating(&mut self, rule: &Rule) -> Node {
        let comment = format!("{}: terminating", rule.name);
        rule.terminate.map_or(Node::Miss, |action| Node::Hit(self.decision(action, comment, Logging::Usual)))
    }

    /// What the rule's zones and each of its lines decide.
    fn own(&mut self, id: usize) -> Vec<Node> {
        if let Some(nodes) = self.own.get(&id) {
            return nodes.clone();
        }
        let (rule, mut nodes) = (&self.rules[id], Vec::new());
        if !rule.inline_zones {
            let decision = self.decision(rule.action, format!("{}: zones", rule.name), Logging::Usual);
            let accepted = self.decider.accepted(rule);
            nodes.push(self.decider.diagram.and(accepted, Node::Hit(decision)));
        }
        for line in &rule.filter.lines {
            let comment = format!("{}: line {}", rule.name, line.number);
            let decisions = [Action::Allow, Action::Block]
                .map(|action| self.decision(action, comment.clone(), line.logging));
            let label = |hit| Node::Hit(decisions[action_of(hit).unwrap_or(rule.action) as usize]);
            let node = self.decider.line(line, rule);
            nodes.push(self.decider.diagram.relabel(node, &label, &mut HashMap::new()));
        }
        self.own.entry(id).or_insert(nodes).clone()
    }

    fn admitted(&mut self, id: usize) -> Node {
        let own = self.own(id);
        let misses: Vec<_> = own.into_iter().map(|node| self.decider.diagram.not(node)).collect();
        let missed = self.decider.diagram.all(&misses);
        self.decider.diagram.not(missed)
    }

    /// The rule with all that lies below it, as one diagram.
    fn whole(&mut self, id: usize) -> Node {
        let rule = &self.rules[id];
        if let Some(&node) = self.whole.get(&id).or(rule.disabled.then_some(&Node::Miss)) {
            return node;
        }
        let (gate, mut parts) =
            if rule.is_gate() { (self.admitted(id), Vec::new()) } else { (YES, self.own(id)) };
        parts.extend(rule.presets.iter().map(|&preset| self.whole(preset)));
        parts.push(self.terminating(rule));
        let first = self.decider.diagram.any(&parts);
        let node = self.decider.diagram.and(gate, first);
        *self.whole.entry(id).or_insert(node)
    }

    /// How many rules unrolling this one might visit, counting each once for every route to it.
    fn size(&self, id: usize, known: &mut BTreeMap<usize, usize>) -> usize {
        if let Some(&size) = known.get(&id).or((self.passed.get(&id) == Some(&YES)).then_some(&0)) {
            return size;
        }
        let size = self.rules[id]
            .presets
            .iter()
            .fold(1, |sum: usize, &preset| sum.saturating_add(self.size(preset, known)));
        *known.entry(id).or_insert(size)
    }
}

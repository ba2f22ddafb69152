//! Decision diagrams over a packet's fields.
//!
//! Groups nested seven deep inside presets nested eight deep would overflow the kernel's stack as jumps, and
//! grow exponentially if multiplied out. A diagram asks about each field once, whatever the nesting, so its
//! size depends only on how many ranges the rules cut each field into. Each path through it is one flat rule.

use std::collections::HashMap;
use std::rc::Rc;

use super::filter::End;
use crate::net::{Family, Ranges};

/// In the order that they are asked: a field comes after those on which its meaning depends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Field {
    Loopback,
    /// Whether the interface matches this one of the profiles' patterns.
    Interface(usize),
    Family,
    Protocol,
    Address(End, Family),
    Port(End),
    IcmpType,
    IcmpCode,
    /// Whether both ends' ports agree in this byte. nftables cannot compare two fields, but it can look up
    /// a pair of bytes.
    SamePort(usize),
    SameAddress(Family, usize),
    Zone(Family, usize),
}

impl Field {
    pub fn highest(self) -> u128 {
        match self {
            Self::Protocol | Self::IcmpType | Self::IcmpCode => 255,
            Self::Address(_, family) => family.pick(u32::MAX.into(), u128::MAX),
            Self::Port(_) => 65_535,
            _ => 1,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Node {
    Miss,
    /// What the number means is the caller's business, except that 0 says nothing beyond "yes".
    Hit(u32),
    Branch(u32),
}

pub const YES: Node = Node::Hit(0);

/// Each edge takes the values above the edge before it, up to its own.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Branch {
    field: Field,
    edges: Vec<(u128, Node)>,
}

/// The values that each field must have. Paths share them, since one long list can lie on thousands.
pub type Path = Vec<(Field, Rc<Ranges>)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Operator {
    And,
    Or,
    /// The second where the first misses.
    Unless,
}

/// The rules cut the fields into more pieces than the kernel should hold.
#[derive(Debug)]
pub struct TooComplex;

/// Edges that one diagram may build: a few seconds' work, and some hundred megabytes at worst.
const MOST_WORK: usize = 6_000_000;

#[derive(Default)]
pub struct Diagram {
    branches: Vec<Rc<Branch>>,
    known: HashMap<Rc<Branch>, Node>,
    work: usize,
}

impl Diagram {
    pub fn within(&mut self, field: Field, values: &Ranges) -> Node {
        let mut edges = Vec::new();
        for &(first, last) in values.as_slice() {
            edges.extend(first.checked_sub(1).map(|before| (before, Node::Miss)));
            edges.push((last, YES));
        }
        if edges.last().is_none_or(|&(last, _)| last < field.highest()) {
            edges.push((field.highest(), Node::Miss));
        }
        self.branch(field, edges)
    }

    pub fn equals(&mut self, field: Field, value: u128) -> Node {
        self.within(field, &vec![(value, value)].into())
    }

    /// A hit if both are: the second's, unless that is a plain "yes".
    pub fn and(&mut self, first: Node, second: Node) -> Node {
        self.combine(Operator::And, first, second, &mut HashMap::new())
    }

    /// The first that is a hit.
    pub fn or(&mut self, first: Node, second: Node) -> Node {
        self.combine(Operator::Or, first, second, &mut HashMap::new())
    }

    pub fn not(&mut self, node: Node) -> Node {
        self.combine(Operator::Unless, node, YES, &mut HashMap::new())
    }

    pub fn all(&mut self, nodes: &[Node]) -> Node {
        self.fold(nodes, YES, Self::and)
    }

    pub fn any(&mut self, nodes: &[Node]) -> Node {
        self.fold(nodes, Node::Miss, Self::or)
    }

    /// By halves, or a long list would take time that grows with its square.
    fn fold(&mut self, nodes: &[Node], empty: Node, join: fn(&mut Self, Node, Node) -> Node) -> Node {
        match nodes {
            [] => empty,
            [only] => *only,
            _ => {
                let (left, right) = nodes.split_at(nodes.len() / 2);
                let (left, right) = (self.fold(left, empty, join), self.fold(right, empty, join));
                join(self, left, right)
            }
        }
    }

    /// Puts another end in the place of each hit.
    pub fn relabel(
        &mut self,
        node: Node,
        label: &impl Fn(u32) -> Node,
        done: &mut HashMap<Node, Node>,
    ) -> Node {
        match node {
            Node::Miss => node,
            Node::Hit(hit) => label(hit),
            Node::Branch(_) if done.contains_key(&node) => done[&node],
            Node::Branch(id) => {
                let branch = self.branches[id as usize].clone();
                let edges = branch
                    .edges
                    .iter()
                    .map(|&(upto, next)| (upto, self.relabel(next, label, done)))
                    .collect();
                let relabelled = self.branch(branch.field, edges);
                *done.entry(node).or_insert(relabelled)
            }
        }
    }

    fn combine(
        &mut self,
        operator: Operator,
        a: Node,
        b: Node,
        done: &mut HashMap<(Node, Node), Node>,
    ) -> Node {
        use {Node::*, Operator::*};
        match (operator, a, b) {
            (And, Miss, _) | (And, _, Miss) | (Unless, Hit(_), _) => return Miss,
            (And, kept, YES) | (And, YES, kept) | (And, Hit(_), kept @ Hit(_)) => return kept,
            (Or, kept @ Hit(_), _) | (Or, kept, Miss) | (Or | Unless, Miss, kept) => return kept,
            _ if self.work > MOST_WORK => return Miss,
            _ => {}
        }
        if let Some(&node) = done.get(&(a, b)) {
            return node;
        }
        let [left, right] = [a, b]
            .map(|node| if let Branch(id) = node { Some(self.branches[id as usize].clone()) } else { None });
        let field =
            left.iter().chain(&right).map(|branch| branch.field).min().expect("two ends are settled above");
        let (whole_a, whole_b) = ([(field.highest(), a)], [(field.highest(), b)]);
        let mut left =
            left.as_ref().filter(|branch| branch.field == field).map_or(&whole_a[..], |branch| &branch.edges);
        let mut right = right
            .as_ref()
            .filter(|branch| branch.field == field)
            .map_or(&whole_b[..], |branch| &branch.edges);
        let mut edges = Vec::new();
        while let (Some(&(upto_a, a)), Some(&(upto_b, b))) = (left.first(), right.first()) {
            let upto = upto_a.min(upto_b);
            edges.push((upto, self.combine(operator, a, b, done)));
            (left, right) = (&left[usize::from(upto_a == upto)..], &right[usize::from(upto_b == upto)..]);
        }
        let node = self.branch(field, edges);
        *done.entry((a, b)).or_insert(node)
    }

    fn branch(&mut self, field: Field, mut edges: Vec<(u128, Node)>) -> Node {
        self.work += edges.len();
        edges.dedup_by(|next, kept| {
            let joins = next.1 == kept.1;
            if joins {
                kept.0 = next.0;
            }
            joins
        });
        if let [(_, only)] = edges[..] {
            return only;
        }
        *self.known.entry(Branch { field, edges }.into()).or_insert_with_key(|branch| {
            self.branches.push(branch.clone());
            Node::Branch(self.branches.len() as u32 - 1)
        })
    }

    /// Every way to a hit. No two overlap. `budget` is how many more there may be.
    pub fn paths(&self, node: Node, budget: &mut usize) -> Result<Vec<(Path, u32)>, TooComplex> {
        match node {
            _ if self.work > MOST_WORK => Err(TooComplex),
            Node::Miss => Ok(Vec::new()),
            Node::Hit(hit) => {
                *budget = budget.checked_sub(1).ok_or(TooComplex)?;
                Ok(vec![(Vec::new(), hit)])
            }
            Node::Branch(id) => {
                let branch = &self.branches[id as usize];
                let mut values = std::collections::BTreeMap::<Node, Vec<_>>::new();
                let mut first = 0;
                for &(upto, next) in &branch.edges {
                    values.entry(next).or_default().push((first, upto));
                    first = upto.saturating_add(1);
                }
                let mut paths = Vec::new();
                for (next, values) in values {
                    let values = Rc::new(Ranges::from(values));
                    for (mut path, hit) in self.paths(next, budget)? {
                        path.insert(0, (branch.field, values.clone()));
                        paths.push((path, hit));
                    }
                }
                Ok(paths)
            }
        }
    }
}

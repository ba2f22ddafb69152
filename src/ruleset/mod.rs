//! The table as plain, comparable data. It knows no feature, and no netlink.

mod matching;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;

pub use matching::{Field, Kind, Match, Operand, Value};

use crate::net::Ranges;

pub const TABLE: &str = "dezhban";

/// With no chains it stands for no table at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ruleset {
    pub sets: BTreeMap<String, Set>,
    pub chains: Vec<Chain>,
}

impl Ruleset {
    pub fn is_empty(&self) -> bool {
        self.chains.is_empty()
    }

    /// Adds a set, and returns its name for a rule to use.
    pub fn add_set(&mut self, name: impl Into<String>, set: Set) -> String {
        let name = name.into();
        self.sets.insert(name.clone(), set);
        name
    }

    /// Adds a chain that only other chains lead to.
    pub fn add_chain(&mut self, name: &str, rules: Vec<Rule>) {
        self.chains.push(Chain { name: name.into(), base: None, rules });
    }

    pub fn add_base_chain(&mut self, name: &str, base: Base, rules: Vec<Rule>) {
        self.chains.push(Chain { name: name.into(), base: Some(base), rules });
    }
}

/// One element of a set: a value for each part of the set's type.
pub type Key = Vec<Value>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Set {
    Keys(Vec<Kind>, BTreeSet<Key>),
    /// The kernel removes each key at its time.
    Timed(Vec<Kind>, BTreeMap<Key, SystemTime>),
    Ranges(Kind, Arc<Ranges>),
}

impl Set {
    pub fn of(kind: Kind, values: impl IntoIterator<Item = Value>) -> Self {
        Self::Keys(vec![kind], values.into_iter().map(|value| vec![value]).collect())
    }

    pub fn kinds(&self) -> &[Kind] {
        match self {
            Self::Keys(kinds, _) | Self::Timed(kinds, _) => kinds,
            Self::Ranges(kind, _) => std::slice::from_ref(kind),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    pub name: String,
    pub base: Option<Base>,
    pub rules: Vec<Rule>,
}

/// Where the kernel enters a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Base {
    pub hook: Hook,
    pub priority: i32,
    /// Whether the policy is `drop`. A new chain's policy takes effect a moment after its rules, so a
    /// closed chain must also end with a rule that refuses.
    pub closed: bool,
}

/// Numbered as the kernel numbers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Prerouting = 0,
    Forward = 2,
    Output = 3,
    Postrouting = 4,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub matches: Vec<Match>,
    pub verdict: Verdict,
    pub comment: String,
}

impl Rule {
    /// nft refuses a longer comment.
    const LONGEST_COMMENT: usize = 127;

    pub fn new(matches: impl IntoIterator<Item = Match>, verdict: Verdict, comment: &str) -> Self {
        // nft text has no way to escape a character inside a string.
        let plain = |c: char| if matches!(c, ' '..='~') && !matches!(c, '"' | '\\') { c } else { '?' };
        let comment = comment.chars().map(plain).take(Self::LONGEST_COMMENT).collect();
        Self { matches: matches.into_iter().collect(), verdict, comment }
    }

    pub fn accept(matches: impl IntoIterator<Item = Match>, comment: &str) -> Self {
        Self::new(matches, Verdict::Accept, comment)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    Drop,
    /// Refuses with an ICMP error.
    Reject,
    /// Refuses with a TCP reset, which unlike ICMP fails a `connect` on its first packet.
    Reset,
    Return,
    Jump(String),
    Goto(String),
}

impl Verdict {
    /// Every refusal carries a counter.
    pub fn refuses(&self) -> bool {
        matches!(self, Self::Drop | Self::Reject | Self::Reset)
    }
}

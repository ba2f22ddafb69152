//! The table as plain, comparable data. It knows no feature, and no netlink.

mod matching;
mod published;
mod text;
mod trace;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
pub use matching::{Field, Kind, Match, Operand, Part, State, Value};
pub use published::Published;
pub use trace::Packet;

use crate::net::{Addresses, Family, Ranges, Transport};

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
        self.chains.push(Chain { name: name.into(), base: None, rules: rules.into() });
    }

    pub fn add_base_chain(&mut self, name: &str, base: Base, rules: Vec<Rule>) {
        self.chains.push(Chain { name: name.into(), base: Some(base), rules: rules.into() });
    }

    /// Matches a field against `values`: in the rule itself where they are few, and else in a set. That is named
    /// after its contents, so that equal ones are shared and none ever changes.
    pub fn among(&mut self, field: Field, kind: Kind, values: &Ranges) -> Match {
        match *values.as_slice() {
            [(first, last)] if first == last => field.is(kind.value(first)),
            [(first, last)] => field.is(Operand::Range(kind.value(first), kind.value(last))),
            [(0, below), (above, last)] if above - below == 2 && last == kind.highest() => {
                field.is_not(kind.value(below + 1))
            }
            ref ranges => {
                let bytes = ranges.iter().flat_map(|(first, last)| [first.to_be_bytes(), last.to_be_bytes()]);
                let name = format!("{kind}_{}", fingerprint(&bytes.flatten().collect::<Vec<_>>()));
                self.sets.entry(name.clone()).or_insert_with(|| Set::Ranges(kind, values.clone().into()));
                field.within(name)
            }
        }
    }

    pub fn has_chain(&self, name: &str) -> bool {
        self.chains.iter().any(|chain| chain.name == name)
    }

    pub fn remove_chain_if_empty(&mut self, name: &str) -> bool {
        self.chains.extract_if(.., |chain| chain.name == name && chain.rules.is_empty()).count() > 0
    }

    /// Takes out the chains and the rules that change packets.
    pub fn keep_only_filters(&mut self) {
        self.chains.retain(|chain| chain.base.is_none_or(|base| base.kind == ChainKind::Filter));
        let changes =
            |rule: &Rule| matches!(rule.verdict, Verdict::Mark { .. } | Verdict::KeepDestination(_));
        self.rewrite_rules(|rule| (!changes(rule)).then(|| rule.clone()));
    }

    pub fn extend(&mut self, other: Self) {
        self.sets.extend(other.sets);
        self.chains.extend(other.chains);
    }

    /// A copy in which the chosen chains do `verdict` instead of accepting.
    pub fn accepting_by(&self, verdict: &Verdict, chosen: impl Fn(&str) -> bool) -> Self {
        let mut copy = self.clone();
        let rules = copy
            .chains
            .iter_mut()
            .filter(|chain| chosen(&chain.name))
            .flat_map(|chain| Arc::make_mut(&mut chain.rules));
        for rule in rules.filter(|rule| rule.verdict == Verdict::Accept) {
            rule.verdict = verdict.clone();
        }
        copy
    }

    /// Replaces or removes each rule. A chain that stays the same stays shared.
    pub fn rewrite_rules(&mut self, rewritten: impl Fn(&Rule) -> Option<Rule>) {
        for chain in &mut self.chains {
            let rules: Vec<_> = chain.rules.iter().filter_map(&rewritten).collect();
            if rules != *chain.rules {
                chain.rules = rules.into();
            }
        }
    }

    /// The same rules, with other names for the inner chains and for the sets whose contents it knows.
    pub fn renamed(&self) -> Self {
        let other = |name: &String| format!("{name}.next");
        let set_name = |name: &String| if self.sets[name].is_kept() { name.clone() } else { other(name) };
        let mut chains = self.chains.clone();
        for chain in &mut chains {
            if chain.base.is_none() {
                chain.name = other(&chain.name);
            }
            for rule in Arc::make_mut(&mut chain.rules) {
                if let Verdict::Jump(to) | Verdict::Goto(to) | Verdict::Refuse(to) = &mut rule.verdict {
                    *to = other(to);
                }
                for matched in &mut rule.matches {
                    if let Match::In { set, .. } = matched {
                        *set = set_name(set);
                    }
                }
            }
        }
        Self { sets: self.sets.iter().map(|(name, set)| (set_name(name), set.clone())).collect(), chains }
    }

    /// Has each refusal first copy some of its packets to an nflog group.
    pub fn log_refusals(&mut self, group: u16) {
        let is_logged = |rule: &Rule| rule.verdict.refuses() && !rule.comment.ends_with(Rule::UNLOGGED);
        for chain in self.chains.iter_mut().filter(|chain| chain.rules.iter().any(is_logged)) {
            let logging = |rule: &Rule| {
                Rule::new(
                    rule.matches.iter().cloned().chain([Match::Rate(20)]),
                    Verdict::Log(group),
                    &rule.comment,
                )
            };
            let rules = chain
                .rules
                .iter()
                .flat_map(|rule| is_logged(rule).then(|| logging(rule)).into_iter().chain([rule.clone()]));
            chain.rules = Arc::new(rules.collect());
        }
    }

    /// Puts `rule` ahead of all others, on every hook.
    pub fn prepend_everywhere(&mut self, rule: &Rule) {
        for chain in self.chains.iter_mut().filter(|chain| chain.base.is_some()) {
            Arc::make_mut(&mut chain.rules).insert(0, rule.clone());
        }
    }
}

/// Any name, made fit to be part of a chain's, a set's or a folder's. Different names stay different.
pub fn identifier(name: &str) -> String {
    let plain: String = name.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '-').take(32).collect();
    if plain == name { plain } else { format!("{plain}.{}", fingerprint(name.as_bytes())) }
}

fn fingerprint(bytes: &[u8]) -> String {
    ring::digest::digest(&ring::digest::SHA256, bytes).as_ref()[..6]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

/// One element of a set: a value for each part of the set's type.
pub type Key = Vec<Value>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Set {
    Keys(Vec<Kind>, Arc<BTreeSet<Key>>),
    /// The kernel removes each key at its time.
    Timed(Vec<Kind>, BTreeMap<Key, SystemTime>),
    Ranges(Kind, Arc<Ranges>),
    /// Ranges that are not known just now. Whatever the kernel holds stays.
    KeptRanges(Kind),
    /// Timed keys that come and go one by one, apart from the ruleset.
    KeptTimed(Vec<Kind>),
    /// Rules add its keys. It is emptied whenever the number changes.
    Learnt(Vec<Kind>, u64),
}

impl Set {
    pub fn keys(kinds: Vec<Kind>, keys: impl IntoIterator<Item = Key>) -> Self {
        Self::Keys(kinds, Arc::new(keys.into_iter().collect()))
    }

    pub fn of(kind: Kind, values: impl IntoIterator<Item = Value>) -> Self {
        Self::keys(vec![kind], values.into_iter().map(|value| vec![value]))
    }

    /// With no list, the set is kept as it is.
    pub fn addresses(family: Family, list: Option<&Addresses>) -> Self {
        let kind = Kind::Address(family);
        list.map_or(Self::KeptRanges(kind), |list| Self::Ranges(kind, list.of(family).clone()))
    }

    pub fn kinds(&self) -> &[Kind] {
        match self {
            Self::Keys(kinds, _)
            | Self::Timed(kinds, _)
            | Self::KeptTimed(kinds)
            | Self::Learnt(kinds, _) => kinds,
            Self::Ranges(kind, _) | Self::KeptRanges(kind) => std::slice::from_ref(kind),
        }
    }

    pub fn is_kept(&self) -> bool {
        matches!(self, Self::KeptRanges(_) | Self::KeptTimed(_) | Self::Learnt(..))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    pub name: String,
    pub base: Option<Base>,
    /// Shared, so that a large chain costs nothing to copy or to compare with its copy.
    pub rules: Arc<Vec<Rule>>,
}

/// Where the kernel enters a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Base {
    pub hook: Hook,
    pub priority: i32,
    /// Whether the policy is `drop`. A new chain's policy takes effect a moment after its rules, so a
    /// closed chain must also end with a rule that refuses.
    pub closed: bool,
    pub kind: ChainKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChainKind {
    Filter,
    /// The packet is routed anew if its mark has changed.
    Route,
    /// It sees only a connection's first packet.
    Nat,
}

impl Base {
    /// A filter whose policy is `accept`.
    pub fn open(hook: Hook, priority: i32) -> Self {
        Self { hook, priority, closed: false, kind: ChainKind::Filter }
    }
}

/// Numbered as the kernel numbers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Prerouting = 0,
    Input = 1,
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
    /// Ends the comment of a refusal that `dezhban monitor` does not show.
    pub const UNLOGGED: &str = " (nolog)";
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

    /// An IPv6 socket keeps a source address that the host has lost, as an IPv4 one does not. It must come before
    /// any rejection, which would be routed to that address and quote the packet.
    pub fn drop_lost_source(comment: &str) -> Self {
        let source = Field::Source(Family::V6);
        let link_local: IpNet = "fe80::/10".parse().expect("a valid constant");
        let unspecified = Value::Address(Family::V6.address(0));
        let matches = [source.is_not(link_local), source.is_not(unspecified), Match::ForeignSource];
        Self::new(matches, Verdict::Drop, comment)
    }

    /// Refuses whatever the host sends, so that the program hears of it. A reset seems to come from the peer, and
    /// wg-quick drops those that reach a WireGuard address from outside its link. So a connection from one of
    /// `wireguard` gets the ICMP error, which takes effect at its first retransmission.
    pub fn rejections(wireguard: &BTreeSet<IpAddr>, comment: &str) -> Vec<Self> {
        let opening =
            |&address| [Field::Source(Family::of(address)).is(Value::Address(address)), Match::Opening];
        let tcp = Field::Protocol.is(Value::from(Transport::Tcp));
        let usual = [Self::new([tcp], Verdict::Reset, comment), Self::new([], Verdict::Reject, comment)];
        wireguard
            .iter()
            .map(|address| Self::new(opening(address), Verdict::Reject, comment))
            .chain(usual)
            .collect()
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
    /// Goes to a chain that refuses.
    Refuse(String),
    /// Sets a connection-tracking label, and carries on.
    Label(u8),
    /// Gives the packet its socket's mark, and carries on.
    RestoreMark,
    /// Gives the packet this mark, but for the bits that are `kept`, and carries on.
    Mark {
        mark: u32,
        kept: u32,
    },
    /// Translates the destination to itself, so that no later chain translates it.
    KeepDestination(Family),
    /// Copies the packet to an nflog group under the rule's comment, and carries on.
    Log(u16),
    /// Puts the fields, joined, into a `Set::Learnt`, and carries on. With no time, they stay until it is emptied.
    Learn {
        set: String,
        parts: Vec<Part>,
        lasts: Option<Duration>,
    },
}

impl Verdict {
    /// Every refusal carries a counter.
    pub fn refuses(&self) -> bool {
        matches!(self, Self::Drop | Self::Reject | Self::Reset | Self::Refuse(_))
    }
}

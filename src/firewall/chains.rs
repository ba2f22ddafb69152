//! The firewall's chains, in the order that a packet meets them.
//!
//! A connection is judged once, and a connection-tracking label then lets its packets by. When the rules change
//! the daemon clears the labels, and the next packet is judged again whichever way it travels. So each
//! direction has two sets of chains: one for packets like the first, and one for replies.

use std::collections::{BTreeMap, BTreeSet};

use super::decide::{Decider, View};
use super::diagram::{Diagram, TooComplex};
use super::filter::{Action, Direction};
use super::flatten::Flattener;
use super::lower::{Lowering, zone_set};
use super::marks::{self, OlderSocket};
use super::{App, Firewall, Owner, ZoneLists};
use crate::net::{Family, Transport};
use crate::ruleset::{
    self, Base, Field, Hook, Match, Operand, Published, Rule, Ruleset, Set, Value, Verdict, identifier,
};

/// Labels, since marks belong to VPN clients. Over loopback one connection is judged in both directions.
pub const JUDGED: [u8; 2] = [127, 126];
/// On a connection that tracking first saw in mid-stream, and took the wrong way round.
const REVERSED: u8 = 125;

pub(super) const MOST_KERNEL_RULES: usize = 200_000;
const VIEWS: [View; 4] = [View::OUTBOUND, View::INBOUND, View::OUTBOUND_REPLIES, View::INBOUND_REPLIES];
const PUBLISHED_VIEWS: [View; 2] = [View::PUBLISHED, View::PUBLISHED_REPLIES];

/// All that follows from the config alone.
#[derive(Clone, Debug, Default)]
pub struct Compiled {
    table: Ruleset,
    /// Apart, since only a host with guests needs it.
    published: Ruleset,
    used_zones: BTreeSet<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cgroup {
    pub id: u64,
    pub level: u32,
    /// As `nft` names it: from `/sys/fs/cgroup`.
    pub path: String,
}

/// What is known only on the host itself.
pub struct Runtime<'a> {
    pub wireguard_addresses: &'a BTreeSet<std::net::IpAddr>,
    /// By application, for those whose cgroup exists.
    pub cgroups: &'a BTreeMap<String, Cgroup>,
    pub zones: &'a ZoneLists,
    /// `None` where sockets are given no marks.
    pub older_sockets: Option<&'a [OlderSocket]>,
    /// `None` on a host without guests.
    pub published: Option<Published<'a>>,
}

impl Firewall {
    /// Whether it can refuse anything. If not it has no chains, which spares the host connection tracking.
    pub fn is_active(&self) -> bool {
        !(self.before.is_empty()
            && self.after.is_empty()
            && self.apps.iter().all(|app| app.action == Action::Allow && app.rule.is_none())
            && self.unknown_apps == Action::Allow)
    }

    pub fn judges_published_ports(&self) -> bool {
        self.published && !(self.before.is_empty() && self.after.is_empty())
    }

    fn rule_chain(&self, view: View, rule: usize) -> String {
        view.name(&format!("rule_{}", identifier(&self.rules[rule].name)))
    }

    pub fn compile(&self) -> Result<Compiled, TooComplex> {
        let (mut compiled, mut budget) = (Compiled::default(), MOST_KERNEL_RULES);
        let published = PUBLISHED_VIEWS.into_iter().filter(|_| self.judges_published_ports());
        for view in VIEWS.into_iter().filter(|_| self.is_active()).chain(published) {
            let decider = Decider { diagram: Diagram::default(), view, profiles: &self.profiles };
            let mut flattener = Flattener::new(decider, &self.rules, &mut budget);
            let mut lowering = Lowering {
                table: if view.published { &mut compiled.published } else { &mut compiled.table },
                stem: if view.published { "published_continued" } else { "continued" },
                view,
                profiles: &self.profiles,
                zones: &self.zones,
                used_zones: &mut compiled.used_zones,
                allow: allow(view),
                block: block(view),
                lowered: BTreeMap::new(),
            };
            lowering.add_chain(&view.name("before"), &flattener.flatten(&self.before)?);
            lowering.add_chain(&view.name("after"), &flattener.flatten(&self.after)?);
            let apps = self.apps.iter().filter(|app| {
                !view.published && app.action == Action::Allow && app.is_judged(view.direction)
            });
            for rule in apps.filter_map(|app| app.rule).collect::<BTreeSet<_>>() {
                lowering.add_chain(&self.rule_chain(view, rule), &flattener.flatten(&[rule])?);
            }
        }
        Ok(compiled)
    }

    /// `exempt` holds the chains `exempt_out` and `exempt_in`, which accept what no rule may touch.
    pub fn ruleset(&self, compiled: &Compiled, runtime: &Runtime, exempt: &Ruleset) -> Ruleset {
        let mut table = compiled.table.clone();
        for zone in compiled.used_zones.iter().map(|&zone| &self.zones[zone]) {
            for family in Family::BOTH {
                let set = Set::addresses(family, runtime.zones.get(&zone.name));
                table.add_set(zone_set(zone, family), set);
            }
        }
        table.extend(exempt.accepting_by(&allow(View::OUTBOUND), |chain| chain != "exempt_in"));
        for (name, hook, first, replies) in [
            ("rules_output", Hook::Output, View::OUTBOUND, View::INBOUND_REPLIES),
            ("rules_input", Hook::Input, View::INBOUND, View::OUTBOUND_REPLIES),
        ] {
            let judged = |view: View| {
                let way = Field::Direction.is(if view.replies { Value::Reply } else { Value::Original });
                Rule::accept(
                    [way, Match::Label(label(view.direction))],
                    "a connection that is already judged",
                )
            };
            let mut rules = vec![judged(first)];
            if first.is_leaving() {
                rules.extend(self.silence_blocked_accounts(&mut table, runtime));
            }
            rules.extend([
                judged(replies),
                Rule::accept([Match::State(ruleset::State::Related)], "errors about a connection"),
                Rule::new(
                    [],
                    Verdict::Jump(format!("exempt_{}", if first.is_leaving() { "out" } else { "in" })),
                    "exempt from rules",
                ),
            ]);
            rules.extend(by_direction(first, replies, |view| Verdict::Goto(view.name("judge"))));
            table.add_base_chain(name, Base::open(hook, -10), rules);
        }
        for view in VIEWS {
            self.add_judging(&mut table, view, runtime);
        }
        if let Some(published) = runtime.published.filter(|_| self.judges_published_ports()) {
            table.extend(compiled.published.clone());
            add_published(&mut table, published);
        }
        for view in [View::OUTBOUND, View::INBOUND] {
            let judged = Rule::new([], Verdict::Label(label(view.direction)), "judged");
            table.add_chain(&view.name("allow"), vec![judged, Rule::accept([], "allowed")]);
        }
        let comment = format!("refused by a rule{}", Rule::UNLOGGED);
        let rejections = Rule::rejections(runtime.wireguard_addresses, &comment);
        table.add_chain("refuse", [vec![Rule::drop_lost_source(&comment)], rejections].concat());
        table
    }

    /// An inbound connection is judged without its account, which shows only in the replies. So each of those is
    /// looked at.
    fn silence_blocked_accounts(&self, table: &mut Ruleset, runtime: &Runtime) -> Option<Rule> {
        const CHAIN: &str = "blocked_servers";
        let is_silenced = |app: &App| app.owner.is_account() && app.action == Action::Block;
        let last = self.apps.iter().rposition(is_silenced)?;
        let mut rules = Vec::new();
        for app in &self.apps[..=last] {
            // A dropped reply would be sent again once its socket is closed, and has no account.
            let verdict = if is_silenced(app) { block(View::INBOUND_REPLIES) } else { Verdict::Return };
            let signs = signs_of(app, table, View::INBOUND_REPLIES, runtime).into_iter();
            rules.extend(
                signs.map(|sign| Rule::new([sign], verdict.clone(), &format!("application {}", app.name))),
            );
        }
        table.add_chain(CHAIN, rules);
        Some(Rule::new(
            [Field::Direction.is(Value::Reply)],
            Verdict::Jump(CHAIN.into()),
            "a blocked account's servers",
        ))
    }

    fn add_judging(&self, table: &mut Ruleset, view: View, runtime: &Runtime) {
        let (mut blocked, mut apps) = (Vec::new(), Vec::new());
        for app in self.apps.iter().filter(|app| app.is_judged(view.direction)) {
            if app.owner.is_account() && view == View::OUTBOUND_REPLIES {
                // An arriving packet has no user. Its connection is judged by the next one that leaves.
                apps.push(Rule::accept([], "the owner is not known until the host sends"));
                break;
            }
            for owner in signs_of(app, table, view, runtime) {
                let rule =
                    |verdict| Rule::new([owner.clone()], verdict, &format!("application {}", app.name));
                if app.action == Action::Block {
                    blocked.push(rule(block(view)));
                } else {
                    blocked.push(rule(Verdict::Return));
                    apps.push(rule(
                        app.rule.map_or(Verdict::Return, |id| Verdict::Goto(self.rule_chain(view, id))),
                    ));
                }
            }
        }
        while blocked.pop_if(|rule| rule.verdict == Verdict::Return).is_some() {}
        if self.unknown_apps == Action::Block {
            let interface = if view.is_leaving() { Field::OutIndex } else { Field::InIndex };
            apps.push(Rule::new([interface.is_not(Value::Loopback)], block(view), "unknownApps"));
        }
        table.add_chain(&view.name("blocked_apps"), blocked);
        table.add_chain(&view.name("apps"), apps);
        add_stages(table, view, &["blocked_apps", "before", "apps", "after"]);
    }
}

fn add_stages(table: &mut Ruleset, view: View, names: &[&str]) {
    let mut stages = Vec::new();
    for stage in names {
        if !table.remove_chain_if_empty(&view.name(stage)) {
            stages.push(Rule::new([], Verdict::Jump(view.name(stage)), &stage.replace('_', " ")));
        }
    }
    stages.push(Rule::new([], allow(view), "no rule decided"));
    table.add_chain(&view.name("judge"), stages);
}

/// A guest's sockets are not the host's, so only the global rules apply.
fn add_published(table: &mut Ruleset, published: Published) {
    let judge = |view: View| Verdict::Goto(view.name("judge"));
    let rules = vec![
        Rule::accept([Match::Label(label(Direction::In))], "a connection that is already judged"),
        Rule::accept([Match::State(ruleset::State::Related)], "errors about a connection"),
        Rule::new([Field::Direction.is(Value::Reply)], judge(View::PUBLISHED_REPLIES), "replies"),
        Rule::new([], judge(View::PUBLISHED), "first packets, and those that follow them"),
    ];
    published.add(table, "rules", -10, rules);
    for view in PUBLISHED_VIEWS {
        add_stages(table, view, &["before", "after"]);
    }
}

impl App {
    pub(super) fn is_judged(&self, direction: Direction) -> bool {
        !self.owner.is_account() || direction == Direction::Out
    }
}

/// A packet that any of these matches is the application's.
fn signs_of(app: &App, table: &mut Ruleset, view: View, runtime: &Runtime) -> Vec<Match> {
    let mut signs = match app.owner {
        Owner::User(user) => vec![Field::User.is(Value::Id(user))],
        Owner::Group(group) => vec![Field::Group.is(Value::Id(group))],
        _ => Vec::new(),
    };
    if let Some(Cgroup { id, level, path }) = runtime.cgroups.get(&app.name).cloned() {
        signs.push(Match::Cgroup { id, level, path });
    }
    if let (Owner::Exec | Owner::Program { .. }, Some(older)) = (&app.owner, runtime.older_sockets) {
        let own_port = if view.is_leaving() { Field::SourcePort } else { Field::DestinationPort };
        let own = older.iter().filter(|socket| socket.should_be(app));
        signs.push(app.has_marked());
        signs.extend(marks::by_port(table, &format!("older_{}", identifier(&app.name)), own, own_port));
    }
    signs
}

fn label(direction: Direction) -> u8 {
    JUDGED[usize::from(direction == Direction::In)]
}

fn allow(view: View) -> Verdict {
    // These packets do not show their owner, so they cannot vouch for their connection.
    if view == View::OUTBOUND_REPLIES {
        Verdict::Accept
    } else {
        Verdict::Goto(View { replies: false, published: false, ..view }.name("allow"))
    }
}

fn block(view: View) -> Verdict {
    if view.is_leaving() && !view.published { Verdict::Refuse("refuse".into()) } else { Verdict::Drop }
}

/// Sends each packet on one hook to the chain for its connection's direction.
pub(super) fn by_direction(first: View, replies: View, to: impl Fn(View) -> Verdict) -> Vec<Rule> {
    let mut rules = Vec::new();
    // A session that is older than the tracking seems to begin with whoever speaks next. If that is a server
    // here, as when sshd prints that the guard is armed, its low port gives it away.
    if first.is_leaving() {
        let server =
            Field::SourcePort(Some(Transport::Tcp)).is(Operand::Range(Value::Port(1), Value::Port(32_767)));
        let midstream = [Match::State(ruleset::State::New), server, Match::NoSyn];
        rules.push(Rule::new(midstream, Verdict::Label(REVERSED), "a server's session, seen in mid-stream"));
    }
    let inbound = if first.direction == Direction::In { first } else { replies };
    rules.push(Rule::new([Match::Label(REVERSED)], to(inbound), "inbound, though tracked the other way"));
    rules.push(Rule::new([Field::Direction.is(Value::Reply)], to(replies), "replies"));
    rules.push(Rule::new([], to(first), "first packets, and those that follow them"));
    rules
}

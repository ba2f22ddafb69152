//! Judges one described connection, straight from the rules as written. The compiler is tested against this.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::Serialize;

use super::filter::{Action, Area, Direction, End, Filter, Line, PROTOCOLS_WITH_PORTS, Test, lan};
use super::{App, Firewall, Rule, ZoneLists};
use crate::net::{Family, Ranges};

/// A connection's first packet, with "remote" and "local" in place of source and destination.
#[derive(Clone, Debug)]
pub struct Connection {
    pub direction: Direction,
    pub protocol: u8,
    pub ip: IpAddr,
    pub local_ip: IpAddr,
    pub port: u16,
    pub local_port: u16,
    pub icmp_type: u8,
    pub icmp_code: u8,
    pub interface: String,
}

/// One stage of an explanation. The last that has a verdict is the one that decided.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Step {
    pub stage: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<usize>,
    pub detail: String,
    pub verdict: Option<Action>,
}

impl Step {
    pub fn new(stage: &'static str, detail: impl Into<String>, verdict: Option<Action>) -> Self {
        Self { stage, detail: detail.into(), verdict, ..Self::default() }
    }
}

struct Judge<'a> {
    firewall: &'a Firewall,
    zones: &'a ZoneLists,
    connection: &'a Connection,
    /// Rules that have passed the connection on. A shared preset would only do so again.
    visited: BTreeSet<usize>,
    stage: &'static str,
    steps: Vec<Step>,
}

impl Firewall {
    pub fn evaluate(
        &self,
        connection: &Connection,
        app: Option<&App>,
        zones: &ZoneLists,
    ) -> (Action, Vec<Step>) {
        let mut judge = Judge::new(self, connection, zones);
        (judge.whole(app).unwrap_or(Action::Allow), judge.steps)
    }

    /// For a connection that NAT sends on to a guest, described as the client asked for it.
    pub fn evaluate_published(&self, connection: &Connection, zones: &ZoneLists) -> Vec<Step> {
        let mut judge = Judge::new(self, connection, zones);
        if !self.judges_published_ports() {
            judge.note("rules", "no rule judges a published port without firewall.published".into(), None);
        } else if judge.first("before", &self.before).or_else(|| judge.first("after", &self.after)).is_none()
        {
            judge.note("default", "no rule decided".into(), Some(Action::Allow));
        }
        judge.steps
    }
}

impl<'a> Judge<'a> {
    fn new(firewall: &'a Firewall, connection: &'a Connection, zones: &'a ZoneLists) -> Self {
        Self { firewall, zones, connection, visited: BTreeSet::new(), stage: "app", steps: Vec::new() }
    }

    fn note(&mut self, stage: &'static str, detail: String, verdict: Option<Action>) -> Option<Action> {
        self.steps.push(Step::new(stage, detail, verdict));
        verdict
    }

    fn whole(&mut self, app: Option<&App>) -> Option<Action> {
        let firewall = self.firewall;
        let owner = app.filter(|app| app.is_judged(self.connection.direction) || app.action == Action::Block);
        match (app, owner) {
            (_, Some(app)) if app.action == Action::Block => {
                return self.note(
                    "app",
                    format!("the application {} is blocked", app.name),
                    Some(Action::Block),
                );
            }
            (Some(app), None) => {
                self.note(
                    "app",
                    format!("{} is known by its user or group, which inbound connections lack", app.name),
                    None,
                );
            }
            _ => {}
        }
        let blocks_unknown = firewall.unknown_apps == Action::Block && self.connection.interface != "lo";
        self.first("before", &firewall.before)
            .or_else(|| match owner {
                Some(app) => self.first("app", app.rule.as_slice()),
                None if blocks_unknown => {
                    self.note("app", "no application, and unknownApps is block".into(), Some(Action::Block))
                }
                None => None,
            })
            .or_else(|| self.first("after", &firewall.after))
            .or_else(|| self.note("default", "no rule decided".into(), Some(Action::Allow)))
    }

    fn first(&mut self, stage: &'static str, rules: &[usize]) -> Option<Action> {
        self.stage = stage;
        rules
            .iter()
            .find_map(|&id| if self.visited.insert(id) { self.rule(&self.firewall.rules[id]) } else { None })
    }

    fn rule(&mut self, rule: &Rule) -> Option<Action> {
        let say = |judge: &mut Self, line: Option<usize>, detail: &str, verdict| {
            judge.steps.push(Step {
                rule: Some(rule.name.clone()),
                line,
                ..Step::new(judge.stage, detail, verdict)
            });
            verdict
        };
        if rule.disabled {
            return say(self, None, "disabled", None);
        }
        let hit = if !rule.inline_zones && self.is_accepted(rule) {
            Some((None, "the address is in its accept zones".into(), rule.action))
        } else {
            self.filter(&rule.filter, rule).map(|(line, action)| {
                (Some(line.number), format!("matches {}", line.text), action.unwrap_or(rule.action))
            })
        };
        match (hit, rule.is_gate()) {
            (Some((line, detail, action)), false) => return say(self, line, &detail, Some(action)),
            (Some((line, detail, _)), true) => {
                say(self, line, &format!("{detail}; it is exclusive, so its presets decide"), None)
            }
            (None, true) => {
                return say(self, None, "no match; it is exclusive, so all of it is skipped", None);
            }
            (None, false) => say(self, None, "no match", None),
        };
        self.first(self.stage, &rule.presets)
            .or_else(|| say(self, None, "its terminating action", Some(rule.terminate?)))
    }

    /// The first line that matches, and the last `action` on the way through it.
    fn filter<'f>(&self, filter: &'f Filter, rule: &Rule) -> Option<(&'f Line, Option<Action>)> {
        filter.lines.iter().filter(|line| !line.terms.is_empty()).find_map(|line| {
            let action = line.terms.iter().try_fold(None, |action, term| {
                match (self.test(&term.test, rule), term.negated) {
                    (Some(newer), false) => Some(newer.or(action)),
                    (None, true) => Some(action),
                    _ => None,
                }
            });
            Some((line, action?))
        })
    }

    fn test(&self, test: &Test, rule: &Rule) -> Option<Option<Action>> {
        let c = self.connection;
        let family = Family::of(c.ip);
        let icmp = |list: &Ranges, value: u8| c.protocol == family.pick(1, 58) && list.contains(value.into());
        let holds = match test {
            Test::Group(group) => return self.filter(group, rule).map(|(_, action)| action),
            Test::Action(action) => return Some(Some(*action)),
            Test::Address { end, list, equal } => {
                let address = if *end == End::Local { c.local_ip } else { c.ip };
                list.as_ref().is_none_or(|list| list.contains(address)) && (!equal || c.ip == c.local_ip)
            }
            Test::Port { end, transport, list, equal } => {
                let port = if *end == End::Local { c.local_port } else { c.port };
                transport.map_or(PROTOCOLS_WITH_PORTS.contains(&c.protocol), |only| only as u8 == c.protocol)
                    && list.as_ref().is_none_or(|list| list.contains(port.into()))
                    && (!equal || c.port == c.local_port)
            }
            Test::Protocol(list) => list.contains(c.protocol.into()),
            Test::IcmpType(list) => icmp(list, c.icmp_type),
            Test::IcmpCode(list) => icmp(list, c.icmp_code),
            Test::Family(list) => list.contains(&family),
            Test::Direction(list) => list.contains(&c.direction),
            Test::Area(list) => list.iter().any(|area| match area {
                Area::Localhost => c.interface == "lo",
                Area::Lan => lan().contains(c.ip),
                Area::Internet => c.interface != "lo" && !lan().contains(c.ip),
            }),
            Test::Profile(list) => {
                let listed = self.firewall.profiles.iter().find(|(pattern, _)| pattern.matches(&c.interface));
                list.contains(&listed.map(|(_, profile)| *profile).unwrap_or_default())
            }
            Test::Zones { rejected: true } => rule.inline_zones && self.is_in(&rule.reject_zones),
            Test::Zones { rejected: false } => rule.inline_zones && self.is_accepted(rule),
        };
        holds.then_some(None)
    }

    fn is_accepted(&self, rule: &Rule) -> bool {
        self.is_in(&rule.accept_zones) && !self.is_in(&rule.reject_zones)
    }

    fn is_in(&self, zones: &[usize]) -> bool {
        let mut lists = zones.iter().filter_map(|&zone| self.zones.get(&self.firewall.zones[zone].name));
        lists.any(|list| list.contains(self.connection.ip))
    }
}

//! Takes a described connection past the bans, the rules, the access lists and the guard.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::access::{self, Client, Dialect, heading};
use crate::bans::{Entry, Key};
use crate::config::list_files::{Lists, access_rules};
use crate::config::{Config, Location};
use crate::firewall::{Action, App, Connection, Direction, Firewall, Owner, Step};
use crate::guard::{self, Passage, Posture, Stance};
use crate::host::executables;
use crate::links::ipsec;
use crate::net::Addresses;
use crate::plan::features::{Feature, Features};
use crate::plan::{self, HostFacts, Inputs, Plan};
use crate::ruleset::{Packet, Verdict};
use crate::state::{State, Store, ban_journal};

/// What decides besides the config and the host.
#[derive(Default)]
pub struct Facts {
    /// The running daemon's. With none, the guard is taken to be at rest.
    pub posture: Option<Posture>,
    /// The connection's interface is a tunnel that the daemon does not pass.
    pub is_in_closed_tunnel: bool,
    /// What the daemon says is not in force.
    pub left_out: Features,
    /// `None` if they cannot be read.
    pub bans: Option<BTreeMap<Key, Entry>>,
    /// The rules of the access lists that apply, by their file.
    pub access: BTreeMap<PathBuf, access::Rules>,
}

impl Facts {
    pub fn gather(location: &Location, config: &Config, connection: &Connection) -> Self {
        let state = State::read(&Store::from_environment());
        let state =
            state.filter(|state| state.pid.is_some() && state.reads(location.path())).unwrap_or_default();
        let read = |list: &access::List| Some((list.file.clone(), access_rules(&list.file).ok()?.0));
        Self {
            posture: state.posture.filter(|posture| *posture != Posture::Off),
            is_in_closed_tunnel: state.tunnels.iter().any(|t| t.name == connection.interface && !t.passed),
            left_out: state.not_in_force.iter().map(|lacking| lacking.feature).collect(),
            bans: ban_journal::stored(None).ok(),
            access: config.access.iter().filter(|list| applies(list, connection)).filter_map(read).collect(),
        }
    }
}

fn applies(list: &access::List, c: &Connection) -> bool {
    c.direction == Direction::In && c.protocol == 6 && list.ports.contains(c.local_port.into())
}

/// The application that a program is, and the step that says so.
pub fn program(firewall: &Firewall, named: &Path) -> Result<(Option<App>, Vec<Step>), String> {
    let real = executables::resolve(&executables::locate(named)?, &mut |_| {});
    let app = firewall.app_at(&real, &executables::find(firewall, &mut |_| {}));
    let detail = match &app {
        Some(app) => format!("{} is the application {}", real.display(), app.name),
        None => format!("{} is no application, unless one starts it", real.display()),
    };
    Ok((app, vec![Step::new("program", detail, None)]))
}

pub struct Explainer<'a> {
    config: &'a Config,
    lists: &'a Lists,
    host: &'a HostFacts,
    facts: Facts,
    posture: Posture,
    plan: Plan,
}

fn blocks(steps: &[Step]) -> bool {
    steps.last().is_some_and(|step| step.verdict == Some(Action::Block))
}

impl<'a> Explainer<'a> {
    pub fn new(config: &'a Config, lists: &'a Lists, host: &'a HostFacts, facts: Facts) -> Self {
        let policy = &config.guard.policy;
        let posture =
            facts.posture.unwrap_or(if policy.guards_vpn { Posture::Guard } else { Posture::Allow });
        let passage =
            if posture.is_blocked() || facts.is_in_closed_tunnel { Passage::Closed } else { Passage::Open };
        let stance = Stance {
            paused_until: (posture == Posture::Paused).then(|| SystemTime::now() + Duration::from_secs(60)),
            ..Stance::new(policy.mode_at_rest(), passage)
        };
        let plan = plan::tables(&Inputs {
            left_out: facts.left_out.clone(),
            ..Inputs::new(config, lists, host, stance)
        });
        Self { config, lists, host, facts, posture, plan }
    }

    /// Each stage's, up to the first that blocks.
    pub fn steps(&self, connection: &Connection, app: Option<&App>) -> Vec<Step> {
        let mut steps = self.bans(connection);
        let is_by_path = app.is_some_and(|app| matches!(app.owner, Owner::Program { .. }));
        if is_by_path && self.facts.left_out.contains(&Feature::Scripts) {
            const DOUBT: &str =
                "if it is a script or an AppImage, this kernel may miss it, and opens nothing for it";
            steps.insert(0, Step::new("program", DOUBT, None));
        }
        if !blocks(&steps) {
            steps.extend(self.rules(connection, app));
        }
        if !blocks(&steps) {
            steps.extend(self.access(connection));
        }
        if !blocks(&steps) {
            steps.extend(self.guard(connection, app));
        }
        steps
    }

    pub fn guard_allows(&self, connection: &Connection, app: Option<&App>) -> bool {
        !blocks(&self.guard(connection, app))
    }

    /// A session may belong to any application, so one that the rules allow for some is given the benefit.
    pub fn rules_allow_some_app(&self, connection: &Connection) -> bool {
        let mut apps = [None].into_iter().chain(self.config.firewall.apps.iter().map(Some));
        apps.any(|app| !blocks(&self.rules(connection, app)))
    }

    fn bans(&self, c: &Connection) -> Vec<Step> {
        let step = |detail: &str| vec![Step::new("bans", detail, None)];
        let Some(entries) = &self.facts.bans else {
            let is_configured = self.config.bans.is_some();
            return if is_configured { step("not checked: only root can read the bans") } else { Vec::new() };
        };
        let covers = |(key, entry): &(&Key, &Entry)| {
            key.bans(**entry) && key.target.covers(c.ip, c.protocol, c.local_port)
        };
        match entries.iter().find(covers) {
            Some(_) if c.interface == "lo" || plan::never_banned(self.config, self.host).contains(c.ip) => {
                step("the address is never banned")
            }
            Some((key, _)) => vec![Step {
                rule: Some(key.name.to_string()),
                ..Step::new("bans", format!("{} is banned", key.target), Some(Action::Block))
            }],
            None if self.config.bans.is_some() => step("not banned"),
            None => Vec::new(),
        }
    }

    fn rules(&self, c: &Connection, app: Option<&App>) -> Vec<Step> {
        if !self.config.firewall.is_active() {
            return Vec::new();
        }
        let (exemptions, leaving) = (&self.plan.exemptions, leaving(c, app));
        let exempt = match c.direction {
            Direction::Out => exemptions.trace("exempt_out", &leaving),
            Direction::In => exemptions.trace("exempt_in", &first(c)),
        };
        match exempt {
            Some(rule) => {
                vec![Step::new("exempt", format!("no rule applies to {}", rule.comment), Some(Action::Allow))]
            }
            None => {
                let is_unmarked = self.facts.left_out.contains(&Feature::Programs);
                let known = app.filter(|app| !(is_unmarked && matches!(app.owner, Owner::Program { .. })));
                self.config.firewall.evaluate(c, known, &self.lists.zones).1
            }
        }
    }

    fn access(&self, c: &Connection) -> Vec<Step> {
        let step = |list: &access::List| {
            let rules = self.facts.access.get(&list.file)?;
            let record = rules
                .lookup(Client { ip: c.ip.to_string().as_bytes(), ..Client::default() }, Dialect::UcspiTcp6);
            let key = record
                .map(|record| String::from_utf8_lossy(&heading(record.key)).into_owned())
                .unwrap_or_default();
            let (detail, verdict) = match record.map(|record| record.denies()) {
                None => ("no rule matches".into(), Action::Allow),
                Some(false) => (format!("{key}:allow"), Action::Allow),
                Some(true)
                    if self.lists.access.get(&list.file).is_some_and(|denied| denied.contains(c.ip)) =>
                {
                    (format!("{key}:deny"), Action::Block)
                }
                Some(true) => (
                    format!("{key}:deny is left to tcpserver, since a name or a user may be allowed"),
                    Action::Allow,
                ),
            };
            let (rule, line) =
                (Some(list.file.to_string_lossy().into()), record.and_then(|record| rules.line_of(record)));
            Some(Step { rule, line, ..Step::new("access", detail, Some(verdict)) })
        };
        self.config.access.iter().filter(|list| applies(list, c)).filter_map(step).collect()
    }

    /// For an address that someone may well take to be open.
    fn why_not_local(&self, c: &Connection) -> &'static str {
        let vpn = &self.config.guard.vpn;
        let around = self.host.surroundings(vpn);
        let is_lan = vpn.allow_local_network && Addresses::private().contains(c.ip);
        if self.host.tunnels.links.iter().any(|tunnel| tunnel.name == c.interface) {
            ""
        } else if around.tunnel_networks.contains(c.ip) {
            ": the address is in a network that a tunnel has or had"
        } else if is_lan && !around.local_routes.iter().any(|route| route.network.contains(&c.ip)) {
            ": the address has no route of its own, so it is not local"
        } else if is_lan && [53, 853].contains(&c.port) {
            ": DNS is not part of the local network"
        } else {
            ""
        }
    }

    fn guard(&self, c: &Connection, app: Option<&App>) -> Vec<Step> {
        let posture = self.posture;
        let subject = if c.direction == Direction::In { "its replies" } else { "it" };
        let policies = self.host.policies_to_endpoints(&self.config.guard.vpn);
        let policy = policies.first().filter(|_| c.interface == ipsec::NAME);
        let packet = Packet { encrypted_for: policy.map(|policy| policy.server), ..leaving(c, app) };
        let (detail, verdict) = match guard::decisive_rule(&self.plan.tables.guard, &packet) {
            None => (format!("the posture is {posture}, which refuses nothing"), Action::Allow),
            Some(rule) if rule.verdict == Verdict::Accept => {
                (format!("in the posture {posture}, {subject} may leave: {}", rule.comment), Action::Allow)
            }
            Some(_) => (
                format!(
                    "in the posture {posture}, nothing lets {subject} leave by this interface{}",
                    self.why_not_local(c)
                ),
                Action::Block,
            ),
        };
        vec![Step::new("guard", detail, Some(verdict))]
    }
}

fn first(c: &Connection) -> Packet {
    let (local, peer, link) = ((c.local_ip, c.local_port).into(), (c.ip, c.port).into(), c.interface.clone());
    let packet = match c.direction {
        Direction::Out => Packet { to_link: link, ..Packet::first(c.protocol, local, peer) },
        Direction::In => Packet { from_link: link, ..Packet::first(c.protocol, peer, local) },
    };
    Packet { icmp_type: c.icmp_type, icmp_code: c.icmp_code, ..packet }
}

/// The connection's first packet, or for an inbound one the reply to it.
fn leaving(c: &Connection, app: Option<&App>) -> Packet {
    Packet {
        user: app.and_then(|app| if let Owner::User(user) = app.owner { Some(user) } else { None }),
        mark: app.map_or(0, App::mark),
        ..if c.direction == Direction::In { first(c).answer() } else { first(c) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Source;

    fn last_step(facts: Facts, interface: &str) -> (&'static str, Option<Action>) {
        let text =
            r#"{ "vpn": { "enabled": true, "tunnelInterfaces": ["wg0"], "endpoints": ["203.0.113.7"] } }"#;
        let config = Source { path: "dezhban.json".into(), text: text.into() }.parse().unwrap();
        let connection = Connection {
            direction: Direction::Out,
            protocol: 6,
            ip: [192, 0, 2, 1].into(),
            local_ip: [10, 64, 0, 2].into(),
            port: 443,
            local_port: 49_152,
            icmp_type: 0,
            icmp_code: 0,
            interface: interface.into(),
        };
        let (lists, host) = Default::default();
        let step = Explainer::new(&config, &lists, &host, facts).steps(&connection, None).pop().unwrap();
        (step.stage, step.verdict)
    }

    #[test]
    fn the_guard_is_judged_in_the_daemons_posture_and_else_at_rest() {
        let (allowed, blocked) = (("guard", Some(Action::Allow)), ("guard", Some(Action::Block)));
        let posture = |posture| Facts { posture: Some(posture), ..Facts::default() };
        assert_eq!(last_step(Facts::default(), "wg0"), allowed);
        assert_eq!(last_step(Facts::default(), "eth0"), blocked);
        assert_eq!(last_step(posture(Posture::FullBlock), "wg0"), blocked);
        assert_eq!(last_step(posture(Posture::Paused), "eth0"), allowed);
        assert_eq!(last_step(Facts { is_in_closed_tunnel: true, ..Facts::default() }, "wg0"), blocked);
    }
}

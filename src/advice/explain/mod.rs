//! Takes a described connection past the bans, the rules, the access lists and the guard.

mod facts;
mod guard;
mod routing;

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, SystemTime};

pub use self::facts::Facts;
pub use self::guard::Passage;
pub use self::routing::{Question, Router};
use crate::access::{self, Client, Dialect, heading};
use crate::bans;
use crate::config::Config;
use crate::config::list_files::Lists;
use crate::firewall::{Action, App, Connection, Direction, Firewall, Owner, Step};
use crate::guard::{Posture, Stance};
use crate::host::executables;
use crate::plan::features::Feature;
use crate::plan::{self, HostFacts, Inputs, Plan};
use crate::ruleset::Packet;

/// A connection, and the ways that it takes.
#[derive(Clone, Debug)]
pub struct Case {
    /// For a published port, as the client asks for it.
    pub connection: Connection,
    pub guest: Option<Guest>,
    /// The link that an inbound one's replies are routed by, if that is known.
    pub answered_by: Option<String>,
    /// A NAT rule that could not be read may send it on to a guest.
    pub may_be_forwarded: bool,
}

/// The container or machine that opens a connection, or that NAT sends it on to.
#[derive(Clone, Debug)]
pub struct Guest {
    pub address: SocketAddr,
    pub link: String,
}

impl Case {
    pub fn plain(connection: Connection) -> Self {
        Self { connection, guest: None, answered_by: None, may_be_forwarded: false }
    }

    /// A reply may take another uplink, but does not survive going into a tunnel or out of one.
    pub fn misrouted_to(&self, host: &HostFacts) -> Option<&str> {
        let came_by = self.connection.interface.as_str();
        let is_tunnel = |name| host.tunnels.links.iter().any(|tunnel| tunnel.name == name);
        self.answered_by.as_deref().filter(|&link| link != came_by && (is_tunnel(link) || is_tunnel(came_by)))
    }
}

impl Guest {
    fn sent_on(&self, packet: Packet) -> Packet {
        Packet {
            asked: Some((packet.destination, packet.destination_port).into()),
            destination: self.address.ip(),
            destination_port: self.address.port(),
            to_link: self.link.clone(),
            ..packet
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
    /// For the connections that pass `interface`.
    pub fn new(
        config: &'a Config,
        lists: &'a Lists,
        host: &'a HostFacts,
        facts: Facts,
        interface: &str,
    ) -> Self {
        use crate::guard::Passage::{Closed, Open};
        let policy = &config.guard.policy;
        let posture =
            facts.posture.unwrap_or(if policy.guards_vpn { Posture::Guard } else { Posture::Allow });
        let is_closed = posture.is_blocked() || facts.closed_tunnels.iter().any(|name| name == interface);
        let passage = if is_closed { Closed } else { Open };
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
    pub fn steps(&self, case: &Case, app: Option<&App>) -> Vec<Step> {
        let connection = &case.connection;
        let mut steps = Vec::from_iter(forwarding(case));
        let is_own =
            self.host.surroundings(&self.config.guard.vpn).own_addresses.contains(&connection.local_ip);
        let is_covered = is_own && !self.facts.left_out.contains(&Feature::Published);
        if case.guest.is_some() && (connection.direction == Direction::Out || !is_covered) {
            steps.push(self.guard(case, None).1);
            return steps;
        }
        steps.extend(self.bans(case));
        let is_by_path = app.is_some_and(|app| matches!(app.owner, Owner::Program { .. }));
        if is_by_path && self.facts.left_out.contains(&Feature::Scripts) {
            const DOUBT: &str =
                "if it is a script or an AppImage, this kernel may miss it, and opens nothing for it";
            steps.insert(0, Step::new("program", DOUBT, None));
        }
        if !blocks(&steps) {
            steps.extend(if case.guest.is_some() {
                self.published_rules(connection)
            } else {
                self.rules(connection, app)
            });
        }
        if !blocks(&steps) {
            steps.extend(self.access(connection));
        }
        if !blocks(&steps) {
            steps.push(self.guard(case, app).1);
        }
        steps
    }

    /// A session may belong to any application, so one that the rules allow for some is given the benefit.
    pub fn rules_allow_some_app(&self, connection: &Connection) -> bool {
        let mut apps = [None].into_iter().chain(self.config.firewall.apps.iter().map(Some));
        apps.any(|app| !blocks(&self.rules(connection, app)))
    }

    fn bans(&self, Case { connection: c, guest, .. }: &Case) -> Option<Step> {
        let note = |detail: &str| Step::new("bans", detail, None);
        let is_configured = self.config.bans.is_some() || self.facts.has_bans;
        let Some(covering) = &self.facts.bans else {
            return is_configured.then(|| note("not checked: only root can read the bans"));
        };
        let arriving = match (c.direction, guest) {
            (Direction::Out, _) => first_packet(c).answer(),
            (Direction::In, None) => first_packet(c),
            (Direction::In, Some(guest)) => guest.sent_on(first_packet(c)),
        };
        let spared = plan::never_banned(self.config, self.host);
        match covering
            .iter()
            .find(|(target, _)| bans::refuses(target, self.lists.bans.as_ref(), &spared, &arriving))
        {
            Some((target, rule)) => Some(Step {
                rule: rule.clone(),
                ..Step::new("bans", format!("{target} is banned"), Some(Action::Block))
            }),
            None if covering.is_empty() => is_configured.then(|| note("not banned")),
            None if c.interface == "lo" || spared.contains(c.ip) => Some(note("the address is never banned")),
            None => {
                Some(note(&format!("{} is banned, but a [remote] rule exempts this address", covering[0].0)))
            }
        }
    }

    fn published_rules(&self, c: &Connection) -> Vec<Step> {
        let firewall = &self.config.firewall;
        if firewall.is_active() { firewall.evaluate_published(c, &self.lists.zones) } else { Vec::new() }
    }

    fn rules(&self, c: &Connection, app: Option<&App>) -> Vec<Step> {
        if !self.config.firewall.is_active() {
            return Vec::new();
        }
        let (exemptions, leaving) = (&self.plan.exemptions, sent_packet(c, app));
        let exempt = match c.direction {
            Direction::Out => exemptions.trace("exempt_out", &leaving),
            Direction::In => exemptions.trace("exempt_in", &first_packet(c)),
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
            let rules = self.facts.access.get(&list.file);
            let client = c.ip.to_string();
            let client = Client { ip: client.as_bytes(), ..Client::default() };
            let record = rules.and_then(|rules| rules.lookup(client, Dialect::UcspiTcp6));
            let key = record
                .map(|record| String::from_utf8_lossy(&heading(record.key)).into_owned())
                .unwrap_or_default();
            let is_denied = self.lists.access.get(&list.file)?.contains(c.ip);
            let detail = match (record.map(|record| record.denies()), is_denied) {
                (Some(true), true) => format!("{key}:deny"),
                (_, true) => "the list in force denies it, though the file no longer says so".into(),
                (None, false) => "no rule matches".into(),
                (Some(false), false) => format!("{key}:allow"),
                (Some(true), false) => {
                    format!("{key}:deny is left to tcpserver, since a name or a user may be allowed")
                }
            };
            let verdict = if is_denied { Action::Block } else { Action::Allow };
            let line = rules.zip(record).and_then(|(rules, record)| rules.line_of(record));
            let rule = Some(list.file.to_string_lossy().into());
            Some(Step { rule, line, ..Step::new("access", detail, Some(verdict)) })
        };
        self.config.access.iter().filter(|list| applies(list, c)).filter_map(step).collect()
    }
}

fn forwarding(case: &Case) -> Option<Step> {
    let detail = match (&case.guest, case.connection.direction) {
        (Some(guest), Direction::In) => format!("NAT sends it on to {}, by {}", guest.address, guest.link),
        (Some(guest), Direction::Out) => format!("it comes from {}, by {}", guest.address.ip(), guest.link),
        (None, _) if case.may_be_forwarded => {
            "not checked: a NAT rule that could not be read may send it on; if so, pass --guest ADDRESS"
                .into()
        }
        (None, _) => return None,
    };
    Some(Step::new("guest", detail, None))
}

pub fn first_packet(c: &Connection) -> Packet {
    let (local, peer, link) = ((c.local_ip, c.local_port).into(), (c.ip, c.port).into(), c.interface.clone());
    let packet = match c.direction {
        Direction::Out => Packet { to_link: link, ..Packet::first(c.protocol, local, peer) },
        Direction::In => Packet { from_link: link, ..Packet::first(c.protocol, peer, local) },
    };
    Packet { icmp_type: c.icmp_type, icmp_code: c.icmp_code, ..packet }
}

/// The connection's first packet, or for an inbound one the reply to it.
fn sent_packet(c: &Connection, app: Option<&App>) -> Packet {
    Packet {
        user: app.and_then(|app| if let Owner::User(user) = app.owner { Some(user) } else { None }),
        mark: app.map_or(0, App::mark),
        ..if c.direction == Direction::In { first_packet(c).answer() } else { first_packet(c) }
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
        let step = Explainer::new(&config, &lists, &host, facts, interface)
            .steps(&Case::plain(connection), None)
            .pop()
            .unwrap();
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
        assert_eq!(
            last_step(Facts { closed_tunnels: vec!["wg0".into()], ..Facts::default() }, "wg0"),
            blocked
        );
    }
}

//! `explain`: takes a described connection past the bans, the rules, the access lists and the guard.

use std::fmt::Write;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use serde_json::json;

use super::output::Output;
use super::{Outcome, bans, look};
use crate::access::{Client, Dialect, heading};
use crate::config::lists::{Lists, access_rules};
use crate::config::{Config, Location};
use crate::daemon::{Failure, State, Store, table};
use crate::firewall::{Action, App, Connection, Direction, Owner, Step, protocol_number};
use crate::guard::{self, Mode, Passage, Posture, Stance, Surroundings};
use crate::links::{self, Network};
use crate::net::{Family, parse_address};
use crate::ruleset::{Packet, Verdict};
use crate::text::printable;

/// Stands for whichever port a client is given.
const SOME_PORT: u16 = 49_152;

#[derive(clap::Args)]
pub struct Question {
    /// Who opens the connection: this host (out) or the peer (in)
    #[arg(long, ignore_case = true)]
    dir: Direction,
    /// tcp, udp, icmp, icmpv6, or another protocol's name or number
    #[arg(long, value_parser = protocol_number)]
    proto: u8,
    /// The peer's address
    #[arg(long, value_parser = parse_address)]
    ip: IpAddr,
    /// The peer's port
    #[arg(long, default_value_t = SOME_PORT)]
    port: u16,
    /// This host's address [default: as routed]
    #[arg(long, value_parser = parse_address)]
    local_ip: Option<IpAddr>,
    /// This host's port
    #[arg(long, default_value_t = SOME_PORT)]
    local_port: u16,
    /// [default: an echo request]
    #[arg(long)]
    icmp_type: Option<u8>,
    #[arg(long, default_value_t = 0)]
    icmp_code: u8,
    /// The interface that it passes [default: as routed]
    #[arg(long)]
    interface: Option<String>,
    /// One of firewall.apps [default: an unknown application]
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
}

pub struct Case<'a> {
    pub config: &'a Config,
    pub lists: &'a Lists,
    pub surroundings: &'a Surroundings,
    pub connection: Connection,
    pub app: Option<&'a App>,
    /// The running daemon's. With none, the guard is taken to be at rest.
    pub state: Option<State>,
}

pub async fn explain(location: &Location, question: Question, out: Output) -> Outcome {
    let (config, lists) = look::load(location)?;
    let app =
        question.app.as_deref().map(|name| config.firewall.app(name)).transpose().map_err(Failure::usage)?;
    let (survey, network) = look::survey(&config).await?;
    let connection = connection(question, &network).await?;
    let (surroundings, state) =
        (&survey.surroundings(&config.guard.vpn), State::read(&Store::from_environment()));
    let state = state.filter(|state| state.pid.is_some() && state.reads(location.path()));
    let case = Case { config: &config, lists: &lists, surroundings, connection, app, state };

    let mut steps = Vec::new();
    for stage in [Case::bans, Case::rules, Case::access, Case::guard] {
        if steps.last().is_none_or(|step: &Step| step.verdict != Some(Action::Block)) {
            steps.extend(stage(&case));
        }
    }
    let verdict = steps.last().and_then(|step| step.verdict).unwrap_or_default();
    let mut text = format!("On the interface {}:\n", printable(&case.connection.interface));
    for step in &steps {
        let rule = step.rule.as_ref().map(|rule| {
            format!("{rule}{}: ", step.line.map(|line| format!(", line {line}")).unwrap_or_default())
        });
        let verdict = step.verdict.map(|verdict| format!(" -> {verdict}")).unwrap_or_default();
        let _ = writeln!(
            text,
            "  {:<8} {}{verdict}",
            step.stage,
            printable(&(rule.unwrap_or_default() + &step.detail))
        );
    }
    let report = json!({ "verdict": verdict, "interface": case.connection.interface, "steps": steps });
    out.report(&report, format_args!("{text}Verdict: {verdict}\n"))
}

async fn connection(question: Question, network: &Network) -> Result<Connection, Failure> {
    let Question { dir, proto, ip, port, local_ip, local_port, icmp_type, icmp_code, interface, .. } =
        question;
    let (family, route) = (Family::of(ip), links::route_to(ip).await);
    if local_ip.is_some_and(|local| Family::of(local) != family) {
        return Err(Failure::usage("--ip and --local-ip are of different families"));
    }
    let is_own = ip.is_loopback() || local_ip == Some(ip);
    let routed = route.and_then(|(link, _)| network.links.get(&link)).map(|link| link.name.clone());
    // By another link than the routed one, it has that link's address.
    let source = match interface.as_ref().filter(|&given| Some(given) != routed.as_ref()) {
        Some(given) => {
            let link = network.links.values().find(|link| link.name == *given);
            link.and_then(|link| link.routable_addresses().find(|&own| Family::of(own) == family))
        }
        None => route.and_then(|(_, source)| source),
    };
    Ok(Connection {
        direction: dir,
        protocol: proto,
        ip,
        local_ip: local_ip.or(source).unwrap_or(if is_own { ip } else { family.address(0) }),
        port,
        local_port,
        icmp_type: icmp_type.unwrap_or(family.pick(8, 128)),
        icmp_code,
        interface: interface
            .or(is_own.then(|| "lo".into()))
            .or(routed)
            .unwrap_or_else(|| "(no route)".into()),
    })
}

impl Case<'_> {
    /// A session may belong to any application, so one that the rules allow for some is given the benefit.
    pub fn survives_arming(mut self) -> bool {
        let allows = |steps: Vec<Step>| steps.last().is_none_or(|step| step.verdict != Some(Action::Block));
        let mut apps = [None].into_iter().chain(self.config.firewall.apps.iter().map(Some));
        allows(self.guard())
            && apps.any(|app| {
                self.app = app;
                allows(self.rules())
            })
    }

    /// The connection's first packet, or for an inbound one the reply to it.
    fn leaving(&self) -> Packet {
        let (c, is_reply) = (&self.connection, self.connection.direction == Direction::In);
        let answer =
            [(8, 0), (128, 129)].into_iter().find(|&(request, _)| is_reply && request == c.icmp_type);
        Packet {
            protocol: c.protocol,
            source: c.local_ip,
            destination: c.ip,
            source_port: c.local_port,
            destination_port: c.port,
            icmp_type: answer.map_or(c.icmp_type, |(_, answer)| answer),
            icmp_code: c.icmp_code,
            interface: c.interface.clone(),
            user: self.app.and_then(|app| if let Owner::User(user) = app.owner { Some(user) } else { None }),
            is_reply,
        }
    }

    fn bans(&self) -> Vec<Step> {
        let c = &self.connection;
        let step = |detail: String, verdict| vec![Step::new("bans", detail, verdict)];
        let Ok(entries) = bans::stored(None) else {
            return self
                .config
                .bans
                .iter()
                .flat_map(|_| step("not checked: only root can read the bans".into(), None))
                .collect();
        };
        match entries
            .iter()
            .find(|(key, entry)| key.bans(**entry) && key.target.covers(c.ip, c.protocol, c.local_port))
        {
            Some(_)
                if c.interface == "lo"
                    || table::never_banned(self.config, self.surroundings).contains(c.ip) =>
            {
                step("the address is never banned".into(), None)
            }
            Some((key, _)) => vec![Step {
                rule: Some(key.name.to_string()),
                ..Step::new("bans", format!("{} is banned", key.target), Some(Action::Block))
            }],
            None if self.config.bans.is_some() => step("not banned".into(), None),
            None => Vec::new(),
        }
    }

    fn rules(&self) -> Vec<Step> {
        if !self.config.firewall.is_active() {
            return Vec::new();
        }
        let (exemptions, leaving) =
            (guard::exemptions(&self.config.guard, self.surroundings), self.leaving());
        let exempt = match self.connection.direction {
            Direction::Out => exemptions.trace("exempt_out", &leaving),
            Direction::In => exemptions
                .trace("exempt_in", &Packet { icmp_type: self.connection.icmp_type, ..leaving.reversed() }),
        };
        match exempt {
            Some(rule) => {
                vec![Step::new("exempt", format!("no rule applies to {}", rule.comment), Some(Action::Allow))]
            }
            None => self.config.firewall.evaluate(&self.connection, self.app, &self.lists.zones).1,
        }
    }

    fn access(&self) -> Vec<Step> {
        let c = &self.connection;
        let lists = self.config.access.iter().filter(|list| {
            c.direction == Direction::In && c.protocol == 6 && list.ports.contains(c.local_port.into())
        });
        let step = |list: &crate::access::List| {
            let (rules, _) = access_rules(&list.file).ok()?;
            let record = rules
                .lookup(Client { ip: c.ip.to_string().as_bytes(), ..Client::default() }, Dialect::UcspiTcp6);
            let key = record
                .map(|record| String::from_utf8_lossy(&heading(record.key)).into_owned())
                .unwrap_or_default();
            let (detail, verdict) = match record.map(|record| record.denies()) {
                None => ("no rule matches".into(), Action::Allow),
                Some(false) => (format!("{key}:allow"), Action::Allow),
                Some(true) if self.lists.access[&list.file].contains(c.ip) => {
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
        lists.filter_map(step).collect()
    }

    fn guard(&self) -> Vec<Step> {
        let settings = &self.config.guard;
        let live = &self.state;
        let at_rest = if settings.policy.guards_vpn { Posture::Guard } else { Posture::Allow };
        let posture = live
            .as_ref()
            .and_then(|state| state.posture)
            .filter(|posture| *posture != Posture::Off)
            .unwrap_or(at_rest);
        let is_unverified = live
            .iter()
            .flat_map(|state| &state.tunnels)
            .any(|tunnel| tunnel.name == self.connection.interface && !tunnel.passed);
        let mode = if settings.policy.guards_vpn { Mode::Guard } else { Mode::Legacy };
        let passage = if posture.is_blocked() || is_unverified { Passage::Closed } else { Passage::Open };
        let stance = Stance {
            paused_until: (posture == Posture::Paused).then(|| SystemTime::now() + Duration::from_secs(60)),
            ..Stance::new(mode, passage)
        };
        let table = guard::ruleset(settings, &stance, self.surroundings);
        let Some(rule) = guard::decisive_rule(&table, &self.leaving()) else {
            return vec![Step::new(
                "guard",
                format!("the posture is {posture}, which refuses nothing"),
                Some(Action::Allow),
            )];
        };
        let subject = if self.connection.direction == Direction::In { "its replies" } else { "it" };
        let (detail, verdict) = match rule.verdict {
            Verdict::Accept => {
                (format!("in the posture {posture}, {subject} may leave: {}", rule.comment), Action::Allow)
            }
            _ => (
                format!("in the posture {posture}, nothing lets {subject} leave by this interface"),
                Action::Block,
            ),
        };
        vec![Step::new("guard", detail, Some(verdict))]
    }
}

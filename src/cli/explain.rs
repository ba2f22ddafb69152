//! `explain`: from flags to a connection, and from its steps to text.

use std::fmt::Write;
use std::net::IpAddr;
use std::path::PathBuf;

use serde_json::json;

use super::output::{self, Output};
use super::{Outcome, read_config};
use crate::advice::config_in_force::{self, Standing};
use crate::advice::explain::Router;
use crate::advice::{self, explain};
use crate::config::list_files::Lists;
use crate::config::{Config, Location};
use crate::firewall::{Action, App, Connection, Direction, Step, protocol_number};
use crate::net::{Family, parse_address};
use crate::state::{Failure, State};
use crate::text::{Diagnostic, printable};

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
    /// The program's file, in the place of --app
    #[arg(long, value_name = "FILE", conflicts_with = "app")]
    path: Option<PathBuf>,
    /// The container or machine that opens the connection, or that NAT sends it on to [default for in: as the NAT rules say]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address, conflicts_with_all = ["app", "path"])]
    guest: Option<IpAddr>,
    /// Go by the config file as it is written, and not by what is in force
    #[arg(long)]
    as_written: bool,
}

pub async fn explain(location: &Location, question: Question, out: Output) -> Outcome {
    let standing = config_in_force::standing(location);
    let is_off = matches!(standing, Standing::Off) && !question.as_written;
    let Subject { config, mut lists, state, is_in_force } = Subject::choose(location, standing, &question)?;
    let named =
        question.app.as_deref().map(|name| config.firewall.app(name)).transpose().map_err(Failure::usage)?;
    let (at_path, mut steps) = match &question.path {
        Some(path) => explain::program(&config.firewall, path).map_err(Failure::usage)?,
        None => Default::default(),
    };
    let app = named.or(at_path.as_ref());
    let (host, network) = advice::look_at_host(&config).await?;
    if question.guest.is_some() && network.forwards_nothing {
        output::warn(
            "this host forwards nothing, so no guest's packet gets as far as dezhban; see net.ipv4.ip_forward",
        );
    }
    let mut case = Router::new(config.guard.bypass(), &host, &network).case(question.routed(app)?).await;
    let connection = &case.connection;
    let facts = explain::Facts::gather(state.as_deref(), &config, &mut lists, connection);
    steps.extend(
        explain::Explainer::new(&config, &lists, &host, facts, &connection.interface).steps(&case, app),
    );
    if is_off {
        let once_armed = steps.last().and_then(|step| step.verdict).unwrap_or_default();
        let detail = format!(
            "dezhban is off and refuses nothing; once it is armed, the verdict is {once_armed} (see --as-written)"
        );
        case = Router::new(None, &host, &network).case(question.routed(None)?).await;
        steps = Vec::from_iter(case.misrouted_to(&host).map(|link| {
            Step::new("routes", format!("its replies are routed by {link}, where they are lost"), None)
        }));
        steps.push(Step::new("off", detail, Some(Action::Allow)));
    }
    let connection = &case.connection;
    let verdict = steps.last().and_then(|step| step.verdict).unwrap_or_default();
    let mut text = format!("On the interface {}:\n", printable(&connection.interface));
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
    let report = json!({ "verdict": verdict, "interface": connection.interface, "steps": steps, "inForce": is_in_force || is_off });
    out.report(&report, format_args!("{text}Verdict: {verdict}\n"))
}

/// The config that is judged by.
struct Subject {
    config: Config,
    lists: Lists,
    /// The daemon's, if it reads this file.
    state: Option<Box<State>>,
    is_in_force: bool,
}

impl Subject {
    fn choose(location: &Location, standing: Standing, question: &Question) -> Result<Self, Diagnostic> {
        let from =
            |(config, lists), state: Option<_>| Self { config, lists, is_in_force: state.is_some(), state };
        match standing {
            _ if question.as_written => Ok(from(read_config::load(location)?, None)),
            Standing::InForce(state) => Ok(from(read_config::load_despite_its_lists(location)?, Some(state))),
            Standing::Edited(state, Some(config)) => {
                output::warn(
                    "the file has been edited and not reloaded; this goes by the config in force, and --as-written by the file",
                );
                let lists = Lists::load(&config);
                Ok(from((*config, lists), Some(state)))
            }
            Standing::Edited(state, None) => {
                output::warn(
                    "the file has been edited and not reloaded, and the config in force cannot be read; this goes by the file",
                );
                Ok(Self { is_in_force: false, ..from(read_config::load(location)?, Some(state)) })
            }
            Standing::Off => Ok(from(read_config::load_in_force(location)?, None)),
            Standing::Unrelated => {
                let loaded = read_config::load(location)?;
                output::warn("this config is not in force; the verdict is what it would do");
                Ok(from(loaded, None))
            }
        }
    }
}

impl Question {
    fn routed(&self, app: Option<&App>) -> Result<explain::Question, Failure> {
        let family = Family::of(self.ip);
        for (flag, address) in [("--local-ip", self.local_ip), ("--guest", self.guest)] {
            if address.is_some_and(|address| Family::of(address) != family) {
                return Err(Failure::usage(format!("--ip and {flag} are of different families")));
            }
        }
        let connection = Connection {
            direction: self.dir,
            protocol: self.proto,
            ip: self.ip,
            local_ip: self.local_ip.unwrap_or(family.address(0)),
            port: self.port,
            local_port: self.local_port,
            icmp_type: self.icmp_type.unwrap_or(family.pick(8, 128)),
            icmp_code: self.icmp_code,
            interface: self.interface.clone().unwrap_or_default(),
        };
        Ok(explain::Question { connection, mark: app.map_or(0, App::mark), guest: self.guest })
    }
}

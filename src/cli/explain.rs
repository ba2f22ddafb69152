//! `explain`: from flags to a connection, and from its steps to text.

use std::fmt::Write;
use std::net::IpAddr;
use std::path::PathBuf;

use serde_json::json;

use super::output::Output;
use super::{Outcome, read_config};
use crate::advice::{self, explain};
use crate::config::Location;
use crate::firewall::marks::{BYPASSING, ROUTE_MASK};
use crate::firewall::{App, Connection, Direction, protocol_number};
use crate::links::{Network, Sent};
use crate::net::{Family, parse_address};
use crate::state::Failure;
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
    /// The program's file, in the place of --app
    #[arg(long, value_name = "FILE", conflicts_with = "app")]
    path: Option<PathBuf>,
}

pub async fn explain(location: &Location, question: Question, out: Output) -> Outcome {
    let (config, lists) = read_config::load_in_force(location)?;
    let named =
        question.app.as_deref().map(|name| config.firewall.app(name)).transpose().map_err(Failure::usage)?;
    let (at_path, mut steps) = match &question.path {
        Some(path) => explain::program(&config.firewall, path).map_err(Failure::usage)?,
        None => Default::default(),
    };
    let app = named.or(at_path.as_ref());
    let (host, network) = advice::look_at_host(&config).await?;
    let connection = connection(question, app.map(App::mark), &network).await?;
    let facts = explain::Facts::gather(location, &config, &connection);
    steps.extend(explain::Explainer::new(&config, &lists, &host, facts).steps(&connection, app));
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
    let report = json!({ "verdict": verdict, "interface": connection.interface, "steps": steps });
    out.report(&report, format_args!("{text}Verdict: {verdict}\n"))
}

async fn connection(question: Question, mark: Option<u32>, network: &Network) -> Result<Connection, Failure> {
    let Question { dir, proto, ip, port, local_ip, local_port, icmp_type, icmp_code, interface, .. } =
        question;
    let unmarked = if port == 53 { Sent::Dns } else { Sent::Plain };
    let sent = mark.filter(|mark| mark & ROUTE_MASK == BYPASSING).map_or(unmarked, Sent::Marked);
    let (family, route) = (Family::of(ip), network.way_to(ip, sent).await);
    if local_ip.is_some_and(|local| Family::of(local) != family) {
        return Err(Failure::usage("--ip and --local-ip are of different families"));
    }
    let is_own = ip.is_loopback() || local_ip == Some(ip);
    let routed = route.map(|(link, _)| link.name.clone());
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

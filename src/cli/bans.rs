//! `ban` and `blocklistctl`.

use std::fmt::Write;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use clap::{Args, Subcommand};
use ipnet::{IpNet, IpSubnets, Ipv4Subnets, Ipv6Subnets};
use serde_json::{Value, json};

use super::output::{self, Output};
use super::{Outcome, enforce};
use crate::bans::{Entry, Key, Millis, Omission, Service};
use crate::config::list_files;
use crate::host::ssh;
use crate::lists::Span;
use crate::net::{Addresses, Endpoint, Family, Transport, all_mapped, parse_span};
use crate::state::ban_journal::{now, stored};
use crate::state::control::{Reply, Request};
use crate::state::{Failure, timestamp};
use crate::text::{printable, quoted, show_duration};

/// One range can make 254 of them.
const MOST_PREFIXES: usize = 4_000_000;

#[derive(Subcommand)]
pub enum Ban {
    /// Ban addresses, prefixes or ranges
    #[command(group = clap::ArgGroup::new("whom").args(["addresses", "file"]).required(true).multiple(true))]
    Add {
        #[command(flatten)]
        whom: Whom,
        /// For how long [default: until it is removed]
        #[arg(long = "for", value_name = "DURATION", value_parser = super::length)]
        duration: Option<Duration>,
        /// Ban the file's prefixes whole, even where they cover this host's own networks
        #[arg(long)]
        force: bool,
    },
    /// Lift the bans, and clear the counts, within addresses, prefixes or ranges
    #[command(group = clap::ArgGroup::new("whom").args(["addresses", "file", "all"]).required(true).multiple(true))]
    Remove {
        #[command(flatten)]
        whom: Whom,
        /// Lift every ban. Beside addresses or --file, it lifts only theirs
        #[arg(long)]
        all: bool,
    },
    /// List the bans in force
    List,
}

#[derive(Args)]
pub struct Whom {
    #[arg(value_name = "ADDRESS", value_parser = parse_span)]
    addresses: Vec<Span>,
    /// A file with one on each line
    #[arg(long)]
    file: Option<PathBuf>,
    /// Like 22 or 53/udp [default: every port and protocol]
    #[arg(long, value_parser = port)]
    port: Vec<Endpoint>,
}

/// An endpoint whose host is of no account.
fn port(text: &str) -> Result<Endpoint, String> {
    format!("any:{text}").parse().map_err(|_| format!("{} is not a port, like 22 or 53/udp", quoted(text)))
}

impl Whom {
    fn named(&self) -> Result<Vec<IpNet>, Failure> {
        let networks = prefixes(&self.addresses)?;
        networks.iter().copied().filter_map(all_mapped).for_each(output::warn);
        Ok(networks)
    }

    fn listed(&self) -> Result<Vec<IpNet>, Failure> {
        let Some(file) = &self.file else { return Ok(Vec::new()) };
        let mut warnings = Vec::new();
        let spans =
            list_files::address_list(file, &mut warnings).map_err(|fault| Failure::new(fault.to_string()))?;
        warnings.iter().for_each(output::warn);
        prefixes(&spans)
    }

    fn services(&self) -> Vec<Service> {
        let services = self.port.iter().flat_map(|given| {
            let transports = Transport::BOTH
                .into_iter()
                .filter(|&transport| given.transport.is_none_or(|only| only == transport));
            transports.filter_map(|transport| Some(Service { transport, port: given.port? }))
        });
        services.collect()
    }
}

fn prefixes(spans: &[Span]) -> Result<Vec<IpNet>, Failure> {
    let networks = spans.iter().flat_map(|&span| match span {
        (IpAddr::V4(first), IpAddr::V4(last)) => IpSubnets::from(Ipv4Subnets::new(first, last, 0)),
        (IpAddr::V6(first), IpAddr::V6(last)) => Ipv6Subnets::new(first, last, 0).into(),
        _ => unreachable!("a span is of one family"),
    });
    let networks: Vec<_> = networks.take(MOST_PREFIXES + 1).collect();
    if networks.len() > MOST_PREFIXES {
        return Err(Failure::new(format!(
            "these ranges make more prefixes than the limit of {MOST_PREFIXES}; use a zone for such a list"
        )));
    }
    Ok(networks)
}

pub fn ban(command: Ban, out: Output) -> Outcome {
    let send = |request| enforce::ask(&request)?.ok_or_else(enforce::no_daemon);
    match command {
        Ban::Add { whom, duration, force } => {
            let (mut networks, mut listed) = (whom.named()?, whom.listed()?);
            if force {
                networks.append(&mut listed);
            }
            mind_own_session(&networks, &mut listed, &whom.services());
            let seconds = duration.map(|duration| duration.as_millis().div_ceil(1000) as u64);
            let reply = send(Request::Ban { networks, listed, services: whom.services(), seconds })?;
            report_added(&reply, duration, out)
        }
        Ban::Remove { whom, all } => {
            let mut networks = [whom.named()?, whom.listed()?].concat();
            if all && networks.is_empty() {
                networks.extend(Family::BOTH.map(|family| IpNet::new_assert(family.address(0), 0)));
            } else if all {
                output::warn(
                    "only the bans within these addresses are lifted; to lift every ban, give --all alone",
                );
            }
            let removed =
                send(Request::Unban { networks: networks.clone(), services: whom.services() })?.changed;
            let left = stored(None).unwrap_or_default();
            let wider = left.iter().filter(|(key, entry)| {
                key.bans(**entry) && networks.iter().take(100).any(|n| key.target.network.contains(n))
            });
            wider.take(10).for_each(|(key, _)| output::warn(format_args!("the ban of {} stays", key.target)));
            out.report(&json!({ "removed": removed }), format_args!("Lifted {removed}.\n"))
        }
        Ban::List => list(out),
    }
}

/// A list's prefix spares the SSH client that gives the command. Any other ban of it is warned of while it can hear.
fn mind_own_session(named: &[IpNet], listed: &mut Vec<IpNet>, services: &[Service]) {
    let Some((client, own)) = ssh::own_session() else { return };
    let (client, service) = (client.ip(), Service { transport: Transport::Tcp, port: own.port() });
    if !services.is_empty() && !services.contains(&service) {
        return;
    }
    let around: Addresses =
        listed.extract_if(.., |prefix| prefix.contains(&client) && *prefix != client.into()).collect();
    if around.contains(client) {
        listed.extend(around.without(&[(client, client)].into_iter().collect()).networks());
        output::warn(format_args!(
            "{client} is spared, since it is this SSH session's client; --force bans it too"
        ));
    }
    if named.iter().chain(listed.iter()).any(|prefix| prefix.contains(&client)) {
        output::warn(format_args!(
            "this bans {client}, the client of this SSH session; unless bans.never has it, the session ends here"
        ));
    }
}

fn report_added(reply: &Reply, duration: Option<Duration>, out: Output) -> Outcome {
    let Reply { changed: added, shortened, spared, .. } = reply;
    let length =
        duration.map_or("until removed".into(), |duration| format!("for {}", show_duration(duration)));
    let mut text = format!("Banned {added}, {length}.\n");
    for Omission { network, reason } in spared {
        let _ = writeln!(text, "Spared {network}: {reason}.");
    }
    if !spared.is_empty() {
        text += "With --force, a list bans this host's own networks too.\n";
    }
    out.report(&json!({ "added": added, "shortened": shortened, "spared": spared }), text)
}

fn time_left(key: &Key, entry: Entry) -> Option<Duration> {
    Some(key.ends(entry))
        .filter(|&end| end != Millis::MAX)
        .map(|end| Duration::from_millis(end.saturating_sub(now())))
}

fn described(key: &Key, entry: Entry) -> Value {
    let (service, time) =
        (key.target.service, |millis| timestamp(UNIX_EPOCH + Duration::from_millis(millis)));
    json!({
        "address": key.target.network, "protocol": service.map(|s| s.transport), "port": service.map(|s| s.port),
        "rule": key.name, "count": entry.count, "limit": key.limit, "banned": key.bans(entry),
        "last": time(entry.last), "until": key.seconds.map(|_| time(key.ends(entry))),
    })
}

fn report(rows: &[(&Key, &Entry)], text: String, out: Output) -> Outcome {
    let rows = rows.iter().filter(|_| out.json).map(|(key, entry)| described(key, **entry));
    out.report(&rows.collect::<Vec<_>>(), text)
}

fn list(out: Output) -> Outcome {
    let entries = stored(None)?;
    let bans: Vec<_> = entries.iter().filter(|(key, entry)| key.bans(**entry)).collect();
    let mut text = if bans.is_empty() {
        "No address is banned.\n".into()
    } else {
        format!("{:<22} {:<9} {:<12} RULE\n", "ADDRESS", "PORT", "ENDS IN")
    };
    for (key, entry) in &bans {
        let port = key.target.service.map_or("all".into(), |s| format!("{}/{}", s.port, s.transport));
        let left = time_left(key, **entry).map_or("never".into(), show_duration);
        let _ = writeln!(
            text,
            "{:<22} {port:<9} {left:<12} {}",
            key.target.network.to_string(),
            printable(&key.name)
        );
    }
    report(&bans, text, out)
}

#[derive(Subcommand)]
pub enum Control {
    /// List the addresses that are below their threshold
    Dump(Dump),
}

#[derive(Args)]
pub struct Dump {
    /// List all of them
    #[arg(short)]
    all: bool,
    /// List only the banned ones
    #[arg(short)]
    banned: bool,
    /// Accepted, and of no effect
    #[arg(short = 'd')]
    debug: bool,
    /// No header
    #[arg(short)]
    no_header: bool,
    /// The time left, in place of the last report's
    #[arg(short)]
    remaining: bool,
    /// A column wide enough for IPv6
    #[arg(short)]
    wide: bool,
    /// Another copy of the daemon's bans.jsonl
    #[arg(short = 'D', value_name = "FILE")]
    database: Option<PathBuf>,
}

pub fn dump(options: &Dump, out: Output) -> Outcome {
    if let Some(file) = options.database.as_ref().filter(|file| !file.exists()) {
        return Err(Failure::new(format!("{} does not exist", file.display())));
    }
    let entries = stored(options.database.as_deref()).map_err(|failure| Failure::new(failure.message))?;
    let is_wanted =
        |key: &Key, entry| options.all || key.limit.is_some() && key.bans(entry) == options.banned;
    let rows: Vec<_> = entries.iter().filter(|(key, entry)| is_wanted(key, **entry)).collect();

    let (width, mut text) = (if options.wide { 39 } else { 15 }, String::new());
    if !options.no_header {
        let last = if options.remaining { "remaining time" } else { "last access" };
        let _ = writeln!(text, "rulename\t{:>width$}/ma:port\tid\tnfail\t{last}", "address");
    }
    for &(key, &entry) in &rows {
        let or_any = |number: Option<u32>| number.map_or("*".into(), |number| number.to_string());
        let (network, port) =
            (key.target.network, or_any(key.target.service.map(|service| service.port.into())));
        let time = match time_left(key, entry) {
            None => "never".into(),
            Some(left) if options.remaining => in_units(left.as_secs()),
            Some(_) => {
                chrono::DateTime::<chrono::Local>::from(UNIX_EPOCH + Duration::from_millis(entry.last))
                    .format("%Y/%m/%d %H:%M:%S")
                    .to_string()
            }
        };
        let (name, address, id) =
            (printable(&key.name), network.addr().to_string(), if key.bans(entry) { "OK" } else { "" });
        let _ = writeln!(
            text,
            "{name}\t{address:>width$.width$}/{}:{port}\t{id}\t{}/{}\t{time}",
            network.prefix_len(),
            entry.count,
            or_any(key.limit)
        );
    }
    report(&rows, text, out)
}

fn in_units(seconds: u64) -> String {
    let days = seconds / 86_400;
    let parts = [
        (days / 365, 'y'),
        (days % 365, 'd'),
        (seconds / 3600 % 24, 'h'),
        (seconds / 60 % 60, 'm'),
        (seconds % 60, 's'),
    ];
    parts
        .iter()
        .filter(|(count, unit)| *count > 0 || seconds == 0 && *unit == 's')
        .map(|(count, unit)| format!("{count}{unit}"))
        .collect()
}

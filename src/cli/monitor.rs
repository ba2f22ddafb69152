//! `monitor`: follows the daemon's state and, for root, what the rules refuse. Both come as events.

use std::os::unix::net::UnixStream;
use std::time::{Duration, SystemTime};

use nix::unistd::{Uid, User};
use serde_json::json;

use super::output::{self, Output};
use super::{Outcome, status};
use crate::advice::senders::{Bpf, Finder, Sender};
use crate::host::folders::Folders;
use crate::kernel::{LoggedPacket, PacketLog};
use crate::plan::LOG_GROUP;
use crate::state::control::Request;
use crate::state::{self, Context, Failure, State, Store, timestamp};
use crate::text::printable;

pub async fn monitor(bpf: Bpf, out: Output) -> Outcome {
    let (store, mut folders) =
        (Store::from_environment(), Folders::new().cannot("watch the daemon's state")?);
    let refusals = PacketLog::listen(LOG_GROUP).await;
    let mut refusals = refusals
        .inspect_err(|_| output::warn("refused packets are shown only to root, and to one monitor at a time"))
        .ok();
    // The daemon logs refusals for as long as this connection is open.
    let mut held: Option<(Option<u32>, UnixStream)> = None;
    let (mut shown, mut senders, mut has_hinted) = (Vec::new(), Finder::new(bpf), false);
    loop {
        store.runtime.ancestors().take(2).for_each(|folder| folders.watch(folder));
        let state = state::current(&store);
        if let Some(Err(cause)) = refusals.as_ref().map(|_| senders.prepare()) {
            output::warn(format_args!("programs that have ended are not named: {cause}"));
        }
        if refusals.is_some() && state.pid.is_some() && held.as_ref().is_none_or(|(pid, _)| *pid != state.pid)
        {
            held = Request::Monitor
                .send_and_hold(&store, Duration::from_secs(5))
                .ok()
                .map(|(_, stream)| (state.pid, stream));
        }
        let lines = summary(&state);
        if lines != shown {
            let news: String =
                lines.iter().filter(|line| !shown.contains(*line)).map(|line| stamped(line)).collect();
            emit(
                out,
                &json!({ "event": "state", "time": timestamp(SystemTime::now()), "state": state }),
                &news,
            )?;
            shown = lines;
        }
        loop {
            let refused = async {
                let Some(refusals) = &mut refusals else { return std::future::pending().await };
                refusals.next().await
            };
            tokio::select! {
                changed = folders.changed() => {
                    if changed.is_none_or(|paths| paths.iter().any(|path| path.starts_with(&store.runtime))) {
                        break;
                    }
                }
                refused = refused => {
                    for refusal in refused.cannot("read the refusals")? {
                        let sender = senders.find(&refusal);
                        show(&refusal, sender.as_ref(), out)?;
                        let has_ended = sender.is_none() && refusal.user.is_some() && !senders.knows_ended_ones();
                        if has_ended && !std::mem::replace(&mut has_hinted, true) {
                            output::complain("that program has closed its socket; `sudo dezhban monitor --bpf` names those too");
                        }
                    }
                }
            }
        }
    }
}

fn summary(state: &State) -> Vec<String> {
    let exit = state
        .country_code
        .map(|country| format!("exit: {country} {}", state.ip.map(|ip| ip.to_string()).unwrap_or_default()));
    let tunnels = state
        .tunnels
        .iter()
        .map(|tunnel| format!("tunnel: {} {}", tunnel.name, if tunnel.up { "up" } else { "down" }));
    let problems = [&state.lookup_err, &state.carrier_err, &state.config_err, &state.storage_err]
        .into_iter()
        .flatten()
        .map(|problem| format!("problem: {problem}"));
    let daemon = format!("daemon: {}", state.pid.map_or("not running".into(), |pid| format!("pid {pid}")));
    status::headline(state)
        .lines()
        .map(String::from)
        .chain([daemon])
        .chain(exit)
        .chain(tunnels)
        .chain(problems)
        .collect()
}

fn show(refusal: &LoggedPacket, sender: Option<&Sender>, out: Output) -> Outcome {
    let interface = refusal
        .link()
        .and_then(|link| nix::net::if_::if_indextoname(link).ok())
        .map(|name| name.to_string_lossy().into_owned());
    let protocol = [(1, "icmp"), (6, "tcp"), (17, "udp"), (58, "icmpv6")]
        .into_iter()
        .find(|(number, _)| *number == refusal.protocol);
    let protocol = protocol.map_or(refusal.protocol.to_string(), |(_, name)| name.into());
    let target = refusal.port.map_or(refusal.destination.to_string(), |port| {
        std::net::SocketAddr::new(refusal.destination, port).to_string()
    });
    let name = |id| User::from_uid(Uid::from_raw(id)).ok().flatten().map_or(id.to_string(), |user| user.name);
    let who = refusal.user.map_or(refusal.source.to_string(), |id| format!("user {}", name(id)));
    let program = sender.map(|sender| sender.program.to_string_lossy());
    let named = program.as_ref().map(|program| format!(": {program}")).unwrap_or_default();
    let line = format!(
        "refused {protocol} to {target} from {who} on {} ({}){named}",
        interface.as_deref().unwrap_or("?"),
        refusal.rule
    );
    let mut event = json!(refusal);
    event["event"] = "refused".into();
    event["time"] = timestamp(SystemTime::now()).into();
    event["interface"] = interface.into();
    event["program"] = program.into();
    event["pid"] = sender.and_then(|sender| sender.process).into();
    emit(out, &event, &stamped(&line))
}

fn stamped(line: &str) -> String {
    format!("{}  {}\n", chrono::Local::now().format("%H:%M:%S"), printable(line))
}

/// JSON is one line for each event. It ends when no one reads any more.
fn emit(out: Output, event: &serde_json::Value, text: &str) -> Outcome {
    let text = if out.json { format!("{event}\n") } else { text.into() };
    std::io::Write::write_all(&mut std::io::stdout(), text.as_bytes()).map_err(|_| Failure::silent(0))
}

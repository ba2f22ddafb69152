//! `status`, and the headline that other commands end with.

use std::fmt::Write;

use serde::Serialize;

use super::Outcome;
use super::output::{self, Output};
use crate::advice::next_boot::{self, NextBoot};
use crate::guard::{Mode, Posture, Suspect};
use crate::state::{Fallback, State, Store, current, time_left};
use crate::text::{abridged, printable, show_duration};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Status<'a> {
    #[serde(flatten)]
    state: &'a State,
    next_boot: &'a NextBoot,
}

pub fn status(out: Output) -> Outcome {
    let store = Store::from_environment();
    let state = &current(&store);
    let next_boot = &next_boot::foresee(state, &store);
    let mut text = headline(state) + &details(state);
    if let (Some(warning), Some(fix)) = (next_boot.warning(state), &next_boot.fix) {
        let _ = writeln!(text, "  next boot  {}\n  {:<10} fix: {}", printable(&warning), "", printable(fix));
    }
    out.report(&Status { state, next_boot }, text)
}

/// For the commands that leave a host guarded.
pub fn warn_of_next_boot(state: &State) {
    let boot = next_boot::foresee(state, &Store::from_environment());
    if let (Some(warning), Some(fix)) = (boot.warning(state), &boot.fix) {
        output::warn(format_args!("the next boot {}; fix: {}", printable(&warning), printable(fix)));
    }
}

/// The answer to "am I protected?", in a line or two.
pub fn headline(state: &State) -> String {
    let carries = state.tunnels.iter().any(|tunnel| tunnel.up && tunnel.passed);
    let has_tunnel = state.tunnels.iter().any(|tunnel| tunnel.up);
    let openings = if state.open.is_empty() { "" } else { ", but for what you have opened" };
    let mut meaning = match state.posture {
        _ if !state.verified => {
            "Unverified: the daemon is not running, and only root can look at the rules".into()
        }
        _ if state.enforcement_err.is_some() => {
            format!("NOT PROTECTED: {}", state.enforcement_err.as_deref().unwrap_or_default())
        }
        Some(posture @ (Posture::Guard | Posture::FullBlock)) if !state.only_apps.is_empty() => {
            let (apps, others) =
                (printable(&abridged(state.only_apps.clone())), "; all other programs are free");
            match posture {
                Posture::FullBlock => format!("Blocked for {apps} ({posture}): {}{others}", state.reason),
                _ if carries => {
                    format!("Protected for {apps} (guard): only through the VPN{openings}{others}")
                }
                _ => format!(
                    "Protected for {apps} (guard): offline until a tunnel is passed{openings}{others}"
                ),
            }
        }
        Some(Posture::Guard) if carries || state.pid.is_none() && state.carrier_err.is_none() => {
            format!("Protected (guard): traffic leaves only through the VPN{openings}")
        }
        Some(Posture::Guard) if has_tunnel => {
            "Protected (guard): the tunnel is closed until its exit is verified".into()
        }
        Some(Posture::Guard) => {
            format!("Protected (guard): no tunnel is up, so only the VPN's servers can be reached{openings}")
        }
        Some(posture @ (Posture::FullBlock | Posture::Block)) => {
            format!("Blocked ({posture}): {}", state.reason)
        }
        Some(Posture::Allow) => format!("Open (allow): the VPN guard is not enabled, and {}", state.reason),
        Some(Posture::Paused) => {
            let left = show_duration(time_left(state.paused_until.as_ref()).unwrap_or_default());
            format!("NOT PROTECTED (paused): everything may leave for {left} more, or until `dezhban resume`")
        }
        Some(Posture::Off) | None => format!("NOT PROTECTED (off): {}", state.reason),
    };
    if let Some(left) = time_left(state.portal_until.as_ref()).map(show_duration) {
        let _ = write!(
            meaning,
            ".\nA portal's browser may use the uplink for {left} more, or until it is closed"
        );
    }
    for Suspect { destination, fix } in state.refusing.iter().filter(|_| state.pid.is_some()) {
        let _ = write!(
            meaning,
            ".\nThe guard is refusing what looks like the VPN's own traffic, to {destination}. If it is, run `{fix}`"
        );
    }
    match time_left(state.reverts_at.as_ref()).map(show_duration) {
        Some(_) if state.reverts_to == Some(Fallback::EarlierConfig) && state.pid.is_none() => {
            format!(
                "{meaning}.\nThis config is on trial. The earlier one comes back when the daemon starts.\n"
            )
        }
        Some(left) if state.reverts_to == Some(Fallback::EarlierConfig) => {
            format!(
                "{meaning}.\nIt goes back to the earlier config in {left} unless you run `sudo dezhban arm`.\n"
            )
        }
        Some(left) => {
            format!("{meaning}.\nIt switches off in {left} unless you run `sudo dezhban arm` again.\n")
        }
        None => format!("{meaning}.\n"),
    }
}

fn details(state: &State) -> String {
    let mut text = String::new();
    let mut row = |label: &str, value: Option<String>| {
        if let Some(value) = value.filter(|value| !value.is_empty()) {
            let _ = writeln!(text, "  {label:<10} {}", printable(&value));
        }
    };
    row("daemon", Some(state.pid.map_or("not running".into(), |pid| format!("running, pid {pid}"))));
    if state.pid.is_none() {
        let is_stuck = state.enforcing && state.verified;
        row(
            "note",
            is_stuck.then(|| {
                "the rules stay, but nothing checks the exit; `sudo dezhban panic` lifts them".into()
            }),
        );
        row("problem", state.carrier_err.clone().filter(|_| is_stuck));
        row(
            "last seen",
            state.posture.filter(|_| !state.verified).map(|posture| format!("{posture} at {}", state.time)),
        );
        return text;
    }
    row("config", state.config.clone());
    row(
        "exit",
        state.country_code.map(|country| {
            let ip = state.ip.map(|ip| format!(", {ip}")).unwrap_or_default();
            format!("{country}{ip} (from {})", state.provider.as_deref().unwrap_or_default())
        }),
    );
    if state.mode != Some(Mode::Legacy) {
        let tunnels =
            state.tunnels.iter().map(|t| format!("{} {}", t.name, if t.up { "up" } else { "down" }));
        row("tunnels", Some(abridged(tunnels.collect())));
        row("endpoints", Some(abridged(state.endpoints.clone())));
    }
    row("also open", Some(state.open.join(", ")));
    row("bans", (state.bans > 0).then(|| state.bans.to_string()));
    row("wanted", state.enforcement_err.as_ref().map(|_| state.reason.clone()));
    row(
        "repairs",
        (state.repairs > 0).then(|| format!("{}, after another program changed the table", state.repairs)),
    );
    for lacking in &state.not_in_force {
        row("problem", Some(lacking.message.clone()));
    }
    for problem in [&state.lookup_err, &state.carrier_err, &state.config_err, &state.storage_err] {
        row("problem", problem.clone());
    }
    text
}

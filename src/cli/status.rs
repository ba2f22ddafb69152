//! `status`: what the daemon reported, checked against the kernel where we may look.

pub mod next_boot;

use std::fmt::Write;
use std::io;
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::Outcome;
use super::output::{self, Output};
use crate::daemon::control::Request;
use crate::daemon::state::{Fallback, timestamp};
use crate::daemon::store::Switch;
use crate::daemon::{State, Store};
use crate::guard::{self, Mode, Posture};
use crate::host::next_boot::{NextBoot, Origin};
use crate::kernel::{Kernel, Object};
use crate::text::{printable, show_duration};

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
    if let (Some(warning), Some(fix)) = (boot_warning(next_boot, state), &next_boot.fix) {
        let _ = writeln!(text, "  next boot  {}\n  {:<10} fix: {}", printable(&warning), "", printable(fix));
    }
    out.report(&Status { state, next_boot }, text)
}

/// For the commands that leave a host guarded.
pub fn warn_of_next_boot(state: &State) {
    let boot = next_boot::foresee(state, &Store::from_environment());
    if let (Some(warning), Some(fix)) = (boot_warning(&boot, state), &boot.fix) {
        output::warn(format_args!("the next boot {}; fix: {}", printable(&warning), printable(fix)));
    }
}

/// What there is to warn of about the next boot, unless the posture shows it already.
pub fn boot_warning(boot: &NextBoot, state: &State) -> Option<String> {
    let is_guarded_for_good =
        state.enforcing && state.mode != Some(Mode::Legacy) && state.reverts_at.is_none();
    let is_news = match boot.origin {
        Origin::Service => true,
        Origin::Choice => is_guarded_for_good,
        Origin::Nowhere => false,
    };
    let verdict =
        if boot.guarded == Some(false) { "would be UNGUARDED" } else { "may not be guarded as now" };
    boot.cause.as_ref().filter(|_| is_news).map(|cause| format!("{verdict}: {cause}"))
}

pub fn current(store: &Store) -> State {
    let mut attempts = 0;
    loop {
        let asked = || Request::Status.send(store, Duration::from_secs(1)).ok().map(|reply| reply.state);
        let mut state = State::read(store).or_else(asked).unwrap_or_default();
        if state.time.is_empty() {
            state.time = timestamp(SystemTime::now());
        }
        follow_kernel_timers(&mut state);
        attempts += 1;
        match check(&mut state, store) {
            // The daemon may have been in the middle of a change.
            Ok(false) if state.pid.is_some() && attempts < 5 => std::thread::sleep(Duration::from_millis(20)),
            Err(_) if state.pid.is_none() => {
                let unverified = "unverified: the daemon is not running, and only root can look at the rules";
                return State {
                    verified: false,
                    enforcing: false,
                    enforcement_err: Some(unverified.into()),
                    ..state
                };
            }
            _ => return state,
        }
    }
}

fn time_left(until: Option<&String>) -> Option<Duration> {
    let until = humantime::parse_rfc3339(until?).ok()?;
    Some(until.duration_since(SystemTime::now()).unwrap_or_default())
}

/// A pause and an unconfirmed arming end in the kernel, whether or not a daemon is there to say so.
fn follow_kernel_timers(state: &mut State) {
    if time_left(state.paused_until.as_ref()) == Some(Duration::ZERO) {
        (state.posture, state.paused_until) = (state.resumes_to.take(), None);
        (state.enforcing, state.reason) = (true, "the pause has run out".into());
    }
    let is_the_kernels = state.reverts_to != Some(Fallback::EarlierConfig);
    if is_the_kernels && time_left(state.reverts_at.as_ref()) == Some(Duration::ZERO) {
        (state.posture, state.reverts_at, state.reverts_to) = (Some(Posture::Off), None, None);
        (state.enforcing, state.reason) = (false, "the arming was not confirmed in time".into());
    }
}

/// Returns whether the kernel agrees with `state`, and corrects `state` if it does not.
fn check(state: &mut State, store: &Store) -> io::Result<bool> {
    let mut kernel = Kernel::open()?;
    let agrees =
        state.fingerprint.as_ref().map_or(Ok(false), |fingerprint| kernel.still_holds(fingerprint))?;
    state.verified = true;
    if agrees {
        // ALLOW is only a promise to block later, which takes a daemon.
        state.enforcing &= state.pid.is_some() || state.posture != Some(Posture::Allow);
        return Ok(true);
    }
    let tables = kernel.read(&|object| *object == Object::Chain(guard::OUTPUT.into()))?;
    let is_off = store.load() == Ok(Some(Switch { armed: false }));
    let fault = match tables.first() {
        None if is_off => None,
        None => Some("the kernel holds no dezhban table"),
        Some(_) => Some("the table in the kernel is not one that the daemon installed"),
    };
    state.posture = match tables.first() {
        Some(table) => table.last_comment(guard::OUTPUT).and_then(|comment| guard::posture_in(&comment)),
        None => is_off.then_some(Posture::Off),
    };
    if state.enforcement_err.is_none() {
        state.reason = if fault.is_some() { "" } else { "switched off until `dezhban arm`" }.into();
        state.enforcement_err = fault.map(String::from);
    }
    state.enforcing = false;
    Ok(false)
}

/// The answer to "am I protected?", in a line or two.
pub fn headline(state: &State) -> String {
    let carries = state.tunnels.iter().any(|tunnel| tunnel.up && tunnel.passed);
    let has_tunnel = state.tunnels.iter().any(|tunnel| tunnel.up);
    let meaning = match state.posture {
        _ if !state.verified => {
            "Unverified: the daemon is not running, and only root can look at the rules".into()
        }
        _ if state.enforcement_err.is_some() => {
            format!("NOT PROTECTED: {}", state.enforcement_err.as_deref().unwrap_or_default())
        }
        Some(Posture::Guard) if carries || state.pid.is_none() => {
            "Protected (guard): traffic leaves only through the VPN".into()
        }
        Some(Posture::Guard) if has_tunnel => {
            "Protected (guard): the tunnel is closed until its exit is verified".into()
        }
        Some(Posture::Guard) => "Protected (guard): no tunnel is up, so traffic cannot leave".into(),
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
    for problem in [&state.lookup_err, &state.config_err, &state.storage_err] {
        row("problem", problem.clone());
    }
    text
}

pub fn abridged(items: Vec<String>) -> String {
    const SHOWN: usize = 6;
    match items.len().checked_sub(SHOWN) {
        Some(more @ 1..) => format!("{} and {more} more", items[..SHOWN].join(", ")),
        _ if items.is_empty() => "none".into(),
        _ => items.join(", "),
    }
}

//! The state as it is now: what the daemon reported, checked against the kernel where we may look.

use std::io;
use std::time::{Duration, SystemTime};

use super::control::Request;
use super::records::Switch;
use super::{Fallback, State, Store, timestamp};
use crate::guard::{self, Posture};
use crate::kernel::{Kernel, Object};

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

pub fn time_left(until: Option<&String>) -> Option<Duration> {
    let until = humantime::parse_rfc3339(until?).ok()?;
    Some(until.duration_since(SystemTime::now()).unwrap_or_default())
}

/// A pause and an unconfirmed arming end in the kernel, whether or not a daemon is there to say so.
fn follow_kernel_timers(state: &mut State) {
    if time_left(state.paused_until.as_ref()) == Some(Duration::ZERO) {
        state.posture = state.resumes_to.take();
        state.paused_until = None;
        state.enforcing = true;
        state.reason = "the pause has run out".into();
    }
    if time_left(state.portal_until.as_ref()) == Some(Duration::ZERO) {
        state.portal_until = None;
    }
    let is_the_kernels = state.reverts_to != Some(Fallback::EarlierConfig);
    if is_the_kernels && time_left(state.reverts_at.as_ref()) == Some(Duration::ZERO) {
        state.posture = Some(Posture::Off);
        state.reverts_at = None;
        state.reverts_to = None;
        state.enforcing = false;
        state.reason = "the arming was not confirmed in time".into();
    }
}

/// A new carrier closes the tunnels in the kernel, whether or not a daemon is there to say so.
fn follow_the_hold(state: &mut State, kernel: &mut Kernel) -> io::Result<()> {
    let tables = kernel.read(&|object| *object == Object::Set(guard::MOVED.into()))?;
    if tables.iter().any(|table| table.has_elements(guard::MOVED)) {
        for tunnel in &mut state.tunnels {
            tunnel.passed = false;
        }
        state.carrier_err = Some(
            "the VPN has a new carrier, and stays closed until a running daemon has checked its exit".into(),
        );
    }
    Ok(())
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
        follow_the_hold(state, &mut kernel)?;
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

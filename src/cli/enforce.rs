//! Commands that change what is in force.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::output::{self, Output};
use super::{Outcome, restore, status};
use crate::advice::config_in_force;
use crate::config::Location;
use crate::guard::Posture;
use crate::host::processes;
use crate::kernel::Kernel;
use crate::links::detour;
use crate::programs::pins;
use crate::state::control::{Reply, Request};
use crate::state::records::Switch;
use crate::state::{self, Context, Failure, Publisher, State, Store, lock, timestamp};

const PATIENCE: Duration = Duration::from_secs(20);
/// For commands that may have large lists to load.
const LIST_PATIENCE: Duration = Duration::from_secs(120);
/// After this `panic` takes the daemon for hung.
const PANIC_PATIENCE: Duration = Duration::from_secs(1);

/// `None` if no daemon is running.
pub fn ask(request: &Request) -> Result<Option<Reply>, Failure> {
    Ok(ask_and_hold(request)?.map(|(reply, _)| reply))
}

/// For a request that holds while its connection is open.
pub fn ask_and_hold(request: &Request) -> Result<Option<(Reply, UnixStream)>, Failure> {
    let is_slow = matches!(
        request,
        Request::Reload
            | Request::TryConfig { .. }
            | Request::RevertConfig
            | Request::Ban { .. }
            | Request::Unban { .. }
    );
    match request.send_and_hold(&Store::from_environment(), if is_slow { LIST_PATIENCE } else { PATIENCE }) {
        Ok((mut reply, connection)) => {
            reply.warnings.iter().for_each(output::warn);
            reply.state.time = timestamp(SystemTime::now());
            match reply.error.take() {
                Some(failure) => Err(failure),
                None => Ok(Some((reply, connection))),
            }
        }
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => Ok(None),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            Err(Failure::not_permitted("only root and the members of control.group may do this; try sudo"))
        }
        Err(error) => Err(Failure::new(format!(
            "the daemon does not answer ({error}); its rules stay, and `sudo dezhban panic` lifts them"
        ))),
    }
}

pub fn no_daemon() -> Failure {
    Failure::new("the daemon is not running; start it with `sudo systemctl start dezhban`")
}

pub fn command(request: &Request, out: Output) -> Outcome {
    let state = ask(request)?.ok_or_else(no_daemon)?.state;
    out.report(&state, status::headline(&state))
}

pub fn reload(location: &Location, revert_after_millis: Option<u64>, out: Output) -> Outcome {
    let request = revert_after_millis.map_or(Request::Reload, |millis| Request::TryConfig { millis });
    let state = ask(&request)?.ok_or_else(no_daemon)?.state;
    let file = state.config.clone().unwrap_or_default();
    if location.0.as_ref().is_some_and(|given| !state.reads(given)) {
        output::warn(format_args!("the daemon reads {file}, not {}", location.path().display()));
    }
    out.report(&state, format_args!("Reloaded {file}.\n{}", status::headline(&state)))
}

pub fn restore_and_reload(location: &Location, out: Output) -> Outcome {
    let unconfirmed = config_in_force::passed_over(location).ok_or_else(|| {
        Failure::new(
            "there is nothing to restore: only root can, and only after a trial that was not confirmed",
        )
    })?;
    output::complain(restore::restore(location, unconfirmed)?);
    reload(location, None, out)
}

pub fn arm(revert_after_millis: Option<u64>, out: Output) -> Outcome {
    let store = Store::from_environment();
    let (request, deadline) = (Request::Arm { revert_after_millis }, Instant::now() + LIST_PATIENCE);
    // A daemon that is just starting has read the switch already, and has no socket yet.
    loop {
        match ask(&request)? {
            Some(Reply { state, .. }) => {
                status::warn_of_next_boot(&state);
                return out.report(&state, status::headline(&state));
            }
            None if lock::daemon(&store).is_none() => break,
            None if Instant::now() < deadline => sleep(Duration::from_millis(50)),
            None => return Err(Failure::new("the daemon is still starting, so nothing is armed; try again")),
        }
    }
    if revert_after_millis.is_some() {
        return Err(Failure::new(
            "--revert-after needs the daemon; run `dezhban panic` so that it starts switched off, then start it",
        ));
    }
    privileged_kernel()?;
    store.save(&Switch { armed: true }).map_err(|cause| Failure::new(cause.to_string()))?;
    if lock::daemon(&store).is_some() {
        return arm(None, out);
    }
    Publisher::new(&store).withdraw();
    let advice =
        "Armed, but the daemon is not running. The guard begins with `sudo systemctl start dezhban`.\n";
    out.report(&state::current(&store), advice)
}

pub fn privileged_kernel() -> Result<Kernel, Failure> {
    Kernel::open().and_then(|mut kernel| kernel.other_owner().map(|_| kernel)).cannot("change the firewall")
}

pub fn panic(out: Output) -> Outcome {
    switch_off()?;
    let done = "Off: every rule is removed, and traffic may leave unprotected. `sudo dezhban arm` switches it on again.\n";
    out.report(&state::current(&Store::from_environment()), done)
}

/// Gives a daemon that is being stopped a few seconds to end.
pub fn await_end() {
    let store = Store::from_environment();
    let _ =
        patiently(|| if lock::daemon(&store).is_some() { Err(ErrorKind::TimedOut.into()) } else { Ok(()) });
}

/// Reads no config, and needs neither the daemon nor the disk.
pub fn switch_off() -> Outcome {
    let mut kernel = privileged_kernel()?;
    let store = Store::from_environment();
    // First, so that a daemon which systemd starts from here on comes up off.
    store_off(&store);
    let obeyed = Request::Panic.send(&store, PANIC_PATIENCE).is_ok_and(|reply| reply.error.is_none());
    if !obeyed && let Some(daemon) = lock::daemon(&store) {
        end(daemon);
        let _ = patiently(|| {
            if lock::daemon(&store) == Some(daemon) { Err(ErrorKind::TimedOut.into()) } else { Ok(()) }
        });
        // It may have woken in between, and stored what it believed.
        store_off(&store);
    }
    // Only its owner may delete an owned table, and ownership ends with the owner's life.
    let removed = patiently(|| {
        if let Some(owner) = kernel.other_owner()?.and_then(processes::holding_netfilter_port) {
            end(owner);
        }
        kernel.remove()
    });
    removed.map_err(|error| Failure::new(format!("cannot remove the rules: {error}")))?;
    if let Err(error) = detour::remove() {
        output::warn(format_args!("cannot remove the route round the VPN: {error}"));
    }
    if let Err(error) = pins::remove() {
        output::warn(format_args!("cannot remove the BPF programs: {error}"));
    }
    if !obeyed && lock::daemon(&store).is_none() {
        let _ = Publisher::new(&store).publish(&State { posture: Some(Posture::Off), ..State::default() });
    }
    Ok(())
}

fn store_off(store: &Store) {
    let off = Switch { armed: false };
    let Err(cause) = store.save(&off).or_else(|_| {
        // On a full /run this frees the room that the switch needs.
        Publisher::new(store).withdraw();
        store.save(&off)
    }) else {
        return;
    };
    let until = if store.load() == Ok(Some(off)) { "the next reboot" } else { "the daemon next starts" };
    output::warn(format_args!("{cause}; dezhban stays off only until {until}"));
}

fn end(process: Pid) {
    // 0 stands for a process in another PID namespace, and 1 is init.
    if process.as_raw() > 1 {
        let _ = kill(process, Signal::SIGKILL);
    }
}

fn patiently(mut attempt: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    let deadline = Instant::now() + Duration::from_secs(5);
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(20)),
            result => return result,
        }
    }
}

//! `portal`: one browser gets the uplink and its DNS. It is known by a primary group that no other process has.

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::{Gid, Pid, alarm, geteuid};
use ring::rand::{SystemRandom, generate};

use super::invoker::{Invoker, cannot_run};
use super::{Outcome, enforce, output};
use crate::host::browsers::Browser;
use crate::host::own_resolvers;
use crate::state::control::Request;
use crate::state::{Context, Failure, Store, time_left};
use crate::text::show_duration;

/// Any page over plain HTTP will do: the portal answers in its place.
const PAGE: &str = "http://example.com/";
/// No account is given a number from here on.
const UNUSED_GROUPS: u32 = 0x7000_0000;

pub fn portal(length: Duration, words: &[OsString]) -> Outcome {
    if !geteuid().is_root() {
        return Err(Failure::not_permitted("only root may do this; try sudo"));
    }
    let (program, browser) = match words.first() {
        Some(program) => (program.clone(), Browser::called(Path::new(program))),
        None => {
            let none = "no Chromium or Firefox is installed; name a browser, as in `sudo dezhban portal -- epiphany`";
            let browser = Browser::installed().ok_or_else(|| Failure::new(none))?;
            (browser.program.clone().into(), Some(browser))
        }
    };
    let random = generate(&SystemRandom::new()).map_err(|_| Failure::new("cannot choose a group"))?;
    let group = UNUSED_GROUPS | u32::from_ne_bytes(random.expose()) >> 8;
    let request = Request::Portal { group, millis: length.as_millis() as u64 };
    let (reply, connection) = enforce::ask_and_hold(&request)?.ok_or_else(enforce::no_daemon)?;
    if reply.resolvers.is_empty() {
        output::warn("the uplink has no gateway and no resolver; is it connected?");
    } else if let Err(error) = own_resolvers::use_only(&reply.resolvers, &Store::from_environment().runtime) {
        output::warn(format_args!("the browser keeps the host's resolvers, which may not answer: {error}"));
    }

    let invoker = Invoker::find().cannot("find the invoking user")?.unwrap_or_else(Invoker::this_process);
    invoker.take_place(Some(Gid::from_raw(group))).cannot("become the invoking user")?;
    let mut command = Command::new(&program);
    invoker.set_environment(&mut command);
    find_the_session(&invoker, &mut command);
    let mut _profile = None;
    if let Some(browser) = &browser {
        let folder = browser.scratch_folder(invoker.user.as_ref().map(|user| user.dir.as_path()));
        let profile = _profile.insert(Profile::make(&folder, group).cannot("make the browser's profile")?);
        command.args(browser.use_profile(&profile.0).cannot("make the browser's profile")?);
    }
    command.args(words.iter().skip(1));
    if browser.is_some() && words.len() <= 1 {
        command.arg(PAGE);
    }

    let left = time_left(reply.state.portal_until.as_ref()).unwrap_or_default();
    output::complain(format_args!(
        "this program alone may use the uplink, outside the VPN, for {}; close it when you have signed in",
        show_duration(left)
    ));
    let child = command.spawn().map_err(|error| cannot_run(&program, &error))?;
    let status = wait(child, left).cannot("wait for the browser")?;
    // The daemon closes its end once the rules are changed.
    let _ = connection
        .shutdown(std::net::Shutdown::Write)
        .and_then(|()| io::copy(&mut &connection, &mut io::sink()));
    match status.code().or(status.signal().map(|signal| 128 + signal)) {
        Some(0) | None => Ok(()),
        Some(code) => Err(Failure::silent(code as u8)),
    }
}

/// sudo and pkexec do not pass on where the user's Wayland session is.
fn find_the_session(invoker: &Invoker, command: &mut Command) {
    let runtime = PathBuf::from(format!("/run/user/{}", invoker.id));
    let Ok(entries) = runtime.read_dir() else { return };
    command.env("XDG_RUNTIME_DIR", &runtime);
    let names = entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned());
    let display = names.filter(|name| name.starts_with("wayland-") && !name.contains('.')).min();
    if let (None, Some(display)) = (std::env::var_os("WAYLAND_DISPLAY"), display) {
        command.env("WAYLAND_DISPLAY", display);
    }
}

/// A signal to end goes to the browser, so that its profile is removed afterwards.
fn wait(mut child: Child, left: Duration) -> io::Result<ExitStatus> {
    let signals = SigSet::from_iter([
        Signal::SIGCHLD,
        Signal::SIGALRM,
        Signal::SIGINT,
        Signal::SIGTERM,
        Signal::SIGHUP,
    ]);
    signals.thread_block()?;
    alarm::set(left.as_secs() as u32 + 1);
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        match signals.wait()? {
            Signal::SIGCHLD => {}
            Signal::SIGALRM => output::complain("the time is up, and the browser has lost the uplink"),
            signal => _ = kill(Pid::from_raw(child.id() as i32), signal),
        }
    }
}

/// Removed when dropped.
struct Profile(PathBuf);

impl Profile {
    fn make(within: &Path, group: u32) -> io::Result<Self> {
        fs::create_dir_all(within)?;
        let folder = within.join(format!("dezhban-portal-{group:x}"));
        DirBuilder::new().mode(0o700).create(&folder)?;
        Ok(Self(folder))
    }
}

impl Drop for Profile {
    fn drop(&mut self) {
        // A browser's helpers may write to it a moment after the browser has ended.
        for _ in 0..20 {
            if fs::remove_dir_all(&self.0).is_ok() || !self.0.exists() {
                return;
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        output::warn(format_args!("cannot remove the browser's profile, {}", self.0.display()));
    }
}

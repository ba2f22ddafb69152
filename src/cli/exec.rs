//! `exec`: becomes a program, inside an application's cgroup from its first instruction.

use std::ffi::{CString, OsString};
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::unistd::{Gid, Uid, User, geteuid, initgroups, setgid, setgroups, setuid};

use super::{Outcome, enforce};
use crate::config::{Depth, Location};
use crate::host::cgroups::Tree;
use crate::state::control::Request;
use crate::state::{Context, Failure};
use crate::text::quoted;

pub fn exec(location: &Location, app: String, words: &[OsString]) -> Outcome {
    if enforce::ask(&Request::Exec { app: app.clone() })?.is_none() {
        // The rules outlive the daemon, and so does the cgroup that they know.
        let config =
            location.read()?.map(|source| source.parse_to(Depth::Whole)).transpose()?.unwrap_or_default();
        let app = config.firewall.exec_app(&app).map_err(Failure::usage)?;
        match Tree::find().map_or(Err(ErrorKind::NotFound.into()), |tree| tree.admit(app, std::process::id()))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(enforce::no_daemon()),
            result => result.cannot("enter the application's cgroup")?,
        }
    }
    let mut command = Command::new(&words[0]);
    if geteuid().is_root() {
        become_invoker(&mut command).cannot("become the invoking user")?;
    }
    let error = command.args(&words[1..]).exec();
    let code = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
    Err(Failure { code, message: format!("cannot run {}: {error}", quoted(&words[0].to_string_lossy())) })
}

/// Whoever ran sudo, pkexec or doas.
fn become_invoker(command: &mut Command) -> std::io::Result<()> {
    let number = |name| std::env::var(name).ok()?.parse().ok();
    let by_name = || User::from_name(&std::env::var("DOAS_USER").ok()?).ok()?.map(|user| user.uid);
    let Some(id) = number("SUDO_UID").or_else(|| number("PKEXEC_UID")).map(Uid::from_raw).or_else(by_name)
    else {
        return Ok(());
    };
    let user = User::from_uid(id)?;
    let group = number("SUDO_GID")
        .map(Gid::from_raw)
        .or(user.as_ref().map(|user| user.gid))
        .unwrap_or(Gid::from_raw(id.as_raw()));
    match user {
        Some(user) => {
            initgroups(&CString::new(user.name.clone())?, group)?;
            command
                .env("HOME", &user.dir)
                .env("USER", &user.name)
                .env("LOGNAME", &user.name)
                .env("SHELL", &user.shell);
        }
        None => setgroups(&[group])?,
    }
    setgid(group)?;
    Ok(setuid(id)?)
}

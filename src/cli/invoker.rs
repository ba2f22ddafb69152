//! Running a program as whoever ran sudo, pkexec or doas.

use std::ffi::{CString, OsStr};
use std::io::{self, ErrorKind};
use std::process::Command;

use nix::unistd::{Gid, Uid, User, getgid, getuid, initgroups, setgid, setgroups, setuid};

use crate::state::Failure;
use crate::text::quoted;

pub struct Invoker {
    pub id: Uid,
    group: Gid,
    pub user: Option<User>,
}

impl Invoker {
    /// `None` if root was not reached by one of those.
    pub fn find() -> io::Result<Option<Self>> {
        let number = |name| std::env::var(name).ok()?.parse().ok();
        let by_name = || User::from_name(&std::env::var("DOAS_USER").ok()?).ok()?.map(|user| user.uid);
        let Some(id) =
            number("SUDO_UID").or_else(|| number("PKEXEC_UID")).map(Uid::from_raw).or_else(by_name)
        else {
            return Ok(None);
        };
        let user = User::from_uid(id)?;
        let group = number("SUDO_GID")
            .map(Gid::from_raw)
            .or(user.as_ref().map(|user| user.gid))
            .unwrap_or(Gid::from_raw(id.as_raw()));
        Ok(Some(Self { id, group, user }))
    }

    pub fn this_process() -> Self {
        Self { id: getuid(), group: getgid(), user: None }
    }

    /// This process gives up root. With another primary group, the invoker's own is among the rest.
    pub fn take_place(&self, primary: Option<Gid>) -> io::Result<()> {
        match &self.user {
            Some(user) => initgroups(&CString::new(user.name.clone())?, self.group)?,
            None => setgroups(&[self.group])?,
        }
        setgid(primary.unwrap_or(self.group))?;
        Ok(setuid(self.id)?)
    }

    pub fn set_environment(&self, command: &mut Command) {
        if let Some(user) = &self.user {
            command
                .env("HOME", &user.dir)
                .env("USER", &user.name)
                .env("LOGNAME", &user.name)
                .env("SHELL", &user.shell);
        }
    }
}

/// With a shell's exit codes.
pub fn cannot_run(program: &OsStr, error: &io::Error) -> Failure {
    let code = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
    Failure { code, message: format!("cannot run {}: {error}", quoted(&program.to_string_lossy())) }
}

//! `exec`: becomes a program, inside an application's cgroup from its first instruction.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use nix::unistd::geteuid;

use super::invoker::{Invoker, cannot_run};
use super::{Outcome, enforce};
use crate::config::{Depth, Location};
use crate::host::cgroups::Tree;
use crate::state::control::Request;
use crate::state::{Context, Failure};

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
    // The kernel notes the application at a process's first socket, and then knows it in any scope.
    let _ = socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None);
    let mut command = Command::new(&words[0]);
    if geteuid().is_root()
        && let Some(invoker) = Invoker::find().cannot("find the invoking user")?
    {
        invoker.set_environment(&mut command);
        invoker.take_place(None).cannot("become the invoking user")?;
    }
    Err(cannot_run(&words[0], &command.args(&words[1..]).exec()))
}

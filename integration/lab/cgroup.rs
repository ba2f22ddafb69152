//! Cgroups as systemd would make them, in the scenario's own tree.

use std::fs;
use std::path::{Path, PathBuf};

use super::{HOST, Process};

pub const ROOT: &str = "/sys/fs/cgroup";

/// As for a unit that starts, so with a new id if there was one before.
pub fn start_unit(unit: &str) {
    let _ = fs::remove_dir(folder(unit));
    fs::create_dir_all(folder(unit)).unwrap();
}

pub fn folder(unit: &str) -> PathBuf {
    Path::new(ROOT).join("system.slice").join(unit)
}

/// A shell's command line that moves itself there first.
pub fn in_unit(unit: &str, command_line: &str) -> String {
    format!("echo $$ >{}/cgroup.procs && exec {command_line}", folder(unit).display())
}

pub fn run(unit: &str, command_line: &str) -> Process {
    HOST.spawn(std::process::Command::new("sh").args(["-c", &in_unit(unit, command_line)]))
}

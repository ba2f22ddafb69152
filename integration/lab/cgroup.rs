//! Cgroups for a scenario. The tree is the machine's own, so each has a name of its own and is removed afterwards.

use std::fs;
use std::path::PathBuf;

use super::{HOST, Process};

pub struct Cgroups {
    /// Part of the name of whatever the scenario creates.
    pub tag: String,
    pub root: PathBuf,
}

impl Cgroups {
    pub fn new() -> Self {
        let mount = HOST.sh("findmnt -n -t cgroup2 -o TARGET");
        let root = mount.lines().next().expect("this needs cgroup2 to be mounted").into();
        Self { tag: format!("lab{:08x}", fastrand::u32(..)), root }
    }

    /// Makes a cgroup as systemd does for a unit that starts, so with a new id if there was one before.
    pub fn start_unit(&self, unit: &str) {
        let _ = fs::remove_dir(self.folder(unit));
        fs::create_dir_all(self.folder(unit)).unwrap();
    }

    pub fn folder(&self, unit: &str) -> PathBuf {
        self.root.join(format!("{}.slice/{}-{unit}", self.tag, self.tag))
    }

    pub fn run(&self, unit: &str, command_line: &str) -> Process {
        let script = format!("echo $$ >{}/cgroup.procs && exec {command_line}", self.folder(unit).display());
        HOST.spawn(std::process::Command::new("sh").args(["-c", &script]))
    }
}

impl Default for Cgroups {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Cgroups {
    fn drop(&mut self) {
        HOST.try_sh(&format!(
            "cd {}; find . -depth -type d -path '*{}*' -delete; rmdir dezhban",
            self.root.display(),
            self.tag
        ));
    }
}

//! The binary as anyone can run it: no privileges, no firewall and no network.

mod config;
mod docs;
mod examples;
mod explain;
mod layers;
mod released;
mod tcprules;
mod vpn;

use std::path::Path;
use std::process::Command;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {}{}", self.out, self.err))
    }
}

/// A scratch folder that also stands in for the daemon's, so that no real daemon is ever addressed.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn with(files: &[(&str, &[u8])]) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        files.iter().for_each(|(name, contents)| std::fs::write(folder.path().join(name), contents).unwrap());
        folder
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_dezhban"));
        command.args(arguments).current_dir(self.path()).env_clear().env("DEZHBAN_CONFIG", "dezhban.json");
        command.env("RUNTIME_DIRECTORY", self.path()).env("STATE_DIRECTORY", self.path());
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        ran(&mut self.command(&arguments.split_whitespace().collect::<Vec<_>>()))
    }
}

pub fn ran(command: &mut Command) -> Ran {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
}

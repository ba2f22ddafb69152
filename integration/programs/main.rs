//! Programs by path, split tunnelling and the portal. `emulated` runs all the others again on Debian's kernel.

#[path = "../lab/mod.rs"]
pub mod lab;

mod bypass;
mod flatpak;
mod only;
mod paths;
mod portal;
mod starts;

mod prelude {
    pub use nix::sys::signal::Signal::{SIGCONT, SIGTERM};
    pub use serde_json::{Value, json};

    pub use crate::lab::agent::install;
    pub use crate::lab::daemon::*;
    pub use crate::lab::seal::{own_etc, scratch, set_resolver};
    pub use crate::lab::traffic::*;
    pub use crate::lab::*;

    pub const ECHO: u16 = 7;
    pub const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

    pub fn apps(apps: Value) -> Value {
        json!({ "firewall": { "apps": apps } })
    }

    /// Whether the agent at the end of this command line is answered by the site.
    pub fn gets_out(command_line: &str) -> bool {
        HOST.succeeds(&format!("{command_line} tcp {SITE} {ECHO}"))
    }

    pub fn has_pins() -> bool {
        HOST.sh("ls /sys/fs/bpf").contains("dezhban")
    }

    /// A daemon on a kernel that has nowhere to keep its BPF.
    pub fn daemon_without_bpf(config: &Value) -> Daemon {
        HOST.sh("umount /sys/fs/bpf");
        Daemon::start(config)
    }

    /// The features that `status` says are not in force.
    pub fn lacking() -> Vec<String> {
        let listed = status()["notInForce"].as_array().unwrap().clone();
        listed.iter().map(|lacking| lacking["feature"].as_str().unwrap().into()).collect()
    }
}

/// `ONLY` in the environment picks tests by name.
#[test]
fn emulated() {
    lab::agent::built();
    let arguments = format!(
        "--skip emulated --test-threads 1 --color never {}",
        std::env::var("ONLY").unwrap_or_default()
    );
    let (succeeded, text) =
        lab::emulation::again_in_a_guest(&arguments, std::time::Duration::from_secs(2400));
    println!("{text}");
    assert!(succeeded && !text.contains("test result: ok. 0 passed"));
}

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
        !HOST.sh("find /sys/fs/bpf -mindepth 2").is_empty()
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

/// In two guests, which run side by side.
mod emulated {
    fn run(tests: &str) {
        crate::lab::agent::built();
        let arguments = format!("--skip emulated --test-threads 1 --color never {tests}");
        let limit = std::time::Duration::from_secs(2400);
        let (succeeded, text) = crate::lab::emulation::again_in_a_guest(&arguments, limit);
        assert!(succeeded && !text.contains("test result: ok. 0 passed"), "{text}");
    }

    #[test]
    fn paths_and_the_portal() {
        run("paths:: portal::");
    }

    #[test]
    fn all_the_others() {
        run("--skip paths:: --skip portal::");
    }
}

//! The product on the real kernel. Each test runs in namespaces of its own, and a leak test first shows that
//! its packets do get out unguarded.

#[path = "../lab/mod.rs"]
pub mod lab;

mod access;
mod bans;
mod bypass;
mod containment;
mod control;
mod differential;
mod doctor;
mod exits;
mod explain;
mod faults;
mod first_steps;
mod guests;
mod inputs;
mod leaks;
mod ledger;
mod living;
mod lower_layers;
mod modes;
mod names;
mod providers;
mod published;
mod released;
mod rules;
mod setup;
mod standing_alone;
mod table;
mod trials;

/// What nearly every scenario uses.
mod prelude {
    pub use nix::sys::signal::Signal::{SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGTERM};
    pub use serde_json::{Value, json};

    pub use crate::lab::daemon::*;
    pub use crate::lab::seal::{add_clients, own_etc, scratch, set_resolver};
    pub use crate::lab::traffic::*;
    pub use crate::lab::*;
}

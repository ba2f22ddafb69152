//! Real VPN clients, each taken through the same matrix, and the faults that are one client's own.
//! The tests in `emulated` need Debian's kernel, and run the whole lab in a guest.

#[path = "../lab/mod.rs"]
pub mod lab;

mod apps;
mod emulated;
mod links;
mod matrix;
mod proxies;
mod proxy_clients;
mod split;
mod strongswan;

mod prelude {
    pub use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGUSR1, SIGUSR2};
    pub use serde_json::{Value, json};

    pub use crate::lab::daemon::*;
    pub use crate::lab::seal::{scratch, set_resolver};
    pub use crate::lab::traffic::*;
    pub use crate::lab::*;
    pub use crate::matrix::{Client, ECHO, SERVERS, World};
}

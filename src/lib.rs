//! A VPN kill switch for Linux. `docs/architecture.md` maps the modules; none of them is public API.

mod access;
mod advice;
mod bans;
pub mod cli;
mod config;
mod daemon;
mod firewall;
mod geo;
mod guard;
mod host;
mod import;
mod kernel;
mod links;
mod lists;
mod net;
mod other_firewalls;
mod plan;
mod programs;
mod ruleset;
mod state;
#[doc(hidden)]
pub mod test_hooks;
mod text;

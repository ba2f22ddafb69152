//! A VPN kill switch for Linux. `docs/architecture.md` maps the modules; none of them is public API.

mod access;
mod bans;
pub mod cli;
mod config;
mod daemon;
mod firewall;
mod geo;
mod guard;
#[doc(hidden)]
pub mod harness;
mod host;
mod kernel;
mod links;
mod net;
mod ruleset;
mod text;

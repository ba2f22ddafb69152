//! A VPN kill switch for Linux. `docs/architecture.md` maps the modules; none of them is public API.

pub mod cli;
mod config;
mod daemon;
mod geo;
mod guard;
mod host;
mod kernel;
mod links;
mod net;
mod ruleset;
mod text;

//! What `doctor`, `setup`, `explain` and `status` work out. Each gathers facts in one place and decides from them in
//! others, which unit tests reach with made-up facts. `cli` asks and prints.

pub mod config_in_force;
pub mod doctor;
pub mod explain;
pub mod next_boot;
mod proxy_ports;
pub mod senders;
pub mod setup;

use crate::config::Config;
use crate::links::Network;
use crate::plan::HostFacts;
use crate::state::{Context, Failure, Store, records};

/// The host as the daemon would see it under this config.
pub async fn look_at_host(config: &Config) -> Result<(HostFacts, Network), Failure> {
    records::remembered(&Store::from_environment()).gather(config).await.cannot("read the links")
}

//! What the integration tests and the fuzzers call directly. It is not public API.

use std::path::Path;

use crate::config::lists::Lists;
use crate::config::{Config, Location};
pub use crate::firewall::{Action, Connection, Direction};

/// The evaluator behind `explain`, without a process for each question.
pub struct Evaluator(Config, Lists);

impl Evaluator {
    pub fn load(config: &Path) -> Result<Self, String> {
        let config = Location(Some(config.into())).load().map_err(|fault| fault.to_string())?;
        let lists = Lists::load(&config);
        Ok(Self(config, lists))
    }

    pub fn allows(&self, connection: &Connection, app: Option<&str>) -> bool {
        let firewall = &self.0.firewall;
        firewall.evaluate(connection, app.and_then(|name| firewall.app(name).ok()), &self.1.zones).0
            == Action::Allow
    }
}

//! Follows the exits that are no links, and so raise no link events.

use std::time::Duration;

use tracing::error;

use super::task::Task;
use crate::guard::Vpn;
use crate::links::ipsec::{self, Policies};
use crate::plan::HostFacts;

const RETRY: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct OtherExits {
    policies: Task<Policies>,
}

pub enum Found {
    Policies(Policies),
}

impl OtherExits {
    /// Watches only what the config has a use for.
    pub fn tend(&mut self, vpn: &Vpn, host: &mut HostFacts) {
        if !vpn.ipsec {
            self.policies.cancel();
            host.policies.clear();
        } else if !self.policies.is_running() {
            self.policies.start(other_policies(host.policies.clone()));
        }
    }

    /// What the watchers compare with is no longer what the host's facts say.
    pub fn start_over(&mut self) {
        self.policies.cancel();
    }

    pub async fn changed(&mut self) -> Found {
        Found::Policies(self.policies.finished().await)
    }
}

impl Found {
    pub fn record(self, host: &mut HostFacts) {
        match self {
            Self::Policies(policies) => host.policies = policies,
        }
    }
}

async fn other_policies(known: Policies) -> Policies {
    let mut has_failed = false;
    loop {
        match ipsec::until_changed(known.clone()).await {
            Ok(policies) => return policies,
            Err(cause) if !has_failed => error!("cannot follow the IPsec policies, trying again: {cause}"),
            Err(_) => {}
        }
        has_failed = true;
        tokio::time::sleep(RETRY).await;
    }
}

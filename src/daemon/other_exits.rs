//! Follows the exits that are no links, and so raise no link events.

use std::time::Duration;

use tracing::error;

use super::task::{Task, until_changed};
use crate::guard::Vpn;
use crate::host::sockets::{self, TcpSocket};
use crate::links::ipsec::{self, Policies};
use crate::plan::HostFacts;

/// A new listener raises no event at all.
const LISTENERS_REFRESH: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct OtherExits {
    policies: Task<Policies>,
    listeners: Task<Vec<TcpSocket>>,
}

pub enum Found {
    Policies(Policies),
    Listeners(Vec<TcpSocket>),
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
        if vpn.proxies.is_empty() {
            self.listeners.cancel();
        } else if !self.listeners.is_running() {
            self.listeners.start(until_changed(
                host.listeners.clone(),
                LISTENERS_REFRESH,
                sockets::all_listeners,
            ));
        }
    }

    /// What the watchers compare with is no longer what the host's facts say.
    pub fn start_over(&mut self) {
        self.policies.cancel();
    }

    pub async fn changed(&mut self) -> Found {
        tokio::select! {
            policies = self.policies.finished() => Found::Policies(policies),
            listeners = self.listeners.finished() => Found::Listeners(listeners),
        }
    }
}

impl Found {
    pub fn record(self, host: &mut HostFacts) {
        match self {
            Self::Policies(policies) => host.policies = policies,
            Self::Listeners(listeners) => host.listeners = listeners,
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

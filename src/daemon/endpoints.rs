//! Keeps the endpoints current: resolves their names, and asks WireGuard for its peers.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::LocalBoxStream;
use tracing::{info, warn};

use super::task::Task;
use crate::config::Config;
use crate::guard::Moment;
use crate::host::names::{Resolved, resolve_all};
use crate::host::wireguard::peers_of;
use crate::net::HostName;
use crate::plan::HostFacts;

/// While the VPN is down its server may have moved, so names are resolved this often, for each ten of them.
const URGENT_REFRESH: Duration = Duration::from_secs(5);
/// `wg set` raises no event.
const PEER_REFRESH: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Refresher {
    resolving: Option<LocalBoxStream<'static, Resolved>>,
    /// `None` when the names should be resolved again at once.
    resolved_at: Option<Moment>,
    unresolved: BTreeSet<HostName>,
    asking: Task<Option<BTreeSet<SocketAddr>>>,
    asked_at: Option<Moment>,
}

pub enum News {
    Resolved(Option<Resolved>),
    Peers(Option<BTreeSet<SocketAddr>>),
}

impl Refresher {
    /// The network or the config has changed.
    pub fn hurry(&mut self) {
        self.resolved_at = None;
        self.asked_at = None;
    }

    /// Starts what is due, and returns when something next will be.
    pub fn tend(
        &mut self,
        config: &Config,
        host: &mut HostFacts,
        vpn_works: bool,
        now: Moment,
    ) -> Option<Moment> {
        let vpn = &config.guard.vpn;
        let names = vpn.endpoint_names();
        let urgent = URGENT_REFRESH * names.len().div_ceil(10) as u32;
        let interval = match (vpn_works, self.unresolved.is_empty()) {
            (false, _) => urgent,
            (true, false) => urgent * 12,
            (true, true) => Duration::MAX,
        };
        let after = |last: Option<Moment>, interval: Duration| {
            last.map_or(now, |last| last + interval.min(config.endpoint_refresh))
        };

        let mut names_due =
            (!names.is_empty() && self.resolving.is_none()).then(|| after(self.resolved_at, interval));
        if names_due.take_if(|due| *due <= now).is_some() {
            host.read_resolvers();
            self.unresolved.retain(|name| names.contains(name));
            self.resolving = Some(resolve_all(names.into_iter().cloned().collect()));
            self.resolved_at = Some(now);
        }
        let has_peers = vpn.discover_endpoints && !(host.tunnels.links.is_empty() && host.peers.is_empty());
        let mut peers_due =
            (has_peers && !self.asking.is_running()).then(|| after(self.asked_at, PEER_REFRESH));
        if peers_due.take_if(|due| *due <= now).is_some() {
            self.asking.start(peers_of(host.tunnels.links.clone()));
            self.asked_at = Some(now);
        }
        names_due.into_iter().chain(peers_due).min()
    }

    pub async fn news(&mut self) -> News {
        let resolved = async {
            let Some(resolving) = &mut self.resolving else { return std::future::pending().await };
            resolving.next().await
        };
        tokio::select! {
            resolved = resolved => News::Resolved(resolved),
            peers = self.asking.finished() => News::Peers(peers),
        }
    }

    /// Returns whether a tunnel now leads to another server.
    pub fn record(&mut self, news: News, host: &mut HostFacts) -> bool {
        match news {
            News::Resolved(None) => self.resolving = None,
            News::Resolved(Some((name, Ok(answer)))) => {
                for address in answer.iter().filter(|&&new| !host.book.addresses(&name).any(|old| old == new))
                {
                    info!("the endpoint {name} is at {address}");
                }
                host.book.add(&name, &answer);
                // A live tunnel may be using an address that DNS gave out long ago.
                if host.tunnels.up().next().is_none() {
                    host.book.forget_old(&name);
                }
                self.unresolved.remove(&name);
            }
            News::Resolved(Some((name, Err(error)))) => {
                if self.unresolved.insert(name.clone()) {
                    warn!("cannot resolve the endpoint {name}, so its known addresses stay: {error}");
                }
            }
            News::Peers(Some(peers)) if peers != host.peers => {
                peers.difference(&host.peers).for_each(|peer| info!("WireGuard has a peer at {peer}"));
                host.peers = peers;
                return true;
            }
            News::Peers(_) => {}
        }
        false
    }
}

//! Keeps the endpoints current: resolves their names, and asks WireGuard for its peers.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::LocalBoxStream;
use tracing::{info, warn};

use super::task::{Task, until_changed};
use crate::config::Config;
use crate::guard::Moment;
use crate::host::endpoint_names::{Lookups, Resolved};
use crate::host::resolvers::Resolvers;
use crate::host::wireguard::peers_of;
use crate::net::HostName;
use crate::plan::HostFacts;

/// While the VPN is down its server may have moved, so names are resolved this often, for each ten of them.
const URGENT_REFRESH: Duration = Duration::from_secs(5);
/// The resolvers' files may be links, mounts, or in folders that do not exist yet, so they are read and not watched.
const RESOLVERS_REFRESH: Duration = Duration::from_millis(400);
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
    /// Only while the VPN is down, or programs go round it.
    watching_resolvers: Task<Resolvers>,
}

pub enum News {
    Resolved(Option<Resolved>),
    Peers(Option<BTreeSet<SocketAddr>>),
    Resolvers(Resolvers),
}

impl Refresher {
    /// The network or the config has changed.
    pub fn hurry(&mut self) {
        self.resolved_at = None;
        self.asked_at = None;
    }

    /// The rules now pass a query that the lookups under way may be waiting for.
    fn resolve_anew(&mut self) {
        self.resolving = None;
        self.resolved_at = None;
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

        if (vpn_works || names.is_empty()) && vpn.bypass_apps.is_empty() {
            self.watching_resolvers.cancel();
        } else if !self.watching_resolvers.is_running() {
            self.watching_resolvers.start(until_changed(
                host.resolvers.clone(),
                RESOLVERS_REFRESH,
                Resolvers::read,
            ));
        }
        let mut names_due =
            (!names.is_empty() && self.resolving.is_none()).then(|| after(self.resolved_at, interval));
        if names_due.take_if(|due| *due <= now).is_some() {
            host.read_resolvers();
            self.unresolved.retain(|name| names.contains(name));
            let lookups = Lookups { is_vpn_down: !vpn_works, ..host.lookups(vpn) };
            self.resolving = Some(lookups.resolve_all(names.into_iter().cloned().collect()));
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
            resolvers = self.watching_resolvers.finished() => News::Resolvers(resolvers),
        }
    }

    /// Returns whether a tunnel now leads to another server.
    pub fn record(&mut self, news: News, host: &mut HostFacts) -> bool {
        match news {
            News::Resolved(None) => self.resolving = None,
            News::Resolved(Some((name, Ok(answer)))) => {
                let is_new = |new: &&IpAddr| !host.book.addresses(&name).any(|old| old == **new);
                for address in answer.addresses.iter().filter(is_new) {
                    info!("the endpoint {name} is at {address}");
                }
                // Aliases that keep changing must not keep the lookups going.
                if !answer.aliases.is_empty() && !host.aliases.contains_key(&name) {
                    self.resolve_anew();
                }
                host.learn_names(&[(name.clone(), answer)]);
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
            News::Resolvers(resolvers) => {
                host.resolvers = resolvers;
                self.resolve_anew();
            }
        }
        false
    }
}

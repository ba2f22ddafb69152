//! Resolves the endpoints' names as the VPN client would. Where the system's resolver is held up by the guard, or
//! is answered by a proxy client, the host's DNS servers are asked directly.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::{FuturesUnordered, LocalBoxStream};
use tokio::time::timeout;

use super::dns::{self, Records};
use super::names;
use crate::net::{Addresses, Family, HostName};

/// A lookup that takes longer may be waiting for a query that the guard refuses.
const PROMPT: Duration = Duration::from_millis(300);
const DIRECT_PATIENCE: Duration = Duration::from_secs(2);
const PATIENCE_FOR_ALL: Duration = Duration::from_secs(3);
const QUERIES_AT_ONCE: usize = 4;
const MOST_SERVERS_ASKED: usize = 8;

/// For each name, those that its CNAME records lead through.
pub type Aliases = BTreeMap<HostName, Vec<HostName>>;

pub type Resolved = (HostName, io::Result<Records>);

/// By default, only the system's resolver is asked.
#[derive(Default)]
pub struct Lookups {
    /// The servers outside the tunnel, each with the link that keeps a query out of it.
    pub servers: Vec<(IpAddr, Option<String>)>,
    /// While it is up, the ISP has no need to see the name.
    pub is_vpn_down: bool,
    pub has_proxy_link: bool,
    pub known_aliases: Aliases,
}

impl Lookups {
    pub fn resolve_all(self, names: BTreeSet<HostName>) -> LocalBoxStream<'static, Resolved> {
        let lookups = Rc::new(self);
        let answered = move |name: HostName| {
            let lookups = lookups.clone();
            async move {
                let answer = lookups.resolve(&name).await;
                (name, answer)
            }
        };
        futures::stream::iter(names).map(answered).buffer_unordered(QUERIES_AT_ONCE).boxed_local()
    }

    /// The answers that come in time.
    pub async fn resolve_promptly(self, names: BTreeSet<HostName>) -> Vec<(HostName, Records)> {
        let answers = self.resolve_all(names).take_until(tokio::time::sleep(PATIENCE_FOR_ALL));
        answers.filter_map(async |(name, answer)| Some((name, answer.ok()?))).collect().await
    }

    async fn resolve(&self, name: &HostName) -> io::Result<Records> {
        let aliases = self.known_aliases.get(name).cloned().unwrap_or_default();
        let mut system = pin!(names::resolve(name));
        let prompt = timeout(PROMPT, &mut system).await;
        if self.is_vpn_down && !matches!(prompt, Ok(Ok(_))) {
            // A forwarder asks for each alias too, so the system's lookup waits for the rules to have them.
            if let Some(direct) = self.ask_directly(name).await.filter(|direct| direct.aliases != aliases) {
                return Ok(direct);
            }
        }
        let addresses = match prompt {
            Ok(answer) => answer?,
            Err(_) => system.await?,
        };
        if self.has_proxy_link && addresses.iter().any(|&address| Addresses::fake().contains(address)) {
            let fault =
                "a proxy client answers with an address of its own, and no resolver outside it answers";
            return self.ask_directly(name).await.ok_or_else(|| io::Error::other(fault));
        }
        Ok(Records { aliases, addresses })
    }

    /// All that the first server to answer knows.
    async fn ask_directly(&self, name: &HostName) -> Option<Records> {
        let ask = async |(server, link): &(IpAddr, Option<String>)| {
            let [v4, v6] = Family::BOTH.map(|family| dns::ask(*server, link.as_deref(), name, family));
            let (v4, v6) = tokio::join!(v4, timeout(DIRECT_PATIENCE / 2, v6));
            let mut records = v4.ok()?;
            records.addresses.extend(v6.into_iter().flatten().flat_map(|v6| v6.addresses));
            records
                .addresses
                .retain(|&address| names::is_usable(address) && !Addresses::fake().contains(address));
            (!records.addresses.is_empty()).then_some(records)
        };
        let attempts: FuturesUnordered<_> = self.servers.iter().take(MOST_SERVERS_ASKED).map(ask).collect();
        timeout(DIRECT_PATIENCE, pin!(attempts.filter_map(async |records| records)).next()).await.ok()?
    }
}

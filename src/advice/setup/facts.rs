//! What `setup` can see of the host before it asks anything.

use std::collections::BTreeSet;

use super::written::Written;
use crate::host::endpoint_names::Lookups;
use crate::host::names::AddressBook;
use crate::host::{ssh, vpn_clients, wireguard};
use crate::import::Profile;
use crate::links;
use crate::net::{Endpoint, Host, HostName};
use crate::state::{Context, Failure};

/// A provider's folder may name thousands of servers.
const MOST_LOOKUPS: usize = 64;

#[derive(Default)]
pub struct Facts {
    /// The names of the tunnels that are there.
    pub tunnels: Vec<String>,
    /// Where WireGuard sends. It has forgotten any name.
    pub peers: Vec<Endpoint>,
    /// The servers that running clients were started with.
    pub running: Vec<Endpoint>,
    pub files: Vec<Profile>,
    /// For the names that may stand for a server in use.
    pub book: AddressBook,
    /// The ports of the SSH sessions that are open, and those that sshd is set to listen on.
    pub ssh_sessions: BTreeSet<u16>,
    pub ssh_ports: BTreeSet<u16>,
}

impl Facts {
    pub async fn gather(earlier: &Written) -> Result<Self, Failure> {
        let network = links::snapshot().await.cannot("read the links")?;
        let (tunnels, _overlays) = super::tunnels(&network);
        let peers = wireguard::peers_of(tunnels.clone()).await.into_iter().flatten().map(Endpoint::udp);
        let mut facts = Self {
            tunnels: tunnels.into_iter().map(|link| link.name).collect(),
            peers: peers.map(|peer| peer.at(Host::Address(peer.host))).collect(),
            running: vpn_clients::running().into_iter().flat_map(|client| client.endpoints).collect(),
            files: vpn_clients::on_this_host(),
            book: AddressBook::default(),
            ssh_sessions: ssh::sessions().into_iter().map(|(_, port)| port).collect(),
            ssh_ports: ssh::ports(),
        };
        let names = facts.names_to_resolve(earlier);
        for (name, records) in Lookups::default().resolve_promptly(names).await {
            facts.book.add(&name, &records.addresses);
        }
        Ok(facts)
    }

    /// The likeliest, if there are too many.
    fn names_to_resolve(&self, earlier: &Written) -> BTreeSet<HostName> {
        let live_addresses =
            || self.peers.iter().chain(&self.running).filter(|live| live.host.name().is_none());
        let may_be_live = |server: &&Endpoint| {
            live_addresses().any(|live| server.port.is_none() || server.port == live.port)
        };
        let (linked, others): (Vec<_>, Vec<_>) = self
            .files
            .iter()
            .partition(|file| file.link.as_ref().is_some_and(|link| self.tunnels.contains(link)));
        let written = linked.iter().flat_map(|file| &file.endpoints).chain(&earlier.servers);
        let candidates = written.chain(others.iter().flat_map(|file| &file.endpoints)).filter(may_be_live);
        let mut seen = BTreeSet::new();
        let names = self.running.iter().chain(candidates).filter_map(|server| server.host.name());
        names.filter(|name| seen.insert(*name)).take(MOST_LOOKUPS).cloned().collect()
    }
}

//! What is known of the host, and what the machine, the probe and the rules each need of it.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use crate::guard::{OtherLink, ProxyLink, Settings, Surroundings, Vpn};
use crate::host::dns::Records;
use crate::host::endpoint_names::{Aliases, Lookups};
use crate::host::names::{self, AddressBook};
use crate::host::resolvers::Resolvers;
use crate::host::sockets::TcpSocket;
use crate::links::ipsec::{self, Policies};
use crate::links::{Link, LinkKind, Network, OtherLinks, Selection, TunnelHistory, Tunnels, Uplink};
use crate::net::{Endpoint, Family, Host, HostName, IKE_PORTS, Transport};

use ipnet::IpNet;

use crate::config::Config;
use crate::firewall::Cgroup;
use crate::firewall::marks::OlderSocket;
use crate::host::cgroups::Tree;
use crate::host::wireguard;
use crate::links;

const MOST_ROUTED_SERVERS: usize = 16;
/// Each costs a rule.
const MOST_OTHER_NAMES: usize = 1024;

#[derive(Clone, Default)]
pub struct HostFacts {
    /// By application, for those whose cgroup exists.
    pub cgroups: BTreeMap<String, Cgroup>,
    pub tunnels: Tunnels,
    /// The endpoints' addresses.
    pub book: AddressBook,
    pub aliases: Aliases,
    pub resolvers: Resolvers,
    /// The servers that WireGuard says it talks to.
    pub peers: BTreeSet<SocketAddr>,
    /// Servers that a tunnel was using when the rules went in, and that DNS has not given for their name.
    pub live_servers: BTreeSet<Endpoint<IpAddr>>,
    pub history: TunnelHistory,
    /// Read only with `vpn.ipsec`.
    pub policies: Policies,
    /// Read only where a proxy may be among the exits.
    pub listeners: Vec<TcpSocket>,
    /// `Surroundings::fenced`.
    pub fenced: BTreeSet<SocketAddr>,
    pub older_sockets: Vec<OlderSocket>,
    /// `Surroundings::portal`.
    pub portal: Option<(u32, SystemTime)>,
    /// The last resolver that was seen on the local network.
    pub(super) local_resolver: Option<IpAddr>,
    /// The trusted links that have been uplinks. Between two networks, one has no route that shows it.
    trusted_uplinks: BTreeSet<u32>,
    /// What follows from the links alone.
    pub(super) seen: Surroundings,
    pub(super) uplinks: Vec<Uplink>,
    other_subnets: Vec<IpNet>,
    pub(super) default_route_changes: u64,
    gaps: u64,
}

impl HostFacts {
    pub fn remembering(book: AddressBook, aliases: Aliases, history: TunnelHistory) -> Self {
        Self { book, aliases, history, ..Self::default() }
    }

    /// Learns once, for a command, what the daemon keeps learning.
    pub async fn gather(mut self, config: &Config) -> io::Result<(Self, Network)> {
        let vpn = &config.guard.vpn;
        self.read_resolvers();
        self.read_other_exits(vpn).await;
        let network = links::snapshot().await?;
        if config.guard.policy.guards_vpn && !vpn.endpoint_names().is_empty() {
            // Which links are tunnels decides how to ask, and may in turn depend on the answers.
            let mut draft = self.clone();
            draft.observe(&config.guard, &network);
            let names = vpn.endpoint_names().into_iter().cloned().collect();
            self.learn_names(&draft.lookups(vpn).resolve_promptly(names).await);
        }
        self.observe(&config.guard, &network);
        let peers = self.live_peers(vpn).await;
        self.learn_peers(vpn, peers);
        if let Some(tree) = Tree::find() {
            self.cgroups = tree.locate(&config.firewall.apps, &mut |_| {});
        }
        let network = self.with_ipsec(vpn, &network).into_owned();
        Ok((self, network))
    }

    /// The exits that are no links. Without privileges no policy is found.
    pub async fn read_other_exits(&mut self, vpn: &Vpn) {
        if vpn.ipsec {
            self.policies = ipsec::policies().await.unwrap_or_default();
        }
        self.read_listeners(vpn);
    }

    /// The policies that make an exit.
    pub fn policies_to_endpoints(&self, vpn: &Vpn) -> Policies {
        let servers: BTreeSet<_> = self.endpoints(vpn).iter().map(|endpoint| endpoint.host).collect();
        let policies = self.policies.iter().copied();
        policies.filter(|policy| vpn.ipsec && !policy.has_link && servers.contains(&policy.server)).collect()
    }

    fn with_ipsec<'a>(&self, vpn: &Vpn, network: &'a Network) -> Cow<'a, Network> {
        let mut network = Cow::Borrowed(network);
        if vpn.ipsec {
            network
                .to_mut()
                .add_ipsec(self.policies_to_endpoints(vpn), &self.history.addresses_of(ipsec::NAME));
        }
        network
    }

    /// WireGuard's peers, where the config has a use for them.
    pub async fn live_peers(&self, vpn: &Vpn) -> Option<BTreeSet<SocketAddr>> {
        if vpn.discover_endpoints || !vpn.endpoint_names().is_empty() {
            wireguard::peers_of(self.tunnels.links.clone()).await
        } else {
            Some(BTreeSet::new())
        }
    }

    /// Returns whether anything changed that could move an exit.
    pub fn observe(&mut self, settings: &Settings, network: &Network) -> bool {
        let vpn = &settings.vpn;
        let network = &*self.with_ipsec(vpn, network);
        let servers: BTreeSet<_> = self.endpoints(vpn).iter().map(|endpoint| endpoint.host).collect();
        let selection = Selection {
            named: &vpn.tunnels,
            autodetect: vpn.autodetect,
            trusted: &vpn.trusted,
            proven: self.history.proven.clone(),
            servers: if vpn.autodetect {
                self.configured(vpn).map(|e| e.host).collect()
            } else {
                BTreeSet::new()
            },
        };
        let tunnels = Tunnels::find(network, &selection);
        if !tunnels.default_routes().eq(self.tunnels.default_routes()) {
            self.default_route_changes += 1;
        }
        let wireguard = network
            .links
            .values()
            .filter(|link| matches!(link.kind, LinkKind::WireGuard | LinkKind::AmneziaWg));
        let mut others = OtherLinks::of(network, &tunnels, &servers);
        others.keep_as_uplinks(&vpn.trusted, &mut self.trusted_uplinks);
        self.history.observe(&tunnels, &others, names::today());
        self.other_subnets = others.subnets().collect();
        self.uplinks = others.by_uplink(&servers);
        self.seen = Surroundings {
            uplink_addresses: self.uplinks.iter().map(|uplink| uplink.addresses.clone()).collect(),
            detected_tunnels: tunnels.detected.clone(),
            has_ipsec_link: tunnels.links.iter().any(|link| link.kind == LinkKind::Ipsec),
            has_several_tunnels: tunnels.up().count() > 1,
            tunnel_lookalikes: others.tunnel_lookalikes(),
            tunnel_addresses: self.history.addresses(&others),
            tunnel_networks: self.history.networks(&others),
            local_routes: others.local_routes(),
            uplinks: others.uplinks(),
            inner_links: others.inner_links(),
            own_addresses: network
                .links
                .values()
                .flat_map(Link::routable_addresses)
                .filter(|own| !own.is_loopback())
                .collect(),
            clats: others.clats(),
            beside_uplinks: others.beside_uplinks(),
            wireguard_addresses: wireguard.flat_map(Link::routable_addresses).collect(),
            forwards_nothing: network.forwards_nothing,
            ..std::mem::take(&mut self.seen)
        };
        let changed = tunnels != self.tunnels || network.gaps != self.gaps;
        if tunnels.up().next().is_none() && self.policies.is_empty() {
            self.live_servers.clear();
        }
        self.tunnels = tunnels;
        self.gaps = network.gaps;
        if changed {
            self.read_listeners(vpn);
        }
        changed
    }

    /// Takes in what `live_peers` has found.
    pub fn learn_peers(&mut self, vpn: &Vpn, peers: Option<BTreeSet<SocketAddr>>) {
        let Some(peers) = peers else { return };
        self.keep_live_servers(vpn, &peers);
        if vpn.discover_endpoints {
            self.peers = peers;
        }
    }

    /// A pool gives each asker another server, and DNS may be out of reach. So the server that a tunnel is using is
    /// taken for one of a named endpoint's, on that endpoint's port, for as long as the tunnel stays up.
    fn keep_live_servers(&mut self, vpn: &Vpn, peers: &BTreeSet<SocketAddr>) {
        let named: Vec<_> = vpn.endpoints.iter().filter(|endpoint| endpoint.host.name().is_some()).collect();
        let known: BTreeSet<_> = self.configured(vpn).map(|endpoint| endpoint.host).collect();
        let mut live = BTreeSet::new();
        for peer in peers.iter().copied().map(Endpoint::udp) {
            let fits = |endpoint: &&&Endpoint| {
                endpoint.port.is_none_or(|port| Some(port) == peer.port)
                    && endpoint.transport != Some(Transport::Tcp)
            };
            live.extend(named.iter().filter(fits).map(|endpoint| endpoint.at(peer.host)));
        }
        for policy in self.policies.iter().take(MOST_ROUTED_SERVERS) {
            let for_ike =
                named.iter().filter(|endpoint| endpoint.port.is_none_or(|port| IKE_PORTS.contains(&port)));
            live.extend(for_ike.map(|endpoint| endpoint.at(policy.server)));
        }
        // Other clients keep their server out of the tunnel by a route of its own. An access point can push such a
        // route too, so it opens no more than a forged DNS answer would: one port.
        let is_something_else = |host: &IpAddr| {
            self.seen.tunnel_networks.contains(*host) || self.resolvers.servers.contains(host)
        };
        let routed = self.tunnels.hosts_routed_around().filter(|host| !is_something_else(host));
        let routed: BTreeSet<_> = routed.take(MOST_ROUTED_SERVERS).collect();
        if peers.is_empty() && self.tunnels.up().next().is_some() && routed.is_disjoint(&known) {
            for endpoint in named.iter().filter(|endpoint| endpoint.port.is_some()) {
                live.extend(routed.iter().map(|&server| endpoint.at(server)));
            }
        }
        self.live_servers = live;
    }

    /// Whether rules made now might cut a tunnel that is up, for want of its server's address.
    pub fn lacks_a_live_server(&self, vpn: &Vpn) -> bool {
        let is_unresolved = |name: &&HostName| self.book.addresses(name).next().is_none();
        self.tunnels.up().next().is_some()
            && self.live_servers.is_empty()
            && vpn.endpoint_names().iter().any(is_unresolved)
    }

    /// It takes effect at the next `observe`.
    pub fn forget_collisions(&mut self) {
        self.history.forget_collisions(&self.other_subnets);
    }

    pub fn read_resolvers(&mut self) {
        self.resolvers = Resolvers::read();
    }

    /// How to resolve the endpoints' names on this host.
    pub fn lookups(&self, vpn: &Vpn) -> Lookups {
        let is_vpn_down = self.tunnels.up().next().is_none();
        let uplinks = self.seen.uplinks.iter().filter_map(OtherLink::name).map(|name| Some(name.to_owned()));
        let links: Vec<_> = if is_vpn_down { vec![None] } else { uplinks.collect() };
        let by_each_link = |server| links.iter().map(move |link| (server, link.clone()));
        Lookups {
            servers: self.outer_resolvers(vpn).into_iter().flat_map(by_each_link).collect(),
            is_vpn_down,
            has_proxy_link: self.tunnels.up().any(Link::may_be_a_proxys),
            known_aliases: self.aliases.clone(),
        }
    }

    pub async fn resolve_endpoints(&mut self, vpn: &Vpn) {
        let names = vpn.endpoint_names().into_iter().cloned().collect();
        self.learn_names(&self.lookups(vpn).resolve_promptly(names).await);
    }

    pub fn learn_names(&mut self, answers: &[(HostName, Records)]) {
        for (name, records) in answers {
            self.book.add(name, &records.addresses);
            if records.aliases.is_empty() {
                self.aliases.remove(name);
            } else {
                self.aliases.insert(name.clone(), records.aliases.clone());
            }
        }
    }

    fn configured(&self, vpn: &Vpn) -> impl Iterator<Item = Endpoint<IpAddr>> {
        vpn.endpoints.iter().flat_map(|endpoint| match &endpoint.host {
            Host::Address(address) => vec![endpoint.at(*address)],
            Host::Name(name) => self.book.addresses(name).map(|address| endpoint.at(address)).collect(),
        })
    }

    pub fn endpoints(&self, vpn: &Vpn) -> BTreeSet<Endpoint<IpAddr>> {
        let discovered = self.peers.iter().filter(|_| vpn.discover_endpoints).copied().map(Endpoint::udp);
        self.configured(vpn).chain(discovered).chain(self.live_servers.iter().cloned()).collect()
    }

    fn all_resolvers(&self, vpn: &Vpn) -> BTreeSet<IpAddr> {
        &self.resolvers.servers | &vpn.resolvers
    }

    /// A tunnel's resolver can stay in resolv.conf after it has gone. A router with the same address is another.
    pub(super) fn outer_resolvers(&self, vpn: &Vpn) -> BTreeSet<IpAddr> {
        let (inner, routes) = (self.history.narrow_networks(), &self.seen.local_routes);
        let is_on_link = |address: &IpAddr| {
            routes.iter().any(|route| route.gateway.is_none() && route.network.contains(address))
        };
        let mut resolvers = self.all_resolvers(vpn);
        resolvers.retain(|address| !inner.contains(*address) || is_on_link(address));
        resolvers
    }

    pub fn surroundings(&self, vpn: &Vpn) -> Surroundings {
        let asked_on_the_way = |name| {
            let aliases = self.aliases.get(name).into_iter().flatten().cloned();
            aliases.chain(self.resolvers.tried_before(name))
        };
        let proxy_links = self.proxy_links();
        // A client may redirect every query to its own resolver.
        let own_addresses = proxy_links.iter().flat_map(|link| &link.addresses);
        let mut resolvers = self.all_resolvers(vpn);
        resolvers.extend(own_addresses.map(|own| ProxyLink::peer_of(own.addr())));
        let endpoints = self.endpoints(vpn);
        let routed_around = self.tunnels.hosts_routed_around().take(MOST_ROUTED_SERVERS);
        let is_a_proxys = |index| proxy_links.iter().any(|link| link.index == index);
        let into_proxies = self.tunnels.default_routes().filter(|route| is_a_proxys(route.link));
        Surroundings {
            likely_servers: endpoints.iter().map(|endpoint| endpoint.host).chain(routed_around).collect(),
            proxied_families: into_proxies.map(|route| Family::of(route.destination.addr())).collect(),
            proxy_users: self.proxy_users(vpn),
            proxy_links,
            listening_ports: Some(self.listeners.iter().map(|listener| listener.local.port()).collect()),
            fenced: self.fenced.clone(),
            exits: self.exit_indexes(vpn),
            endpoints,
            other_names: vpn
                .endpoint_names()
                .into_iter()
                .flat_map(asked_on_the_way)
                .take(MOST_OTHER_NAMES)
                .collect(),
            resolvers,
            outer_resolvers: self.outer_resolvers(vpn),
            ..self.seen.clone()
        }
    }
}

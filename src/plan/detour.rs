//! The way round the VPN, for `vpn.bypassApps` and the portal's browser: its routes, and its resolvers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use super::HostFacts;
use crate::guard::{ProxyLink, Vpn};
use crate::links::detour::Detour;
use crate::links::{Network, OtherLinks};
use crate::net::Addresses;

impl HostFacts {
    pub fn detour(&self, vpn: &Vpn, network: &Network) -> Detour {
        let servers = self.endpoints(vpn).iter().map(|endpoint| endpoint.host).collect();
        OtherLinks::of(network, &self.tunnels, &servers).detour(&servers, &self.seen.tunnel_networks)
    }

    pub fn remember_local_resolver(&mut self, vpn: &Vpn) {
        self.local_resolver = self.uplink_resolvers(vpn).0.first().copied().or(self.local_resolver);
    }

    /// The host's resolvers that the uplink leads to: those on the local network, and the others.
    fn uplink_resolvers(&self, vpn: &Vpn) -> (Vec<IpAddr>, Vec<IpAddr>) {
        let is_local =
            |address: &IpAddr| self.seen.local_routes.iter().any(|route| route.network.contains(address));
        let mut outer = self.outer_resolvers(vpn);
        // A VPN client may have put its own in the place of the local one.
        if !outer.iter().any(is_local) {
            outer.extend(self.local_resolver.filter(is_local));
        }
        let (local, mut others): (Vec<_>, Vec<_>) = outer.into_iter().partition(is_local);
        // A private one with no route of its own is behind a tunnel.
        others.retain(|&address| {
            !Addresses::lan().contains(address) && !self.seen.tunnel_networks.contains(address)
        });
        (local, others)
    }

    /// For each resolver that depends on the VPN, the one to ask instead. 127.0.0.0 stands for all of loopback.
    pub fn resolvers_instead(&self, vpn: &Vpn) -> BTreeMap<Ipv4Addr, Ipv4Addr> {
        let ipv4 = |address: IpAddr| if let IpAddr::V4(v4) = address { Some(v4) } else { None };
        let (local, others) = self.uplink_resolvers(vpn);
        let reachable = [local, others].concat();
        let Some(instead) = reachable.iter().copied().find_map(ipv4) else { return BTreeMap::new() };
        let proxies = self.proxy_links().into_iter().flat_map(|link| link.addresses);
        let inner =
            self.resolvers.servers.iter().copied().chain(proxies.map(|own| ProxyLink::peer_of(own.addr())));
        let inner = inner.filter(|address| !reachable.contains(address)).filter_map(ipv4);
        inner.chain([Ipv4Addr::new(127, 0, 0, 0)]).map(|asked| (asked, instead)).collect()
    }

    /// The likeliest first. A VPN client may have hidden the uplink's own, and a hotel's gateway usually is that.
    pub fn portal_resolvers(&self, vpn: &Vpn, network: &Network) -> Vec<IpAddr> {
        let (local, others) = self.uplink_resolvers(vpn);
        let gateways = self.detour(vpn, network).ways.into_iter().filter_map(|way| way.gateway);
        let gateways =
            gateways.filter(|gateway| !matches!(gateway, IpAddr::V6(v6) if v6.is_unicast_link_local()));
        let (mut all, mut seen) = ([local, gateways.collect(), others].concat(), BTreeSet::new());
        all.retain(|&address| seen.insert(address));
        all
    }
}

//! Which exits the host has now, and the paths over which each is located.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::HostFacts;
use crate::geo::{Path, Via};
use crate::guard::{Carriage, Exit, Posture, ProxyLink, Settings, Vpn};
use crate::host::sockets::{self, TcpSocket};
use crate::links::{Link, LinkKind};
use crate::net::{Addresses, Family, Proxy};

/// No VPN gives a client the first address of so small a subnet.
const WIDEST_OWN_SUBNET: u8 = 28;

impl HostFacts {
    pub fn paths(&self, settings: &Settings) -> Vec<(Exit, Path)> {
        if !settings.policy.guards_vpn {
            let exit = Exit { index: 0, generation: self.default_route_changes };
            return Family::BOTH.map(|family| (exit, Path { via: Via::Routes, family })).into();
        }
        let mut paths = Vec::new();
        for link in self.tunnels.up() {
            let exit = Exit { index: link.index, generation: link.generation };
            for family in link.families() {
                paths.push((exit, Path { via: self.via(link, family), family }));
            }
        }
        for proxy in &settings.vpn.proxies {
            let Some(listener) = self.listener_of(proxy) else { continue };
            let exit = Exit { index: Exit::index_of_port(proxy.address.port()), generation: listener.inode };
            paths.push((exit, Path { via: Via::Port(proxy.clone()), family: Family::V4 }));
        }
        paths
    }

    pub(super) fn exit_indexes(&self, vpn: &Vpn) -> BTreeSet<u32> {
        let ports = vpn.proxies.iter().filter(|proxy| self.listener_of(proxy).is_some());
        let ports = ports.map(|proxy| Exit::index_of_port(proxy.address.port()));
        self.tunnels.up().map(|link| link.index).chain(ports).collect()
    }

    /// For the length of a lookup, keeps whatever may be a proxy from these providers. Returns them if the guard lets
    /// a proxy connect directly, so that it must be given no others.
    pub fn fence(
        &mut self,
        vpn: &Vpn,
        posture: Posture,
        providers: BTreeSet<SocketAddr>,
    ) -> Option<BTreeSet<SocketAddr>> {
        let is_direct_possible = vpn.may_let_a_proxy_out() || posture == Posture::Paused;
        // Not every proxy's link can be told by its address.
        let may_be_a_proxy =
            is_direct_possible && self.tunnels.up().any(|link| link.kind == LinkKind::Tunnel);
        self.fenced =
            if may_be_a_proxy || self.carriage(vpn) == Carriage::Proxy { providers } else { BTreeSet::new() };
        is_direct_possible.then(|| self.fenced.clone())
    }

    pub fn read_listeners(&mut self, vpn: &Vpn) {
        let has_a_use = !vpn.proxies.is_empty() || self.tunnels.up().any(Link::may_be_a_proxys);
        self.listeners = if has_a_use { sockets::all_listeners() } else { Vec::new() };
    }

    pub fn listener_of(&self, proxy: &Proxy) -> Option<&TcpSocket> {
        self.listeners.iter().find(|listener| listener.serves(proxy.address))
    }

    pub fn proxy_links(&self) -> Vec<ProxyLink> {
        self.tunnels.up().filter_map(|link| self.as_a_proxys(link)).collect()
    }

    fn as_a_proxys(&self, link: &Link) -> Option<ProxyLink> {
        let addresses: Vec<_> = link.proxy_addresses().collect();
        let mut listeners: Vec<_> = self.listeners.iter().map(|listener| listener.local).collect();
        listeners.retain(|listener| addresses.iter().any(|own| own.addr() == listener.ip()));
        let is_telling = |own: &ipnet::IpNet| {
            own.addr().is_ipv4()
                && (own.prefix_len() >= WIDEST_OWN_SUBNET || Addresses::fake().contains(own.addr()))
        };
        let is_proxy = !listeners.is_empty() || addresses.iter().any(is_telling);
        is_proxy.then_some(ProxyLink { index: link.index, addresses, listeners })
    }

    /// Root and a person's account have other programs too.
    pub(super) fn proxy_users(&self, vpn: &Vpn) -> BTreeSet<u32> {
        let users =
            vpn.proxies.iter().filter_map(|proxy| self.listener_of(proxy)).map(|listener| listener.user);
        users.filter(|user| *user != 0 && !(1000..60_000).contains(user)).collect()
    }

    pub fn carriage(&self, vpn: &Vpn) -> Carriage {
        let has_port = vpn.proxies.iter().any(|proxy| self.listener_of(proxy).is_some());
        if has_port || !self.proxy_links().is_empty() { Carriage::Proxy } else { Carriage::OneFlow }
    }

    fn via(&self, link: &Link, family: Family) -> Via {
        let source = link.routable_addresses().find(|&own| Family::of(own) == family);
        match (link.kind, source) {
            (LinkKind::IpsecPolicies, _) => Via::Ipsec(source),
            (_, Some(source)) if self.as_a_proxys(link).is_some() => {
                Via::ProxyLink(link.name.clone(), source)
            }
            _ => Via::Link(link.name.clone()),
        }
    }
}

//! The way round the VPN, for `vpn.bypass`, `vpn.bypassApps` and the portal's browser: its routes, and its resolvers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use super::HostFacts;
use crate::firewall::marks::{self, BYPASSING, OURS, OURS_MASK, ROUTE_MASK, SPARE_BITS};
use crate::firewall::{Bypass, Selector};
use crate::guard::{PROBE_MARK, ProxyLink, Vpn};
use crate::links::detour::{Conditions, Detour, FIRST_TABLE, Sender, Table, Way};
use crate::links::{LinkKind, MOST_UPLINKS, Network, OtherLinks};
use crate::net::{Addresses, Family};

const MOST_TUNNEL_ADDRESSES: usize = 64;

/// What is to go round the VPN.
pub struct Users<'a> {
    pub has_marked_sockets: bool,
    pub bypass: Option<&'a Bypass>,
}

fn marked(mark: u32, mask: u32) -> Conditions {
    Conditions { mark: Some((mark, mask)), ..Conditions::default() }
}

impl HostFacts {
    pub fn detour(&self, users: &Users, network: &Network) -> Option<Detour> {
        let bypass = users.bypass.filter(|bypass| !bypass.is_empty());
        if bypass.is_none() && !users.has_marked_sockets {
            return None;
        }
        let others = OtherLinks::of(network, &self.tunnels, &BTreeSet::new());
        let mut detour = Detour {
            rules: Family::BOTH.map(|family| (family, marked(BYPASSING, ROUTE_MASK), FIRST_TABLE)).into(),
            tables: [(FIRST_TABLE, Table { ways: self.best_ways().into(), destinations: None })].into(),
            as_usual: others.routed_as_usual(&self.seen.tunnel_networks),
            ..Detour::default()
        };
        if let Some(bypass) = bypass.filter(|bypass| bypass.has_inbound) {
            self.route_replies(bypass, &mut detour);
        } else if users.has_marked_sockets {
            // A reverse-path check looks up a reply as if root sent it, and heeds the mark only if a sysctl says so.
            let sources = self.uplinks.iter().take(1).flat_map(|best| &best.addresses);
            for &source in sources.filter(|&&own| !self.is_a_tunnels_source(Family::of(own))) {
                let conditions =
                    Conditions { source: Some(source.into()), sender: Sender::Root, ..marked(0, !0) };
                detour.rules.push((Family::of(source), conditions, FIRST_TABLE));
            }
        }
        if let Some(bypass) = bypass {
            self.route_outbound(bypass, network, &mut detour);
        }
        Some(detour)
    }

    fn best_ways(&self) -> &[Way] {
        self.uplinks.first().map_or(&[], |best| &best.ways)
    }

    /// The uplink's link that `dir(in)` lines have this address answer by.
    pub fn answering_link(&self, own: IpAddr) -> Option<u32> {
        let uplink = self.uplinks.iter().find(|uplink| uplink.addresses.contains(&own))?;
        uplink.ways.iter().find(|way| way.family == Family::of(own)).map(|way| way.link)
    }

    /// The link that the other lines leave by, unless the destination is routed as usual.
    pub fn bypassing_link(&self, destination: IpAddr, network: &Network) -> Option<u32> {
        let others = OtherLinks::of(network, &self.tunnels, &BTreeSet::new());
        let is_usual =
            others.routed_as_usual(&self.seen.tunnel_networks).iter().any(|to| to.contains(&destination));
        let way = self.best_ways().iter().find(|way| way.family == Family::of(destination));
        way.filter(|_| !is_usual).map(|way| way.link)
    }

    /// A tunnel with no address of its own carries packets that have the uplink's.
    fn is_a_tunnels_source(&self, family: Family) -> bool {
        self.tunnels.up().any(|link| {
            let leads_everywhere = self
                .tunnels
                .default_routes()
                .any(|route| route.link == link.index && Family::of(route.destination.addr()) == family);
            link.kind != LinkKind::IpsecPolicies
                && leads_everywhere
                && link.routable_addresses().next().is_none()
        })
    }

    /// The host's replies go by their source, and a guest's by the mark that the guard gives them. What another program
    /// has marked is left to its own rules.
    fn route_replies(&self, bypass: &Bypass, detour: &mut Detour) {
        for ((number, uplink), table) in self.uplinks.iter().enumerate().zip(FIRST_TABLE..) {
            detour.tables.insert(table, Table { ways: uplink.ways.clone(), destinations: None });
            let earlier = detour.rules.len();
            let published = marked(marks::of_uplink(number), !SPARE_BITS);
            detour.rules.extend(Family::BOTH.map(|family| (family, published, table)));
            for &source in &uplink.addresses {
                let family = Family::of(source);
                // Where all that the host sends has this source, only a server's port tells a reply.
                let mut services = vec![(None, None)];
                if self.is_a_tunnels_source(family) {
                    let own = bypass.services.iter().filter(|service| service.family == family);
                    services = own.map(|service| (service.protocol, service.source_ports)).collect();
                }
                for (protocol, source_ports) in services {
                    for by_mark in [marked(0, !0), marked(OURS, OURS_MASK)] {
                        // A reverse-path check reads the ports only if some rule for any sender has them.
                        let sender = if source_ports.is_some() { Sender::Any } else { Sender::Host };
                        let source = Some(source.into());
                        detour.rules.push((
                            family,
                            Conditions { source, sender, protocol, source_ports, ..by_mark },
                            table,
                        ));
                    }
                }
            }
            // An outbound line that has the client's address would send these by the best uplink.
            let others = detour.rules[earlier..].iter().filter(|_| number > 0);
            detour.unselected.extend(others.map(|&(family, conditions, _)| (family, conditions)));
        }
    }

    fn route_outbound(&self, bypass: &Bypass, network: &Network, detour: &mut Detour) {
        let ways = self.best_ways();
        for (selector, list) in &bypass.selectors.rules {
            let Selector { family, protocol, source, source_ports, ports, .. } = *selector;
            let best =
                ways.iter().find(|way| way.family == family).and_then(|way| network.links.get(&way.link));
            let name = best.map_or("", |link| &link.name);
            if selector.uplink.iter().any(|(pattern, matches)| pattern.matches(name) != *matches) {
                continue;
            }
            let table = list.map_or(FIRST_TABLE, |place| FIRST_TABLE + (MOST_UPLINKS + place) as u32);
            let destinations = list.map(|place| bypass.selectors.lists[place].clone());
            detour.tables.entry(table).or_insert_with(|| Table { ways: ways.into(), destinations });
            let conditions = Conditions { protocol, source, source_ports, ports, ..Conditions::default() };
            detour.selecting.push((family, conditions, table));
        }
        for stays in [marked(PROBE_MARK, !0), marked(marks::IN_THE_TUNNEL, !SPARE_BITS)] {
            detour.unselected.extend(Family::BOTH.map(|family| (family, stays)));
        }
        for &own in self.seen.tunnel_addresses.iter().take(MOST_TUNNEL_ADDRESSES) {
            detour
                .unselected
                .push((Family::of(own), Conditions { source: Some(own.into()), ..Conditions::default() }));
        }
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
    pub fn portal_resolvers(&self, vpn: &Vpn) -> Vec<IpAddr> {
        let (local, others) = self.uplink_resolvers(vpn);
        let gateways = self.best_ways().iter().filter_map(|way| way.gateway);
        let gateways =
            gateways.filter(|gateway| !matches!(gateway, IpAddr::V6(v6) if v6.is_unicast_link_local()));
        let (mut all, mut seen) = ([local, gateways.collect(), others].concat(), BTreeSet::new());
        all.retain(|&address| seen.insert(address));
        all
    }
}

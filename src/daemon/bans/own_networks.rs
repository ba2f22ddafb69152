//! What this host needs to hear from, as it is now.

use crate::bans::OwnNetworks;
use crate::guard::Vpn;
use crate::host::resolvers::Resolvers;
use crate::links::Network;
use crate::net::Addresses;
use crate::plan::HostFacts;
use crate::text::printable;

const ON_EVERY_HOST: [(&str, &str); 5] = [
    ("0.0.0.0/32", "the source of DHCP requests"),
    ("127.0.0.0/8", "loopback"),
    ("169.254.0.0/16", "link-local"),
    // Wider than `::` and `::1`, since each bit that is cut from a prefix costs every packet a lookup.
    ("::/64", "loopback, and the source of address probes"),
    ("fe80::/10", "link-local"),
];

pub fn gather(network: &Network, host: &HostFacts, vpn: &Vpn) -> OwnNetworks {
    let mut own = OwnNetworks::default();
    for (network, reason) in ON_EVERY_HOST {
        own.add(network.parse().expect("a valid constant"), reason);
    }
    for link in network.links.values() {
        for &subnet in &link.addresses {
            own.add(subnet, format!("the network of {}", printable(&link.name)));
        }
    }
    for route in &network.routes {
        let Some(link) = network.links.get(&route.link).map(|link| printable(&link.name)) else { continue };
        // A route to public addresses is only a way to the internet, however it is written.
        if Addresses::behind_vpns().includes(route.destination) {
            own.add(route.destination, format!("routed by {link}"));
        }
        if let Some(gateway) = route.gateway {
            own.add(gateway.into(), format!("a gateway of {link}"));
        }
    }
    // These are remembered while the VPN is down.
    for served in host.surroundings(vpn).tunnel_networks.networks() {
        own.add(served, "a tunnel's network");
    }
    for &resolver in Resolvers::read().servers.iter().chain(&vpn.resolvers) {
        own.add(resolver.into(), "a resolver");
    }
    let bypassed = vpn.bypass.selectors.lists.iter().flat_map(Addresses::networks);
    for place in bypassed.filter(|&place| Addresses::behind_vpns().includes(place)) {
        own.add(place, "named in vpn.bypass");
    }
    own
}

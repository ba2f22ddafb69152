//! What the config says about the guard.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Mode;
use crate::firewall::{Bypass, Exceptions};
use crate::net::{Addresses, Country, Endpoint, HostName, InterfacePattern, Proxy};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub policy: Policy,
    pub vpn: Vpn,
    pub allowlist: Allowlist,
    /// The geo providers that have to be resolved.
    pub provider_names: BTreeSet<HostName>,
}

impl Settings {
    /// It counts only with the guard.
    pub fn bypass(&self) -> Option<&Bypass> {
        self.policy.guards_vpn.then_some(&self.vpn.bypass)
    }

    /// What may leave outside the tunnel besides upkeep and the endpoints, in words.
    pub fn openings(&self) -> Vec<String> {
        let (vpn, none) = (&self.vpn, Addresses::default());
        let switches = if self.policy.guards_vpn {
            vec![
                (vpn.allow_local_network, "the local network"),
                (vpn.allow_physical_dns && vpn.only_apps.is_empty(), "DNS on the uplink"),
                (!vpn.exceptions.0.is_empty(), "vpn.exceptions"),
                (!vpn.bypass.is_empty(), "vpn.bypass"),
                (!vpn.tunnel_exceptions.0.is_empty(), "vpn.tunnelExceptions, inside a closed tunnel"),
            ]
        } else {
            vec![
                (self.allowlist.dns != none, "allowlist.dns"),
                (self.allowlist.hosts != none, "allowlist.hosts"),
            ]
        };
        let mut open: Vec<String> =
            switches.into_iter().filter(|(on, _)| *on).map(|(_, name)| name.into()).collect();
        if self.policy.guards_vpn {
            open.extend(vpn.bypass_apps.values().map(|app| format!("the application {app}")));
            open.extend(vpn.trusted.iter().map(|link| format!("the interface {link}")));
            open.extend(vpn.clients.iter().map(|client| match client {
                Client::Mark(mark) => format!("sockets with the mark {mark}"),
                Client::User(user) => format!("the programs of user {user}"),
            }));
        }
        open
    }
}

/// All that the posture machine needs of the config.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    /// The VPN guard, or else the country blocklist.
    pub guards_vpn: bool,
    pub blocked_countries: BTreeSet<Country>,
    pub fail_closed: bool,
    pub hysteresis: u32,
    pub poll_interval: Duration,
    pub verify_first: bool,
    pub pause_max: Duration,
    /// A guarded host has no config to go by, and stays closed until it is given one.
    pub sealed: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            guards_vpn: false,
            blocked_countries: BTreeSet::new(),
            fail_closed: true,
            hysteresis: 3,
            poll_interval: Duration::from_secs(30),
            verify_first: false,
            pause_max: Duration::from_secs(30 * 60),
            sealed: false,
        }
    }
}

/// What kind of guard a config has. No fallback may lessen it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Strength {
    #[default]
    Nothing,
    Blocklist,
    VpnGuard,
}

impl Policy {
    /// With no country refused there is nothing to ask a provider.
    pub fn checks_exits(&self) -> bool {
        !self.blocked_countries.is_empty()
    }

    pub fn strength(&self) -> Strength {
        if self.guards_vpn {
            Strength::VpnGuard
        } else if self.checks_exits() {
            Strength::Blocklist
        } else {
            Strength::Nothing
        }
    }

    pub fn mode_at_rest(&self) -> Mode {
        if self.guards_vpn { Mode::Guard } else { Mode::Legacy }
    }

    pub fn verifies_tunnels(&self) -> bool {
        self.verify_first && self.checks_exits()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vpn {
    pub tunnels: Vec<InterfacePattern>,
    pub autodetect: bool,
    /// What an IPsec policy sends to an endpoint is a tunnel's.
    pub ipsec: bool,
    pub proxies: Vec<Proxy>,
    /// The profiles' endpoints are among them.
    pub endpoints: BTreeSet<Endpoint>,
    pub discover_endpoints: bool,
    /// Those that a VPN client asks besides the host's own.
    pub resolvers: BTreeSet<IpAddr>,
    pub clients: Vec<Client>,
    /// Those of the clients that carry something else than the VPN, such as an overlay.
    pub other_clients: Vec<Client>,
    pub allow_local_network: bool,
    pub allow_physical_dns: bool,
    pub trusted: Vec<InterfacePattern>,
    pub exceptions: Exceptions,
    pub tunnel_exceptions: Exceptions,
    pub bypass: Arc<Bypass>,
    /// Applications' names, by their marks. With any of the first, the rest of the host is free.
    pub only_apps: BTreeMap<u32, String>,
    pub bypass_apps: BTreeMap<u32, String>,
}

impl Vpn {
    /// The clients whose packets are an exit's.
    pub fn carrying_clients(&self) -> impl Iterator<Item = &Client> {
        self.clients.iter().filter(|client| !self.other_clients.contains(client))
    }

    /// Whether a proxy's direct connections could pass.
    pub fn may_let_a_proxy_out(&self) -> bool {
        !self.clients.is_empty()
            || !self.only_apps.is_empty()
            || self.exceptions.opens_the_web()
            || self.bypass.has_outbound()
    }

    pub fn endpoint_names(&self) -> BTreeSet<&HostName> {
        self.endpoints.iter().filter_map(|endpoint| endpoint.host.name()).collect()
    }
}

/// A VPN client whose sockets may reach any server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Client {
    Mark(u32),
    User(u32),
}

/// What stays reachable while the country blocklist blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Allowlist {
    pub dns: Addresses,
    pub hosts: Addresses,
}

//! What the docs promise, as a model. It is written from `docs/` alone, and must never read dezhban's rules or code.
//!
//! This file follows the host through a case's steps. `exits` says which tunnels are open, `frames` judges a packet,
//! `programs` says whose it is and `bypass` whether a line lists it, `paths` says which way a flow must go, and `promises`
//! says which must get an answer.

mod bypass;
pub mod exits;
pub mod frames;
pub mod paths;
mod programs;
mod promises;

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use self::exits::{Link, Standing, Verdict};
use crate::case::addresses::{self, BRIDGE_LINK, Lease, PushedRoute, SECOND_UPLINK, Site, Tunnel, UPLINK};
use crate::case::flow::{Peer, Sender};
use crate::case::host::{Families, Host};
use crate::case::settings::{PauseMax, Settings};
use crate::case::{Country, Step};

#[derive(Clone)]
pub struct Model {
    pub host: Host,
    pub settings: Settings,
    pub site: Option<Site>,
    pub pushed: Vec<PushedRoute>,
    pub links: BTreeMap<Tunnel, Link>,
    pub countries: BTreeMap<Tunnel, Country>,
    pub has_nat: bool,
    pub daemon: DaemonState,
    /// Before the first start, and after a flush with no daemon, nothing is promised.
    pub has_table: bool,
    pub is_paused: bool,
    pub is_blocked_by_hand: bool,
    pub verdict: Verdict,
    /// Other traffic than the tunnels' own goes to an endpoint, or is a client's.
    pub has_stray_carriers: bool,
    /// A new carrier may have come that no daemon has seen.
    pub has_unseen_carrier: bool,
    pub known: Known,
}

#[derive(Clone, Copy, PartialEq)]
pub enum DaemonState {
    Running,
    Frozen,
    Dead,
}

/// What a daemon has had the chance to see.
#[derive(Clone, Default)]
pub struct Known {
    /// Each with its prefix length.
    pub tunnel_addresses: BTreeSet<IpNet>,
    /// The subnets of tunnels that have gone, which have given way to a link with the very same subnet.
    pub yielded: BTreeSet<IpNet>,
    pub routed_into_tunnels: BTreeSet<IpNet>,
    pub peers: BTreeSet<Tunnel>,
    /// Something listened on the proxy's port.
    pub has_listener: bool,
    pub routes: Vec<Route>,
    /// The routing for `bypassApps` and `bypass` fits the links and routes. With no daemon it "stays but is not mended".
    pub has_current_detour: bool,
}

/// A route other than the default one, by a link that is no tunnel.
#[derive(Clone, PartialEq)]
pub struct Route {
    pub link: &'static str,
    pub network: IpNet,
    /// Whose router it goes by, unless the network is on the link itself.
    pub via: Option<Site>,
}

impl Model {
    pub fn new(host: &Host, settings: &Settings) -> Self {
        Self {
            host: host.clone(),
            settings: settings.clone(),
            site: Some(Site::Home),
            pushed: Vec::new(),
            links: BTreeMap::new(),
            countries: host.exits().into_iter().map(|tunnel| (tunnel, Country::Allowed)).collect(),
            has_nat: true,
            daemon: DaemonState::Dead,
            has_table: false,
            is_paused: false,
            is_blocked_by_hand: false,
            verdict: Verdict::Unsettled,
            has_stray_carriers: false,
            has_unseen_carrier: false,
            known: Known::default(),
        }
    }

    pub fn is_listening(&self) -> bool {
        self.daemon == DaemonState::Running
    }

    /// Whether the step can be taken now, and the docs say what comes of it. A run skips the others.
    pub fn admits(&self, step: &Step) -> bool {
        match step {
            Step::Open(flow) => flow.fits(&self.host),
            Step::HangUp | Step::Flush | Step::Wait(_) => true,
            Step::Connect(tunnel, _) => self.host.exits().contains(tunnel),
            // A carrier that runs into a closed tunnel is refused before it is seen.
            Step::Redial(tunnel, _) => {
                self.links.contains_key(tunnel)
                    && self.host.outer_of(*tunnel).is_none()
                    && self.reaches_server()
            }
            Step::Drop(tunnel) => self.links.contains_key(tunnel),
            Step::Readdress(tunnel, lease) => self.links.get(tunnel).is_some_and(|link| link.lease != *lease),
            Step::ExitTurns(tunnel, new) => self.countries.get(tunnel).is_some_and(|old| old != new),
            Step::Roam(site) => *site != self.site && (site.is_some() || self.host.second_uplink),
            Step::AddRoute(route) => self.site.is_some() && !self.pushed.contains(route),
            Step::RemoveRoute(route) => self.pushed.contains(route),
            Step::Start => self.daemon != DaemonState::Frozen,
            Step::Kill => self.daemon != DaemonState::Dead,
            Step::Thaw => self.daemon == DaemonState::Frozen,
            Step::Freeze | Step::Block => self.is_listening(),
            Step::Reload(new) => {
                self.is_listening() && !(self.is_paused && new.pause_max == PauseMax::Forbidden)
            }
            Step::Pause | Step::PauseBriefly => self.is_listening() && !self.is_paused,
            Step::Resume => self.is_listening() && self.is_paused,
            Step::Unblock => self.is_listening() && self.is_blocked_by_hand && !self.is_paused,
        }
    }

    /// Takes the step, and returns the states that the host may pass through once it is done, the last of them `self`.
    pub fn take(&mut self, step: &Step) -> Vec<Self> {
        self.apply(step);
        let mut states = vec![self.clone()];
        if self.is_listening() {
            self.lift_refusals();
            self.learn();
            states.push(self.clone());
            self.read_exits();
            states.push(self.clone());
        }
        states
    }

    /// The states that the host may be in while the step is under way.
    pub fn during(&self, step: &Step) -> Vec<Self> {
        let mut states = vec![self.clone()];
        if *step == Step::PauseBriefly {
            states.extend(self.clone().take(&Step::Pause));
        }
        states.extend(self.clone().take(step));
        states
    }

    /// What holds as soon as the step is done, before any daemon has reacted.
    fn apply(&mut self, step: &Step) {
        self.known.has_current_detour &= !matches!(
            step,
            Step::Connect(..)
                | Step::Readdress(..)
                | Step::Roam(_)
                | Step::AddRoute(_)
                | Step::RemoveRoute(_)
        );
        match step {
            Step::HangUp | Step::Wait(_) | Step::PauseBriefly => {}
            Step::Open(flow) => {
                self.has_stray_carriers |=
                    flow.peer == Peer::VpnServer || matches!(flow.sender, Sender::Marked | Sender::ClientUser)
            }
            Step::Redial(tunnel, country) => self.redial(*tunnel, *country),
            Step::Connect(tunnel, lease) => self.connect(*tunnel, *lease),
            Step::Drop(tunnel) => drop(self.links.remove(tunnel)),
            Step::Readdress(tunnel, lease) => self.links.get_mut(tunnel).unwrap().lease = *lease,
            Step::ExitTurns(tunnel, country) => self.turn_exit(*tunnel, *country),
            Step::Roam(site) => {
                self.site = *site;
                self.pushed.clear();
            }
            Step::AddRoute(route) => self.pushed.push(*route),
            Step::RemoveRoute(route) => self.pushed.retain(|pushed| pushed != route),
            Step::Start => {
                self.daemon = DaemonState::Running;
                self.has_table = true;
            }
            Step::Kill => self.daemon = DaemonState::Dead,
            Step::Freeze => self.daemon = DaemonState::Frozen,
            Step::Thaw => self.daemon = DaemonState::Running,
            Step::Flush => {
                self.has_nat = false;
                // security.md, "Surviving nft flush ruleset", for Linux 5.12 and later.
                self.has_table = self.daemon != DaemonState::Dead;
                self.is_paused &= self.has_table;
            }
            Step::Reload(settings) => {
                self.settings = settings.clone();
                self.forget_unchecked();
            }
            Step::Pause => self.is_paused = self.settings.pause_max != PauseMax::Forbidden,
            Step::Resume => self.is_paused = false,
            Step::Block => {
                self.is_blocked_by_hand = true;
                self.is_paused = false;
            }
            Step::Unblock => self.is_blocked_by_hand = false,
        }
    }

    fn connect(&mut self, tunnel: Tunnel, lease: Lease) {
        let standing = match tunnel {
            // clients.md: only the daemon notices that a port has another listener.
            Tunnel::Port if self.known.has_listener => Standing::Doubtful,
            // A policy has no index. It is its key exchange that the kernel knows for a new carrier.
            Tunnel::First if self.host.ipsec && !self.holds_for_sure() => Standing::Doubtful,
            _ if self.verifies_first() => Standing::Unverified,
            _ => Standing::Unread,
        };
        self.has_unseen_carrier = true;
        self.links.insert(tunnel, Link { lease, standing, is_known: false, may_be_refused: false });
        self.has_nat |= tunnel != Tunnel::Port;
        self.turn_exit(tunnel, self.countries[&tunnel]);
    }

    /// modes.md: dezhban remembers a tunnel's addresses and networks, and follows the routes.
    fn learn(&mut self) {
        self.known.routes = self.routes();
        self.known.has_current_detour = true;
        self.known.has_listener = self.links.contains_key(&Tunnel::Port);
        self.has_unseen_carrier = false;
        for (&tunnel, link) in &mut self.links {
            link.is_known = true;
            if tunnel == Tunnel::Port {
                continue;
            }
            self.known.peers.insert(tunnel);
            for &family in self.host.tunnel_families.list() {
                self.known.tunnel_addresses.insert(tunnel.address(link.lease).net(family));
                self.known
                    .routed_into_tunnels
                    .extend(self.host.routed_into(tunnel).map(|pair| pair.net(family)));
            }
        }
        self.note_yielded_subnets();
    }

    fn note_yielded_subnets(&mut self) {
        let (mut live, known) = (BTreeSet::new(), &mut self.known);
        for (tunnel, link) in self.links.iter().filter(|(tunnel, _)| **tunnel != Tunnel::Port) {
            live.extend(
                self.host
                    .tunnel_families
                    .list()
                    .iter()
                    .map(|&family| tunnel.address(link.lease).net(family).trunc()),
            );
        }
        let on_links = known
            .routes
            .iter()
            .filter(|route| route.via.is_none() && !live.is_empty())
            .map(|route| route.network);
        known.yielded.extend(
            on_links.filter(|&subnet| known.tunnel_addresses.iter().any(|own| own.trunc() == subnet)),
        );
        known.yielded.retain(|subnet| !live.contains(subnet));
    }

    pub fn uplinks(&self) -> Vec<(&'static str, Site)> {
        let mut uplinks = Vec::new();
        if let Some(site) = self.site {
            uplinks.push((UPLINK, site));
        }
        if self.host.second_uplink {
            uplinks.push((SECOND_UPLINK, Site::Mobile));
        }
        uplinks
    }

    /// The host's addresses now, each with its link.
    pub fn addresses(&self) -> Vec<(&'static str, IpNet)> {
        let mut addresses = self.physical_addresses();
        for (tunnel, link) in self.links.iter().filter(|(tunnel, _)| **tunnel != Tunnel::Port) {
            for &family in self.host.tunnel_families.list() {
                addresses.push((tunnel.link(), tunnel.address(link.lease).net(family)));
            }
        }
        addresses
    }

    fn physical_addresses(&self) -> Vec<(&'static str, IpNet)> {
        let mut addresses = Vec::new();
        for (link, site) in self.uplinks() {
            for &family in self.host.uplink_families.list() {
                addresses.extend(site.host_addresses(family).into_iter().map(|address| (link, address)));
            }
        }
        if self.host.guest {
            addresses.extend(
                Families::Both.list().iter().map(|&family| (BRIDGE_LINK, addresses::BRIDGE.net(family))),
            );
        }
        addresses
    }

    pub fn routes(&self) -> Vec<Route> {
        let mut routes = Vec::new();
        for (link, address) in self.physical_addresses() {
            routes.push(Route { link, network: address.trunc(), via: None });
        }
        for pushed in &self.pushed {
            for &family in self.host.uplink_families.list() {
                routes.push(Route { link: UPLINK, network: pushed.networks().net(family), via: self.site });
            }
        }
        routes
    }
}

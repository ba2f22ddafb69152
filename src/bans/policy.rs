//! Decides whether a report is believed, and which counter it belongs to.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::conf::{Conf, Section};
use super::fields::{Location, Selector, Terms};
use super::{Event, Key, Service, Settings, Target};
use crate::net::{Family, Transport};

#[derive(Clone, Debug)]
pub struct Report {
    pub event: Event,
    /// From the kernel.
    pub user: u32,
    /// `None` if a trusted server names a client whose connection cannot be found.
    pub local: Option<LocalEnd>,
    pub peer: IpAddr,
    pub evidence: Evidence,
}

#[derive(Clone, Copy, Debug)]
pub struct LocalEnd {
    pub transport: Transport,
    /// As the socket has it, so a dual-stack listener's is mapped.
    pub address: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// The kernel shows a TCP connection with this peer, on a port that the reporter or a trusted user serves.
    Served,
    /// Anyone could have made this up.
    Word,
}

impl Conf {
    /// `has_address` says whether an interface is up and has an address.
    pub fn counter_for(
        &self,
        report: &Report,
        settings: &Settings,
        has_address: &dyn Fn(&str, IpAddr) -> bool,
    ) -> Result<Key, &'static str> {
        let peer = report.peer.to_canonical();
        let no_rule = match report.local {
            Some(_) => "no [local] rule matches",
            None => "its client has no connection that shows the port, and no [local] rule is for every port",
        };
        let own_address = report.local.map(|local| local.address.ip());
        let (selector, local) =
            most_specific(&self.local, report, own_address, has_address).ok_or(no_rule)?;
        let is_trusted = settings.reporters.contains(&report.user) || selector.owner == Some(report.user);
        if !is_trusted && (report.evidence != Evidence::Served || report.event == Event::Success) {
            return Err("its user is not in bans.reporters");
        }
        // The whole address, so that an exemption for one host is seen under a local rule that widens.
        let (remote_selector, remote) = most_specific(&self.remote, report, Some(peer), has_address).unzip();
        let remote = remote.cloned().unwrap_or_default();
        let limit = remote.limit.or(local.limit).flatten();

        let is_for_ipv6 = |selector: &Selector| {
            selector.family == Some(Family::V6)
                || matches!(selector.location, Some(Location::Network(IpNet::V6(_))))
        };
        // One number serves both families, and a rule that says /24 for both does not mean it for IPv6.
        let bits = remote.bits.or(local.bits).flatten().filter(|&bits| {
            // The kernel's rules spare exempt hosts only in a prefix that is banned from one port.
            limit.is_some()
                && report.local.is_some()
                && (peer.is_ipv4()
                    || bits > 32
                    || is_for_ipv6(selector)
                    || remote_selector.is_some_and(is_for_ipv6))
        });
        let network =
            bits.and_then(|bits| IpNet::new(peer, bits).ok()).map_or(peer.into(), |network| network.trunc());
        Ok(Key {
            target: Target {
                network,
                service: report
                    .local
                    .map(|local| Service { transport: local.transport, port: local.address.port() }),
            },
            name: remote.name.as_deref().or(local.name.as_deref()).unwrap_or_default().into(),
            limit,
            seconds: remote.seconds.or(local.seconds).flatten().map(|seconds| seconds.into()),
            owner: selector.owner,
        })
    }
}

pub(super) fn specificity(selector: &Selector, terms: &Terms) -> impl Ord + use<> {
    let location = selector.location.as_ref().map(|location| match location {
        Location::Network(network) => network.prefix_len(),
        Location::Interface(_) => u8::MAX,
    });
    let given = [selector.port.is_some(), selector.protocol.is_some(), selector.family.is_some()];
    (location, given, terms.bits, selector.owner.is_some())
}

/// `address` is what the section's locations are about, if that is known.
fn most_specific<'a>(
    section: &'a Section,
    report: &Report,
    address: Option<IpAddr>,
    has_address: &dyn Fn(&str, IpAddr) -> bool,
) -> Option<(&'a Selector, &'a Terms)> {
    let (address, family) =
        (address.map(|address| address.to_canonical()), Family::of(report.peer.to_canonical()));
    let listeners_family = report.local.map(|local| Family::of(local.address.ip()));
    let fits_service = |selector: &Selector, terms: &Terms| match report.local {
        Some(local) => {
            selector.port.is_none_or(|port| port == local.address.port())
                && selector.protocol.is_none_or(|protocol| protocol == local.transport as u8)
        }
        // The ban would be from every port, so a peer that is exempt on any is exempt from it.
        None => selector.port.is_none() || address.is_some() && terms.exempts(),
    };
    let matches = |selector: &Selector, terms: &Terms| {
        fits_service(selector, terms)
            // An IPv4 client of a dual-stack listener fits a rule for either family.
            && selector.family.is_none_or(|only| only == family || Some(only) == listeners_family)
            && selector.owner.is_none_or(|owner| owner == report.user)
            && selector.location.as_ref().is_none_or(|location| {
                address.is_some_and(|address| match location {
                    Location::Network(network) => network.contains(&address),
                    Location::Interface(name) => has_address(name, address),
                })
            })
    };
    let matching = section.iter().filter(|(selector, terms)| matches(selector, terms));
    matching.max_by_key(|(selector, terms)| (specificity(selector, terms), selector.family == Some(family)))
}

//! Which of the counts and bans that there are a config would no longer make.

use ipnet::IpNet;

use super::Key;
use super::conf::Conf;
use super::fields::{Location, Selector, Terms};
use super::policy::specificity;
use crate::net::{Addresses, Family};

pub struct Exemptions<'a> {
    conf: &'a Conf,
    never: &'a Addresses,
    /// All that any exempting rule names, so that most keys need no search of the rules.
    named: Addresses,
}

impl<'a> Exemptions<'a> {
    pub fn new(conf: &'a Conf, never: &'a Addresses) -> Self {
        let exempting = conf.remote.iter().filter(|(_, terms)| terms.exempts());
        let named = exempting.flat_map(|(selector, _)| Family::BOTH.map(|family| peers(selector, family)));
        Self { conf, never, named: named.collect() }
    }

    /// A prefix is covered only if all of it is exempt. The kernel's rules let an exempt part of one through.
    pub fn cover(&self, key: &Key) -> bool {
        let network = key.target.network;
        let can_ban = key.is_automatic() && key.limit.is_some();
        can_ban
            && (self.never.includes(network) || self.named.includes(network) && self.remote_rules_exempt(key))
    }

    fn remote_rules_exempt(&self, key: &Key) -> bool {
        let (network, service) = (key.target.network, key.target.service);
        let family = Family::of(network.addr());
        let fits = |selector: &Selector| {
            service.is_none_or(|service| {
                selector.port.is_none_or(|port| port == service.port)
                    && selector.protocol.is_none_or(|protocol| protocol == service.transport as u8)
            }) && selector.family.is_none_or(|only| only == family)
                && selector.owner.is_none_or(|owner| Some(owner) == key.owner)
        };
        let rules: Vec<_> = self.conf.remote.iter().filter(|(selector, _)| fits(selector)).collect();
        let around = rules.iter().filter(|(selector, _)| peers(selector, family).contains(&network));
        let is_a_stricter_part = |(selector, terms): &(&Selector, &Terms)| {
            let peers = peers(selector, family);
            peers != network && network.contains(&peers) && !terms.exempts()
        };
        around
            .max_by_key(|(selector, terms)| specificity(selector, terms))
            .is_some_and(|(_, terms)| terms.exempts())
            && !rules.iter().any(is_a_stricter_part)
    }
}

/// With no address, a rule is about the whole `family`.
fn peers(selector: &Selector, family: Family) -> IpNet {
    match selector.location {
        Some(Location::Network(network)) => network,
        _ => IpNet::new_assert(family.address(0), 0),
    }
}

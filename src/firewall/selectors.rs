//! The outbound lines of `vpn.bypass`, in the terms that a routing rule has. A socket picks its source address by its
//! route, so these cannot go by a mark that a packet is given later.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::Profiles;
use super::diagram::Field;
use super::filter::End;
use super::flatten::Entry;
use crate::net::{Addresses, Family, InterfacePattern, Ranges};

/// The kernel tries the rules one by one for each new route.
const MOST_RULES: usize = 1024;
/// Each is a routing table.
const MOST_LISTS: usize = 200;
const MOST_PREFIXES: usize = 32_768;
/// What a rule's range may hold.
const PORTS: RangeInclusive<u128> = 1..=65_534;

/// One routing rule. What is `None` may be anything.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Selector {
    pub family: Family,
    /// Whether the uplink must or must not match each pattern.
    pub uplink: Vec<(InterfacePattern, bool)>,
    pub protocol: Option<u8>,
    pub source: Option<IpNet>,
    pub source_ports: Option<(u16, u16)>,
    pub ports: Option<(u16, u16)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selectors {
    /// Each with its destinations, as a place in `lists`. With none, it goes for all.
    pub rules: BTreeMap<Selector, Option<usize>>,
    pub lists: Vec<Addresses>,
}

impl Selectors {
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }
}

pub fn of<'a>(
    entries: impl Iterator<Item = (usize, &'a Entry)>,
    profiles: &Profiles,
) -> Result<Selectors, String> {
    let (mut wanted, mut spans) = (BTreeMap::<_, Option<Vec<_>>>::new(), 0);
    let too_many = || format!("names more prefixes than the limit of {MOST_PREFIXES}");
    for (line, entry) in entries {
        for family in Family::BOTH {
            let (selectors, destinations) =
                read(entry, family, profiles).map_err(|cause| format!("line {line}: {cause}"))?;
            for selector in selectors {
                match (wanted.entry(selector).or_insert(Some(Vec::new())), destinations) {
                    (Some(listed), Some(more)) => {
                        spans += more.as_slice().len();
                        listed.extend(more.as_slice());
                    }
                    (listed, _) => *listed = None,
                }
                // Rules share equal lists, so this is a bound on the work and not the limit itself.
                if spans > 64 * MOST_PREFIXES {
                    return Err(too_many());
                }
            }
            if wanted.len() > MOST_RULES {
                return Err(format!("line {line}: {}", too_many_rules()));
            }
        }
    }
    let mut selectors = Selectors::default();
    for (selector, listed) in wanted {
        let place = listed.map(|listed| {
            let (lists, list) = (&mut selectors.lists, addresses(selector.family, &listed));
            lists.iter().position(|known| *known == list).unwrap_or_else(|| {
                lists.push(list);
                lists.len() - 1
            })
        });
        selectors.rules.insert(selector, place);
    }
    if selectors.lists.len() > MOST_LISTS {
        return Err(format!("has more different lists of destinations than the limit of {MOST_LISTS}"));
    }
    if selectors.lists.iter().flat_map(Addresses::networks).nth(MOST_PREFIXES).is_some() {
        return Err(too_many());
    }
    Ok(selectors)
}

/// Of entries for replies. It goes by no client, and leaves out what no rule can say.
pub fn services(entries: &[Entry], profiles: &Profiles) -> Vec<Selector> {
    const MOST: usize = 64;
    let each = entries.iter().flat_map(|entry| Family::BOTH.map(|family| read(entry, family, profiles)));
    let selectors =
        each.flatten().flat_map(|(selectors, _)| selectors).filter(|rule| rule.source_ports.is_some());
    let plain: BTreeSet<_> =
        selectors.map(|rule| Selector { uplink: Vec::new(), source: None, ports: None, ..rule }).collect();
    plain.into_iter().take(MOST).collect()
}

fn too_many_rules() -> String {
    format!(
        "takes more routing rules than the limit of {MOST_RULES}, one for each family, protocol and range of ports"
    )
}

fn addresses(family: Family, spans: &[(u128, u128)]) -> Addresses {
    spans.iter().map(|&(first, last)| (family.address(first), family.address(last))).collect()
}

/// An entry's rules in one family, and their destinations.
fn read<'a>(
    entry: &'a Entry,
    family: Family,
    profiles: &Profiles,
) -> Result<(Vec<Selector>, Option<&'a Ranges>), String> {
    let any = Selector {
        family,
        uplink: Vec::new(),
        protocol: None,
        source: None,
        source_ports: None,
        ports: None,
    };
    let (mut selectors, mut destinations) = (vec![any], None);
    for (field, values) in &entry.path {
        let spans = values.as_slice();
        match *field {
            Field::Loopback if values.contains(1) => selectors.clear(),
            Field::Family if !values.contains(family as u128) => selectors.clear(),
            Field::Interface(n) => {
                multiply(&mut selectors, [values.contains(1)], |s, is| {
                    s.uplink.push((profiles[n].0.clone(), is))
                })?;
            }
            Field::Protocol => {
                // To a rule, 0 is any protocol.
                let protocols = spans.iter().flat_map(|&(first, last)| first.max(1)..=last);
                multiply(&mut selectors, protocols, |s, protocol| s.protocol = Some(protocol as u8))?;
            }
            Field::Address(End::Remote, _) => destinations = Some(&**values),
            Field::Address(End::Local, own) => {
                multiply(&mut selectors, addresses(own, spans).networks(), |s, from| s.source = Some(from))?;
            }
            Field::Port(end) => {
                let cut =
                    spans.iter().map(|&(first, last)| (first.max(*PORTS.start()), last.min(*PORTS.end())));
                let ranges = cut
                    .filter(|(first, last)| first <= last)
                    .map(|(first, last)| (first as u16, last as u16));
                multiply(&mut selectors, ranges, |s, range| match end {
                    End::Local => s.source_ports = Some(range),
                    End::Remote => s.ports = Some(range),
                })?;
            }
            Field::SamePort(_) | Field::SameAddress(..) => {
                return Err(
                    "no route can compare a connection's two ends; take out the =, or add dir(in)".into()
                );
            }
            // Other ICMP to the same place is routed with it, and refused.
            Field::IcmpType | Field::IcmpCode => {}
            Field::Loopback | Field::Family | Field::Zone(..) => {}
        }
    }
    Ok((selectors, destinations))
}

fn multiply<T: Copy>(
    selectors: &mut Vec<Selector>,
    values: impl IntoIterator<Item = T>,
    set: impl Fn(&mut Selector, T),
) -> Result<(), String> {
    let earlier = std::mem::take(selectors);
    for value in values.into_iter().take_while(|_| !earlier.is_empty()) {
        for mut selector in earlier.iter().cloned() {
            set(&mut selector, value);
            selectors.push(selector);
        }
        if selectors.len() > MOST_RULES {
            return Err(too_many_rules());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::super::{Action, Bypass, Connection, Direction, Filter, Firewall, Rule};
    use super::*;
    use crate::ruleset::Packet;

    fn routes(selectors: &Selectors, protocol: u8, from: SocketAddr, to: SocketAddr) -> bool {
        let has = |range: Option<(u16, u16)>, port| {
            range.is_none_or(|(first, last)| (first..=last).contains(&port))
        };
        selectors.rules.iter().any(|(rule, list)| {
            rule.family == Family::of(to.ip())
                && rule.protocol.is_none_or(|only| only == protocol)
                && rule.source.is_none_or(|source| source.contains(&from.ip()))
                && has(rule.source_ports, from.port())
                && has(rule.ports, to.port())
                && list.is_none_or(|place| selectors.lists[place].contains(to.ip()))
        })
    }

    #[test]
    fn what_is_routed_is_what_is_let_out_and_what_the_lines_say() {
        const TERMS: &str = "ip(192.0.2.0/25) ip(192.0.2.1,[2001:db8::]/32) !ip(192.0.2.1) tcp(80) udp(53,80-443) port(443) \
            !port(80) local_ip(172.17.0.2) local_port(1024-65535) ip_ver(6) dir(out) dir(in) area(lan) act(block) proto(tcp)";
        const ENDS: [[&str; 3]; 2] =
            [["192.0.2.1", "192.0.2.200", "172.17.0.2"], ["2001:db8::1", "fd00::1", "2001:db9::1"]];
        let (mut rng, terms, mut counts) =
            (fastrand::Rng::with_seed(15), Vec::from_iter(TERMS.split(' ')), [0; 2]);
        for _ in 0..300 {
            let mut line =
                || (0..rng.usize(1..4)).map(|_| *rng.choice(&terms).unwrap()).collect::<Vec<_>>().join(":");
            let text = [line(), line(), line()].join("\n");
            let filter = Filter::parse(&text).unwrap().0;
            let Ok(Ok(bypass)) = Bypass::compile(&filter, &Vec::new()) else { continue };
            let rule = Rule { filter, terminate: Some(Action::Block), ..Rule::default() };
            let firewall = Firewall { rules: vec![rule], before: vec![0], ..Firewall::default() };
            for _ in 0..40 {
                let (ends, protocol) = (rng.choice(ENDS).unwrap(), rng.choice([6, 17, 47]).unwrap());
                let mut end = || {
                    SocketAddr::new(
                        rng.choice(ends).unwrap().parse().unwrap(),
                        rng.choice([53, 80, 443, 5000]).unwrap(),
                    )
                };
                let (from, to) = (end(), end());
                let connection = Connection {
                    direction: Direction::Out,
                    protocol,
                    ip: to.ip(),
                    local_ip: from.ip(),
                    port: to.port(),
                    local_port: from.port(),
                    icmp_type: 0,
                    icmp_code: 0,
                    interface: "eth0".into(),
                };
                let is_meant = firewall.evaluate(&connection, None, &Default::default()).0 == Action::Allow;
                let found = [
                    routes(&bypass.selectors, protocol, from, to),
                    bypass.lets_out(&Packet::first(protocol, from, to)),
                ];
                assert_eq!(found, [is_meant; 2], "{text}\n{connection:?}");
                counts[usize::from(is_meant)] += 1;
            }
        }
        assert!(counts.iter().all(|&count| count > 2000), "{counts:?}");
    }
}

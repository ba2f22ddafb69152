//! Spells CIDR prefixes as the text prefixes that Debian's `tcpserver` looks up, keeping every verdict.
//!
//! In ucspi-tcp6 a CIDR rule yields to every dotted prefix and to an exact host name. Its expansion therefore
//! leaves out what a dotted prefix covers, and is refused where it would have to outrank a host name.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;

use super::Rules;
use super::draft::Draft;
use super::keys::{self, Meaning};
use super::line::Mistake;
use crate::net::Family;

pub struct Prefix {
    pub network: IpNet,
    pub value: Vec<u8>,
    pub line: usize,
}

const fn inexpressible(cause: &'static str) -> Mistake {
    Mistake { original: "unable to express this line for djb's tcpserver", cause }
}

/// Copies `others`, which has every rule but the prefixes, and adds those after them.
pub fn expand(others: &Rules, mut prefixes: Vec<Prefix>, draft: &mut Draft) -> Result<(), (usize, Mistake)> {
    let mut host_values = std::collections::HashSet::new();
    let mut has_ipv6_text = false;
    for record in others.cdb.records() {
        let line = others.line_of(record).unwrap_or(0);
        draft.add(record.key, record.value, line).map_err(|mistake| (line, mistake))?;
        match keys::meaning(record.key) {
            Meaning::Host => _ = host_values.insert(record.value),
            Meaning::Text { network: IpNet::V6(_), .. } => has_ipv6_text = true,
            _ => {}
        }
    }
    prefixes.sort_by_key(|prefix| Reverse(prefix.network.prefix_len()));
    let (mut written, mut first_lines) = (std::collections::HashSet::new(), HashMap::new());
    for Prefix { network, value, line } in &prefixes {
        let refused = |cause| Err((*line, inexpressible(cause)));
        let first = *first_lines.entry(network).or_insert(*line);
        if first != *line {
            draft.note(*line, &format!("duplicate of the rule on line {first}, which wins"));
        }
        if network.prefix_len() < keys::SHORTEST_PREFIX {
            draft.note(*line, "can never match: /1 is never looked up");
            continue;
        }
        if has_ipv6_text && network.addr().is_ipv6() {
            return refused("it cannot be ranked against the file's IPv6 keys that end in a colon");
        }
        let length = network.prefix_len().next_multiple_of(Family::of(network.addr()).pick(8, 16));
        for piece in network.subnets(length).expect("the length is within the family's") {
            let Some(key) = text_of(piece) else {
                return refused("an IPv6 prefix with a zero group has no single spelling");
            };
            if others.dotted_prefix_over(piece).is_some()
                || others.cdb.get(&key).is_some()
                || !written.insert(piece)
            {
                continue;
            }
            if length == piece.max_prefix_len() && host_values.iter().any(|other| other != value) {
                return refused("it expands to single addresses, which would outrank the file's =host rules");
            }
            draft.add(&key, value, *line).map_err(|mistake| (*line, mistake))?;
        }
    }
    Ok(())
}

fn text_of(piece: IpNet) -> Option<Vec<u8>> {
    let length = usize::from(piece.prefix_len());
    match piece.addr() {
        IpAddr::V4(address) if length == 32 => Some(address.to_string().into()),
        IpAddr::V4(address) => Some(
            address.octets()[..length / 8]
                .iter()
                .flat_map(|octet| format!("{octet}.").into_bytes())
                .collect(),
        ),
        // One that ends in `::` would be taken for a prefix.
        IpAddr::V6(address) if length == 128 => {
            Some(keys::debian_form(address)).filter(|key| !key.ends_with(b"::"))
        }
        IpAddr::V6(address) => {
            let groups = &address.segments()[..length / 16];
            (!groups.contains(&0))
                .then(|| groups.iter().flat_map(|group| format!("{group:x}:").into_bytes()).collect())
        }
    }
}

//! Finds the addresses that are denied whatever their host name or user: all that the kernel can refuse.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::keys::{self, Meaning};
use super::{Note, Record, Rules};
use crate::net::{Addresses, parse_network};
use crate::text::printable;

const MOST_NOTES: usize = 100;

/// The last to be looked up comes first, so that each layer overrides those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Layer {
    Default,
    Domain,
    Prefix(u8),
    Text(u8),
    Host,
    Address,
    User,
}

fn everything() -> Vec<IpNet> {
    ["0.0.0.0/0", "::/0"].map(|network| parse_network(network).expect("a valid constant")).into()
}

/// A rule's layer, the addresses that it may match, and whether it is sure to.
fn reach(key: &[u8]) -> Option<(Layer, Vec<IpNet>, bool)> {
    Some(match keys::meaning(key) {
        Meaning::Default => (Layer::Default, everything(), true),
        Meaning::Domain => (Layer::Domain, everything(), false),
        Meaning::Prefix(network) => (Layer::Prefix(network.prefix_len()), vec![network], true),
        Meaning::Text { network, exact } => {
            (Layer::Text(if exact { network.prefix_len() } else { u8::MAX }), vec![network], exact)
        }
        Meaning::Host => (Layer::Host, everything(), false),
        Meaning::Address(address) => (Layer::Address, vec![address.into()], true),
        Meaning::UserAt(address) => (Layer::User, vec![address.into()], false),
        Meaning::UserAtHost => (Layer::User, everything(), false),
        Meaning::Never => return None,
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Whom {
    EveryClient,
    /// One that has no host name and no user.
    NamelessClient,
}

impl Rules {
    /// Without those that repeat a key.
    fn effective(&self) -> impl Iterator<Item = Record<'_>> {
        let mut seen = std::collections::HashSet::new();
        self.cdb.records().filter(move |record| seen.insert(record.key))
    }

    fn denied(&self, to: Whom) -> Addresses {
        let mut layers = BTreeMap::<Layer, (Vec<IpNet>, Vec<IpNet>)>::new();
        for record in self.effective() {
            match reach(record.key) {
                Some((layer, networks, true)) if record.denies() => {
                    layers.entry(layer).or_default().0.extend(networks)
                }
                Some((layer, networks, sure)) if !record.denies() && (sure || to == Whom::EveryClient) => {
                    layers.entry(layer).or_default().1.extend(networks);
                }
                _ => {}
            }
        }
        layers.into_values().fold(Addresses::default(), |denied, (denies, allows)| {
            denied.union(&denies.into_iter().collect()).without(&allows.into_iter().collect())
        })
    }

    pub fn always_denied(&self) -> Addresses {
        self.denied(Whom::EveryClient)
    }

    /// The rules that only `tcpserver` can apply, and those that nothing will.
    pub fn left_to_tcpserver(&self) -> Vec<Note> {
        let mut spared = None;
        let mut note = |record: Record| {
            let why = match reach(record.key) {
                None if self.lines.is_empty() => "can never match",
                Some((.., false)) => "is left to tcpserver: it depends on the client's name or user",
                Some((_, networks, true)) if record.denies() => {
                    let spared = spared.get_or_insert_with(|| {
                        self.denied(Whom::NamelessClient).without(&self.always_denied())
                    });
                    if !networks.iter().any(|network| spared.overlaps(*network)) {
                        return None;
                    }
                    "is left to tcpserver, wholly or in part: a rule for a name or a user may admit the same address"
                }
                _ => return None,
            };
            let rule = printable(&String::from_utf8_lossy(&keys::heading(record.key)));
            let verdict = if record.denies() { "deny" } else { "allow" };
            Some(Note { line: self.line_of(record), message: format!("{rule}:{verdict} {why}") })
        };
        let mut notes: Vec<_> = self.effective().filter_map(&mut note).take(MOST_NOTES + 1).collect();
        if notes.len() > MOST_NOTES {
            notes[MOST_NOTES] =
                Note { line: None, message: "more rules that are left to tcpserver are not shown".into() };
        }
        notes
    }
}

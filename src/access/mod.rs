//! tcprules: its text, its cdb, its lookup, and the part of it that the kernel can enforce. No I/O.

mod cdb;
mod compile;
mod djb;
mod draft;
mod flatten;
mod keys;
mod line;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;

use self::cdb::Cdb;
pub use self::compile::{Dialect, Fault};
pub use self::draft::Note;
pub use self::keys::heading;
use crate::net::{Addresses, Family, Ranges, Transport};
use crate::ruleset::{Base, Field, Hook, Kind, Match, Published, Rule, Ruleset, Set, Value, Verdict};

/// One entry of the `access` block.
#[derive(Clone, Debug)]
pub struct List {
    pub ports: Ranges,
    pub file: PathBuf,
}

impl List {
    /// The set of the addresses that it denies.
    pub fn set(&self, family: Family) -> String {
        family.name(&format!("access_{}_v", self.ports.as_slice()[0].0))
    }
}

/// A compiled rules file.
pub struct Rules {
    cdb: Cdb,
    /// Each record's offset and line, if it was compiled from text.
    lines: Vec<(u32, u32)>,
}

/// What `tcpserver` knows of a client.
#[derive(Clone, Copy, Default)]
pub struct Client<'a> {
    pub ip: &'a [u8],
    pub host: Option<&'a [u8]>,
    pub user: Option<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    offset: u32,
}

impl<'a> Record<'a> {
    /// A last item with no closing zero is none.
    fn items(self) -> impl Iterator<Item = &'a [u8]> {
        self.value.split_inclusive(|&byte| byte == 0).filter_map(|item| item.strip_suffix(&[0]))
    }

    pub fn denies(self) -> bool {
        self.items().any(|item| item.starts_with(b"D"))
    }

    /// Each as `NAME=value`.
    pub fn variables(self) -> impl Iterator<Item = &'a [u8]> {
        self.items().filter_map(|item| item.strip_prefix(b"+"))
    }
}

impl Rules {
    /// The line of a dotted prefix that covers all of `network`.
    fn dotted_prefix_over(&self, network: IpNet) -> Option<usize> {
        let IpNet::V4(network) = network else { return None };
        let mut key = String::new();
        let covering = network.addr().octets().into_iter().take(usize::from(network.prefix_len() / 8).min(3));
        covering.into_iter().find_map(|octet| {
            key += &format!("{octet}.");
            self.line_of(self.cdb.get(key.as_bytes())?)
        })
    }

    pub fn from_cdb(bytes: Vec<u8>) -> Result<Self, &'static str> {
        Ok(Self { cdb: Cdb::open(bytes)?, lines: Vec::new() })
    }

    /// A cdb's header is full of zero bytes, which text has none of and UTF-16 has no pair of.
    pub fn looks_like_cdb(bytes: &[u8]) -> bool {
        bytes.as_chunks::<2>().0.iter().take(1024).any(|pair| *pair == [0, 0])
    }

    pub fn bytes(&self) -> &[u8] {
        self.cdb.bytes()
    }

    pub fn line_of(&self, record: Record) -> Option<usize> {
        let at = self.lines.binary_search_by_key(&record.offset, |(offset, _)| *offset).ok()?;
        Some(self.lines[at].1 as usize)
    }

    /// The rule that decides. A cdb does not say which dialect wrote it, so every spelling of a key is tried.
    pub fn lookup(&self, client: Client, dialect: Dialect) -> Option<Record<'_>> {
        let address = std::str::from_utf8(client.ip).ok().and_then(|text| text.parse::<IpAddr>().ok());
        let mut spellings = vec![client.ip.to_vec()];
        if let (Some(IpAddr::V6(v6)), Dialect::UcspiTcp6) = (address, dialect) {
            spellings = vec![keys::long_form(v6), client.ip.into(), keys::debian_form(v6)];
        }
        let host = client.host.map(|host| [b"=", host].concat());
        let mut keys: Vec<Vec<u8>> = Vec::new();
        if let Some(user) = client.user {
            keys.extend(spellings.iter().chain(&host).map(|place| [user, b"@", place].concat()));
        }
        keys.extend(spellings.iter().chain(&host).cloned());
        for ip in &spellings {
            keys.extend(
                (1..=ip.len())
                    .rev()
                    .filter(|&end| b".:".contains(&ip[end - 1]))
                    .map(|end| ip[..end].to_vec()),
            );
        }
        if let (Some(address), Dialect::UcspiTcp6) = (address, dialect) {
            let lengths = (keys::SHORTEST_PREFIX..=Family::of(address).pick(32, 128)).rev();
            // Release 1.10.3 ended these keys with a zero.
            keys.extend(
                lengths
                    .map(|length| keys::prefix(address, length))
                    .flat_map(|key| [key.clone(), [&key[..], &[0]].concat()]),
            );
        }
        if let Some(host) = client.host {
            keys.extend(
                (0..host.len()).filter(|&at| host[at] == b'.').map(|at| [b"=", &host[at..]].concat()),
            );
            keys.push(b"=".into());
        }
        keys.push(Vec::new());
        keys.iter().find_map(|key| self.cdb.get(key))
    }
}

/// Refuses the first packet of a connection, so the server never sees it; to a published port, any packet. A list whose
/// addresses are not known keeps those that the kernel has.
pub fn ruleset<'a>(
    lists: &[List],
    refused: impl Fn(&List) -> Option<&'a Addresses>,
    published: Option<Published>,
) -> Ruleset {
    let (mut table, mut own, mut sent_on) = (Ruleset::default(), Vec::new(), Vec::new());
    for list in lists {
        let port = table.among(Field::DestinationPort(Some(Transport::Tcp)), Kind::Port, &list.ports);
        let asked_port = table.among(Field::AskedPort, Kind::Port, &list.ports);
        for family in Family::BOTH {
            let set = table.add_set(list.set(family), Set::addresses(family, refused(list)));
            let denied = Field::Source(family).within(set);
            let comment =
                format!("access list {}", list.file.file_name().unwrap_or_default().to_string_lossy());
            own.push(Rule::new([port.clone(), Match::Opening, denied.clone()], Verdict::Reset, &comment));
            let (tcp, original) =
                (Field::Protocol.is(Value::from(Transport::Tcp)), Field::Direction.is(Value::Original));
            let matches = [original, tcp, asked_port.clone(), denied];
            sent_on.push(Rule::new(matches, Verdict::Reset, &comment));
        }
    }
    if !lists.is_empty() {
        table.add_base_chain("access", Base::open(Hook::Input, -5), own);
        if let Some(published) = published {
            published.add(&mut table, "access", -5, sent_on);
        }
    }
    table
}

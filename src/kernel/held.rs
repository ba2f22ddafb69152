//! Reads back what the kernel holds in one table.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_netfilter::nftables::{
    ChainMessage, NfTablesMessage, RuleAttribute, RuleMessage, SetAttribute, SetMessage, TableAttribute,
    TableFlags, TableMessage,
};
use ring::digest;
use rustables::sys;

use super::batch::{about_elements, request};
use super::elements::{Definition, Element};
use super::socket::{Socket, attributes, find, find_text, find_u32};
use crate::ruleset::{Key, Kind};

/// Newer than the oldest headers that this builds against.
const NFTA_TABLE_OWNER: u16 = 7;

#[derive(Debug)]
pub struct Held {
    pub(super) flags: TableFlags,
    pub(super) owner: Option<u32>,
    pub(super) chains: BTreeMap<String, HeldChain>,
    pub(super) sets: BTreeMap<String, HeldSet>,
}

#[derive(Debug)]
pub(super) struct HeldChain {
    /// The hook's number and the priority.
    pub hook: Option<(u32, i32)>,
    pub closed: bool,
    /// Each rule's attributes, if they were read.
    pub rules: Option<Vec<Vec<u8>>>,
}

#[derive(Debug)]
pub(super) struct HeldSet {
    pub definition: Definition,
    /// In order, if they were read.
    pub elements: Option<Vec<Element>>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Object {
    Chain(String),
    Set(String),
}

/// Chooses the chains and the sets whose contents are read.
pub type Listed<'a> = &'a dyn Fn(&Object) -> bool;

impl Held {
    pub(super) fn read(socket: &mut Socket, table: &str, listed: Listed) -> io::Result<Option<Self>> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            match Self::read_once(socket, table, listed) {
                // Someone changed a table, or took a piece of this one away, between two of our questions.
                Err(e)
                    if attempts < 50
                        && matches!(e.kind(), io::ErrorKind::Interrupted | io::ErrorKind::NotFound) => {}
                result => return result,
            }
        }
    }

    /// The table's flags and owner, with none of its contents.
    pub(super) fn read_outline(socket: &mut Socket, table: &str) -> io::Result<Option<Self>> {
        let query = TableMessage { attributes: vec![TableAttribute::Name(table.into())] };
        let replies = match socket.query(&request(NfTablesMessage::GetTable(query), 0)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            replies => replies?,
        };
        Ok(replies.first().map(|reply| Self {
            flags: TableFlags::from_bits_retain(find_u32(reply, sys::NFTA_TABLE_FLAGS).unwrap_or(0)),
            owner: find_u32(reply, NFTA_TABLE_OWNER),
            chains: BTreeMap::new(),
            sets: BTreeMap::new(),
        }))
    }

    fn read_once(socket: &mut Socket, table: &str, listed: Listed) -> io::Result<Option<Self>> {
        let Some(mut held) = Self::read_outline(socket, table)? else { return Ok(None) };
        let mut dump = |message| socket.query(&request(message, NLM_F_DUMP));

        for chain in dump(NfTablesMessage::GetChain(ChainMessage { attributes: Vec::new() }))? {
            if find_text(&chain, sys::NFTA_CHAIN_TABLE) == table {
                let hook = find(&chain, sys::NFTA_CHAIN_HOOK).and_then(|hook| {
                    Some((
                        find_u32(hook, sys::NFTA_HOOK_HOOKNUM)?,
                        find_u32(hook, sys::NFTA_HOOK_PRIORITY)? as i32,
                    ))
                });
                let closed = find_u32(&chain, sys::NFTA_CHAIN_POLICY) == Some(nix::libc::NF_DROP as u32);
                let name = find_text(&chain, sys::NFTA_CHAIN_NAME);
                let attributes = vec![RuleAttribute::Table(table.into()), RuleAttribute::Chain(name.clone())];
                let rules = listed(&Object::Chain(name.clone()))
                    .then(|| dump(NfTablesMessage::GetRule(RuleMessage { attributes })));
                held.chains.insert(name, HeldChain { hook, closed, rules: rules.transpose()? });
            }
        }
        let attributes = vec![SetAttribute::Table(table.into())];
        for set in dump(NfTablesMessage::GetSet(SetMessage { attributes }))? {
            let name = find_text(&set, sys::NFTA_SET_NAME);
            let number = |kind| find_u32(&set, kind).unwrap_or(0);
            let definition = Definition {
                flags: number(sys::NFTA_SET_FLAGS),
                key_type: number(sys::NFTA_SET_KEY_TYPE),
                key_length: number(sys::NFTA_SET_KEY_LEN),
            };
            let replies = listed(&Object::Set(name.clone()))
                .then(|| dump(NfTablesMessage::GetSetElement(about_elements(table, &name))));
            let elements = replies.transpose()?.as_deref().map(parse_elements);
            held.sets.insert(name, HeldSet { definition, elements });
        }
        Ok(Some(held))
    }

    /// The comment on a chain's last rule.
    pub fn last_comment(&self, chain: &str) -> Option<String> {
        let note = find(self.chains.get(chain)?.rules.as_ref()?.last()?, sys::NFTA_RULE_USERDATA)?;
        Some(String::from_utf8_lossy(note.get(2..)?).trim_end_matches('\0').into())
    }

    fn elements(&self, set: &str) -> impl Iterator<Item = &Element> {
        self.sets.get(set).and_then(|set| set.elements.as_ref()).into_iter().flatten()
    }

    /// The members of a set of interface indexes.
    pub fn indexes(&self, set: &str) -> impl Iterator<Item = u32> {
        self.elements(set)
            .filter_map(|element| element.key.as_slice().try_into().ok().map(u32::from_ne_bytes))
    }

    pub fn has_elements(&self, set: &str) -> bool {
        self.elements(set).next().is_some()
    }

    pub fn joined_keys(&self, set: &str, kinds: &[Kind]) -> Vec<Key> {
        self.elements(set).filter_map(|element| element.joined_key(kinds)).collect()
    }

    /// As `joined_keys`, each with the time that it has left. With none, it is there for ever.
    pub fn timed_keys(&self, set: &str, kinds: &[Kind]) -> impl Iterator<Item = (Key, Option<Duration>)> {
        self.elements(set).filter_map(|element| Some((element.joined_key(kinds)?, element.time_left)))
    }

    /// How long until a timed set is empty. A member with no timeout is there for ever.
    pub fn time_left(&self, set: &str) -> Option<Duration> {
        self.elements(set).map(|element| element.time_left.unwrap_or(Duration::MAX)).max()
    }

    /// For each object that was read, a digest of all in it that decides a packet's fate. Counters, handles and
    /// timed elements change by themselves and are left out.
    pub(super) fn digests(&self) -> BTreeMap<Object, u128> {
        let mut digests = BTreeMap::new();
        let is_dormant = self.flags.contains(TableFlags::Dormant);
        for (name, chain) in &self.chains {
            let Some(rules) = &chain.rules else { continue };
            let (hook, priority) = chain.hook.unwrap_or((u32::MAX, 0));
            let parts = rules.iter().flat_map(|rule| {
                let expressions =
                    attributes(find(rule, sys::NFTA_RULE_EXPRESSIONS).unwrap_or_default()).map(|e| e.value);
                let fixed = expressions
                    .filter(|expression| find(expression, sys::NFTA_EXPR_NAME) != Some(b"counter\0"));
                fixed.chain([find(rule, sys::NFTA_RULE_USERDATA).unwrap_or_default()])
            });
            let heading = format!("chain {name} {hook} {priority} {} {is_dormant}", chain.closed);
            digests.insert(Object::Chain(name.clone()), digest_of(&heading, parts));
        }
        for (name, set) in self.sets.iter().filter(|(_, set)| !set.definition.is_timed()) {
            let Some(elements) = &set.elements else { continue };
            let parts = elements
                .iter()
                .flat_map(|element| [&element.key[..], if element.ends_range { b"end" } else { b"" }]);
            digests.insert(Object::Set(name.clone()), digest_of(&format!("set {name}"), parts));
        }
        digests
    }
}

fn digest_of<'a>(heading: &str, parts: impl Iterator<Item = &'a [u8]>) -> u128 {
    let mut hash = digest::Context::new(&digest::SHA256);
    hash.update(heading.as_bytes());
    for part in parts {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    hash.finish().as_ref().first_chunk().copied().map_or(0, u128::from_be_bytes)
}

fn parse_elements(replies: &[Vec<u8>]) -> Vec<Element> {
    let lists = replies.iter().filter_map(|reply| find(reply, sys::NFTA_SET_ELEM_LIST_ELEMENTS));
    let mut elements: Vec<_> =
        lists.flat_map(attributes).map(|element| parse_element(element.value)).collect();
    elements.sort();
    elements
}

fn parse_element(element: &[u8]) -> Element {
    // A catch-all element has no key.
    let key = find(element, sys::NFTA_SET_ELEM_KEY).and_then(|key| find(key, sys::NFTA_DATA_VALUE));
    let flags = find_u32(element, sys::NFTA_SET_ELEM_FLAGS).unwrap_or(0);
    let millis = find(element, sys::NFTA_SET_ELEM_EXPIRATION).and_then(|bytes| bytes.try_into().ok());
    Element {
        key: key.unwrap_or_default().into(),
        ends_range: flags & sys::NFT_SET_ELEM_INTERVAL_END != 0,
        time_left: millis.map(|millis| Duration::from_millis(u64::from_be_bytes(millis))),
    }
}

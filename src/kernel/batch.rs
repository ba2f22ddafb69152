//! Builds one transaction. `rustables` encodes tables, chains and rules; `netlink-packet-netfilter` adds
//! sets, their elements and the expressions that `rustables` lacks.

use std::sync::LazyLock;

use netlink_packet_core::{
    DefaultNla, Emitable, NLA_F_NESTED, NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST, NetlinkBuffer, NetlinkMessage,
};
use netlink_packet_netfilter::nftables::{
    DataAttribute, ListAttribute, NfTablesMessage, SetAttribute, SetElementAttribute, SetElementFlags,
    SetElementList, SetElementMessage, SetFlags, SetMessage,
};
use netlink_packet_netfilter::{
    NetfilterHeader, NetfilterMessage, NetfilterMessageInner, NetfilterProtoFamily,
};
use rustables::{ChainPolicy, ChainType, MsgType, ProtocolFamily, sys};

use super::elements::{Definition, Element, byte_order_note};
use super::expressions::{Extra, Program};
use super::socket::{HEADERS, attributes, messages};
use crate::ruleset::{Chain, ChainKind, Rule, Set};

/// An attribute's length has 16 bits, which this many of the largest elements stay within.
const ELEMENTS_PER_MESSAGE: usize = 1000;

/// Well within the send buffer that a socket has by default.
const PIECE: usize = 128 << 10;

/// An empty batch: the marker that begins one, and the marker that ends it.
static MARKERS: LazyLock<Vec<u8>> = LazyLock::new(|| rustables::Batch::new().finalize().as_slice().into());

pub struct Batch {
    bytes: Vec<u8>,
    last_message: Option<usize>,
    sets_added: u32,
}

impl Batch {
    pub fn new() -> Self {
        let mut bytes = MARKERS[..HEADERS].to_vec();
        set_flags(&mut bytes, |flags| flags & !NLM_F_ACK);
        Self { bytes, last_message: None, sets_added: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.last_message.is_none()
    }

    /// In bytes, once it is finished.
    pub fn len(&self) -> usize {
        self.bytes.len() + HEADERS
    }

    pub fn finish(self) -> Vec<u8> {
        let mut bytes = self.rehearsal();
        bytes.extend(&MARKERS[HEADERS..]);
        bytes
    }

    /// Without its end marker the kernel checks a batch and then discards it.
    pub fn rehearsal(mut self) -> Vec<u8> {
        // One acknowledgement for each message would overflow the socket, and older kernels give none
        // for the markers.
        if let Some(last) = self.last_message {
            set_flags(&mut self.bytes[last..], |flags| flags | NLM_F_ACK);
        }
        self.bytes
    }

    /// The same messages in several batches, for where the whole is too large to send.
    pub fn in_pieces(self) -> Vec<Self> {
        let mut pieces = vec![Self::new()];
        for message in messages(&self.bytes[HEADERS..]).map(NetlinkBuffer::into_inner) {
            if pieces.last().is_some_and(|piece| piece.bytes.len() + message.len() > PIECE) {
                pieces.push(Self::new());
            }
            pieces.last_mut().expect("there is a first").push(message);
        }
        pieces
    }

    fn push(&mut self, message: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend(message);
        set_flags(&mut self.bytes[start..], |flags| flags & !NLM_F_ACK);
        self.last_message = Some(start);
    }

    fn push_all(&mut self, add: impl FnOnce(&mut rustables::Batch)) {
        for message in &encoded(add) {
            self.push(message);
        }
    }

    /// Creates the table, or takes over an orphaned one that has the same flags.
    pub fn add_table(&mut self, table: &str, flags: u32) {
        self.push_all(|batch| batch.add(&table_named(table).with_flags(flags), MsgType::Add));
    }

    pub fn delete_table(&mut self, table: &str) {
        self.push_all(|batch| batch.add(&table_named(table), MsgType::Del));
    }

    /// Creates the chain, or sets the policy of one that exists.
    pub fn add_chain(&mut self, table: &str, chain: &Chain, priority_shift: i32) {
        let mut message = chain_named(table, &chain.name);
        if let Some(base) = chain.base {
            let priority = (base.priority + priority_shift) as u32;
            message = message
                .with_type(match base.kind {
                    ChainKind::Filter => ChainType::Filter,
                    ChainKind::Route => ChainType::Route,
                    ChainKind::Nat => ChainType::Nat,
                })
                .with_hook(rustables::Hook::default().with_class(base.hook as u32).with_priority(priority))
                .with_policy(if base.closed { ChainPolicy::Drop } else { ChainPolicy::Accept });
        }
        self.push_all(|batch| batch.add(&message, MsgType::Add));
    }

    pub fn delete_chain(&mut self, table: &str, chain: &str) {
        self.push_all(|batch| batch.add(&chain_named(table, chain), MsgType::Del));
    }

    pub fn flush_chain(&mut self, table: &str, chain: &str) {
        self.push_all(|batch| batch.add(&rule_in(table, chain), MsgType::Del));
    }

    pub fn add_rules(&mut self, table: &str, chain: &Chain) {
        for message in &rule_messages(table, chain) {
            self.push(message);
        }
    }

    pub fn add_set(&mut self, table: &str, name: &str, set: &Set) {
        let definition = Definition::of(set);
        self.sets_added += 1;
        let attributes = vec![
            SetAttribute::Table(table.into()),
            SetAttribute::Name(name.into()),
            SetAttribute::Flags(SetFlags::from_bits_retain(definition.flags)),
            SetAttribute::KeyType(definition.key_type),
            SetAttribute::KeyLen(definition.key_length),
            SetAttribute::Id(self.sets_added),
            SetAttribute::UserData(byte_order_note(set)),
        ];
        self.push(&request(NfTablesMessage::NewSet(SetMessage { attributes }), NLM_F_CREATE));
    }

    pub fn delete_set(&mut self, table: &str, name: &str) {
        let attributes = vec![SetAttribute::Table(table.into()), SetAttribute::Name(name.into())];
        self.push(&request(NfTablesMessage::DeleteSet(SetMessage { attributes }), 0));
    }

    pub fn flush_set(&mut self, table: &str, set: &str) {
        self.push(&request(NfTablesMessage::DeleteSetElement(about_elements(table, set)), 0));
    }

    pub fn add_elements(&mut self, table: &str, set: &str, elements: impl Iterator<Item = Element>) {
        self.push_elements(table, set, elements, NfTablesMessage::NewSetElement, NLM_F_CREATE);
    }

    pub fn delete_elements(&mut self, table: &str, set: &str, elements: impl Iterator<Item = Element>) {
        self.push_elements(table, set, elements, NfTablesMessage::DeleteSetElement, 0);
    }

    fn push_elements(
        &mut self,
        table: &str,
        set: &str,
        elements: impl Iterator<Item = Element>,
        action: fn(SetElementMessage) -> NfTablesMessage,
        flags: u16,
    ) {
        let mut elements = elements.map(element_attributes).peekable();
        while elements.peek().is_some() {
            let mut message = about_elements(table, set);
            let list = elements.by_ref().take(ELEMENTS_PER_MESSAGE).collect();
            message.attributes.push(SetElementList::Elements(list));
            self.push(&request(action(message), flags));
        }
    }
}

fn set_flags(message: &mut [u8], change: impl Fn(u16) -> u16) {
    let mut header = NetlinkBuffer::new(message);
    header.set_flags(change(header.flags()));
}

fn table_named(table: &str) -> rustables::Table {
    rustables::Table::new(ProtocolFamily::Inet).with_name(table)
}

fn chain_named(table: &str, chain: &str) -> rustables::Chain {
    rustables::Chain::new(&table_named(table)).with_name(chain)
}

fn rule_in(table: &str, chain: &str) -> rustables::Rule {
    rustables::Rule::new(&chain_named(table, chain)).expect("the chain has a name and a table")
}

/// `rustables` encodes only into a batch of its own, from which the inner messages are taken.
fn encoded(add: impl FnOnce(&mut rustables::Batch)) -> Vec<Vec<u8>> {
    let mut batch = rustables::Batch::new();
    add(&mut batch);
    let bytes = batch.finalize();
    messages(&bytes[HEADERS..bytes.len() - HEADERS]).map(|message| message.into_inner().to_vec()).collect()
}

/// The message that adds each of a chain's rules.
pub fn rule_messages(table: &str, chain: &Chain) -> Vec<Vec<u8>> {
    let mut extras = Vec::new();
    let messages = encoded(|batch| {
        for rule in chain.rules.iter() {
            let program = Program::of(rule);
            let message = rule_in(table, &chain.name).with_userdata(comment_note(rule));
            batch.add(&program.list.into_iter().fold(message, rustables::Rule::with_expr), MsgType::Add);
            extras.push(program.extras);
        }
    });
    messages.into_iter().zip(extras).map(|(message, extras)| with_extras(message, &extras)).collect()
}

/// A comment as `nft` stores it: type 0, a length, and the text with its closing zero.
fn comment_note(rule: &Rule) -> Vec<u8> {
    [&[0, rule.comment.len() as u8 + 1], rule.comment.as_bytes(), &[0]].concat()
}

/// Puts each extra expression where an empty one holds its place.
fn with_extras(message: Vec<u8>, extras: &[Extra]) -> Vec<u8> {
    if extras.is_empty() {
        return message;
    }
    let mut extras = extras.iter();
    let mut filled = message[..HEADERS].to_vec();
    for attribute in attributes(&message[HEADERS..]) {
        if attribute.kind != sys::NFTA_RULE_EXPRESSIONS {
            append(&mut filled, &DefaultNla::new(attribute.kind, attribute.value.into()));
            continue;
        }
        let mut list = Vec::new();
        for expression in attributes(attribute.value) {
            match expression.value {
                [] => append(&mut list, extras.next().expect("an extra for each empty place")),
                value => append(&mut list, &DefaultNla::new(expression.kind | NLA_F_NESTED, value.into())),
            }
        }
        append(&mut filled, &DefaultNla::new(attribute.kind | NLA_F_NESTED, list));
    }
    let length = filled.len() as u32;
    NetlinkBuffer::new(&mut filled).set_length(length);
    filled
}

fn append(bytes: &mut Vec<u8>, item: &impl Emitable) {
    let start = bytes.len();
    bytes.resize(start + item.buffer_len(), 0);
    item.emit(&mut bytes[start..]);
}

pub fn about_elements(table: &str, set: &str) -> SetElementMessage {
    SetElementMessage {
        attributes: vec![SetElementList::Table(table.into()), SetElementList::Set(set.into())],
    }
}

pub fn element_attributes(element: Element) -> ListAttribute<SetElementAttribute> {
    let mut attributes = vec![SetElementAttribute::Key(DataAttribute::Value(element.key))];
    if element.ends_range {
        attributes.push(SetElementAttribute::Flags(SetElementFlags::IntervalEnd));
    }
    attributes.extend(element.time_left.map(|left| SetElementAttribute::Timeout(left.as_millis() as u64)));
    ListAttribute::Element(attributes)
}

/// One message about the `inet` family.
pub fn request(message: NfTablesMessage, flags: u16) -> Vec<u8> {
    framed(NetfilterProtoFamily::Inet, message.into(), flags)
}

pub fn framed(family: NetfilterProtoFamily, message: NetfilterMessageInner, flags: u16) -> Vec<u8> {
    let mut message =
        NetlinkMessage::from(NetfilterMessage::new(NetfilterHeader::new(family, 0, 0), message));
    message.header.flags = NLM_F_REQUEST | flags;
    message.finalize();
    let mut bytes = Vec::new();
    append(&mut bytes, &message);
    bytes
}

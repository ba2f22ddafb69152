//! Reads one rule's expressions, as nft and iptables-nft write them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rustables::sys;

use super::{Conditions, Destination, Subject, Test};
use crate::kernel::Expression;
use crate::net::Family;

/// The attributes of iptables' own matches and targets.
const XT_NAME: u16 = 1;
const XT_REVISION: u16 = 2;
const XT_INFO: u16 = 3;

/// `None` if it decides nothing. `family` is its table's.
pub fn read(rule: &[Expression], family: Option<Family>) -> Option<(Conditions, Action)> {
    let conditions = Conditions { family, ..Conditions::default() };
    let mut reader = Reader { conditions, loaded: None, constants: BTreeMap::new() };
    let action = rule.iter().find_map(|expression| reader.read(expression))?;
    Some((reader.conditions, action))
}

pub enum Action {
    Jump(String),
    Goto(String),
    Return,
    /// With no translation. A drop counts too.
    Accept,
    /// To a port of this host's.
    Redirect,
    Forward(Option<Destination>),
    Masquerade,
}

struct Reader<'a> {
    conditions: Conditions,
    /// What the next comparison is about, and its mask.
    loaded: Option<(Subject, Option<Vec<u8>>)>,
    /// By register.
    constants: BTreeMap<u32, &'a [u8]>,
}

impl<'a> Reader<'a> {
    fn read(&mut self, expression: &'a Expression) -> Option<Action> {
        const VALUE: u16 = sys::NFTA_DATA_VALUE;
        let value = |kind| expression.bytes(&[kind, VALUE]).unwrap_or_default().to_vec();
        match expression.name.as_str() {
            "meta" | "payload" => self.load(expression),
            "bitwise" => {
                self.loaded =
                    self.loaded.take().map(|(subject, _)| (subject, Some(value(sys::NFTA_BITWISE_MASK))));
            }
            "cmp" => {
                let (bytes, operator) = (value(sys::NFTA_CMP_DATA), expression.number(&[sys::NFTA_CMP_OP])?);
                let (lowest, highest) = (vec![0; bytes.len()], vec![0xff; bytes.len()]);
                let range = match operator {
                    sys::NFT_CMP_GTE | sys::NFT_CMP_LT => (bytes, highest),
                    sys::NFT_CMP_LTE | sys::NFT_CMP_GT => (lowest, bytes),
                    _ => (bytes.clone(), bytes),
                };
                self.test(range, matches!(operator, sys::NFT_CMP_NEQ | sys::NFT_CMP_LT | sys::NFT_CMP_GT));
            }
            "range" => {
                let negated = expression.number(&[sys::NFTA_RANGE_OP]) == Some(sys::NFT_RANGE_NEQ);
                self.test((value(sys::NFTA_RANGE_FROM_DATA), value(sys::NFTA_RANGE_TO_DATA)), negated);
            }
            "immediate" => {
                let verdict = |part| [sys::NFTA_IMMEDIATE_DATA, sys::NFTA_DATA_VERDICT, part];
                let chain = expression.text(&verdict(sys::NFTA_VERDICT_CHAIN));
                match expression.number(&verdict(sys::NFTA_VERDICT_CODE)).map(|code| code as i32) {
                    Some(sys::NFT_JUMP) => return Some(Action::Jump(chain)),
                    Some(sys::NFT_GOTO) => return Some(Action::Goto(chain)),
                    Some(sys::NFT_RETURN) => return Some(Action::Return),
                    Some(0..) => return Some(Action::Accept),
                    _ => {}
                }
                let constant = expression.bytes(&[sys::NFTA_IMMEDIATE_DATA, VALUE])?;
                self.constants.insert(expression.number(&[sys::NFTA_IMMEDIATE_DREG])?, constant);
            }
            "nat" if expression.number(&[sys::NFTA_NAT_TYPE]) == Some(sys::NFT_NAT_DNAT) => {
                let constant = |kind| self.constants.get(&expression.number(&[kind])?).copied();
                let address = constant(sys::NFTA_NAT_REG_ADDR_MIN).and_then(address);
                return Some(Action::Forward(
                    address.map(|to| (to, constant(sys::NFTA_NAT_REG_PROTO_MIN).and_then(port))),
                ));
            }
            "nat" | "masq" => return Some(Action::Masquerade),
            "redir" => return Some(Action::Redirect),
            // A verdict map may lead anywhere.
            "lookup" if expression.number(&[sys::NFTA_LOOKUP_DREG]) == Some(sys::NFT_REG_VERDICT) => {
                return Some(Action::Forward(None));
            }
            "target" => return self.read_target(expression),
            "match" => self.read_match(expression),
            // This and `addrtype` are taken to ask whether the destination is this host's.
            "fib" => {
                self.loaded = None;
                self.conditions.is_for_own_addresses = true;
            }
            "counter" | "log" => {}
            _ => self.give_up(),
        }
        None
    }

    fn give_up(&mut self) {
        self.loaded = None;
        self.conditions.has_more = true;
    }

    fn load(&mut self, expression: &Expression) {
        const NETWORK: u32 = sys::NFT_PAYLOAD_NETWORK_HEADER;
        let number = |kind| expression.number(&[kind]).unwrap_or(u32::MAX);
        let subject = if expression.name == "meta" {
            match number(sys::NFTA_META_KEY) {
                sys::NFT_META_NFPROTO => Subject::Family,
                sys::NFT_META_L4PROTO => Subject::Protocol,
                sys::NFT_META_IIFNAME => Subject::InLink,
                sys::NFT_META_OIFNAME => Subject::OutLink,
                _ => return self.give_up(),
            }
        } else {
            match (number(sys::NFTA_PAYLOAD_BASE), number(sys::NFTA_PAYLOAD_OFFSET)) {
                (NETWORK, 6 | 9) if number(sys::NFTA_PAYLOAD_LEN) == 1 => Subject::Protocol,
                (NETWORK, 12) => Subject::Source(Family::V4),
                (NETWORK, 16) => Subject::Destination(Family::V4),
                (NETWORK, 8) => Subject::Source(Family::V6),
                (NETWORK, 24) => Subject::Destination(Family::V6),
                (sys::NFT_PAYLOAD_TRANSPORT_HEADER, 2) => Subject::Port,
                _ => return self.give_up(),
            }
        };
        self.loaded = Some((subject, None));
    }

    fn test(&mut self, range: (Vec<u8>, Vec<u8>), negated: bool) {
        if let Some((subject, mask)) = self.loaded.clone() {
            self.conditions.tests.push(Test { subject, mask, range, negated });
        }
    }

    /// iptables' own matches. `struct xt_tcp` and `xt_udp` begin with the ranges of the two ports.
    fn read_match(&mut self, expression: &Expression) {
        let words = expression.bytes(&[XT_INFO]).unwrap_or_default().as_chunks::<2>().0;
        match (expression.text(&[XT_NAME]).as_str(), words) {
            ("comment", _) => {}
            ("addrtype", _) => self.conditions.is_for_own_addresses = true,
            ("tcp" | "udp", [[0, 0], [0xff, 0xff], first, last, flags @ ..])
                if flags.iter().all(|word| *word == [0, 0]) =>
            {
                let bytes = |word: &[u8; 2]| u16::from_ne_bytes(*word).to_be_bytes().to_vec();
                self.loaded = Some((Subject::Port, None));
                self.test((bytes(first), bytes(last)), false);
            }
            _ => self.give_up(),
        }
    }

    fn read_target(&self, expression: &Expression) -> Option<Action> {
        match expression.text(&[XT_NAME]).as_str() {
            "DNAT" => {}
            "REDIRECT" => return Some(Action::Redirect),
            "NETMAP" => return Some(Action::Forward(None)),
            "MASQUERADE" | "SNAT" => return Some(Action::Masquerade),
            _ => return None,
        }
        // `struct nf_nat_ipv4_multi_range_compat`, and in later revisions `struct nf_nat_range`.
        let (address_at, port_at) =
            if expression.number(&[XT_REVISION]) == Some(0) { (8, 16) } else { (4, 36) };
        let (info, length) = (expression.bytes(&[XT_INFO])?, self.conditions.family?.pick(4, 16));
        let to =
            info.get(address_at..address_at + length).and_then(address).filter(|to| !to.is_unspecified());
        Some(Action::Forward(to.map(|to| (to, info.get(port_at..).and_then(port)))))
    }
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

fn port(bytes: &[u8]) -> Option<u16> {
    bytes.first_chunk().copied().map(u16::from_be_bytes).filter(|&port| port != 0)
}

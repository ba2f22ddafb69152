//! Other programs' tables. They are only ever read.

use std::collections::BTreeMap;
use std::io;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_netfilter::NetfilterProtoFamily as Family;
use netlink_packet_netfilter::nftables::{
    ChainMessage, NfTablesMessage, RuleAttribute, RuleMessage, TableMessage,
};
use rustables::sys;

use super::batch::framed;
use super::socket::{attributes, find, find_text, find_u32};
use super::{Kernel, TABLES};

const FAMILIES: [(Family, &str); 6] = [
    (Family::IPv4, "ip"),
    (Family::IPv6, "ip6"),
    (Family::Inet, "inet"),
    (Family::ARP, "arp"),
    (Family::Bridge, "bridge"),
    (Family::NetDev, "netdev"),
];

/// One expression of a rule, with its attributes not decoded.
pub struct Expression {
    pub name: String,
    data: Vec<u8>,
}

/// A table that has a NAT chain.
#[derive(Default)]
pub struct NatTable {
    /// `None` for `inet`.
    pub family: Option<crate::net::Family>,
    /// The NAT chains, each with its hook's number.
    pub entries: Vec<(String, u32)>,
    pub chains: BTreeMap<String, Vec<Vec<Expression>>>,
}

impl Expression {
    /// The attribute that these types lead to, each within the one before.
    pub fn bytes(&self, path: &[u16]) -> Option<&[u8]> {
        path.iter().try_fold(self.data.as_slice(), |bytes, &kind| find(bytes, kind))
    }

    pub fn number(&self, path: &[u16]) -> Option<u32> {
        self.bytes(path)?.try_into().ok().map(u32::from_be_bytes)
    }

    pub fn text(&self, path: &[u16]) -> String {
        String::from_utf8_lossy(self.bytes(path).unwrap_or_default()).trim_end_matches('\0').into()
    }
}

impl Kernel {
    pub fn nat_tables(&mut self) -> io::Result<Vec<NatTable>> {
        let mut found = Vec::new();
        let own_families = [Some(crate::net::Family::V4), Some(crate::net::Family::V6), None];
        for ((family, _), own) in FAMILIES.into_iter().zip(own_families) {
            let mut tables = BTreeMap::<_, NatTable>::new();
            for chain in
                self.dump(family, NfTablesMessage::GetChain(ChainMessage { attributes: Vec::new() }))?
            {
                let hook = find(&chain, sys::NFTA_CHAIN_HOOK)
                    .and_then(|hook| find_u32(hook, sys::NFTA_HOOK_HOOKNUM));
                let (table, is_nat) = (
                    find_text(&chain, sys::NFTA_CHAIN_TABLE),
                    find_text(&chain, sys::NFTA_CHAIN_TYPE) == "nat",
                );
                if let Some(hook) = hook.filter(|_| is_nat && !TABLES.contains(&table.as_str())) {
                    tables
                        .entry(table)
                        .or_default()
                        .entries
                        .push((find_text(&chain, sys::NFTA_CHAIN_NAME), hook));
                }
            }
            for (name, mut table) in tables {
                let attributes = vec![RuleAttribute::Table(name)];
                for rule in self.dump(family, NfTablesMessage::GetRule(RuleMessage { attributes }))? {
                    table
                        .chains
                        .entry(find_text(&rule, sys::NFTA_RULE_CHAIN))
                        .or_default()
                        .push(expressions(&rule));
                }
                found.push(NatTable { family: own, ..table });
            }
        }
        Ok(found)
    }

    /// Every table's family and name.
    pub fn all_tables(&mut self) -> io::Result<Vec<(&'static str, String)>> {
        let mut tables = Vec::new();
        for (family, word) in FAMILIES {
            let replies =
                self.dump(family, NfTablesMessage::GetTable(TableMessage { attributes: Vec::new() }))?;
            tables.extend(replies.iter().map(|table| (word, find_text(table, sys::NFTA_TABLE_NAME))));
        }
        Ok(tables)
    }

    pub fn count_ipv4_rules(&mut self, table: &str) -> io::Result<usize> {
        let attributes = vec![RuleAttribute::Table(table.into())];
        Ok(self.dump(Family::IPv4, NfTablesMessage::GetRule(RuleMessage { attributes }))?.len())
    }

    fn dump(&mut self, family: Family, query: NfTablesMessage) -> io::Result<Vec<Vec<u8>>> {
        let request = framed(family, query.into(), NLM_F_DUMP);
        let mut attempts = std::iter::repeat_with(|| self.socket.query(&request)).take(20);
        let settled = attempts
            .find(|result| !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted));
        settled.unwrap_or_else(|| Err(io::ErrorKind::Interrupted.into()))
    }
}

fn expressions(rule: &[u8]) -> Vec<Expression> {
    let listed = attributes(find(rule, sys::NFTA_RULE_EXPRESSIONS).unwrap_or_default());
    let read = |bytes| Expression {
        name: find_text(bytes, sys::NFTA_EXPR_NAME),
        data: find(bytes, sys::NFTA_EXPR_DATA).unwrap_or_default().into(),
    };
    listed.map(|expression| read(expression.value)).collect()
}

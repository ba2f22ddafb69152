//! Other programs' tables. They are only ever read.

use std::io;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_netfilter::NetfilterProtoFamily as Family;
use netlink_packet_netfilter::nftables::{NfTablesMessage, RuleAttribute, RuleMessage, TableMessage};
use rustables::sys;

use super::Kernel;
use super::batch::framed;
use super::socket::find_text;

const FAMILIES: [(Family, &str); 6] = [
    (Family::IPv4, "ip"),
    (Family::IPv6, "ip6"),
    (Family::Inet, "inet"),
    (Family::ARP, "arp"),
    (Family::Bridge, "bridge"),
    (Family::NetDev, "netdev"),
];

impl Kernel {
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

//! Asks the kernel whether one of our sets holds a key, without listing the set.

use std::io;

use netlink_packet_netfilter::nftables::{NfTablesMessage, SetElementList};

use super::Kernel;
use super::batch::{about_elements, element_attributes, request};
use super::elements::Element;
use crate::ruleset::{Key, TABLE};

impl Kernel {
    /// A set that is not there holds nothing.
    pub fn holds(&mut self, set: &str, key: &Key) -> io::Result<bool> {
        let mut query = about_elements(TABLE, set);
        query.attributes.push(SetElementList::Elements(vec![element_attributes(Element::of(key))]));
        match self.socket.query(&request(NfTablesMessage::GetSetElement(query), 0)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            answer => answer.map(|_| true),
        }
    }
}

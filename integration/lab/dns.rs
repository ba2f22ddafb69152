//! A resolver that answers from a table and notes every name that it is asked for.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use super::Node;

#[derive(Clone, Default)]
pub struct Dns {
    records: Arc<Mutex<BTreeMap<String, Vec<IpAddr>>>>,
    aliases: Arc<Mutex<BTreeMap<String, String>>>,
    asked: Arc<Mutex<BTreeSet<String>>>,
}

impl Dns {
    pub fn start(node: Node, address: &str) -> Self {
        let (socket, dns) = (node.enter(|| UdpSocket::bind((address, 53))).unwrap(), Self::default());
        let server = dns.clone();
        std::thread::spawn(move || {
            let mut query = [0; 512];
            while let Ok((length, client)) = socket.recv_from(&mut query) {
                if let Some(reply) = server.answer(&query[..length]) {
                    let _ = socket.send_to(&reply, client);
                }
            }
        });
        dns
    }

    pub fn set(&self, name: &str, addresses: &[&str]) {
        self.records
            .lock()
            .unwrap()
            .insert(name.into(), addresses.iter().map(|a| a.parse().unwrap()).collect());
    }

    /// Gives `name` a CNAME record.
    pub fn alias(&self, name: &str, target: &str) {
        self.aliases.lock().unwrap().insert(name.into(), target.into());
    }

    pub fn asked(&self) -> Vec<String> {
        self.asked.lock().unwrap().iter().cloned().collect()
    }

    fn answer(&self, query: &[u8]) -> Option<Vec<u8>> {
        let (mut at, mut labels) = (12, Vec::new());
        while let length @ 1.. = usize::from(*query.get(at)?) {
            labels.push(String::from_utf8_lossy(query.get(at + 1..=at + length)?).to_lowercase());
            at += length + 1;
        }
        let (name, kind) = (labels.join("."), *query.get(at + 2)?);
        let target = self.aliases.lock().unwrap().get(&name).cloned();
        let addresses = self.records.lock().unwrap().get(target.as_ref().unwrap_or(&name)).cloned();
        self.asked.lock().unwrap().insert(name);

        let mut reply = query.get(..at + 5)?.to_vec();
        reply[2..12].copy_from_slice(&[
            0x81,
            if addresses.is_some() { 0x80 } else { 0x83 },
            0,
            1,
            0,
            0,
            0,
            0,
            0,
            0,
        ]);
        // Where in the reply the name stands that has the addresses.
        let mut owner = 12;
        if let Some(target) = target {
            reply[7] += 1;
            reply.extend([0xc0, owner, 0, 5, 0, 1, 0, 0, 0, 0, 0, target.len() as u8 + 2]);
            owner = reply.len() as u8;
            for label in target.split('.').chain([""]) {
                reply.push(label.len() as u8);
                reply.extend(label.bytes());
            }
        }
        for address in addresses.unwrap_or_default() {
            let data = match (address, kind) {
                (IpAddr::V4(v4), 1) => v4.octets().to_vec(),
                (IpAddr::V6(v6), 28) => v6.octets().to_vec(),
                _ => continue,
            };
            reply[7] += 1;
            reply.extend([0xc0, owner, 0, kind, 0, 1, 0, 0, 0, 0, 0, data.len() as u8]);
            reply.extend(data);
        }
        Some(reply)
    }
}

//! A resolver that answers from a table and notes every name that it is asked for.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use super::Node;

#[derive(Clone, Default)]
pub struct Dns {
    records: Arc<Mutex<BTreeMap<String, Vec<IpAddr>>>>,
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
        let addresses = self.records.lock().unwrap().get(&name).cloned();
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
        for address in addresses.unwrap_or_default() {
            let data = match (address, kind) {
                (IpAddr::V4(v4), 1) => v4.octets().to_vec(),
                (IpAddr::V6(v6), 28) => v6.octets().to_vec(),
                _ => continue,
            };
            reply[7] += 1;
            reply.extend([0xc0, 12, 0, kind, 0, 1, 0, 0, 0, 0, 0, data.len() as u8]);
            reply.extend(data);
        }
        Some(reply)
    }
}

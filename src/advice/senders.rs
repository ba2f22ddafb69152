//! Finds the program behind a refused packet, for `monitor`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::host::{processes, sockets};
use crate::kernel::LoggedPacket;
use crate::programs::{Senders, pins};

const MOST_REMEMBERED: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bpf {
    Always,
    /// Only where the config has had the daemon load some.
    IfInUse,
}

#[derive(Clone)]
pub struct Sender {
    /// Not known of one that has ended, since the kernel's number for it may be of another PID namespace.
    pub process: Option<u32>,
    pub program: PathBuf,
}

pub struct Finder {
    bpf: Bpf,
    /// `None` until it has been tried.
    ended: Option<Option<Senders>>,
    /// By the socket's inode.
    holders: BTreeMap<u64, Option<Sender>>,
}

impl Finder {
    pub fn new(bpf: Bpf) -> Self {
        Self { bpf, ended: None, holders: BTreeMap::new() }
    }

    /// Loads BPF as soon as it may. An error comes once.
    pub fn prepare(&mut self) -> Result<(), String> {
        if self.bpf == Bpf::IfInUse && !pins::exist() {
            self.ended = None;
        } else if self.ended.is_none() {
            *self.ended.insert(None) = Some(Senders::follow()?);
        }
        Ok(())
    }

    pub fn knows_ended_ones(&self) -> bool {
        self.ended.is_some()
    }

    /// For an arriving packet, the program that listens.
    pub fn find(&mut self, packet: &LoggedPacket) -> Option<Sender> {
        let source = SocketAddr::new(packet.source, packet.source_port.unwrap_or_default());
        let destination = SocketAddr::new(packet.destination, packet.port.unwrap_or_default());
        let (own, peer) = match packet.path {
            (Some(_), Some(_)) => return None,
            (Some(_), None) => (destination, source),
            (None, _) => (source, destination),
        };
        if self.holders.len() > MOST_REMEMBERED {
            self.holders.clear();
        }
        let holder = |inode| {
            let found = || {
                processes::holding_socket(inode)
                    .map(|(process, program)| Sender { process: Some(process), program })
            };
            self.holders.entry(inode).or_insert_with(found).clone()
        };
        sockets::inode_of(packet.protocol, own, peer).and_then(holder).or_else(|| {
            let program = self.ended.as_ref()?.as_ref().filter(|_| own == source)?.last_to(destination)?;
            Some(Sender { process: None, program })
        })
    }
}

//! Notices when another program touches our tables.

use std::io;

use netlink_sys::{AsyncSocket, AsyncSocketExt, TokioSocket, protocols::NETLINK_NETFILTER};
use nix::libc::{NFNLGRP_NFTABLES, NFPROTO_INET};
use rustables::sys;

use super::TABLES;
use super::socket::{DATAGRAM, body, find_text, messages};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Disturbance {
    /// A read-back will tell.
    Unknown,
    /// Elements were changed, perhaps in a set too large to read back.
    Elements,
}

pub struct Watch {
    socket: TokioSocket,
    own_port: u32,
    buffer: Vec<u8>,
}

impl Watch {
    pub(super) fn new(own_port: u32) -> io::Result<Self> {
        let mut socket = TokioSocket::new(NETLINK_NETFILTER)?;
        socket.socket_mut().bind_auto()?;
        socket.socket_ref().add_membership(NFNLGRP_NFTABLES as u32)?;
        Ok(Self { socket, own_port, buffer: Vec::with_capacity(DATAGRAM) })
    }

    /// Waits until our tables may have been changed by someone else.
    pub async fn disturbed(&mut self) -> Disturbance {
        loop {
            self.buffer.clear();
            let first = match self.socket.recv(&mut self.buffer).await {
                Ok(()) => foreign_change(&self.buffer, self.own_port),
                Err(_lost_events) => Some(Disturbance::Unknown),
            };
            if let Some(first) = first {
                return self.backlog().fold(first, Disturbance::max);
            }
        }
    }

    /// One look at the tables covers all that has happened until now.
    fn backlog(&mut self) -> impl Iterator<Item = Disturbance> {
        let datagrams = (0..1000).map_while(|_| {
            self.buffer.clear();
            self.socket
                .socket_ref()
                .recv(&mut self.buffer, 0)
                .ok()
                .map(|_| foreign_change(&self.buffer, self.own_port))
        });
        datagrams.flatten()
    }

    /// The kernel writes an event for each element only while someone listens, at some kilobytes each.
    /// What others do meanwhile is left to the read-back.
    pub fn muted<T>(&self, job: impl FnOnce() -> T) -> T {
        let _ = self.socket.socket_ref().drop_membership(NFNLGRP_NFTABLES as u32);
        let result = job();
        let _ = self.socket.socket_ref().add_membership(NFNLGRP_NFTABLES as u32);
        result
    }
}

fn foreign_change(datagram: &[u8], own_port: u32) -> Option<Disturbance> {
    let foreign = messages(datagram).filter(|message| {
        // Every kind of object names its table in its first attribute.
        message.port_number() != own_port
            && message.payload().first() == Some(&(NFPROTO_INET as u8))
            && TABLES.contains(&find_text(body(message), sys::NFTA_TABLE_NAME).as_str())
    });
    let about_elements =
        |kind: u16| [sys::NFT_MSG_NEWSETELEM, sys::NFT_MSG_DELSETELEM].contains(&u32::from(kind & 0xff));
    foreign
        .map(|message| {
            if about_elements(message.message_type()) { Disturbance::Elements } else { Disturbance::Unknown }
        })
        .max()
}

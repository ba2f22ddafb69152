//! Notices when another program touches our tables.

use std::io;

use netlink_sys::{AsyncSocket, AsyncSocketExt, TokioSocket, protocols::NETLINK_NETFILTER};
use nix::libc::{NFNLGRP_NFTABLES, NFPROTO_INET};
use rustables::sys;

use super::TABLES;
use super::socket::{DATAGRAM, body, find_text, is_whole, messages};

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
    is_listening: bool,
    buffer: Vec<u8>,
}

impl Watch {
    pub(super) fn new(own_port: u32) -> io::Result<Self> {
        let mut socket = TokioSocket::new(NETLINK_NETFILTER)?;
        socket.socket_mut().bind_auto()?;
        Ok(Self { socket, own_port, is_listening: false, buffer: Vec::with_capacity(DATAGRAM) })
    }

    /// While anyone listens, the kernel writes an event of some kilobytes for each element that any program adds
    /// to any set. So we listen only where it protects something.
    pub fn listen(&mut self) {
        if !self.is_listening {
            self.is_listening = true;
            if let Err(error) = self.socket.socket_ref().add_membership(NFNLGRP_NFTABLES as u32) {
                tracing::error!("cannot follow what others do to the table: {error}");
            }
        }
    }

    pub fn stop_listening(&mut self) {
        if std::mem::take(&mut self.is_listening)
            && let Err(error) = self.socket.socket_ref().drop_membership(NFNLGRP_NFTABLES as u32)
        {
            tracing::error!("cannot stop following what others do to the table: {error}");
        }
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

    /// For our own large changes. What others do meanwhile is left to the read-back.
    pub fn muted<T>(&mut self, job: impl FnOnce() -> T) -> T {
        let was_listening = self.is_listening;
        self.stop_listening();
        let result = job();
        if was_listening {
            self.listen();
        }
        result
    }
}

fn foreign_change(datagram: &[u8], own_port: u32) -> Option<Disturbance> {
    if !is_whole(datagram) {
        return Some(Disturbance::Unknown);
    }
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

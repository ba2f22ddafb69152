//! Notices when another program touches our tables.

use std::io;

use netlink_sys::{AsyncSocket, AsyncSocketExt, TokioSocket, protocols::NETLINK_NETFILTER};
use nix::libc::{NFNLGRP_NFTABLES, NFPROTO_INET};
use rustables::sys;

use super::TABLES;
use super::socket::{DATAGRAM, body, find_text, messages};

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

    /// Waits until our tables may have been changed by someone else. Lost events count as that.
    pub async fn disturbed(&mut self) {
        loop {
            self.buffer.clear();
            if self.socket.recv(&mut self.buffer).await.is_err() || concerns_us(&self.buffer, self.own_port) {
                return self.discard_backlog();
            }
        }
    }

    /// The read-back that follows covers whatever else has happened until now.
    fn discard_backlog(&mut self) {
        for _ in 0..1000 {
            self.buffer.clear();
            if self.socket.socket_ref().recv(&mut self.buffer, 0).is_err() {
                break;
            }
        }
    }
}

fn concerns_us(datagram: &[u8], own_port: u32) -> bool {
    messages(datagram).any(|message| {
        // Every kind of object names its table in its first attribute.
        message.port_number() != own_port
            && message.payload().first() == Some(&(NFPROTO_INET as u8))
            && TABLES.contains(&find_text(body(&message), sys::NFTA_TABLE_NAME).as_str())
    })
}

//! A netlink socket that accounts for every message. `netlink-proto`, under rtnetlink's own connection, skips a
//! message that does not decode and tells its caller nothing.

use std::io;

use netlink_packet_core::{
    DefaultNla, Emitable, NLA_HEADER_SIZE, NLM_F_MULTIPART, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
    NLMSG_NOOP, NetlinkBuffer, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable, NlaBuffer,
    NlasIterator,
};
use netlink_sys::{AsyncSocket, AsyncSocketExt, TokioSocket};
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::TimeVal;

pub struct Socket(TokioSocket);

/// A message that is not decoded yet.
#[derive(Clone, Debug)]
pub struct RawMessage {
    pub kind: u16,
    pub flags: u16,
    pub payload: Vec<u8>,
}

/// Whether this is the error for events that the kernel had no room for, or that cannot be told apart.
pub fn is_loss(error: &io::Error) -> bool {
    error.raw_os_error() == Some(nix::libc::ENOBUFS) || error.kind() == io::ErrorKind::InvalidData
}

impl Socket {
    pub fn open(protocol: isize) -> io::Result<Self> {
        TokioSocket::new(protocol).map(Self)
    }

    pub fn subscribe(protocol: isize, groups: impl IntoIterator<Item = u32>) -> io::Result<Self> {
        let mut socket = TokioSocket::new(protocol)?;
        socket.socket_mut().bind_auto()?;
        // Best effort: a small buffer only means more resynchronising.
        let _ = setsockopt(socket.socket_ref(), sockopt::RcvBufForce, &(1 << 20));
        for group in groups {
            socket.socket_ref().add_membership(group)?;
        }
        Ok(Self(socket))
    }

    /// The messages of the next datagram, however long it is.
    pub async fn receive(&self) -> io::Result<Vec<RawMessage>> {
        split(&self.0.recv_from_full().await?.0)
    }

    /// Sends a request, and hands over each message of the answer.
    pub async fn ask(
        &self,
        request: impl NetlinkSerializable,
        flags: u16,
        mut take: impl FnMut(&RawMessage),
    ) -> io::Result<()> {
        self.0.send(&serialised(request, flags)).await?;
        loop {
            if let Some(outcome) = hand_over(&self.receive().await?, &mut take) {
                return outcome;
            }
        }
    }
}

/// As `Socket::ask`, for what the kernel answers at once. A dump has only what the request's fields select.
pub fn ask_now(
    protocol: isize,
    request: impl NetlinkSerializable,
    flags: u16,
    mut take: impl FnMut(&RawMessage),
) -> io::Result<()> {
    let socket = netlink_sys::Socket::new(protocol)?;
    socket.set_netlink_get_strict_chk(true)?;
    setsockopt(&socket, sockopt::ReceiveTimeout, &TimeVal::new(5, 0))?;
    socket.send(&serialised(request, flags), 0)?;
    loop {
        if let Some(outcome) = hand_over(&split(&socket.recv_from_full()?.0)?, &mut take) {
            return outcome;
        }
    }
}

fn serialised(request: impl NetlinkSerializable, flags: u16) -> Vec<u8> {
    let mut request = NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(request));
    request.header.flags = NLM_F_REQUEST | flags;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    bytes
}

/// `None` while more of the answer is to come.
fn hand_over(messages: &[RawMessage], take: &mut impl FnMut(&RawMessage)) -> Option<io::Result<()>> {
    for message in messages {
        match message.kind {
            NLMSG_DONE | NLMSG_ERROR => return Some(outcome(message)),
            NLMSG_NOOP => continue,
            _ => take(message),
        }
        if message.flags & NLM_F_MULTIPART == 0 {
            return Some(Ok(()));
        }
    }
    None
}

/// Each attribute's type and value. `None` if their lengths do not add up.
pub fn attributes(bytes: &[u8]) -> Option<Vec<(u16, &[u8])>> {
    let split = |attribute: NlaBuffer<_>| {
        let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
        let bytes: &[u8] = attribute.into_inner();
        (kind, &bytes[NLA_HEADER_SIZE..length])
    };
    NlasIterator::new(bytes).map(|attribute| attribute.ok().map(split)).collect()
}

/// One attribute as it is sent, with its padding.
pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let attribute = DefaultNla::new(kind, value.to_vec());
    let mut bytes = vec![0; attribute.buffer_len()];
    attribute.emit(&mut bytes);
    bytes
}

fn split(mut datagram: &[u8]) -> io::Result<Vec<RawMessage>> {
    let mut messages = Vec::new();
    while !datagram.is_empty() {
        let message = NetlinkBuffer::new_checked(datagram)
            .map_err(|cause| io::Error::new(io::ErrorKind::InvalidData, cause.to_string()))?;
        let payload = message.payload().to_vec();
        messages.push(RawMessage { kind: message.message_type(), flags: message.flags(), payload });
        datagram = datagram.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(messages)
}

/// A dump that fails halfway says so only in the message that ends it.
fn outcome(last: &RawMessage) -> io::Result<()> {
    match last.payload.first_chunk().copied().map(i32::from_ne_bytes) {
        Some(code @ ..0) => Err(io::Error::from_raw_os_error(code.saturating_neg())),
        _ => Ok(()),
    }
}

//! A netlink socket for requests that the kernel answers on the spot, and the framing of its messages.

use std::io;

use netlink_packet_core::{
    NLM_F_DUMP_INTR, NLM_F_MULTIPART, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlaBuffer, NlasIterator,
};
use netlink_sys::{SocketAddr, protocols::NETLINK_NETFILTER};
use nix::libc::MSG_DONTWAIT;
use nix::sys::socket::{getsockopt, setsockopt, sockopt};

/// The netlink header and netfilter's own, which come before a message's attributes.
pub const HEADERS: usize = 20;

/// The kernel fills a dump's datagrams up to the size of our reads, and 32 KiB at most.
pub const DATAGRAM: usize = 32 << 10;

pub struct Socket {
    socket: netlink_sys::Socket,
    port: u32,
    largest_send: usize,
    buffer: Vec<u8>,
}

impl Socket {
    pub fn open() -> io::Result<Self> {
        let mut socket = netlink_sys::Socket::new(NETLINK_NETFILTER)?;
        let port = socket.bind_auto()?.port_number();
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_cap_ack(true)?;
        Ok(Self { socket, port, largest_send: 64 << 10, buffer: Vec::with_capacity(DATAGRAM) })
    }

    /// How the kernel names this socket as a table's owner, and as the author of an event.
    pub fn port(&self) -> u32 {
        self.port
    }

    /// Sends messages of which the last, markers aside, asks for an acknowledgement.
    pub fn transact(&mut self, batch: &[u8]) -> io::Result<()> {
        self.send(batch)?;
        // The kernel runs the batch inside `send`, so all replies are queued by now and none is waited for.
        // An error can follow the acknowledgement: the commit itself comes last.
        let (mut acknowledged, mut refusal) = (false, None);
        loop {
            match self.receive() {
                Ok(()) => {
                    for message in messages(&self.buffer).filter(|m| m.message_type() == NLMSG_ERROR) {
                        acknowledged = true;
                        refusal = refusal.or(error_in(message.payload()));
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) if error.raw_os_error() == Some(nix::libc::ENOBUFS) => acknowledged = false,
                Err(error) => return Err(error),
            }
        }
        match refusal {
            Some(error) => Err(error),
            None if acknowledged => Ok(()),
            None => Err(io::Error::other("the kernel did not acknowledge the batch")),
        }
    }

    /// Sends a query and returns the attributes of each reply. `Interrupted` means that some table changed
    /// meanwhile, and the replies may not fit together.
    pub fn query(&mut self, request: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.send(request)?;
        let (mut replies, mut interrupted, mut done) = (Vec::new(), false, false);
        while !done {
            self.receive()?;
            for message in messages(&self.buffer) {
                interrupted |= message.flags() & NLM_F_DUMP_INTR != 0;
                done = message.flags() & NLM_F_MULTIPART == 0;
                match message.message_type() {
                    NLMSG_ERROR | NLMSG_DONE => {
                        if let Some(error) = error_in(message.payload()) {
                            return Err(error);
                        }
                        done = true;
                    }
                    _ => replies.push(body(&message).to_vec()),
                }
            }
        }
        if interrupted { Err(io::ErrorKind::Interrupted.into()) } else { Ok(replies) }
    }

    /// Makes room for a datagram, which is what a batch is however large. Forcing the size needs root outside any
    /// user namespace.
    pub fn can_send(&mut self, length: usize) -> bool {
        if length > self.largest_send {
            let _ = setsockopt(&self.socket, sockopt::SndBufForce, &length)
                .or_else(|_| setsockopt(&self.socket, sockopt::SndBuf, &length));
            // The kernel keeps 32 bytes of the buffer for itself.
            let room = getsockopt(&self.socket, sockopt::SndBuf).unwrap_or(0).saturating_sub(32);
            self.largest_send = room;
        }
        length <= self.largest_send
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        if !self.can_send(bytes.len()) {
            return Err(io::Error::from_raw_os_error(nix::libc::EMSGSIZE));
        }
        self.socket.send(bytes, 0).map(drop)
    }

    fn receive(&mut self) -> io::Result<()> {
        self.buffer.clear();
        self.socket.recv(&mut self.buffer, MSG_DONTWAIT)?;
        if is_whole(&self.buffer) { Ok(()) } else { Err(io::Error::other("its answer does not decode")) }
    }
}

pub fn error_in(payload: &[u8]) -> Option<io::Error> {
    let code = i32::from_ne_bytes(*payload.first_chunk()?);
    (code < 0).then(|| io::Error::from_raw_os_error(-code))
}

pub fn messages(mut bytes: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let length = NetlinkBuffer::new_checked(bytes).ok()?.length() as usize;
        let message = NetlinkBuffer::new(&bytes[..length]);
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

/// Whether `messages` gives all of a datagram.
pub fn is_whole(datagram: &[u8]) -> bool {
    messages(datagram).map(|message| (message.length() as usize).next_multiple_of(4)).sum::<usize>()
        >= datagram.len()
}

/// The attributes of a netfilter message.
pub fn body<'a>(message: &NetlinkBuffer<&'a [u8]>) -> &'a [u8] {
    message.payload().get(4..).unwrap_or_default()
}

pub struct Attribute<'a> {
    pub kind: u16,
    pub nested: bool,
    pub value: &'a [u8],
}

pub fn attributes(bytes: &[u8]) -> impl Iterator<Item = Attribute<'_>> {
    NlasIterator::new(bytes).map_while(Result::ok).map(|nla: NlaBuffer<&[u8]>| {
        let (kind, nested, length) = (nla.kind(), nla.nested_flag(), nla.length().into());
        Attribute { kind, nested, value: &nla.into_inner()[4..length] }
    })
}

pub fn find(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes).find(|attribute| attribute.kind == kind).map(|attribute| attribute.value)
}

pub fn find_u32(bytes: &[u8], kind: u16) -> Option<u32> {
    find(bytes, kind)?.try_into().ok().map(u32::from_be_bytes)
}

pub fn find_text(bytes: &[u8], kind: u16) -> String {
    String::from_utf8_lossy(find(bytes, kind).unwrap_or_default()).trim_end_matches('\0').into()
}

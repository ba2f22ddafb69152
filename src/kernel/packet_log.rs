//! Receives the packets that the rules copy to an nflog group.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_REQUEST, NetlinkMessage};
use netlink_packet_netfilter::NetfilterProtoFamily;
use netlink_packet_netfilter::nflog::{ConfigCmd, ConfigMode, ConfigNla, config_request};
use netlink_sys::{AsyncSocket, AsyncSocketExt, TokioSocket, protocols::NETLINK_NETFILTER};
use serde::Serialize;

use super::socket::{body, error_in, find, find_text, find_u32, messages};

const IN_LINK: u16 = 4;
const OUT_LINK: u16 = 5;
const PAYLOAD: u16 = 9;
const PREFIX: u16 = 10;
const USER: u16 = 11;
/// Enough for the headers, and none of what they carry beyond a few bytes.
const COPIED: u32 = 64;

#[derive(Clone, Debug, Serialize)]
pub struct LoggedPacket {
    pub rule: String,
    pub protocol: u8,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub port: Option<u16>,
    #[serde(skip)]
    pub source_port: Option<u16>,
    pub user: Option<u32>,
    /// The indexes of the links that it came in on, and that it was to leave by.
    #[serde(skip)]
    pub path: (Option<u32>, Option<u32>),
}

impl LoggedPacket {
    pub fn link(&self) -> Option<u32> {
        self.path.1.or(self.path.0)
    }
}

pub struct PacketLog(TokioSocket);

impl PacketLog {
    /// A group has one listener at a time.
    pub async fn listen(group: u16) -> io::Result<Self> {
        let mut socket = TokioSocket::new(NETLINK_NETFILTER)?;
        socket.socket_mut().bind_auto()?;
        socket.socket_ref().set_no_enobufs(true)?;
        let settings =
            vec![ConfigCmd::Bind.into(), ConfigMode::new_packet(COPIED).into(), ConfigNla::QThresh(1)];
        let mut request: NetlinkMessage<_> = config_request(NetfilterProtoFamily::Unspec, group, settings);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK;
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        socket.send(&bytes).await?;
        let (reply, _) = socket.recv_from_full().await?;
        if let Some(error) = messages(&reply).next().and_then(|reply| error_in(reply.payload())) {
            return Err(error);
        }
        Ok(Self(socket))
    }

    /// Those that have arrived, with no waiting.
    pub fn backlog(&mut self) -> Vec<LoggedPacket> {
        let datagrams = (0..1000).map_while(|_| self.0.socket_ref().recv_from_full().ok());
        let packets = |(datagram, _): (Vec<u8>, _)| -> Vec<_> {
            messages(&datagram).filter_map(|message| parse(body(&message))).collect()
        };
        datagrams.flat_map(packets).collect()
    }

    pub async fn next(&mut self) -> io::Result<Vec<LoggedPacket>> {
        let (datagram, _) = self.0.recv_from_full().await?;
        Ok(messages(&datagram).filter_map(|message| parse(body(&message))).collect())
    }
}

fn parse(attributes: &[u8]) -> Option<LoggedPacket> {
    let packet = find(attributes, PAYLOAD)?;
    let v4 = |at: usize| packet.get(at..)?.first_chunk::<4>().copied().map(IpAddr::from);
    let v6 = |at: usize| packet.get(at..)?.first_chunk::<16>().copied().map(IpAddr::from);
    let (source, destination, protocol, header) = match *packet.first()? {
        first if first >> 4 == 4 => (v4(12)?, v4(16)?, packet[9], usize::from(first & 15) * 4),
        _ => (v6(8)?, v6(24)?, packet[6], 40),
    };
    let port = |at: usize| {
        let bytes = packet.get(header + at..)?.first_chunk().filter(|_| matches!(protocol, 6 | 17))?;
        Some(u16::from_be_bytes(*bytes))
    };
    Some(LoggedPacket {
        rule: find_text(attributes, PREFIX),
        protocol,
        source,
        destination,
        port: port(2),
        source_port: port(0),
        user: find_u32(attributes, USER),
        path: (find_u32(attributes, IN_LINK), find_u32(attributes, OUT_LINK)),
    })
}

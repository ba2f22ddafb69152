//! Asks WireGuard where its peers are. Its replies hold keys too; only the endpoints are kept.

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use netlink_packet_core::{
    Emitable, NLM_F_DUMP, NLM_F_MULTIPART, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
    ParseableParametrized,
};
use netlink_packet_generic::ctrl::{GenlCtrl, GenlCtrlCmd, nlas::GenlCtrlAttrs};
use netlink_packet_generic::{GenlFamily, GenlHeader, GenlMessage};
use netlink_packet_wireguard::{WireguardAttribute, WireguardCmd, WireguardMessage, WireguardPeerAttribute};
use netlink_sys::{AsyncSocket, AsyncSocketExt, TokioSocket, protocols::NETLINK_GENERIC};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

use crate::links::{Link, LinkKind};

const PATIENCE: Duration = Duration::from_secs(2);

/// Empty for a link that is not WireGuard's.
pub async fn peers(link: &Link) -> io::Result<Vec<SocketAddr>> {
    let ask = async {
        if link.kind == LinkKind::WireGuard {
            in_kernel(link.index).await
        } else {
            in_user_space(&link.name).await
        }
    };
    tokio::time::timeout(PATIENCE, ask).await?
}

async fn in_user_space(link: &str) -> io::Result<Vec<SocketAddr>> {
    let mut peers = Vec::new();
    for folder in ["/run/wireguard", "/run/amneziawg"] {
        let Ok(mut stream) = UnixStream::connect(format!("{folder}/{link}.sock")).await else { continue };
        stream.write_all(b"get=1\n\n").await?;
        let mut lines = BufReader::new(stream.take(16 << 20)).lines();
        while let Some(line) = lines.next_line().await?.filter(|line| !line.is_empty()) {
            peers.extend(line.strip_prefix("endpoint=").and_then(|peer| peer.parse::<SocketAddr>().ok()));
        }
    }
    Ok(peers)
}

async fn in_kernel(index: u32) -> io::Result<Vec<SocketAddr>> {
    let socket = TokioSocket::new(NETLINK_GENERIC)?;
    let nlas = vec![GenlCtrlAttrs::FamilyName(WireguardMessage::family_name().into())];
    let families =
        ask(&socket, GenlMessage::from_payload(GenlCtrl { cmd: GenlCtrlCmd::GetFamily, nlas }), 0).await?;
    let family = families.iter().flat_map(|family| &family.nlas).find_map(|attribute| match attribute {
        GenlCtrlAttrs::FamilyId(id) => Some(*id),
        _ => None,
    });

    let attributes = vec![WireguardAttribute::IfIndex(index)];
    let mut query = GenlMessage::from_payload(WireguardMessage { cmd: WireguardCmd::GetDevice, attributes });
    query.set_resolved_family_id(family.ok_or(io::ErrorKind::Unsupported)?);
    let mut endpoints = Vec::new();
    for attribute in ask(&socket, query, NLM_F_DUMP).await?.into_iter().flat_map(|device| device.attributes) {
        let WireguardAttribute::Peers(peers) = attribute else { continue };
        for attribute in peers.into_iter().flat_map(|peer| peer.0) {
            if let WireguardPeerAttribute::Endpoint(endpoint) = attribute {
                endpoints.push(endpoint);
            }
        }
    }
    Ok(endpoints)
}

async fn ask<F>(socket: &TokioSocket, query: GenlMessage<F>, flags: u16) -> io::Result<Vec<F>>
where
    F: GenlFamily + Emitable + ParseableParametrized<[u8], GenlHeader> + Debug,
{
    let mut message = NetlinkMessage::from(query);
    message.header.flags = NLM_F_REQUEST | flags;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    socket.send(&bytes).await?;

    let mut replies = Vec::new();
    loop {
        let (datagram, _) = socket.recv_from_full().await?;
        let mut rest = datagram.as_slice();
        while !rest.is_empty() {
            let reply = NetlinkMessage::<GenlMessage<F>>::deserialize(rest)
                .map_err(|_| io::ErrorKind::InvalidData)?;
            rest = rest.get((reply.header.length as usize).next_multiple_of(4)..).unwrap_or_default();
            match reply.payload {
                NetlinkPayload::InnerMessage(inner) => replies.push(inner.payload),
                NetlinkPayload::Error(error) => return Err(error.to_io()),
                _ => return Ok(replies),
            }
            if reply.header.flags & NLM_F_MULTIPART == 0 {
                return Ok(replies);
            }
        }
    }
}

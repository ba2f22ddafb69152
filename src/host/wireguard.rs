//! Asks WireGuard for its mark, and where its peers are. Its replies hold keys too, which are not read.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use netlink_packet_core::{NLM_F_DUMP, NlaBuffer, Parseable};
use netlink_packet_generic::GenlMessage;
use netlink_packet_generic::ctrl::{GenlCtrl, GenlCtrlCmd, nlas::GenlCtrlAttrs};
use netlink_packet_wireguard::{WireguardAttribute, WireguardCmd, WireguardMessage, WireguardPeerAttribute};
use netlink_sys::protocols::NETLINK_GENERIC;
use nix::libc::CTRL_ATTR_FAMILY_ID;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

use crate::links::netlink::{self, RawMessage, Socket};
use crate::links::{Link, LinkKind};
use crate::text;

const PATIENCE: Duration = Duration::from_secs(2);
const GENERIC_HEADER: usize = 4;
const WGDEVICE_A_FWMARK: u16 = 7;
const WGDEVICE_A_PEERS: u16 = 8;
const WGPEER_A_ENDPOINT: u16 = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Device {
    /// The mark on its own packets, or 0.
    pub mark: u32,
    pub peers: Vec<SocketAddr>,
}

/// `None` if a link could not be asked, so that its peers are not forgotten for that.
pub async fn peers_of(links: Vec<Link>) -> Option<BTreeSet<SocketAddr>> {
    let mut peers = BTreeSet::new();
    for link in links {
        let device =
            device(&link).await.inspect_err(|error| tracing::debug!("cannot ask WireGuard: {error}"));
        peers.extend(device.ok()?.unwrap_or_default().peers);
    }
    Some(peers)
}

/// `None` for a link that is not WireGuard's.
pub async fn device(link: &Link) -> io::Result<Option<Device>> {
    let ask = async {
        match link.kind {
            LinkKind::WireGuard => in_kernel("wireguard", link.index).await.map(Some),
            // It has WireGuard's messages under a name of its own.
            LinkKind::AmneziaWg => in_kernel("amneziawg", link.index).await.map(Some),
            _ => in_user_space(&link.name).await,
        }
    };
    tokio::time::timeout(PATIENCE, ask).await?
}

async fn in_user_space(link: &str) -> io::Result<Option<Device>> {
    for folder in ["/run/wireguard/", "/run/amneziawg/"] {
        let path = OsString::from_iter([folder.into(), text::link_name_in_kernel(link), ".sock".into()]);
        let Ok(mut stream) = UnixStream::connect(path).await else { continue };
        stream.write_all(b"get=1\n\n").await?;
        let (mut device, mut lines) = (Device::default(), BufReader::new(stream.take(16 << 20)).lines());
        while let Some(line) = lines.next_line().await?.filter(|line| !line.is_empty()) {
            match line.split_once('=') {
                Some(("endpoint", peer)) => {
                    device.peers.push(without_scope(peer).parse().map_err(|_| undecodable())?)
                }
                Some(("fwmark", mark)) => device.mark = mark.parse().map_err(|_| undecodable())?,
                _ => {}
            }
        }
        return Ok(Some(device));
    }
    Ok(None)
}

/// A link-local peer is written like `[fe80::1%eth0]:51820`.
fn without_scope(peer: &str) -> String {
    match (peer.split_once('%'), peer.rsplit_once(']')) {
        (Some((address, _)), Some((_, port))) => format!("{address}]{port}"),
        _ => peer.into(),
    }
}

async fn in_kernel(family_name: &str, index: u32) -> io::Result<Device> {
    let socket = Socket::open(NETLINK_GENERIC)?;
    let nlas = vec![GenlCtrlAttrs::FamilyName(family_name.into())];
    let query = GenlMessage::from_payload(GenlCtrl { cmd: GenlCtrlCmd::GetFamily, nlas });
    let mut family = None;
    socket.ask(query, 0, |reply| family = family_in(reply)).await?;

    let attributes = vec![WireguardAttribute::IfIndex(index)];
    let mut query = GenlMessage::from_payload(WireguardMessage { cmd: WireguardCmd::GetDevice, attributes });
    query.set_resolved_family_id(family.ok_or_else(undecodable)?);
    let (mut parts, mut mark) = (Vec::new(), None);
    let take = |reply: &RawMessage| {
        parts.push(endpoints_in(reply));
        mark = mark.or(mark_in(reply));
    };
    socket.ask(query, NLM_F_DUMP, take).await?;
    let parts: Option<Vec<_>> = parts.into_iter().collect();
    Ok(Device { mark: mark.unwrap_or_default(), peers: parts.ok_or_else(undecodable)?.concat() })
}

fn undecodable() -> io::Error {
    let message = "WireGuard's list of its peers does not decode; name the servers in vpn.endpoints";
    // It is asked every few seconds.
    static WARNED: std::sync::Once = std::sync::Once::new();
    WARNED.call_once(|| tracing::warn!("{message}"));
    io::Error::new(io::ErrorKind::InvalidData, message)
}

fn values_of(wanted: u16, attributes: &[u8]) -> Option<Vec<&[u8]>> {
    let attributes = netlink::attributes(attributes)?.into_iter();
    Some(attributes.filter(|(kind, _)| *kind == wanted).map(|(_, value)| value).collect())
}

fn family_in(reply: &RawMessage) -> Option<u16> {
    let ids = values_of(CTRL_ATTR_FAMILY_ID as u16, reply.payload.get(GENERIC_HEADER..)?)?;
    ids.first()?.first_chunk().copied().map(u16::from_ne_bytes)
}

fn mark_in(reply: &RawMessage) -> Option<u32> {
    let marks = values_of(WGDEVICE_A_FWMARK, reply.payload.get(GENERIC_HEADER..)?)?;
    marks.first()?.first_chunk().copied().map(u32::from_ne_bytes)
}

/// Nothing else is decoded, so a name that is not UTF-8 or a newer kernel's attribute hides no peer.
fn endpoints_in(reply: &RawMessage) -> Option<Vec<SocketAddr>> {
    let mut endpoints = Vec::new();
    for peers in values_of(WGDEVICE_A_PEERS, reply.payload.get(GENERIC_HEADER..)?)? {
        for (_, peer) in netlink::attributes(peers)? {
            for address in values_of(WGPEER_A_ENDPOINT, peer)? {
                let attribute = netlink::attribute(WGPEER_A_ENDPOINT, address);
                match WireguardPeerAttribute::parse(&NlaBuffer::new(&attribute)) {
                    Ok(WireguardPeerAttribute::Endpoint(endpoint)) => endpoints.push(endpoint),
                    _ => return None,
                }
            }
        }
    }
    Some(endpoints)
}

#[cfg(test)]
mod tests {
    use netlink_packet_core::Emitable;

    use super::*;
    use crate::links::netlink::attribute;

    fn device(name: &[u8], peer: &[u8]) -> RawMessage {
        let peers = attribute(WGDEVICE_A_PEERS, &attribute(0, peer));
        RawMessage {
            kind: 0,
            flags: 0,
            payload: [vec![0; GENERIC_HEADER], attribute(2, name), peers].concat(),
        }
    }

    #[test]
    fn a_device_whose_name_is_not_utf8_still_has_its_peers() {
        let server = "203.0.113.7:51820".parse().unwrap();
        let endpoint = WireguardPeerAttribute::Endpoint(server);
        let mut peer = vec![0; endpoint.buffer_len()];
        endpoint.emit(&mut peer);
        assert_eq!(endpoints_in(&device(b"wg\xe9\0", &peer)), Some(vec![server]));
    }

    #[test]
    fn a_damaged_endpoint_is_not_taken_for_a_peer_without_one() {
        assert_eq!(endpoints_in(&device(b"wg0\0", &attribute(WGPEER_A_ENDPOINT, &[2, 0, 0]))), None);
    }

    #[test]
    fn a_link_local_peer_is_read_without_its_interface() {
        assert_eq!(without_scope("[fe80::1%eth0]:51820"), "[fe80::1]:51820");
    }
}

//! Whether the host forwards packets. `netlink-packet-route` does not decode the events that say so.

use std::{fs, io};

use netlink_packet_core::{NetlinkBuffer, NlasIterator};
use netlink_sys::{AsyncSocket, AsyncSocketExt, TokioSocket, protocols::NETLINK_ROUTE};
use rtnetlink::MulticastGroup::{Ipv4Netconf, Ipv6Netconf};

/// Each setting that makes a link forward: its file, and its attribute in a netconf event.
const SETTINGS: [(&str, u16); 2] = [("forwarding", 2), ("force_forwarding", 9)];

/// False if it cannot be told.
pub fn is_off() -> bool {
    let links = |family| fs::read_dir(format!("/proc/sys/net/{family}/conf"));
    let Ok(ipv4) = links("ipv4") else { return false };
    let links = ipv4.chain(links("ipv6").into_iter().flatten()).flatten();
    let mut files = links.flat_map(|link| SETTINGS.map(|(file, _)| link.path().join(file)));
    !files.any(|file| fs::read(file).is_ok_and(|value| value != b"0\n"))
}

/// Returns once some link forwards.
pub async fn begins() -> io::Result<()> {
    let mut socket = TokioSocket::new(NETLINK_ROUTE)?;
    socket.socket_mut().bind_auto()?;
    for group in [Ipv4Netconf, Ipv6Netconf] {
        socket.socket_ref().add_membership(group as u32)?;
    }
    let mut event = Vec::with_capacity(1024);
    // Each further round follows lost events.
    while is_off() {
        while socket.recv(&mut event).await.is_ok() {
            if switches_on(&event) {
                return Ok(());
            }
            event.clear();
        }
    }
    Ok(())
}

fn switches_on(event: &[u8]) -> bool {
    let Ok(event) = NetlinkBuffer::new_checked(event) else { return false };
    NlasIterator::new(event.payload().get(4..).unwrap_or_default())
        .map_while(Result::ok)
        .any(|nla| SETTINGS.iter().any(|(_, kind)| *kind == nla.kind()) && nla.value() != [0; 4])
}

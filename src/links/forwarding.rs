//! Whether the host forwards packets. `netlink-packet-route` does not decode the events that say so.

use std::{fs, io};

use rtnetlink::MulticastGroup::{Ipv4Netconf, Ipv6Netconf};

use super::netlink::{self, RawMessage, Socket};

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
    let events =
        Socket::subscribe(netlink_sys::protocols::NETLINK_ROUTE, [Ipv4Netconf as u32, Ipv6Netconf as u32])?;
    // Each further round follows lost events.
    while is_off() {
        loop {
            let switches: Option<Vec<_>> = match events.receive().await {
                Ok(messages) => messages.iter().map(switches_on).collect(),
                Err(error) if netlink::is_loss(&error) => None,
                Err(error) => return Err(error),
            };
            let Some(switches) = switches else {
                tracing::warn!("events about forwarding were lost; reading its settings again");
                break;
            };
            if switches.contains(&true) {
                return Ok(());
            }
        }
    }
    Ok(())
}

/// `None` if the event does not decode.
fn switches_on(event: &RawMessage) -> Option<bool> {
    let attributes = netlink::attributes(event.payload.get(4..)?)?;
    let is_setting = |found| SETTINGS.iter().any(|(_, kind)| *kind == found);
    Some(attributes.into_iter().any(|(kind, value)| is_setting(kind) && value != [0; 4]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_event_is_not_taken_for_one_that_changes_nothing() {
        let event =
            |attributes: &[u8]| RawMessage { kind: 0, flags: 0, payload: [&[0; 4], attributes].concat() };
        let forwarding = netlink::attribute(2, &1u32.to_ne_bytes());
        assert_eq!(switches_on(&event(&forwarding)), Some(true));
        assert_eq!(switches_on(&event(&netlink::attribute(2, &[0; 4]))), Some(false));
        assert_eq!(switches_on(&event(&forwarding[..6])), None);
    }
}

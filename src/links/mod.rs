//! The host's links, addresses and routes, kept current from rtnetlink events.

mod decode;
pub mod detour;
mod forwarding;
mod history;
pub mod ipsec;
mod lookup;
pub mod netlink;
mod network;
mod other_links;
mod policy;
mod tunnels;

use std::io;
use std::time::Duration;

use futures::FutureExt;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::AddressMessage;
use netlink_packet_route::link::{LinkAttribute, LinkExtentMask, LinkMessage};
use netlink_packet_route::route::RouteMessage;
use netlink_sys::protocols::NETLINK_ROUTE;
use rtnetlink::MulticastGroup::{Ipv4Ifaddr, Ipv4Route, Ipv6Ifaddr, Ipv6Route, Link as Links};
use tokio::sync::watch;

use self::decode::decode;
pub use self::history::TunnelHistory;
pub use self::lookup::Sent;
use self::netlink::{RawMessage, Socket};
use self::network::Aftermath;
pub use self::network::{Link, LinkKind, Network};
pub use self::other_links::{MOST_UPLINKS, OtherLinks, Uplink};
pub use self::tunnels::{Selection, Tunnels};

/// The network as it is now. It needs no privileges.
pub async fn snapshot() -> io::Result<Network> {
    let mut network = dump().await?;
    network.forwards_nothing = forwarding::is_off();
    Ok(network)
}

async fn dump() -> io::Result<Network> {
    // Only when it is given a mask does the kernel make room for a link with many alternative names.
    let mut links = LinkMessage::default();
    links.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
    let requests = [
        Message::GetLink(links),
        Message::GetAddress(AddressMessage::default()),
        Message::GetRoute(RouteMessage::default()),
    ];
    let (socket, mut network) = (Socket::open(NETLINK_ROUTE)?, Network::default());
    // One after the other: a socket serves one dump at a time.
    for request in requests {
        let apply = |raw: &RawMessage| match decode(raw) {
            Some(message) => _ = network.apply(&message),
            None => network.note_lost_events(),
        };
        socket.ask(request, NLM_F_DUMP, apply).await?;
    }
    Ok(network)
}

/// Follows the network for as long as the receiver lives. A burst of events shows as one change.
pub async fn follow() -> io::Result<watch::Receiver<Network>> {
    let (sender, receiver) = watch::channel(snapshot().await?);
    let network = sender.clone();
    tokio::spawn(async move {
        // If it cannot be watched, it may begin at any time.
        let _ = forwarding::begins().await;
        network.send_modify(|network| network.forwards_nothing = false);
    });
    tokio::spawn(async move {
        while !sender.is_closed() {
            if let Err(error) = follow_until_loss(&sender).await {
                tracing::error!("cannot follow the links, trying again: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    });
    Ok(receiver)
}

/// After an overrun the socket's queue is older than the events that were lost, so each round takes a new one.
async fn follow_until_loss(network: &watch::Sender<Network>) -> io::Result<()> {
    let groups = [Links, Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Route, Ipv6Route];
    let events = Socket::subscribe(NETLINK_ROUTE, groups.map(|group| group as u32))?;
    let mut aftermath = Aftermath::Stale;
    loop {
        if aftermath == Aftermath::Stale {
            let fresh = dump().await?;
            network.send_modify(|network| {
                if fresh.gaps > 0 {
                    network.note_lost_events();
                }
                network.resynchronise(fresh);
            });
        }
        let mut next = Some(events.receive().await);
        aftermath = Aftermath::Current;
        while let Some(received) = next {
            let messages: Option<Vec<_>> = match received {
                Ok(messages) => messages.iter().map(decode).collect(),
                Err(error) if netlink::is_loss(&error) => None,
                Err(error) => return Err(error),
            };
            let Some(messages) = messages else {
                tracing::warn!("link events were lost; reading the links again");
                network.send_modify(Network::note_lost_events);
                return Ok(());
            };
            for message in messages {
                network.send_modify(|network| aftermath = aftermath.max(network.apply(&message)));
            }
            next = events.receive().now_or_never();
        }
        // The daemon hears of a change before the slower dump begins.
        tokio::task::yield_now().await;
    }
}

//! The host's links, addresses and routes, kept current from rtnetlink events.

mod forwarding;
mod history;
mod network;
mod other_links;
mod tunnels;

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use futures::future::{Either, ready, select};
use futures::{FutureExt, StreamExt, TryStreamExt};
use netlink_packet_core::NetlinkPayload;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::RouteMessage;
use netlink_sys::AsyncSocket;
use nix::sys::socket::{setsockopt, sockopt};
use rtnetlink::MulticastGroup::{Ipv4Ifaddr, Ipv4Route, Ipv6Ifaddr, Ipv6Route, Link as Links};
use tokio::sync::watch;

pub use self::history::TunnelHistory;
use self::network::Aftermath;
pub use self::network::{Link, LinkKind, Network};
pub use self::other_links::OtherLinks;
pub use self::tunnels::{Selection, Tunnels};

/// The network as it is now. It needs no privileges.
pub async fn snapshot() -> io::Result<Network> {
    let mut network = dump().await?;
    network.forwards_nothing = forwarding::is_off();
    Ok(network)
}

async fn dump() -> io::Result<Network> {
    let (connection, handle, _) = rtnetlink::new_connection()?;
    let dump = Box::pin(async move {
        let mut network = Network::default();
        // One after the other: a socket serves one dump at a time.
        let mut apply = |message| {
            network.apply(&message);
            ready(Ok(()))
        };
        handle.link().get().execute().map_ok(Message::NewLink).try_for_each(&mut apply).await?;
        handle.address().get().execute().map_ok(Message::NewAddress).try_for_each(&mut apply).await?;
        handle
            .route()
            .get(RouteMessage::default())
            .execute()
            .map_ok(Message::NewRoute)
            .try_for_each(&mut apply)
            .await?;
        Ok::<_, rtnetlink::Error>(network)
    });
    match select(dump, connection).await {
        Either::Left((network, _)) => network.map_err(io::Error::other),
        Either::Right(_) => Err(io::ErrorKind::ConnectionAborted.into()),
    }
}

/// The link and the source address that the kernel would choose for a destination, policy rules included.
pub async fn route_to(destination: IpAddr) -> Option<(u32, Option<IpAddr>)> {
    let (connection, handle, _) = rtnetlink::new_connection().ok()?;
    let whole = if destination.is_ipv4() { 32 } else { 128 };
    let query =
        rtnetlink::RouteMessageBuilder::<IpAddr>::new().destination_prefix(destination, whole).ok()?.build();
    let mut routes = std::pin::pin!(handle.route().get(query).execute());
    let Either::Left((Some(Ok(route)), _)) = select(routes.next(), connection).await else { return None };
    network::choice_in(&route)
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
            if let Err(error) = follow_until_overrun(&sender).await {
                tracing::error!("cannot follow the links, trying again: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    });
    Ok(receiver)
}

/// After an overrun the socket's queue is older than the events that were lost, so each round takes a new one.
async fn follow_until_overrun(network: &watch::Sender<Network>) -> io::Result<()> {
    let (mut connection, _handle, mut events) =
        rtnetlink::new_multicast_connection(&[Links, Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Route, Ipv6Route])?;
    // Best effort: a small buffer only means more resynchronising.
    let _ = setsockopt(connection.socket_mut().socket_ref(), sockopt::RcvBufForce, &(1 << 20));
    let follow = Box::pin(async {
        let mut aftermath = Aftermath::Stale;
        loop {
            if aftermath == Aftermath::Stale {
                let fresh = dump().await?;
                network.send_modify(|network| network.resynchronise(fresh));
            }
            let mut next = events.next().await;
            aftermath = Aftermath::Current;
            while let Some((event, _)) = next {
                match event.payload {
                    NetlinkPayload::InnerMessage(message) => {
                        network.send_modify(|network| aftermath = aftermath.max(network.apply(&message)));
                    }
                    NetlinkPayload::Overrun(_) => {
                        tracing::warn!("link events were lost; reading the links again");
                        network.send_modify(Network::note_lost_events);
                        return Ok(());
                    }
                    _ => {}
                }
                next = events.next().now_or_never().flatten();
            }
            // The daemon hears of a change before the slower dump begins.
            tokio::task::yield_now().await;
        }
    });
    match select(follow, connection).await {
        Either::Left((result, _)) => result,
        Either::Right(_) => Err(io::ErrorKind::ConnectionAborted.into()),
    }
}

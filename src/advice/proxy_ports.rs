//! Finds the SOCKS and HTTP ports of the proxy clients that run.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use futures::future::join_all;

use crate::geo::proxy_at;
use crate::guard::PROBE_MARK;
use crate::host::vpn_clients;
use crate::net::Proxy;

/// From here on the kernel has chosen the port. On every address, it is one that connections are redirected to.
const FIRST_EPHEMERAL: u16 = 32_768;
const MOST_ASKED: usize = 32;
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct ProxyPort {
    pub client: &'static str,
    pub proxy: Proxy,
    pub wants_login: bool,
}

pub async fn find() -> Vec<ProxyPort> {
    // With the probe's mark, a port answers while it is closed too.
    let mark = nix::unistd::geteuid().is_root().then_some(PROBE_MARK);
    let on_loopback = |(client, listener): (&'static str, SocketAddr)| match listener.ip().to_canonical() {
        address if address.is_loopback() => Some((client, SocketAddr::new(address, listener.port()))),
        address if address.is_unspecified() && listener.port() < FIRST_EPHEMERAL => {
            Some((client, SocketAddr::from((Ipv4Addr::LOCALHOST, listener.port()))))
        }
        _ => None,
    };
    let ask = async |(client, address)| {
        let (proxy, wants_login) = tokio::time::timeout(PATIENCE, proxy_at(address, mark)).await.ok()??;
        Some(ProxyPort { client, proxy, wants_login })
    };
    let listeners = vpn_clients::proxy_listeners().into_iter().filter_map(on_loopback).take(MOST_ASKED);
    join_all(listeners.map(ask)).await.into_iter().flatten().collect()
}

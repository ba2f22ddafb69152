//! Speaks to a proxy: SOCKS 5, or HTTP's CONNECT.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_socks::TargetAddr;
use tokio_socks::tcp::Socks5Stream;

use crate::net::{Host, Proxy, ProxyProtocol};

const LONGEST_HEAD: usize = 8 << 10;

/// Turns a connection to the proxy into one to `host`.
pub async fn ask_for(proxy: &Proxy, stream: TcpStream, host: &Host, port: u16) -> io::Result<TcpStream> {
    match proxy.protocol {
        ProxyProtocol::Socks5 => by_socks(proxy, stream, host, port).await,
        ProxyProtocol::Http => by_http(proxy, stream, host, port).await,
    }
}

async fn by_socks(proxy: &Proxy, stream: TcpStream, host: &Host, port: u16) -> io::Result<TcpStream> {
    let target = match host {
        Host::Address(address) => TargetAddr::Ip(SocketAddr::new(*address, port)),
        Host::Name(name) => TargetAddr::Domain(name.as_str().into(), port),
    };
    let connected = match &proxy.login {
        None => Socks5Stream::connect_with_socket(stream, target).await,
        Some((user, password)) => {
            Socks5Stream::connect_with_password_and_socket(stream, target, user, password).await
        }
    };
    connected.map(Socks5Stream::into_inner).map_err(|cause| io::Error::other(format!("SOCKS: {cause}")))
}

async fn by_http(proxy: &Proxy, mut stream: TcpStream, host: &Host, port: u16) -> io::Result<TcpStream> {
    let target = match host {
        Host::Address(address) => SocketAddr::new(*address, port).to_string(),
        Host::Name(name) => format!("{name}:{port}"),
    };
    let login = proxy.login.as_ref().map(|(user, password)| {
        format!("Proxy-Authorization: Basic {}\r\n", BASE64_STANDARD.encode(format!("{user}:{password}")))
    });
    match request_tunnel(&mut stream, &target, &login.unwrap_or_default()).await? {
        200..300 => Ok(stream),
        407 => Err(io::Error::other("the proxy wants another user or password")),
        status => Err(io::Error::other(format!("the proxy answers with HTTP {status}"))),
    }
}

/// Returns the status. The reply is read byte by byte, since what follows it is the provider's.
async fn request_tunnel(stream: &mut TcpStream, target: &str, headers: &str) -> io::Result<u16> {
    stream
        .write_all(format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{headers}\r\n").as_bytes())
        .await?;
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && head.len() < LONGEST_HEAD {
        head.push(stream.read_u8().await?);
    }
    let head = String::from_utf8_lossy(&head);
    let status = head.strip_prefix("HTTP/").and_then(|rest| rest.split_whitespace().nth(1)?.parse().ok());
    status.ok_or_else(|| io::Error::other("the port does not speak HTTP"))
}

/// What a port speaks, and whether it wants a login. The request leads nowhere.
pub async fn identify(mut socks: TcpStream, mut http: TcpStream) -> Option<(ProxyProtocol, bool)> {
    const PATIENCE: Duration = Duration::from_millis(500);
    let greeting = async {
        socks.write_all(&[5, 1, 0]).await?;
        socks.read_u16().await
    };
    if let Ok(Ok([5, method])) = timeout(PATIENCE, greeting).await.map(|reply| reply.map(u16::to_be_bytes)) {
        return Some((ProxyProtocol::Socks5, method != 0));
    }
    // A client's control port speaks HTTP too, and refuses the method.
    match timeout(PATIENCE, request_tunnel(&mut http, "0.0.0.0:0", "")).await.ok()?.ok()? {
        200 | 502..=504 => Some((ProxyProtocol::Http, false)),
        407 => Some((ProxyProtocol::Http, true)),
        _ => None,
    }
}

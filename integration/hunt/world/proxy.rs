//! A SOCKS port on the host whose connections come out at an exit of its own, and a program that uses it.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

use super::network::{host_peers, machine};
use super::servers::in_background;
use super::tunnel::Exit;
use crate::case::addresses::{Origin, PROVIDER, PROXY_PORT};
use crate::case::flow::PROVIDER_PORT;
use crate::lab::traffic::{Counter, connect};
use crate::lab::{Geo, HOST};

/// The daemon looks for a listener once a second.
pub const NOTICED_WITHIN: Duration = Duration::from_millis(1500);

pub fn exit() -> Exit {
    let node = machine("exit2", Origin::Exit);
    host_peers(node, &[PROVIDER]);
    Exit { node, provider: Geo::start(node, PROVIDER_PORT, "DE") }
}

/// Counts the data that gets to the port, but for the probe's.
pub fn arrivals() -> Counter {
    Counter::after_dezhban(&format!("tcp dport {PROXY_PORT} meta mark 0 tcp flags & psh == psh"))
}

/// One connection that lasts as long as it can, until the sealed run ends.
pub fn keep_sending() {
    std::thread::spawn(|| {
        loop {
            let mut stream = connect(HOST, "127.0.0.1", PROXY_PORT).ok();
            while stream.as_mut().is_some_and(|stream| stream.write_all(b"secret").is_ok()) {
                std::thread::sleep(Duration::from_millis(20));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    });
}

/// Dropping it closes the port and its connections.
pub struct Proxy {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Proxy {
    pub fn start(exit: &Exit) -> Self {
        let listener = std::net::TcpListener::bind(("127.0.0.1", PROXY_PORT)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let (stop, mut stopped) = oneshot::channel();
        let serve = async move {
            let listener = TcpListener::from_std(listener).unwrap();
            loop {
                tokio::select! {
                    Ok((stream, _)) = listener.accept() => drop(tokio::spawn(relay(stream))),
                    _ = &mut stopped => break,
                }
            }
        };
        // A thread makes its sockets where the thread that started it was.
        Self { stop: Some(stop), thread: Some(exit.node.enter(|| in_background(serve))) }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        drop(self.stop.take());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// What is not SOCKS is echoed.
async fn relay(mut stream: TcpStream) -> io::Result<()> {
    let mut first = [0];
    stream.peek(&mut first).await?;
    if first != [5] {
        let (mut from, mut to) = stream.split();
        return tokio::io::copy(&mut from, &mut to).await.map(drop);
    }
    stream.read_exact(&mut [0; 3]).await?;
    stream.write_all(&[5, 0]).await?;
    let address = match stream.read_u32().await?.to_be_bytes() {
        [.., 1] => IpAddr::from(stream.read_u32().await?.to_be_bytes()),
        _ => IpAddr::from(stream.read_u128().await?.to_be_bytes()),
    };
    let mut onward = TcpStream::connect(SocketAddr::new(address, stream.read_u16().await?)).await?;
    stream.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await?;
    tokio::io::copy_bidirectional(&mut stream, &mut onward).await.map(drop)
}

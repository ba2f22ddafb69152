//! A VPN of tun links and scrambled UDP. It has no handshake and no queue, so it works the moment that its packets pass.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use etherparse::LaxIpSlice;
use futures::future::select_all;
use nix::libc;
use socket2::Type;
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{UdpSocket, UnixListener};
use tokio::sync::{mpsc, oneshot};

use super::network::{host_peers, ip, machine};
use super::servers::{bound, in_background};
use super::traffic::as_client_user;
use crate::case::Country;
use crate::case::addresses::{Family, Origin, Tunnel};
use crate::case::flow::{CARRIER_PORTS, PROVIDER_PORT, Peer};
use crate::case::settings::FORBIDDEN_COUNTRY;
use crate::lab::{Geo, Node};

const MAGIC: &[u8] = b"tun!";
const SHIFT: u8 = 101;
const KEEPALIVE: Duration = Duration::from_millis(100);

/// The second fits inside the first.
pub fn mtu(tunnel: Tunnel) -> u32 {
    1380 - 80 * tunnel as u32
}

/// A VPN server, and the internet as it is seen from there.
pub struct Exit {
    pub node: Node,
    pub provider: Geo,
}

impl Exit {
    /// Its server answers on each machine in `reached_from`: the ISP, and the exit of an outer tunnel.
    pub fn start(tunnel: Tunnel, reached_from: &[Node]) -> Self {
        let node = machine(["exit0", "exit1"][tunnel as usize], Origin::Exit);
        let link = node.enter(|| open_tun("exit"));
        // With a larger MTU than the host's end, it leaves a guest's TCP to find the limit by "too big" errors.
        let mtu = mtu(tunnel) + 40;
        ip(
            node,
            &format!("link set exit mtu {mtu} up\nroute add 0.0.0.0/0 dev exit\nroute add ::/0 dev exit"),
        );
        host_peers(node, &Peer::EVERYWHERE.map(Peer::addresses));
        host_peers(node, &[Tunnel::Second.server()]);
        let mut sockets = Vec::new();
        for from in reached_from {
            for family in [Family::V4, Family::V6] {
                sockets.push(from.enter(|| bound(Type::DGRAM, tunnel.endpoint(family))));
            }
        }
        in_background(serve(link, sockets));
        let exit = Self { node, provider: Geo::start(node, PROVIDER_PORT, "") };
        exit.turn(Country::Allowed);
        exit
    }

    pub fn turn(&self, country: Country) {
        match country {
            Country::Allowed => self.provider.says("DE"),
            Country::Forbidden => self.provider.says(FORBIDDEN_COUNTRY),
            Country::Unknown => self.provider.fails(),
        }
    }
}

/// The host's end. Dropping it takes the link away, with its addresses and routes.
pub struct Client {
    /// Takes each new socket, and says when it has sent.
    sockets: Option<mpsc::UnboundedSender<Redial>>,
    thread: Option<JoinHandle<()>>,
}

type Redial = (socket2::Socket, oneshot::Sender<()>);

/// Each has another port.
pub fn carrier_socket(tunnel: Tunnel, carrier: Family) -> socket2::Socket {
    static NEXT: AtomicU16 = AtomicU16::new(CARRIER_PORTS.start);
    let any: IpAddr =
        if carrier == Family::V4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = as_client_user(|| bound(Type::DGRAM, (any, NEXT.fetch_add(1, Relaxed)).into()));
    socket.set_mark(tunnel.mark()).unwrap();
    socket
}

impl Client {
    pub fn start(tunnel: Tunnel, carrier: Family) -> Self {
        let socket = carrier_socket(tunnel, carrier);
        let path = format!("/run/wireguard/{}.sock", tunnel.link());
        fs::create_dir_all("/run/wireguard").unwrap();
        let _ = fs::remove_file(&path);
        let control = std::os::unix::net::UnixListener::bind(path).unwrap();
        control.set_nonblocking(true).unwrap();
        let link = open_tun(tunnel.link());
        let (sockets, redials) = mpsc::unbounded_channel();
        let thread = in_background(async move {
            tokio::select! {
                () = carry(link, socket, redials, tunnel, carrier) => {}
                () = tell_peer(UnixListener::from_std(control).unwrap(), tunnel.endpoint(carrier)) => {}
            }
        });
        Self { sockets: Some(sockets), thread: Some(thread) }
    }

    /// Returns once the first packet of the new flow has been sent.
    pub fn redial(&self, tunnel: Tunnel, carrier: Family) {
        let (done, sent) = oneshot::channel();
        self.sockets.as_ref().unwrap().send((carrier_socket(tunnel, carrier), done)).unwrap();
        sent.blocking_recv().unwrap();
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        drop(self.sockets.take());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn carry(
    link: File,
    socket: socket2::Socket,
    mut redials: mpsc::UnboundedReceiver<Redial>,
    tunnel: Tunnel,
    carrier: Family,
) {
    let (link, mut socket) = (registered(link), UdpSocket::from_std(socket.into()).unwrap());
    let server = tunnel.endpoint(carrier);
    let mut keepalive = tokio::time::interval(KEEPALIVE);
    let mut buffer = vec![0; 2048];
    loop {
        tokio::select! {
            packet = read_packet(&link) => if !would_loop(&packet, tunnel) {
                let _ = socket.try_send_to(&wrap(&packet), server);
            },
            Ok(length) = socket.recv(&mut buffer) => if let Some(packet) = unwrap(&buffer[..length]) {
                let _ = link.get_ref().write(&packet);
            },
            _ = keepalive.tick() => drop(socket.try_send_to(MAGIC, server)),
            redial = redials.recv() => {
                let Some((next, done)) = redial else { return };
                let _ = next.send_to(MAGIC, &server.into());
                socket = UdpSocket::from_std(next.into()).unwrap();
                let _ = done.send(());
            }
        }
    }
}

/// While the route to a server is missing, the client's own packets come back to it. OpenVPN drops them too.
fn would_loop(packet: &[u8], tunnel: Tunnel) -> bool {
    let Ok((ip, _)) = LaxIpSlice::from_slice(packet) else { return true };
    [Tunnel::First, tunnel].iter().any(|tunnel| tunnel.server().covers(ip.destination_addr()))
}

/// Answers as WireGuard in user space does when it is asked for its peers.
async fn tell_peer(control: UnixListener, endpoint: SocketAddr) {
    let answer = format!("public_key={:064}\nendpoint={endpoint}\nerrno=0\n\n", 1);
    while let Ok((mut stream, _)) = control.accept().await {
        if stream.read_exact(&mut [0; b"get=1\n\n".len()]).await.is_ok() {
            let _ = stream.write_all(answer.as_bytes()).await;
        }
    }
}

/// Replies go the way that the client was last heard from. What is not the client's is echoed.
async fn serve(link: File, sockets: Vec<socket2::Socket>) {
    let link = registered(link);
    let sockets: Vec<_> =
        sockets.into_iter().map(|socket| UdpSocket::from_std(socket.into()).unwrap()).collect();
    let mut client: Option<(&UdpSocket, SocketAddr)> = None;
    let mut buffer = vec![0; 4096];
    loop {
        tokio::select! {
            packet = read_packet(&link) => if let Some((socket, address)) = client {
                let _ = socket.try_send_to(&wrap(&packet), address);
            },
            (_, ready, _) = select_all(sockets.iter().map(|socket| Box::pin(socket.readable()))) => {
                let socket = &sockets[ready];
                let Ok((length, sender)) = socket.try_recv_from(&mut buffer) else { continue };
                if let Some(packet) = unwrap(&buffer[..length]) {
                    client = Some((socket, sender));
                    let _ = link.get_ref().write(&packet);
                } else {
                    let _ = socket.try_send_to(&buffer[..length], sender);
                }
            }
        }
    }
}

async fn read_packet(link: &AsyncFd<File>) -> Vec<u8> {
    let mut packet = vec![0; 2048];
    let length = link.async_io(Interest::READABLE, |mut file| file.read(&mut packet)).await.unwrap();
    packet.truncate(length);
    packet
}

/// The oracle must find no secret in a carrier's payload, even in one that is wrapped twice.
fn wrap(packet: &[u8]) -> Vec<u8> {
    let mut datagram = [MAGIC, packet].concat();
    for byte in &mut datagram[MAGIC.len()..] {
        *byte = byte.wrapping_add(SHIFT);
    }
    datagram
}

fn unwrap(datagram: &[u8]) -> Option<Vec<u8>> {
    let mut packet = datagram.strip_prefix(MAGIC)?.to_vec();
    for byte in &mut packet {
        *byte = byte.wrapping_sub(SHIFT);
    }
    Some(packet)
}

fn registered(link: File) -> AsyncFd<File> {
    // SAFETY: a `File` owns its descriptor, and keeps it open and unchanged until it is dropped.
    unsafe { AsyncFd::register(link) }.unwrap()
}

/// Makes a link in the calling thread's namespace, which lasts as long as the file.
pub fn open_tun(name: &str) -> File {
    let file = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
    let file = file.expect("this needs /dev/net/tun");
    let mut request = [0u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
    // SAFETY: the call reads and writes one `ifreq`, which `request` is the size of.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
    assert_eq!(result, 0, "cannot make {name}: {}", std::io::Error::last_os_error());
    file
}

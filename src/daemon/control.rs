//! The control socket: one line of JSON in, one out. The socket file's owner and mode decide who may connect.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::time::Duration;

use ipnet::IpNet;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{getegid, geteuid};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::{Failure, State, Store};
use crate::bans::{Event, Service};

const FILE: &str = "control.sock";
/// A list of bans can be long.
const LONGEST_FROM_ROOT: u64 = 256 << 20;
const LONGEST_REQUEST: u64 = 256 << 10;
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);
const MOST_CLIENTS: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Request {
    Status,
    Reload,
    /// Reloads, and goes back to the earlier config after this long unless `Arm` confirms.
    TryConfig {
        millis: u64,
    },
    /// Ends such a trial at once.
    RevertConfig,
    Block,
    Unblock,
    Pause {
        millis: u64,
    },
    Resume,
    Panic,
    Arm {
        revert_after_millis: Option<u64>,
    },
    /// Has refusals logged for as long as the connection stays open.
    Monitor,
    /// Moves the caller into an application's cgroup.
    Exec {
        app: String,
    },
    /// With no services, on every port; with no seconds, for ever.
    Ban {
        networks: Vec<IpNet>,
        services: Vec<Service>,
        seconds: Option<u64>,
    },
    /// Whatever lies within these networks. With no services, on every port.
    Unban {
        networks: Vec<IpNet>,
        services: Vec<Service>,
    },
    /// From a feeder that has no socket to pass.
    Report {
        event: Event,
        peer: IpAddr,
        local: SocketAddr,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reply {
    pub error: Option<Failure>,
    pub warnings: Vec<String>,
    pub state: State,
    /// How many bans were added or lifted.
    pub changed: usize,
}

pub struct Call {
    pub request: Request,
    /// The caller, unless it is in another PID namespace.
    pub process: Option<u32>,
    pub reply: oneshot::Sender<Reply>,
}

pub struct Listener {
    path: PathBuf,
    /// Each monitor holds a reference.
    monitors: Rc<()>,
}

impl Listener {
    /// Each client is read by a task of its own, and only whole requests reach `calls`.
    pub fn open(store: &Store, calls: mpsc::Sender<Call>) -> io::Result<Self> {
        let path = store.runtime.join(FILE);
        let _ = fs::remove_file(&path);
        let usual = umask(Mode::from_bits_truncate(0o177));
        let listener = UnixListener::bind(&path);
        umask(usual);
        let monitors = Rc::new(());
        tokio::task::spawn_local(accept(listener?, calls, Rc::downgrade(&monitors)));
        Ok(Self { path, monitors })
    }

    pub fn is_watched(&self) -> bool {
        Rc::strong_count(&self.monitors) > 1
    }

    pub fn admit(&self, group: Option<u32>) -> io::Result<()> {
        fs::set_permissions(&self.path, Permissions::from_mode(0o600))?;
        std::os::unix::fs::chown(&self.path, None, Some(group.unwrap_or(getegid().as_raw())))?;
        group.map_or(Ok(()), |_| fs::set_permissions(&self.path, Permissions::from_mode(0o660)))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn accept(listener: UnixListener, calls: mpsc::Sender<Call>, monitors: Weak<()>) {
    let mut clients: Vec<JoinHandle<_>> = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        // The oldest gives way, so that a crowd of silent clients cannot keep a new one out.
        clients.retain(|client| !client.is_finished());
        if clients.len() >= MOST_CLIENTS {
            clients.remove(0).abort();
        }
        clients.push(tokio::task::spawn_local(serve(stream, calls.clone(), monitors.clone())));
        tokio::task::yield_now().await;
    }
}

async fn serve(mut stream: UnixStream, calls: mpsc::Sender<Call>, monitors: Weak<()>) -> io::Result<()> {
    let caller = stream.peer_cred()?;
    let is_root = [0, geteuid().as_raw()].contains(&caller.uid());
    let call = async |request| {
        let (reply, replied) = oneshot::channel();
        let process = caller.pid().and_then(|pid| pid.try_into().ok()).filter(|&pid| pid != 0);
        calls.send(Call { request, process, reply }).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
        replied.await.map_err(io::Error::other)
    };
    let mut line = Vec::new();
    let mut reader =
        BufReader::new((&mut stream).take(if is_root { LONGEST_FROM_ROOT } else { LONGEST_REQUEST }));
    tokio::time::timeout(CLIENT_PATIENCE, reader.read_until(b'\n', &mut line)).await??;
    let request = serde_json::from_slice::<Request>(&std::mem::take(&mut line));
    let monitor = monitors.upgrade().filter(|_| is_root && matches!(request, Ok(Request::Monitor)));
    let refusal = |failure| Reply { error: Some(failure), ..Reply::default() };
    let reply = match request {
        Err(_) => refusal(Failure::usage("the daemon does not know this request")),
        Ok(request) if request.needs_root() && !is_root => {
            refusal(Failure::not_permitted("only root may do this"))
        }
        Ok(request) => call(request).await?,
    };
    tokio::time::timeout(CLIENT_PATIENCE, stream.write_all(&to_line(&reply)?)).await??;
    if let Some(monitor) = monitor {
        let _ = stream.read_u8().await;
        drop(monitor);
        // Wakes the loop, which takes the logging rules out.
        call(Request::Status).await?;
    }
    Ok(())
}

impl Request {
    /// The control group may open the guard only for as long as `pauseMax` allows.
    fn needs_root(&self) -> bool {
        matches!(
            self,
            Self::Panic | Self::Monitor | Self::Report { .. } | Self::Arm { revert_after_millis: Some(_) }
        )
    }

    /// The client's side.
    pub fn send(&self, store: &Store, patience: Duration) -> io::Result<Reply> {
        self.send_and_hold(store, patience).map(|(reply, _)| reply)
    }

    pub fn send_and_hold(
        &self,
        store: &Store,
        patience: Duration,
    ) -> io::Result<(Reply, std::os::unix::net::UnixStream)> {
        let mut stream = connect(store, patience)?;
        stream.set_read_timeout(Some(patience))?;
        stream.write_all(&to_line(self)?)?;
        let mut line = Vec::new();
        io::BufReader::new(Read::take(&stream, 32 << 20)).read_until(b'\n', &mut line)?;
        Ok((serde_json::from_slice(&line)?, stream))
    }
}

/// With a time limit, since connecting waits when a frozen daemon's queue is full.
fn connect(store: &Store, patience: Duration) -> io::Result<std::os::unix::net::UnixStream> {
    use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
    let socket = socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    let stream = std::os::unix::net::UnixStream::from(socket);
    stream.set_write_timeout(Some(patience))?;
    connect(std::os::fd::AsRawFd::as_raw_fd(&stream), &UnixAddr::new(&store.runtime.join(FILE))?)?;
    Ok(stream)
}

fn to_line(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

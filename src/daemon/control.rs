//! The control socket: one line of JSON in, one out. The socket file's owner and mode decide who may connect.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Duration;

use nix::sys::stat::{Mode, umask};
use nix::unistd::{getegid, geteuid};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::{Failure, State, Store};

const FILE: &str = "control.sock";
const LONGEST_REQUEST: u64 = 4096;
const CLIENT_PATIENCE: Duration = Duration::from_secs(2);
const MOST_CLIENTS: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Request {
    Status,
    Reload,
    Block,
    Unblock,
    Pause { millis: u64 },
    Resume,
    Panic,
    Arm { revert_after_millis: Option<u64> },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reply {
    pub error: Option<Failure>,
    pub warnings: Vec<String>,
    pub state: State,
}

pub struct Call {
    pub request: Request,
    pub reply: oneshot::Sender<Reply>,
}

pub struct Listener {
    path: PathBuf,
}

impl Listener {
    /// Each client is read by a task of its own, and only whole requests reach `calls`.
    pub fn open(store: &Store, calls: mpsc::Sender<Call>) -> io::Result<Self> {
        let path = store.runtime.join(FILE);
        let _ = fs::remove_file(&path);
        let usual = umask(Mode::from_bits_truncate(0o177));
        let listener = UnixListener::bind(&path);
        umask(usual);
        tokio::task::spawn_local(accept(listener?, calls));
        Ok(Self { path })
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

async fn accept(listener: UnixListener, calls: mpsc::Sender<Call>) {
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
        clients.push(tokio::task::spawn_local(serve(stream, calls.clone())));
        tokio::task::yield_now().await;
    }
}

async fn serve(mut stream: UnixStream, calls: mpsc::Sender<Call>) -> io::Result<()> {
    let is_root = [0, geteuid().as_raw()].contains(&stream.peer_cred()?.uid());
    let mut line = Vec::new();
    let mut reader = BufReader::new((&mut stream).take(LONGEST_REQUEST));
    tokio::time::timeout(CLIENT_PATIENCE, reader.read_until(b'\n', &mut line)).await??;
    let refusal = |failure| Reply { error: Some(failure), ..Reply::default() };
    let reply = match serde_json::from_slice::<Request>(&line) {
        Err(_) => refusal(Failure::usage("the daemon does not know this request")),
        Ok(request) if request.needs_root() && !is_root => {
            refusal(Failure::not_permitted("only root may do this"))
        }
        Ok(request) => {
            let (reply, replied) = oneshot::channel();
            calls.send(Call { request, reply }).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
            replied.await.map_err(io::Error::other)?
        }
    };
    tokio::time::timeout(CLIENT_PATIENCE, stream.write_all(&to_line(&reply)?)).await?
}

impl Request {
    /// The control group may open the guard only for as long as `pauseMax` allows.
    fn needs_root(&self) -> bool {
        matches!(self, Self::Panic | Self::Arm { revert_after_millis: Some(_) })
    }

    /// The client's side.
    pub fn send(&self, store: &Store, patience: Duration) -> io::Result<Reply> {
        let mut stream = connect(store, patience)?;
        stream.set_read_timeout(Some(patience))?;
        stream.write_all(&to_line(self)?)?;
        let mut line = Vec::new();
        io::BufReader::new(Read::take(stream, 32 << 20)).read_until(b'\n', &mut line)?;
        Ok(serde_json::from_slice(&line)?)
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

//! The daemon's end of the control socket. The socket file's owner and mode decide who may connect.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::time::Duration;

use nix::sys::stat::{Mode, umask};
use nix::unistd::{getegid, geteuid};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use crate::state::control::{FILE, Reply, Request, to_line};
use crate::state::{Failure, Store};
use crate::text::{printable, show_duration};

/// A list of bans can be long.
const LONGEST_FROM_ROOT: u64 = 256 << 20;
const LONGEST_REQUEST: u64 = 256 << 10;
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);
const MOST_CLIENTS: usize = 64;

pub struct Call {
    pub request: Request,
    /// The caller, unless it is in another PID namespace.
    pub process: Option<u32>,
    pub is_root: bool,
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
        if group.is_some() {
            fs::set_permissions(&self.path, Permissions::from_mode(0o660))?;
        }
        Ok(())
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
        calls.send(Call { request, process, is_root, reply }).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
        replied.await.map_err(io::Error::other)
    };
    let limit = if is_root { LONGEST_FROM_ROOT } else { LONGEST_REQUEST };
    let mut line = Vec::new();
    let mut reader = BufReader::new((&mut stream).take(limit));
    let read = tokio::time::timeout(CLIENT_PATIENCE, reader.read_until(b'\n', &mut line)).await;
    let is_cut_short = line.len() as u64 == limit && !line.ends_with(b"\n");
    let request = match read {
        Ok(read) => {
            read.map(|_| parse(&line))?.map_err(|cause| if is_cut_short { too_long(limit) } else { cause })
        }
        Err(_) => Err(format!(
            "the request did not end within the limit of {}; end it with a newline",
            show_duration(CLIENT_PATIENCE)
        )),
    };
    drop(line);
    let monitor = monitors.upgrade().filter(|_| is_root && matches!(request, Ok(Request::Monitor)));
    let portal = if let Ok(Request::Portal { group, .. }) = request { Some(group) } else { None };
    let refusal = |failure| Reply { error: Some(failure), ..Reply::default() };
    let reply = match request {
        Err(cause) => refusal(Failure::usage(cause)),
        Ok(request) if request.needs_root() && !is_root => {
            refusal(Failure::not_permitted("only root may do this"))
        }
        Ok(request) => call(request).await?,
    };
    let written = tokio::time::timeout(CLIENT_PATIENCE, stream.write_all(&to_line(&reply)?)).await;
    if let Some(group) = portal.filter(|_| is_root) {
        let _ = stream.read_u8().await;
        call(Request::ClosePortal { group }).await?;
    }
    written??;
    if is_cut_short {
        // A client that reads only once it has written everything would else see a broken pipe, and no reason.
        tokio::time::timeout(CLIENT_PATIENCE, skip_line(&mut stream)).await??;
    }
    if let Some(monitor) = monitor {
        let _ = stream.read_u8().await;
        drop(monitor);
        // Wakes the loop, which takes the logging rules out.
        call(Request::Status).await?;
    }
    Ok(())
}

fn parse(line: &[u8]) -> Result<Request, String> {
    serde_json::from_slice(line).map_err(|error| {
        // It may quote the request, however long that is.
        let cause: String = error.to_string().chars().take(300).collect();
        format!("the daemon does not know this request: {}", printable(&cause))
    })
}

fn too_long(limit: u64) -> String {
    if limit == LONGEST_FROM_ROOT {
        format!("the request is longer than the limit of {} MiB; send it in parts", limit >> 20)
    } else {
        format!("the request is longer than the limit of {} KiB; send it in parts, or as root", limit >> 10)
    }
}

async fn skip_line(stream: &mut UnixStream) -> io::Result<()> {
    let mut piece = vec![0; 64 << 10];
    loop {
        let length = stream.read(&mut piece).await?;
        if length == 0 || piece[..length].contains(&b'\n') {
            return Ok(());
        }
    }
}

//! blocklistd's sockets. Any local user can write to them, and closing what they send can block, so each has a
//! thread, and only finished reports reach the event loop.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};

use nix::libc;
use nix::sys::socket::{MsgFlags, UnixCredentials, recvmsg, setsockopt, sockopt};
use tokio::sync::mpsc;
use tracing::debug;

use super::socket_check::SocketCheck;
use super::trust::{DropLog, Trust};
use crate::bans::{Report, wire};
use crate::text::quoted;

/// What users whom the config does not name may report in a second: each, and all together.
const STRANGERS_RATE: (u32, u32) = (500, 5000);

/// Stops listening when dropped.
pub struct Inbox {
    path: PathBuf,
    socket: Arc<UnixDatagram>,
    closed: Arc<AtomicBool>,
}

impl Inbox {
    pub fn open(path: &Path, trust: Arc<RwLock<Trust>>, reports: mpsc::Sender<Report>) -> io::Result<Self> {
        if UnixDatagram::unbound()?.connect(path).is_ok() {
            return Err(io::Error::other("another program is listening there"));
        }
        if fs::symlink_metadata(path).is_ok_and(|old| old.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let socket = Arc::new(UnixDatagram::bind(path)?);
        setsockopt(&socket, sockopt::PassCred, &true)?;
        // Servers report after they have dropped their privileges.
        fs::set_permissions(path, Permissions::from_mode(0o777))?;
        let inbox = Self { path: path.into(), socket: socket.clone(), closed: Arc::default() };
        let (closed, mut reader) = (
            inbox.closed.clone(),
            Reader {
                socket,
                trust,
                check: SocketCheck::new()?,
                quota: Quota::new(),
                drops: DropLog::default(),
            },
        );
        std::thread::Builder::new().name("reports".into()).spawn(move || {
            while !closed.load(Ordering::Relaxed) {
                if let Some(report) = reader.next() {
                    let _ = reports.blocking_send(report);
                }
            }
        })?;
        Ok(inbox)
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::Relaxed);
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        let _ = fs::remove_file(&self.path);
    }
}

struct Reader {
    socket: Arc<UnixDatagram>,
    trust: Arc<RwLock<Trust>>,
    check: SocketCheck,
    quota: Quota,
    drops: DropLog,
}

impl Reader {
    fn next(&mut self) -> Option<Report> {
        let mut bytes = [0; 512];
        let (length, user, descriptors) =
            self.receive(&mut bytes).inspect_err(|error| debug!("a report cannot be read: {error}")).ok()?;
        let trust = self.trust.clone();
        let trust = trust.read().ok()?;
        let report = match (wire::parse(&bytes[..length]), &descriptors[..]) {
            _ if !trust.names(user) && !self.quota.admits(user) => Err("its user reports too often"),
            (Ok(datagram), [descriptor]) => {
                debug!(
                    "user {user} reports {:?}: {}",
                    datagram.event,
                    quoted(&String::from_utf8_lossy(datagram.text))
                );
                self.check.examine(descriptor, &datagram, user, &trust)
            }
            (Ok(_), _) => Err("it does not carry exactly one descriptor"),
            (Err(why), _) => Err(why),
        };
        let report = report.inspect_err(|cause| self.drops.note(&trust, user, None, cause)).ok();
        drop(trust);
        descriptors.into_iter().for_each(close);
        report
    }

    fn receive(&self, bytes: &mut [u8]) -> nix::Result<(usize, u32, Vec<OwnedFd>)> {
        // Room for the credentials and two descriptors. The kernel discards any more without opening them.
        let mut control = nix::cmsg_space!(UnixCredentials, [libc::c_int; 2]);
        control.resize(control.capacity(), 0);
        let mut buffers = [IoSliceMut::new(bytes)];
        let length = recvmsg::<()>(
            self.socket.as_raw_fd(),
            &mut buffers,
            Some(&mut control),
            MsgFlags::MSG_CMSG_CLOEXEC,
        )?
        .bytes;
        let (mut user, mut descriptors) = (u32::MAX, Vec::new());
        for (kind, numbers) in control_messages(&control) {
            match (kind, &numbers[..]) {
                (libc::SCM_CREDENTIALS, &[_process, id, _group]) => user = id as u32,
                (libc::SCM_RIGHTS, raw) => {
                    // SAFETY: the kernel has just opened these for us, and nothing else knows of them.
                    descriptors.extend(raw.iter().map(|&fd| unsafe { OwnedFd::from_raw_fd(fd) }))
                }
                _ => {}
            }
        }
        Ok((length, user, descriptors))
    }
}

/// Each message's type and contents. `nix` will not read those of a truncated message, whose descriptors would leak.
fn control_messages(mut bytes: &[u8]) -> impl Iterator<Item = (libc::c_int, Vec<libc::c_int>)> {
    std::iter::from_fn(move || {
        let length = usize::from_ne_bytes(*bytes.first_chunk()?);
        let words = bytes.get(size_of::<usize>()..length)?.as_chunks().0;
        let numbers: Vec<_> = words.iter().map(|word| libc::c_int::from_ne_bytes(*word)).collect();
        bytes = bytes.get(length.next_multiple_of(size_of::<usize>())..).unwrap_or_default();
        // The first number is the level.
        Some((*numbers.get(1)?, numbers[2..].into()))
    })
}

/// The last close of a lingering socket would wait for as long as its sender chose.
fn close(descriptor: OwnedFd) {
    if nix::sys::socket::getsockopt(&descriptor, sockopt::Linger)
        .is_ok_and(|linger| linger.l_onoff != 0 && linger.l_linger != 0)
    {
        let _ = setsockopt(&descriptor, sockopt::Linger, &libc::linger { l_onoff: 0, l_linger: 0 });
    }
}

struct Quota {
    since: Instant,
    used: BTreeMap<u32, u32>,
    total: u32,
}

impl Quota {
    fn new() -> Self {
        Self { since: Instant::now(), used: BTreeMap::new(), total: 0 }
    }

    fn admits(&mut self, user: u32) -> bool {
        if self.since.elapsed() >= Duration::from_secs(1) {
            *self = Self::new();
        }
        let (each, all) = STRANGERS_RATE;
        let is_within = self.total < all && self.used.get(&user).is_none_or(|&used| used < each);
        if is_within {
            *self.used.entry(user).or_default() += 1;
            self.total += 1;
        }
        is_within
    }
}

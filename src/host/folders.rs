//! Waits for changes in folders.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::sys::inotify::{AddWatchFlags as Flags, InitFlags, Inotify, WatchDescriptor};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Lets tokio wait for a descriptor to be readable.
pub fn pollable(descriptor: &impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let own = descriptor.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` stays open and the same for as long as the `AsyncFd` owns it.
    Ok(unsafe { AsyncFd::register_with_interest(own, Interest::READABLE) }?)
}

pub struct Folders {
    inotify: Inotify,
    readable: AsyncFd<OwnedFd>,
    watched: BTreeMap<WatchDescriptor, PathBuf>,
}

impl Folders {
    pub fn new() -> io::Result<Self> {
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
        Ok(Self { readable: pollable(&inotify)?, inotify, watched: BTreeMap::new() })
    }

    /// A folder that does not exist is passed over.
    pub fn watch(&mut self, folder: &Path) {
        let changes = Flags::IN_CREATE | Flags::IN_DELETE | Flags::IN_MOVE | Flags::IN_CLOSE_WRITE;
        let named = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
        if let Ok(descriptor) = self.inotify.add_watch(named, changes) {
            self.watched.insert(descriptor, folder.into());
        }
    }

    /// What has appeared whole, or has gone. `None` if events were lost, so that anything may have.
    pub async fn changed(&mut self) -> Option<Vec<PathBuf>> {
        let events = loop {
            let Ok(mut ready) = self.readable.readable().await else { return std::future::pending().await };
            match self.inotify.read_events() {
                Ok(events) => break events,
                Err(_) => ready.clear_ready(),
            }
        };
        let mut paths = Vec::new();
        for event in events {
            if event.mask.contains(Flags::IN_Q_OVERFLOW) {
                return None;
            }
            if event.mask.contains(Flags::IN_IGNORED) {
                self.watched.remove(&event.wd);
            }
            let Some(path) =
                self.watched.get(&event.wd).zip(event.name).map(|(folder, name)| folder.join(name))
            else {
                continue;
            };
            // A new file is empty until it is closed.
            if event.mask != Flags::IN_CREATE || path.is_symlink() {
                paths.push(path);
            }
        }
        Some(paths)
    }
}

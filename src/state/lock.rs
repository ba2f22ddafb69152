//! File locks as proof of life: the kernel drops one the moment that its process ends.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::unistd::Pid;

use super::Store;

const FILE: &str = "daemon.lock";

fn whole_file(kind: libc::c_int) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: 0, l_len: 0, l_pid: 0 }
}

/// Holds `file` until it is closed.
pub fn hold(file: &File) -> io::Result<()> {
    Ok(fcntl(file, FcntlArg::F_SETLK(&whole_file(libc::F_WRLCK))).map(drop)?)
}

/// The process that holds `file`. Its id is 0 if it lives in another PID namespace.
pub fn holder(file: &File) -> Option<Pid> {
    let mut lock = whole_file(libc::F_RDLCK);
    fcntl(file, FcntlArg::F_GETLK(&mut lock)).ok()?;
    (lock.l_type != libc::F_UNLCK as libc::c_short).then(|| Pid::from_raw(lock.l_pid))
}

/// Makes this process the one daemon, for as long as the file stays open. `None` if another is.
pub fn claim(store: &Store) -> io::Result<Option<File>> {
    store.create_runtime_folder()?;
    // Private, or any user could hold it and keep the daemon from starting.
    let file = OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(store.runtime.join(FILE))?;
    match hold(&file) {
        Err(error)
            if [Errno::EAGAIN, Errno::EACCES].iter().any(|&e| error.raw_os_error() == Some(e as i32)) =>
        {
            Ok(None)
        }
        result => result.map(|()| Some(file)),
    }
}

/// The running daemon, as root sees it.
pub fn daemon(store: &Store) -> Option<Pid> {
    holder(&File::open(store.runtime.join(FILE)).ok()?)
}

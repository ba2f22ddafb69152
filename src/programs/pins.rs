//! The files that keep our programs attached when the daemon has ended. Removing them detaches the programs.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

const MOUNT: &str = "/sys/fs/bpf";
/// The service can write only there, and only if it is not made anew while the service runs.
const OURS: &str = "/sys/fs/bpf/dezhban";
/// The one map that outlasts a reload. Its number changes with `struct lineage`.
pub(super) const LINEAGES: &str = "lineages-1";

/// Network namespaces may share the file system, and each may have a daemon.
fn folder() -> io::Result<PathBuf> {
    Ok(Path::new(OURS).join(fs::metadata("/proc/self/ns/net")?.ino().to_string()))
}

pub(super) fn check_mount() -> io::Result<()> {
    if statfs(MOUNT).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC) {
        return Ok(());
    }
    Err(io::Error::other(format!("{MOUNT} is not mounted (`sudo mount -t bpf bpf {MOUNT}`)")))
}

pub(super) fn make_folder() -> io::Result<PathBuf> {
    check_mount()?;
    let folder = folder()?;
    fs::create_dir_all(&folder)?;
    Ok(folder)
}

pub fn exist() -> bool {
    folder().is_ok_and(|folder| folder.exists())
}

pub(super) fn remove_all_but(kept: &[PathBuf]) -> io::Result<()> {
    for entry in fs::read_dir(folder()?)? {
        let path = entry?.path();
        if !kept.contains(&path) {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}

pub fn remove() -> io::Result<()> {
    if exist() { fs::remove_dir_all(folder()?) } else { Ok(()) }
}

/// Once the service has stopped. It stays if another namespace's daemon uses it.
pub fn remove_the_empty_folder() {
    let _ = fs::remove_dir(OURS);
}

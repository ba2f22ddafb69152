//! Which file system `/etc/fstab` means a path to be on, and when that one is there.

use std::path::{Path, PathBuf};

use crate::text;

/// Types that systemd mounts after the network is up, as it does any with the option `_netdev`.
const NETWORK_TYPES: [&str; 8] = ["nfs", "nfs4", "cifs", "smb3", "sshfs", "ceph", "glusterfs", "davfs"];

#[derive(Debug, PartialEq, Eq)]
struct Entry {
    point: PathBuf,
    /// Whether a boot mounts it before the network.
    is_early: bool,
}

/// The mount point above `path` that a boot does not mount before the network, if there is one.
pub fn late(path: &Path) -> Option<PathBuf> {
    above(&read("/etc/fstab"), path).into_iter().find(|entry| !entry.is_early).map(|entry| entry.point)
}

/// The mount point above `path` that should have a file system on it and has none. What is stored at `path` is
/// then out of reach, and what is written there will be.
pub fn missing(path: &Path) -> Option<PathBuf> {
    let expected = above(&read("/etc/fstab"), path);
    if expected.is_empty() {
        return None;
    }
    let mounted = above(&text::read(Path::new("/proc/self/mounts"), 16 << 20).ok()?, path);
    let is_mounted = |point: &PathBuf| mounted.iter().any(|entry| entry.point == *point);
    expected.into_iter().map(|entry| entry.point).find(|point| !is_mounted(point) && !point.is_symlink())
}

fn read(file: &str) -> String {
    text::read(Path::new(file), 1 << 20).unwrap_or_default()
}

/// The entries of a table in fstab's format that hold `path`, but for the root, which is there before any unit.
fn above(table: &str, path: &Path) -> Vec<Entry> {
    let mut entries = Vec::new();
    for line in table.lines().filter(|line| !line.trim_start().starts_with('#')) {
        let [_, point, kind, ref rest @ ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            continue;
        };
        let point = PathBuf::from(point.replace("\\040", " "));
        let has =
            |option| rest.first().is_some_and(|options| options.split(',').any(|given| given == option));
        let needs_network = has("_netdev") || NETWORK_TYPES.contains(&kind.trim_start_matches("fuse."));
        let is_by_hand = has("noauto") && !has("x-systemd.automount");
        if point.parent().is_some() && path.starts_with(&point) {
            entries.push(Entry { point, is_early: !needs_network && !is_by_hand });
        }
    }
    entries
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_needs_the_network_or_a_person_is_late() {
        let table = "# a:/ /var nfs\na:/ / nfs defaults\nLABEL=v /var/ ext4 nofail 0 2\n/dev/sdb /var/lib xfs ro,_netdev\n\
                     a:/l /usr/local nfs4\n/dev/sdc /my\\040disk ext4 noauto\n/dev/sdd /opt ext4 noauto,x-systemd.automount";
        let early = |path: &str| above(table, Path::new(path)).iter().map(|e| e.is_early).collect::<Vec<_>>();
        assert_eq!(early("/var/lib/dezhban"), [true, false]);
        assert_eq!(early("/usr/local/bin/dezhban"), [false]);
        assert_eq!(early("/my disk/dezhban.json"), [false]);
        assert_eq!(early("/opt/dezhban"), [true]);
        assert!(early("/variant").is_empty());
    }
}

//! Finds processes: by a netlink socket that they hold, or by name.

use std::fs;
use std::path::PathBuf;

use nix::libc::NETLINK_NETFILTER;
use nix::unistd::Pid;

/// The process that holds the netfilter socket with this port, in our network namespace.
pub fn holding_netfilter_port(port: u32) -> Option<Pid> {
    let sockets = fs::read_to_string("/proc/self/net/netlink").ok()?;
    let wanted = [NETLINK_NETFILTER.to_string(), port.to_string()];
    let mut rows = sockets.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let row = rows.find(|row| row.get(1..3).is_some_and(|found| found == wanted))?;
    holding_socket(row.last()?.parse().ok()?).map(|(process, _)| Pid::from_raw(process as i32))
}

/// A process that holds the socket with this inode, and its program. systemd holds those that it hands on too, so the
/// last is taken.
pub fn holding_socket(inode: u64) -> Option<(u32, PathBuf)> {
    let socket = PathBuf::from(format!("socket:[{inode}]"));
    let processes: Vec<_> = fs::read_dir("/proc").ok()?.flatten().collect();
    processes.iter().rev().find_map(|process| {
        let pid = process.file_name().to_str()?.parse().ok()?;
        let mut descriptors = fs::read_dir(process.path().join("fd")).ok()?.flatten();
        descriptors.find(|fd| fs::read_link(fd.path()).is_ok_and(|to| to == socket))?;
        Some((pid, fs::read_link(process.path().join("exe")).ok()?))
    })
}

/// The folders in `/proc` of the processes with this name, in our network namespace.
fn folders_of(name: &str) -> impl Iterator<Item = PathBuf> {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten().map(|process| process.path());
    let own_network = fs::read_link("/proc/self/ns/net").ok();
    processes.filter(move |process| {
        fs::read_to_string(process.join("comm")).is_ok_and(|found| found.trim_end() == name)
            && fs::read_link(process.join("ns/net")).ok() == own_network
    })
}

/// What the processes with this name hold open.
pub fn files_of(name: &str) -> impl Iterator<Item = PathBuf> {
    let descriptors =
        folders_of(name).flat_map(|process| fs::read_dir(process.join("fd"))).flatten().flatten();
    descriptors.filter_map(|descriptor| fs::read_link(descriptor.path()).ok())
}

/// The inodes of their sockets.
pub fn sockets_of(name: &str) -> impl Iterator<Item = u64> {
    files_of(name).filter_map(|file| file.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok())
}

/// The working folder and the arguments of each process with this name.
pub fn called(name: &str) -> Vec<(PathBuf, Vec<String>)> {
    let described = |process: PathBuf| {
        let words: Vec<String> = String::from_utf8_lossy(&fs::read(process.join("cmdline")).ok()?)
            .split_terminator('\0')
            .map(Into::into)
            .collect();
        (!words.is_empty()).then(|| (process.join("cwd"), words))
    };
    folders_of(name).filter_map(described).collect()
}

//! Finds and reads the files and the processes of the VPN clients on this host. `import` makes sense of them.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::{accounts, processes, sockets};
use crate::import::clients::{CLIENTS, KnownClient, Role};
use crate::import::command_lines::{self, Process, Reader};
use crate::import::{self, Profile};
use crate::text::{self, Diagnostic};

const LARGEST_FILE: u64 = 4 << 20;
const EXTENSIONS: [&str; 6] = ["conf", "ovpn", "nmconnection", "netdev", "json", "jsonc"];
/// NetworkManager reads every file in these, whatever its extension.
const KEYFILE_FOLDERS: [&str; 3] = [
    "/etc/NetworkManager/system-connections",
    "/run/NetworkManager/system-connections",
    "/usr/lib/NetworkManager/system-connections",
];
const USUAL_FOLDERS: [&str; 12] = [
    "/etc/wireguard",
    "/etc/amnezia/amneziawg",
    "/etc/openvpn",
    "/etc/openvpn/client",
    "/etc/systemd/network",
    "/etc/xray",
    "/usr/local/etc/xray",
    "/etc/v2ray",
    "/usr/local/etc/v2ray",
    "/etc/sing-box",
    "/etc/swanctl",
    "/etc/swanctl/conf.d",
];

pub fn read(file: &Path) -> Result<Profile, Diagnostic> {
    let parse = |file: &Path| {
        let text = text::read(file, LARGEST_FILE).map_err(|error| Diagnostic::unreadable(file, &error))?;
        import::parse(file, &text, accounts::service)
    };
    let mut profile = parse(file)?;
    if file.extension().is_some_and(|kind| kind == "netdev") {
        for drop_in in files_in(&file.with_extension("netdev.d")) {
            profile.endpoints.extend(parse(&drop_in)?.endpoints);
        }
    }
    if profile.endpoints.is_empty() {
        return Err(profile
            .warnings
            .pop()
            .unwrap_or_else(|| Diagnostic::about(file, "names no VPN server, or is no VPN client's file")));
    }
    Ok(profile)
}

/// Those that may be a client's, in order.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files = all_files_in(folder);
    files.retain(|file| has_extension(file, &EXTENSIONS));
    files
}

fn has_extension(file: &Path, extensions: &[&str]) -> bool {
    file.extension().is_some_and(|kind| extensions.iter().any(|known| kind.eq_ignore_ascii_case(known)))
}

fn all_files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    let mut files: Vec<_> = entries.map(|entry| entry.path()).filter(|file| file.is_file()).collect();
    files.sort();
    files
}

/// Every readable client file in the usual places.
pub fn on_this_host() -> Vec<Profile> {
    let is_leftover = |file: &PathBuf| {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with('.') || name.ends_with('~') || has_extension(file, &["bak", "orig", "swp", "tmp"])
    };
    let keyfiles = KEYFILE_FOLDERS.iter().flat_map(|folder| all_files_in(Path::new(folder)));
    let others = USUAL_FOLDERS.iter().flat_map(|folder| files_in(Path::new(folder)));
    others.chain(keyfiles.filter(|file| !is_leftover(file))).filter_map(|file| read(&file).ok()).collect()
}

pub fn running(is_wanted: impl Fn(&KnownClient) -> bool) -> Vec<Profile> {
    let readable = CLIENTS
        .iter()
        .filter(|client| is_wanted(client))
        .filter_map(|client| Some((client.processes, client.reader?)));
    readable.flat_map(|(names, reader)| names.iter().flat_map(move |name| called(name, reader))).collect()
}

pub fn a_proxy_has_a_tun() -> bool {
    let proxies =
        CLIENTS.iter().filter(|client| client.role == Role::Proxy).flat_map(|client| client.processes);
    proxies.flat_map(|name| processes::files_of(name)).any(|file| file == Path::new("/dev/net/tun"))
}

/// The listeners of the proxy clients that run, each with its client's name.
pub fn proxy_listeners() -> Vec<(&'static str, SocketAddr)> {
    let (listeners, mut found) = (sockets::all_listeners(), Vec::new());
    for client in CLIENTS.iter().filter(|client| client.role == Role::Proxy) {
        let held: BTreeSet<_> =
            client.processes.iter().flat_map(|name| processes::sockets_of(name)).collect();
        let own = listeners.iter().filter(|listener| held.contains(&listener.inode));
        found.extend(own.map(|listener| (client.name, listener.local)));
    }
    found
}

pub fn running_openvpn() -> Vec<Profile> {
    called("openvpn", command_lines::openvpn)
}

fn called(name: &str, reader: Reader) -> Vec<Profile> {
    let profile = |(folder, words): (PathBuf, Vec<String>)| {
        let read = |file: &Path| text::read(&folder.join(file), LARGEST_FILE).unwrap_or_default();
        reader(&Process { read: &read, services: accounts::service }, &words[1..])
    };
    processes::called(name).into_iter().filter_map(profile).collect()
}

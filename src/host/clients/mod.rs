//! VPN clients' own config files, of which only the servers are kept. Nothing in them is run or followed, and no
//! message quotes any part of one but a server's address.

mod ini;
mod openvpn;
mod proxies;
mod running;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use serde::Serialize;

pub use self::running::{running, running_openvpn};
use super::accounts;
use crate::net::{Endpoint, Transport};
use crate::text::{self, Diagnostic, quoted};

const LARGEST_FILE: u64 = 4 << 20;
const MOST_ENDPOINTS: usize = 4096;
const EXTENSIONS: [&str; 6] = ["conf", "ovpn", "nmconnection", "netdev", "json", "jsonc"];
/// NetworkManager reads every file in these, whatever its extension.
const KEYFILE_FOLDERS: [&str; 3] = [
    "/etc/NetworkManager/system-connections",
    "/run/NetworkManager/system-connections",
    "/usr/lib/NetworkManager/system-connections",
];
const USUAL_FOLDERS: [&str; 10] = [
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
];

#[derive(Clone, Debug, Default, Serialize)]
pub struct Profile {
    pub name: String,
    pub endpoints: Vec<Endpoint>,
    #[serde(skip)]
    pub file: PathBuf,
    /// The link that the client makes, if the file says.
    #[serde(skip)]
    pub link: Option<String>,
    /// The client keeps its link while it reconnects.
    #[serde(skip)]
    pub keeps_link: bool,
    #[serde(skip)]
    pub warnings: Vec<Diagnostic>,
}

type Read<T = ()> = Result<T, Diagnostic>;

impl Profile {
    fn error(&self, line: usize, cause: impl Into<String>) -> Diagnostic {
        Diagnostic::at(&self.file, line, cause)
    }

    fn warn(&mut self, line: usize, cause: &str) {
        if self.warnings.len() < 20 {
            self.warnings.push(self.error(line, cause));
        }
    }

    /// With no port, any.
    fn add(&mut self, line: usize, host: &str, port: Option<&str>, transport: Option<Transport>) -> Read {
        let number =
            |port: &str| port.parse().ok().or_else(|| accounts::service(port)).filter(|&number| number != 0);
        let port = port
            .map(|port| {
                number(port).ok_or_else(|| self.error(line, format!("{} is not a port", quoted(port))))
            })
            .transpose()?;
        // A link-local address may name its interface.
        let host = host.trim_matches(['[', ']']).split('%').next().unwrap_or_default();
        let endpoint = Endpoint::new(host, port, transport).map_err(|cause| self.error(line, cause))?;
        if self.endpoints.len() >= MOST_ENDPOINTS {
            return Err(
                self.error(line, format!("there are more servers than the limit of {MOST_ENDPOINTS}"))
            );
        }
        if !self.endpoints.contains(&endpoint) {
            self.endpoints.push(endpoint);
        }
        Ok(())
    }

    /// `host:port`, split at the last colon as WireGuard does.
    fn add_peer(&mut self, line: usize, peer: &str) -> Read {
        let peer: String = peer.split_whitespace().collect();
        let split = peer.rsplit_once(':').filter(|_| !peer.ends_with(']'));
        let (host, port) = split.ok_or_else(|| self.error(line, format!("{} has no port", quoted(&peer))))?;
        self.add(line, host, Some(port), Some(Transport::Udp))
    }
}

pub fn read(file: &Path) -> Read<Profile> {
    let read =
        |file: &Path| text::read(file, LARGEST_FILE).map_err(|error| Diagnostic::unreadable(file, &error));
    let mut profile = parse(file, &read(file)?)?;
    if file.extension().is_some_and(|kind| kind == "netdev") {
        for drop_in in files_in(&file.with_extension("netdev.d")) {
            profile.endpoints.extend(parse(&drop_in, &read(&drop_in)?)?.endpoints);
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

/// The format is told from the text, since several clients call their files `.conf`.
pub fn parse(file: &Path, text: &str) -> Read<Profile> {
    let name = file.file_stem().unwrap_or_default().to_string_lossy().into();
    let mut profile = Profile { name, file: file.into(), ..Profile::default() };
    let first = text
        .lines()
        .map(str::trim)
        .find(|line| !line.is_empty() && !line.starts_with(['#', ';']))
        .unwrap_or_default();
    let is_section =
        first.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with(char::is_alphabetic));
    match first.chars().next() {
        _ if is_section => ini::read(text, &mut profile),
        Some('{' | '[' | '/') => proxies::read(text, &mut profile),
        _ => openvpn::read(text, &mut profile),
    }?;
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

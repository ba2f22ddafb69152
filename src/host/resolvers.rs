//! The DNS servers that this host asks, also behind a local forwarder, and the names that it asks them for.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use crate::net::{HostName, parse_address};
use crate::text;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const RESOLVED_SOCKET: &str = "/run/systemd/resolve/io.systemd.Resolve";
/// Behind a stub on loopback, the real servers are in a file of the stub's own.
const STUBS_FILES: [&str; 4] = [
    "/run/systemd/resolve/resolv.conf",
    "/run/NetworkManager/no-stub-resolv.conf",
    "/run/dnsmasq/resolv.conf",
    "/run/resolvconf/resolv.conf",
];
/// Files, and folders of files.
const FORWARDERS_SETTINGS: [&str; 7] = [
    "/etc/dnsmasq.conf",
    "/etc/dnsmasq.d",
    "/etc/NetworkManager/dnsmasq.d",
    "/etc/unbound/unbound.conf",
    "/etc/unbound/unbound.conf.d",
    "/etc/unbound/conf.d",
    "/etc/unbound/local.d",
];
const LARGEST_FILE: u64 = 1 << 20;
const MOST_FILES_IN_A_FOLDER: usize = 64;
const MOST_SERVERS: usize = 256;
const MOST_SEARCH_DOMAINS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Resolvers {
    pub servers: BTreeSet<IpAddr>,
    search: Vec<String>,
    /// A name with fewer dots than this is tried in the search domains first.
    dots: usize,
}

impl Resolvers {
    pub fn read() -> Self {
        let main = contents(Path::new(RESOLV_CONF));
        let mut servers = listed_in(&main);
        let asks_a_forwarder = servers.is_empty() || servers.iter().any(IpAddr::is_loopback);
        servers.extend(STUBS_FILES.iter().flat_map(|file| listed_in(&contents(Path::new(file)))));
        if asks_a_forwarder {
            let files = FORWARDERS_SETTINGS.iter().flat_map(|place| files_at(Path::new(place)));
            servers.extend(files.flat_map(|file| forwarded_to(&contents(&file))));
        }
        let servers =
            servers.into_iter().filter(|address| !address.is_loopback()).take(MOST_SERVERS).collect();
        Self { servers, ..Self::searching(&main) }
    }

    fn searching(resolv_conf: &str) -> Self {
        let mut found = Self { dots: 1, ..Self::default() };
        for mut words in resolv_conf.lines().map(str::split_whitespace) {
            match words.next() {
                Some("search" | "domain") => {
                    found.search = words.take(MOST_SEARCH_DOMAINS).map(Into::into).collect()
                }
                Some("options") => {
                    let mut dots = words.filter_map(|option| option.strip_prefix("ndots:")?.parse().ok());
                    found.dots = dots.next_back().unwrap_or(found.dots);
                }
                _ => {}
            }
        }
        found
    }

    /// What the C library asks for before the name itself. It gives up if one of those queries is refused.
    pub fn tried_before(&self, name: &HostName) -> impl Iterator<Item = HostName> {
        let is_searched_first = name.as_str().matches('.').count() < self.dots;
        let domains = self.search.iter().filter(move |_| is_searched_first);
        domains.filter_map(move |domain| format!("{name}.{domain}").try_into().ok())
    }
}

/// A service that looks names up for every program, so that no rule can tell whose they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SharedResolver {
    /// These two are asked over a Unix socket.
    NssResolve,
    Nscd,
    Loopback,
}

impl SharedResolver {
    pub fn find() -> Option<Self> {
        let has_line = |file: &str, start: &str, words: &[&str]| {
            let text = contents(Path::new(file));
            let lines = text.lines().filter_map(|line| line.split('#').next()?.trim().strip_prefix(start));
            lines
                .into_iter()
                .any(|rest| words.iter().all(|word| rest.split_whitespace().any(|found| found == *word)))
        };
        let listed = listed_in(&contents(Path::new(RESOLV_CONF)));
        if has_line("/etc/nsswitch.conf", "hosts:", &["resolve"]) && Path::new(RESOLVED_SOCKET).exists() {
            Some(Self::NssResolve)
        } else if Path::new("/run/nscd/socket").exists()
            && !has_line("/etc/nscd.conf", "enable-cache", &["hosts", "no"])
        {
            Some(Self::Nscd)
        } else {
            listed.iter().any(IpAddr::is_loopback).then_some(Self::Loopback)
        }
    }
}

fn contents(file: &Path) -> String {
    text::read(file, LARGEST_FILE).unwrap_or_default()
}

fn files_at(place: &Path) -> Vec<PathBuf> {
    match place.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).take(MOST_FILES_IN_A_FOLDER).collect(),
        Err(_) => vec![place.into()],
    }
}

/// The servers of a `resolv.conf`, in order.
pub fn listed_in(resolv_conf: &str) -> Vec<IpAddr> {
    let server = |line: &str| {
        let word = line.trim().strip_prefix("nameserver")?.split_whitespace().next()?;
        parse_address(word.split(['%', '#', ';']).next()?).ok()
    };
    resolv_conf.lines().filter_map(server).collect()
}

/// Of dnsmasq's `server=/domain/address#port@link`, and unbound's `forward-addr: address@port#name`.
fn forwarded_to(settings: &str) -> Vec<IpAddr> {
    let server = |line: &str| {
        let (key, value) = line.split_once(['=', ':'])?;
        let value = value.split_whitespace().next()?;
        let place = match key.trim() {
            "server" => value.rsplit('/').next()?,
            "forward-addr" => value.trim_matches('"'),
            _ => return None,
        };
        parse_address(place.split(['#', '@', '%']).next()?).ok()
    };
    settings.lines().filter_map(server).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_scopes_are_left_out() {
        let text = "# nameserver 192.0.2.9\nnameserver\t192.0.2.1 # a\nnameserver fe80::1%eth0";
        assert_eq!(format!("{:?}", listed_in(text)), "[192.0.2.1, fe80::1]");
    }

    #[test]
    fn a_forwarders_servers_are_read_in_both_languages() {
        let text = "#server=192.0.2.9\nserver=192.0.2.1\nserver = /lan/2001:db8::1#53@eth0\nserver=/ads.example/\n\
                    server:\n  interface: 192.0.2.8\n  forward-addr: 192.0.2.3@53#dns.example # a";
        assert_eq!(format!("{:?}", forwarded_to(text)), "[192.0.2.1, 2001:db8::1, 192.0.2.3]");
    }

    #[test]
    fn search_domains_come_first_only_for_a_name_with_few_dots() {
        let name = HostName::try_from("vpn.example".to_owned()).unwrap();
        let tried =
            |text| Resolvers::searching(text).tried_before(&name).map(|n| n.to_string()).collect::<Vec<_>>();
        assert!(tried("search lan").is_empty());
        assert_eq!(tried("domain a\nsearch lan .\noptions ndots:2 rotate"), ["vpn.example.lan"]);
    }
}

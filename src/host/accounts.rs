//! Users, groups and services, by name.

use nix::unistd::{Group, User};

use crate::text::quoted;

pub fn user(name: &str) -> Result<u32, String> {
    let found = || User::from_name(name).ok().flatten().map(|user| user.uid.as_raw());
    name.parse().ok().or_else(found).ok_or_else(|| format!("this host has no user {}", quoted(name)))
}

pub fn group(name: &str) -> Result<u32, String> {
    let found = || Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
    name.parse().ok().or_else(found).ok_or_else(|| format!("this host has no group {}", quoted(name)))
}

pub fn service(name: &str) -> Option<u16> {
    // The services that blocklistd's own examples name, for a host without the file.
    const USUAL: &str =
        "ftp 21/tcp\nssh 22/tcp\nsmtp 25/tcp\ndomain 53/tcp\nhttp 80/tcp\nhttps 443/tcp\nsubmission 587/tcp";
    let listed = crate::text::read(std::path::Path::new("/etc/services"), 4 << 20).unwrap_or_default();
    listed.lines().chain(USUAL.lines()).find_map(|line| {
        let mut words = line.split('#').next()?.split_whitespace();
        let port = words.clone().nth(1)?.split('/').next()?.parse().ok()?;
        words.any(|word| word.eq_ignore_ascii_case(name) && !word.contains('/')).then_some(port)
    })
}

//! Users and groups, by name or by number.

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

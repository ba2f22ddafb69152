//! The `bans` and `access` blocks.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::addresses;
use super::node::{Node, Result};
use crate::access::List;
use crate::bans::{Counting, Settings};
use crate::host::accounts::Account;
use crate::text::quoted;

const MOST_SOCKETS: usize = 16;
const MOST_LISTS: usize = 64;
/// What fits into a socket's address.
const LONGEST_SOCKET_PATH: usize = 107;

pub fn bans(node: &Node) -> Result<Settings> {
    node.object(|block| {
        let mut settings = Settings {
            config: default_conf(),
            sockets: vec!["/run/blocklistd.sock".into(), "/run/blacklistd.sock".into()],
            reporters: block
                .list("reporters", 1024, |node| node.account(Account::User, "its reports are not believed"))?
                .into_iter()
                .flatten()
                .chain([0])
                .collect(),
            never: addresses(block, "never")?,
            counting: Counting::default(),
        };
        block.set("config", &mut settings.config, Node::path)?;
        block.set("sockets", &mut settings.sockets, |node| node.list(MOST_SOCKETS, socket))?;
        block.set("counting", &mut settings.counting, |node| node.parsed_by(counting))?;
        Ok(settings)
    })
}

/// The old name is used where only it exists.
fn default_conf() -> PathBuf {
    let (new, old) = (Path::new("/etc/blocklistd.conf"), Path::new("/etc/blacklistd.conf"));
    if !new.exists() && old.exists() { old } else { new }.into()
}

fn socket(node: Node) -> Result<PathBuf> {
    let path = node.path()?;
    if path.as_os_str().len() > LONGEST_SOCKET_PATH {
        return Err(node.error(format!("a socket's path is at most {LONGEST_SOCKET_PATH} bytes")));
    }
    Ok(path)
}

fn counting(word: &str) -> std::result::Result<Counting, String> {
    match word.to_ascii_lowercase().as_str() {
        "classic" => Ok(Counting::Classic),
        "weighted" => Ok(Counting::Weighted),
        _ => Err(format!("{} is neither classic nor weighted", quoted(word))),
    }
}

pub fn access(node: &Node) -> Result<Vec<List>> {
    let mut taken = BTreeSet::new();
    node.list(MOST_LISTS, |node| {
        let port = |node: Node| match node.number(1..=65_535)? {
            port if taken.insert(port) => Ok((port.into(), port.into())),
            port => Err(node.error(format!("port {port} already has a list"))),
        };
        match node.object(|keys| Ok((keys.list("ports", 65_535, port)?, keys.get("rules"))))? {
            (ports, Some(rules)) if !ports.is_empty() => {
                Ok(List { ports: ports.into(), file: rules.path()? })
            }
            _ => Err(node.error("an access list needs \"ports\" and \"rules\"")),
        }
    })
}

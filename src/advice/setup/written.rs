//! What a config file says of the things that `setup` asks about. It is read key by key, since a config that is
//! not valid yet says them all the same.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde_json::Value;

use crate::config::edit::Editor;
use crate::net::{Endpoint, InterfacePattern, Proxy, parse_address};
use crate::text::Diagnostic;

#[derive(Clone, Debug, Default)]
pub struct Written {
    pub enabled: bool,
    pub tunnels: Vec<InterfacePattern>,
    pub autodetect: bool,
    pub trusted: Vec<InterfacePattern>,
    pub servers: Vec<Endpoint>,
    pub discovers_peers: bool,
    /// One of them carries the VPN.
    pub has_clients: bool,
    pub marks: BTreeSet<u32>,
    pub ipsec: bool,
    pub proxies: Vec<Proxy>,
    pub resolvers: BTreeSet<IpAddr>,
    /// As they are spelt, so that a mistyped one is shown and not dropped.
    pub countries: Vec<String>,
    /// `None` where the config does not say.
    pub verify_first: Option<bool>,
    pub lan: Option<bool>,
    pub exceptions: Vec<String>,
    pub tunnel_exceptions: Vec<String>,
    pub bypass: Vec<String>,
}

impl Written {
    pub fn read(editor: &Editor) -> Result<Self, Diagnostic> {
        let switches = ["vpn.enabled", "vpn.verifyFirst", "vpn.allowLocalNetwork", "vpn.ipsec"];
        // Writing over a value that cannot be understood would lose what its author meant.
        if editor.get("vpn").is_some_and(|block| !block.is_object())
            || switches.iter().any(|key| editor.get(key).is_some_and(|value| !value.is_boolean()))
        {
            editor.check()?;
        }
        let switch = |key| editor.get(key).and_then(|value| value.as_bool());
        let texts = |key| editor.get(key).map(texts).unwrap_or_default();
        let patterns = |key| texts(key).iter().filter_map(|name| name.parse().ok()).collect();
        let servers = editor.profiles().into_iter().flat_map(|(_, endpoints)| endpoints);
        let lines = |key| texts(key).iter().flat_map(|text| text.lines()).map(Into::into).collect();
        let clients = editor.get("vpn.clients").map(entries).unwrap_or_default();
        Ok(Self {
            enabled: switch("vpn.enabled") == Some(true),
            tunnels: patterns("vpn.tunnelInterfaces"),
            autodetect: switch("vpn.autodetect") == Some(true),
            trusted: patterns("vpn.trustedInterfaces"),
            servers: servers.filter_map(|server| server.parse().ok()).collect(),
            discovers_peers: switch("vpn.autoDiscoverEndpoints") == Some(true),
            has_clients: clients
                .iter()
                .any(|client| field(client, "carriesVpn") != Some(&Value::Bool(false))),
            marks: clients.iter().filter_map(|client| mark(field(client, "mark")?)).collect(),
            ipsec: switch("vpn.ipsec") == Some(true),
            proxies: texts("vpn.proxies").iter().filter_map(|proxy| proxy.parse().ok()).collect(),
            resolvers: texts("vpn.resolvers")
                .iter()
                .filter_map(|address| parse_address(address).ok())
                .collect(),
            countries: texts("blockedCountries"),
            verify_first: switch("vpn.verifyFirst"),
            lan: switch("vpn.allowLocalNetwork"),
            exceptions: lines("vpn.exceptions"),
            tunnel_exceptions: lines("vpn.tunnelExceptions"),
            bypass: lines("vpn.bypass"),
        })
    }

    pub fn knows_tunnels(&self) -> bool {
        !self.tunnels.is_empty() || self.autodetect || self.ipsec || !self.proxies.is_empty()
    }

    pub fn knows_servers(&self) -> bool {
        !self.servers.is_empty() || self.discovers_peers || self.has_clients
    }
}

/// A list's entries, or the one value that stands in its place.
fn entries(value: Value) -> Vec<Value> {
    match value {
        Value::Array(list) => list.into_iter().flat_map(entries).collect(),
        lone => vec![lone],
    }
}

fn texts(value: Value) -> Vec<String> {
    entries(value).iter().map(text).collect()
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.trim().into())
}

fn field<'a>(object: &'a Value, key: &str) -> Option<&'a Value> {
    object.as_object()?.iter().find(|(name, _)| name.trim().eq_ignore_ascii_case(key)).map(|(_, value)| value)
}

fn mark(value: &Value) -> Option<u32> {
    let word = text(value).to_ascii_lowercase();
    word.strip_prefix("0x").map_or(word.parse(), |digits| u32::from_str_radix(digits, 16)).ok()
}

//! What a config file says of the things that `setup` asks about. It is read key by key, since a config that is
//! not valid yet says them all the same.

use serde_json::Value;

use crate::config::edit::Editor;
use crate::net::{Endpoint, InterfacePattern};
use crate::text::Diagnostic;

#[derive(Clone, Debug, Default)]
pub struct Written {
    pub enabled: bool,
    pub tunnels: Vec<InterfacePattern>,
    pub autodetect: bool,
    pub trusted: Vec<InterfacePattern>,
    pub servers: Vec<Endpoint>,
    pub discovers_peers: bool,
    pub has_clients: bool,
    /// As they are spelt, so that a mistyped one is shown and not dropped.
    pub countries: Vec<String>,
    /// `None` where the config does not say.
    pub verify_first: Option<bool>,
    pub lan: Option<bool>,
    pub exceptions: Vec<String>,
}

impl Written {
    pub fn read(editor: &Editor) -> Result<Self, Diagnostic> {
        let switches = ["vpn.enabled", "vpn.verifyFirst", "vpn.allowLocalNetwork"];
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
        Ok(Self {
            enabled: switch("vpn.enabled") == Some(true),
            tunnels: patterns("vpn.tunnelInterfaces"),
            autodetect: switch("vpn.autodetect") == Some(true),
            trusted: patterns("vpn.trustedInterfaces"),
            servers: servers.filter_map(|server| server.parse().ok()).collect(),
            discovers_peers: switch("vpn.autoDiscoverEndpoints") == Some(true),
            has_clients: !texts("vpn.clients").is_empty(),
            countries: texts("blockedCountries"),
            verify_first: switch("vpn.verifyFirst"),
            lan: switch("vpn.allowLocalNetwork"),
            exceptions: texts("vpn.exceptions")
                .iter()
                .flat_map(|text| text.lines())
                .map(Into::into)
                .collect(),
        })
    }

    pub fn knows_tunnels(&self) -> bool {
        !self.tunnels.is_empty() || self.autodetect
    }

    pub fn knows_servers(&self) -> bool {
        !self.servers.is_empty() || self.discovers_peers || self.has_clients
    }
}

/// A list's entries, or the one value that stands in its place.
fn texts(value: Value) -> Vec<String> {
    match value {
        Value::Array(entries) => entries.into_iter().flat_map(texts).collect(),
        Value::String(text) => vec![text.trim().into()],
        other => vec![other.to_string()],
    }
}

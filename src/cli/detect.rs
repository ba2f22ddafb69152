//! `detect-vpn`: the tunnels that are up, as a block for the config.

use std::fmt::Write;

use serde_json::json;

use super::Outcome;
use super::output::Output;
use crate::advice::setup;
use crate::links::{self, LinkKind};
use crate::state::Context;
use crate::text::printable;

pub async fn detect_vpn(out: Output) -> Outcome {
    let network = links::snapshot().await.cannot("read the links")?;
    let (tunnels, overlays) = setup::tunnels(&network);
    let names: Vec<_> = tunnels.iter().map(|link| &link.name).collect();

    let mut text = String::new();
    let mut note = |line: String| _ = writeln!(text, "// {}", printable(&line));
    for link in &tunnels {
        note(format!("Found the tunnel {} ({}).", link.name, if link.up { "up" } else { "down" }));
    }
    for link in &overlays {
        note(format!(
            "{} carries no default route; if you need it, list it in trustedInterfaces.",
            link.name
        ));
    }
    for link in network.links.values().filter(|link| link.kind == LinkKind::Ambiguous && link.up) {
        note(format!(
            "{} is a ppp or tap link. Add it only if it is your VPN's: it may be the uplink.",
            link.name
        ));
    }
    if tunnels.is_empty() {
        note("No tunnel found. Connect your VPN, and run this again.".into());
    } else {
        let _ = write!(
            text,
            r#"{{
  "vpn": {{
    "enabled": true,
    "tunnelInterfaces": {},
    // Your VPN's server, like "203.0.113.7:51820/udp". Copy it from the VPN client's config
    // (WireGuard's Endpoint, OpenVPN's remote). It is never guessed: a wrong one is a leak or a lock-out.
    "endpoints": []
  }}
}}
"#,
            json!(names)
        );
    }
    let found: Vec<_> = tunnels.iter().map(|link| json!({ "name": link.name, "up": link.up })).collect();
    let block =
        (!tunnels.is_empty()).then(|| json!({ "enabled": true, "tunnelInterfaces": names, "endpoints": [] }));
    out.report(&json!({ "tunnels": found, "vpn": block }), text)
}

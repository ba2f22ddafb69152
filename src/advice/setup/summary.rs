//! What `setup` will change and what it will keep, in a few lines. No I/O.

use super::written::Written;
use crate::text::{abridged, printable};

pub fn summary(earlier: &Written, new: &Written) -> String {
    let (mut changed, mut kept) = (String::new(), String::new());
    for ((label, before), (_, after)) in rows(earlier).into_iter().zip(rows(new)) {
        let line = |text: String| format!("  {label:<18} {}\n", printable(&text));
        let added: Vec<_> = after.iter().filter(|entry| !before.contains(entry)).cloned().collect();
        let keeps_all = before.iter().all(|entry| after.contains(entry));
        if !keeps_all || before.is_empty() && !added.is_empty() {
            changed += &line(format!("{} (was {})", abridged(after), abridged(before)));
        } else if !added.is_empty() {
            changed += &line(format!("{} (besides {})", abridged(added), abridged(before)));
        } else if !after.is_empty() || label == COUNTRIES {
            kept += &line(abridged(after));
        }
    }
    let changed = if changed.is_empty() {
        "The config does not change.\n".into()
    } else {
        format!("This changes:\n{changed}")
    };
    if kept.is_empty() {
        return format!("{changed}The rest of the config stays.\n");
    }
    format!("{changed}This stays, as does the rest of the config:\n{kept}")
}

const COUNTRIES: &str = "blocked countries";

fn rows(config: &Written) -> [(&'static str, Vec<String>); 12] {
    let word = |word: &str| vec![word.to_owned()];
    let mut tunnels: Vec<_> = config.tunnels.iter().map(ToString::to_string).collect();
    tunnels.extend(config.autodetect.then(|| "any that is detected".into()));
    tunnels.extend(config.ipsec.then(|| "IPsec".into()));
    tunnels.extend(config.proxies.iter().map(ToString::to_string));
    let mut servers: Vec<_> = config.servers.iter().map(ToString::to_string).collect();
    servers.extend(config.discovers_peers.then(|| "WireGuard's peers".into()));
    servers.extend(config.has_clients.then(|| "any, for vpn.clients".into()));
    let is_verified = config.verify_first == Some(true) && !config.countries.is_empty();
    // With no guard, nothing is closed.
    let is_lan_open = config.lan == Some(true) || !config.enabled;
    [
        ("VPN guard", word(if config.enabled { "on" } else { "off" })),
        ("tunnels", tunnels),
        ("servers", servers),
        (COUNTRIES, config.countries.iter().map(|code| code.to_uppercase()).collect()),
        ("a new tunnel", word(if is_verified { "closed until its exit is checked" } else { "open at once" })),
        ("local network", word(if is_lan_open { "reachable" } else { "closed" })),
        ("exceptions", config.exceptions.clone()),
        ("round the VPN", config.bypass.clone()),
        ("in a closed tunnel", config.tunnel_exceptions.clone()),
        ("marks let out", config.marks.iter().map(|mark| format!("{mark:#x}")).collect()),
        ("trusted interfaces", config.trusted.iter().map(ToString::to_string).collect()),
        ("asked for servers", config.resolvers.iter().map(ToString::to_string).collect()),
    ]
}

//! The files with sections: wg-quick's and AmneziaWG's, systemd-networkd's and NetworkManager's.

use std::collections::BTreeMap;

use super::{Draft, Read, openvpn};
use crate::net::{Transport, parse_address};

/// The `[vpn]` section's values, each with its line.
type Plugin = BTreeMap<String, (usize, String)>;

pub(super) fn read(text: &str, draft: &mut Draft) -> Read {
    let (mut section, mut plugin) = (String::new(), Plugin::new());
    let mut lines = (1..)
        .zip(text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()))
        .filter(|(_, line)| !line.starts_with(';'));
    while let Some((number, first)) = lines.next() {
        let mut line = first.to_owned();
        // Only networkd continues lines. In wg-quick's file a backslash belongs to a shell command.
        while matches!(section.as_str(), "wireguardpeer" | "wireguard" | "netdev") && line.ends_with('\\') {
            line.pop();
            line.push_str(lines.next().unwrap_or_default().1);
        }
        if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            section = name.trim().split('.').next().unwrap_or_default().to_ascii_lowercase();
            continue;
        }
        let Some((key, value)) = line.split_once('=').filter(|(_, value)| !value.trim().is_empty()) else {
            continue;
        };
        match (section.as_str(), key.trim().to_ascii_lowercase().as_str()) {
            ("peer" | "wireguardpeer" | "wireguard-peer", "endpoint") => draft.add_peer(number, value)?,
            ("netdev", "name") | ("connection", "interface-name") => {
                draft.profile.link = Some(value.trim().into())
            }
            ("interface", _) => draft.profile.link = Some(draft.profile.name.clone()),
            ("vpn", key) => _ = plugin.insert(key.into(), (number, value.trim().into())),
            _ => {}
        }
    }
    match plugin.get("service-type") {
        Some((_, service)) if service.to_ascii_lowercase().ends_with("openvpn") => {
            openvpn_plugin(&plugin, draft)
        }
        Some(_) => other_plugin(&plugin, draft),
        None => Ok(()),
    }
}

fn openvpn_plugin(keys: &Plugin, draft: &mut Draft) -> Read {
    let value = |key: &str| keys.get(key).map(|(_, value)| value.as_str());
    let is = |key: &str, wanted: &str| value(key).is_some_and(|value| value.eq_ignore_ascii_case(wanted));
    let Some((line, remotes)) = keys.get("remote") else { return Ok(()) };
    let proxy = keys.get("proxy-server").filter(|_| is("proxy-type", "http") || is("proxy-type", "socks"));
    for remote in remotes
        .replace("\\s", " ")
        .replace("\\t", " ")
        .split([',', ' ', '\t'])
        .filter(|remote| !remote.is_empty())
    {
        let (host, port, protocol) = split_remote(remote);
        let transport = match protocol {
            "" if is("proto-tcp", "yes") => Transport::Tcp,
            "" => Transport::Udp,
            word => openvpn::transport(word).map_err(|cause| draft.error(*line, cause))?,
        };
        match proxy {
            Some((line, server)) => {
                let proxy = openvpn::Proxy {
                    line: *line,
                    host: server.clone(),
                    port: value("proxy-port").map(Into::into),
                    is_socks: is("proxy-type", "socks"),
                };
                proxy.add_to(draft, transport)
            }
            None => draft.add(
                *line,
                host,
                Some(port).filter(|port| !port.is_empty()).or(value("port")).or(Some("1194")),
                Some(transport),
            ),
        }?;
    }
    Ok(())
}

/// `host[:port[:protocol]]`, where the host may be IPv6 with no brackets.
pub(super) fn split_remote(remote: &str) -> (&str, &str, &str) {
    if parse_address(remote).is_ok() {
        return (remote, "", "");
    }
    let split = |text| str::rsplit_once(text, ':').filter(|_| !text.ends_with(']')).unwrap_or((text, ""));
    match split(remote) {
        (rest, protocol) if protocol.is_empty() || protocol.starts_with(char::is_alphabetic) => {
            (split(rest).0, split(rest).1, protocol)
        }
        (host, port) => (host, port, ""),
    }
}

/// But for strongSwan's, the other plugins do not say which ports they use.
fn other_plugin(keys: &Plugin, draft: &mut Draft) -> Read {
    let Some((line, gateway)) =
        ["gateway", "address", "ipsec gateway", "right"].iter().find_map(|key| keys.get(*key))
    else {
        return Ok(());
    };
    let server = gateway.rsplit("://").next().and_then(|rest| rest.split('/').next()).unwrap_or_default();
    if keys.get("service-type").is_some_and(|(_, kind)| kind.ends_with("strongswan")) {
        let port = keys.get("server-port").map(|(_, port)| port.as_str()).filter(|port| !port.is_empty());
        return draft.add_ike(*line, split_remote(server).0, port.as_slice());
    }
    draft.add(*line, split_remote(server).0, None, None)
}

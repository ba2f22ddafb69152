//! strongSwan's `swanctl.conf`. Only `remote_addrs` and `remote_port` name a server, so no section is followed.

use super::{Draft, Read};

/// Each setting with its line. Several may share a line with their braces.
fn settings(text: &str) -> impl Iterator<Item = (usize, &str, &str)> {
    text.lines().zip(1..).flat_map(|(line, number)| {
        let pieces = line.split('#').next().unwrap_or_default().split(['{', '}']);
        pieces
            .filter_map(|piece| piece.split_once('='))
            .map(move |(key, value)| (number, key.trim(), value.trim().trim_matches('"')))
    })
}

fn values<'a>(text: &'a str, wanted: &'a str) -> impl Iterator<Item = (usize, &'a str)> {
    settings(text)
        .filter(|(_, key, _)| key.eq_ignore_ascii_case(wanted))
        .map(|(line, _, value)| (line, value))
}

pub(super) fn is_one(text: &str) -> bool {
    values(text, "remote_addrs").next().is_some()
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Read {
    let ports: Vec<_> = values(text, "remote_port").map(|(_, port)| port).take(16).collect();
    for (line, servers) in values(text, "remote_addrs") {
        for server in servers.split(',').map(str::trim) {
            let is_range = server
                .split_once('-')
                .is_some_and(|(first, _)| first.trim().parse::<std::net::IpAddr>().is_ok());
            // These say who may connect to this host.
            if server.starts_with('%') || server.contains('/') || is_range {
                draft.warn(line, "this names no single server, so it is left out");
            } else {
                draft.add_ike(line, server, &ports)?;
            }
        }
    }
    Ok(())
}

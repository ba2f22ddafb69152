//! The YAML of mihomo and Clash. Of a chain of proxies, only the first hop is on the wire.

use std::collections::BTreeMap;

use yaml_rust2::parser::Parser;
use yaml_rust2::{Event, ScanError, Yaml, YamlLoader};

use super::{Draft, Read};
use crate::net::Transport::{Tcp, Udp};

const DEEPEST: usize = 64;
/// With each alias counted as what it stands for.
const MOST_VALUES: usize = 1_000_000;

pub(super) fn read(text: &str, draft: &mut Draft) -> Read {
    measure(text, draft)?;
    let documents = YamlLoader::load_from_str(text).map_err(|error| invalid(&error, draft))?;
    let Some(root) = documents.first() else { return Ok(()) };
    for proxy in list(get(root, "proxies")).iter().filter(|proxy| word(proxy, "dialer-proxy").is_empty()) {
        add(proxy, text, draft)?;
    }
    if get(root, "proxy-providers").as_hash().is_some_and(|providers| !providers.is_empty()) {
        draft.warn(
            line_of("proxy-providers", text),
            "the servers of proxy-providers are in files of their own; import those too",
        );
    }
    for key in ["proxy-server-nameserver", "default-nameserver", "nameserver"] {
        for server in list(get(get(root, "dns"), key)).iter().filter_map(Yaml::as_str) {
            draft.add_resolver(server);
        }
    }
    Ok(())
}

fn add(proxy: &Yaml, text: &str, draft: &mut Draft) -> Read {
    let transport = match word(proxy, "type").to_ascii_lowercase().as_str() {
        "direct" | "dns" | "reject" => return Ok(()),
        "hysteria" | "hysteria2" | "tuic" | "wireguard" | "masque" => Some(Udp),
        "ss" | "ssr" | "socks5" | "mieru" => None,
        _ => Some(Tcp),
    };
    let hops = !word(proxy, "ports").is_empty() || !word(proxy, "port-range").is_empty();
    for server in [proxy].into_iter().chain(list(get(proxy, "peers"))) {
        let (host, port) = (word(server, "server"), word(server, "port"));
        if !host.is_empty() {
            let added = draft.add(0, &host, Some(port.as_str()).filter(|_| !hops), transport);
            added.map_err(|error| draft.error(line_of(&host, text), error.message))?;
        }
    }
    Ok(())
}

/// The loader copies what an alias stands for and recurses, so a small file could exhaust the memory or the stack.
fn measure(text: &str, draft: &Draft) -> Read {
    let (mut parser, mut values) = (Parser::new_from_str(text), 0);
    // Each open list or map, with its anchor and the count before it; and each anchor's size.
    let (mut open, mut sizes) = (Vec::new(), BTreeMap::new());
    loop {
        let (event, place) = parser.next_token().map_err(|error| invalid(&error, draft))?;
        values += 1;
        match event {
            Event::StreamEnd => return Ok(()),
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => open.push((anchor, values)),
            Event::SequenceEnd | Event::MappingEnd => {
                sizes.extend(open.pop().map(|(anchor, before)| (anchor, values - before)))
            }
            Event::Scalar(scalar, _, anchor, _) => {
                let size = scalar.len() / 64;
                sizes.insert(anchor, size);
                values += size;
            }
            Event::Alias(anchor) => values += sizes.get(&anchor).copied().unwrap_or_default(),
            _ => {}
        }
        if open.len() > DEEPEST || values > MOST_VALUES {
            return Err(draft.error(
                place.line(),
                format!("this is over the limit of {DEEPEST} levels, or of {MOST_VALUES} values"),
            ));
        }
    }
}

/// The parser's own message may quote a password.
fn invalid(error: &ScanError, draft: &Draft) -> crate::text::Diagnostic {
    draft
        .error(error.marker().line(), format!("this is not valid YAML (column {})", error.marker().col() + 1))
}

/// With the maps that `<<` merges in.
fn get<'a>(map: &'a Yaml, key: &str) -> &'a Yaml {
    let merged = match (&map[key], &map["<<"]) {
        (Yaml::BadValue, Yaml::Array(others)) => others.as_slice(),
        (Yaml::BadValue, other @ Yaml::Hash(_)) => std::slice::from_ref(other),
        (value, _) => return value,
    };
    merged.iter().map(|other| get(other, key)).find(|value| !value.is_badvalue()).unwrap_or(&Yaml::BadValue)
}

fn list(value: &Yaml) -> &[Yaml] {
    value.as_vec().map(Vec::as_slice).unwrap_or_default()
}

fn word(map: &Yaml, key: &str) -> String {
    match get(map, key) {
        Yaml::String(text) | Yaml::Real(text) => text.trim().into(),
        Yaml::Integer(number) => number.to_string(),
        _ => String::new(),
    }
}

fn line_of(word: &str, text: &str) -> usize {
    text[..text.find(word).unwrap_or(0)].matches('\n').count() + 1
}

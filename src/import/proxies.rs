//! The JSON of Xray, V2Ray and sing-box. Of a chain of outbounds, only the first hop is on the wire.

use jsonc_parser::{CollectOptions, ParseOptions};
use serde_json::Value;

use super::{Draft, Read};
use crate::net::Transport::{self, Tcp, Udp};

struct Reader<'a> {
    text: &'a str,
    draft: &'a mut Draft,
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Read {
    let text = without_hash_comments(text);
    let parsed = jsonc_parser::parse_to_ast(&text, &CollectOptions::default(), &ParseOptions::default());
    let parsed = parsed.map_err(|error| {
        draft.error(
            error.line_display(),
            format!("this is not valid JSON (column {})", error.column_display()),
        )
    })?;
    let root = parsed.value.map(Value::from).unwrap_or_default();
    let mut reader = Reader { text: &text, draft };
    // Subscriptions hold a list of whole configs.
    for config in root.as_array().map_or(std::slice::from_ref(&root), Vec::as_slice) {
        let outbounds: Vec<_> = list(config, "outbounds")
            .iter()
            .chain(list(config, "endpoints"))
            .chain([get(config, "outbound")])
            .collect();
        let is_direct =
            |outbound: &&Value| word(outbound, "protocol") == "freedom" || word(outbound, "type") == "direct";
        let direct: std::collections::BTreeSet<_> =
            outbounds.iter().copied().filter(is_direct).map(|outbound| word(outbound, "tag")).collect();
        let is_asked_directly = |server: &&Value| {
            let detour = word(server, "detour");
            matches!(&*word(server, "type"), "" | "udp") && (detour.is_empty() || direct.contains(&detour))
        };
        for server in list(config, "dns.servers").iter().filter(is_asked_directly) {
            for place in
                [server, get(server, "server"), get(server, "address")].into_iter().filter_map(Value::as_str)
            {
                reader.draft.add_resolver(place);
            }
        }
        for outbound in outbounds {
            let vias = ["detour", "proxySettings.tag", "streamSettings.sockopt.dialerProxy"]
                .map(|path| word(outbound, path));
            if vias.iter().all(|via| via.is_empty() || direct.contains(via)) {
                if get(outbound, "protocol").is_string() {
                    reader.xray(outbound)
                } else {
                    reader.sing_box(outbound)
                }?;
            }
        }
    }
    Ok(())
}

/// Keys match in any case, as they do in Go.
fn get<'a>(value: &'a Value, path: &str) -> &'a Value {
    let field = |value: &'a Value, key: &str| {
        value
            .as_object()?
            .iter()
            .find(|(name, _)| name.trim().eq_ignore_ascii_case(key))
            .map(|(_, value)| value)
    };
    path.split('.').try_fold(value, field).unwrap_or(&Value::Null)
}

fn list<'a>(value: &'a Value, path: &str) -> &'a [Value] {
    get(value, path).as_array().map(Vec::as_slice).unwrap_or_default()
}

/// Text in lower case, or a number as text.
fn word(value: &Value, path: &str) -> String {
    match get(value, path) {
        Value::String(text) => text.trim().to_ascii_lowercase(),
        Value::Number(number) => number.to_string(),
        _ => String::new(),
    }
}

impl Reader<'_> {
    fn line_of(&self, value: &Value) -> usize {
        let before = value.as_str().and_then(|text| self.text.find(&format!("\"{text}\""))).unwrap_or(0);
        self.text[..before].matches('\n').count() + 1
    }

    /// With no key for the port, the client moves between ports.
    fn add(
        &mut self,
        server: &Value,
        (host_key, port_key): (&str, Option<&str>),
        transport: Option<Transport>,
    ) -> Read {
        let (host, port) = (word(server, host_key), port_key.map(|key| word(server, key)));
        let Some(written) = Some(get(server, host_key)).filter(|host| host.is_string()) else {
            return Ok(());
        };
        if host.starts_with("env:") {
            self.draft.warn(
                self.line_of(written),
                "this address comes from the environment; add it with `dezhban vpn add`",
            );
            return Ok(());
        }
        let port = port.as_deref().filter(|port| !port.is_empty());
        // Finding the line takes a search of the text, so it is done only for an error.
        self.draft
            .add(0, &host, port, transport)
            .map_err(|error| self.draft.error(self.line_of(written), error.message))
    }

    fn xray(&mut self, outbound: &Value) -> Read {
        let (protocol, settings, stream) =
            (word(outbound, "protocol"), get(outbound, "settings"), get(outbound, "streamSettings"));
        let transport = match protocol.as_str() {
            "freedom" | "direct" | "blackhole" | "block" | "dns" | "loopback" => return Ok(()),
            "wireguard" => {
                for endpoint in list(settings, "peers").iter().map(|peer| get(peer, "endpoint")) {
                    if let Some(peer) = endpoint.as_str() {
                        self.draft.add_peer(self.line_of(endpoint), peer)?;
                    }
                }
                return Ok(());
            }
            "hysteria" | "hysteria2" => Some(Udp),
            // These relay UDP as UDP.
            "shadowsocks" | "socks" if matches!(network(stream).as_str(), "" | "tcp" | "raw") => None,
            _ => Some(stream_transport(stream)),
        };
        let hop_ports = [
            "hysteriaSettings.udpHop.ports",
            "hysteriaSettings.udpHop.port",
            "finalmask.quicParams.udpHop.ports",
            "udpHop.ports",
        ];
        let hops = hop_ports.iter().any(|path| !get(stream, path).is_null());
        for server in list(settings, "vnext").iter().chain(list(settings, "servers")).chain([settings]) {
            self.add(server, ("address", (!hops).then_some("port")), transport)?;
        }
        for path in ["xhttpSettings", "xhttpSettings.extra", "splithttpSettings", "splithttpSettings.extra"] {
            let download = get(get(stream, path), "downloadSettings");
            self.add(download, ("address", Some("port")), Some(stream_transport(download)))?;
        }
        Ok(())
    }

    fn sing_box(&mut self, outbound: &Value) -> Read {
        let transport = match word(outbound, "type").as_str() {
            "" | "direct" | "block" | "dns" | "selector" | "urltest" => return Ok(()),
            "hysteria" | "hysteria2" | "tuic" | "wireguard" => Some(Udp),
            "shadowsocks" | "shadowsocksr" | "socks" => None,
            _ if word(outbound, "transport.type") == "quic" || *get(outbound, "quic") == true => Some(Udp),
            _ => Some(Tcp),
        };
        let hops = !get(outbound, "server_ports").is_null();
        self.add(outbound, ("server", (!hops).then_some("server_port")), transport)?;
        for peer in list(outbound, "peers") {
            self.add(peer, ("address", Some("port")), transport)?;
            self.add(peer, ("server", Some("server_port")), transport)?;
        }
        Ok(())
    }
}

fn network(stream: &Value) -> String {
    Some(word(stream, "method"))
        .filter(|method| !method.is_empty())
        .unwrap_or_else(|| word(stream, "network"))
}

fn stream_transport(stream: &Value) -> Transport {
    match network(stream).as_str() {
        "kcp" | "mkcp" | "quic" | "hysteria" => Udp,
        "xhttp" | "splithttp" if *list(stream, "tlsSettings.alpn") == ["h3"] => Udp,
        _ => Tcp,
    }
}

/// Xray also takes `#` for the start of a comment.
fn without_hash_comments(text: &str) -> String {
    let (mut kept, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(start) = rest.find(['"', '#', '/']) {
        let piece = &rest[start..];
        let mut is_escaped = false;
        let mut ends_string = |c| {
            let ends = c == '"' && !is_escaped;
            is_escaped = c == '\\' && !is_escaped;
            ends
        };
        let length = match piece.as_bytes() {
            [b'"', ..] => piece[1..].find(&mut ends_string).map(|end| end + 2),
            [b'/', b'*', ..] => piece[2..].find("*/").map(|end| end + 4),
            _ => piece.find('\n'),
        };
        let end = start + length.unwrap_or(piece.len());
        kept.push_str(&rest[..if piece.starts_with('#') { start } else { end }]);
        rest = &rest[end..];
    }
    kept + rest
}

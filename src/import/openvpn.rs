//! OpenVPN's config.

use super::{Draft, Read};
use crate::net::Transport;
use crate::text::quoted;

/// What applies to a `remote` that does not say otherwise.
#[derive(Clone, Default)]
struct Scope {
    port: Option<String>,
    transport: Option<Transport>,
    proxy: Option<Proxy>,
    remotes: Vec<Remote>,
}

#[derive(Clone)]
struct Remote {
    line: usize,
    host: String,
    port: Option<String>,
    transport: Option<Transport>,
}

/// It is the proxy that the host talks to, and not the server behind it.
#[derive(Clone)]
pub struct Proxy {
    pub line: usize,
    pub host: String,
    pub port: Option<String>,
    pub is_socks: bool,
}

impl Proxy {
    pub(super) fn add_to(&self, draft: &mut Draft, carried: Transport) -> Read {
        draft.add(
            self.line,
            &self.host,
            self.port.as_deref().or(self.is_socks.then_some("1080")),
            Some(Transport::Tcp),
        )?;
        // SOCKS picks its relay's port when it connects.
        if self.is_socks && carried == Transport::Udp {
            draft.add(self.line, &self.host, None, Some(carried))
        } else {
            Ok(())
        }
    }
}

pub fn transport(word: &str) -> Result<Transport, String> {
    let lower = word.to_ascii_lowercase();
    match lower.trim_end_matches("-client").trim_end_matches("-server").trim_end_matches(['4', '6']) {
        "udp" => Ok(Transport::Udp),
        "tcp" => Ok(Transport::Tcp),
        _ => Err(format!("{} is not one of OpenVPN's protocols", quoted(word))),
    }
}

pub(super) fn read(text: &str, draft: &mut Draft) -> Read {
    let (mut global, mut blocks, mut open_block, mut only) = (Scope::default(), Vec::new(), None, None);
    let mut lines = (1..).zip(text.lines().map(str::trim));
    while let Some((line, text)) = lines.next() {
        let mut words = words(text);
        let Some(first) = words.first_mut() else { continue };
        *first = first.trim_start_matches("--").to_ascii_lowercase();
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let scope = open_block.as_mut().map_or(&mut global, |(_, scope)| scope);
        let protocol = |word| transport(word).map_err(|cause| draft.error(line, cause));
        let proxy = |host: &str, rest: &[&str], is_socks| {
            Some(Proxy { line, host: host.into(), port: rest.first().map(|&port| port.into()), is_socks })
        };
        match words[..] {
            // A block takes only what precedes it, while a plain `remote` also takes what follows.
            ["<connection>"] => open_block = Some((line, Scope { remotes: Vec::new(), ..global.clone() })),
            ["</connection>"] => blocks.extend(open_block.take().map(|(_, scope)| scope)),
            [tag] if tag.starts_with('<') && tag.ends_with('>') && !tag.starts_with("</") => {
                let end = format!("</{}", &tag[1..]);
                let closed = lines.find(|(_, text)| {
                    text.get(..end.len()).is_some_and(|start| start.eq_ignore_ascii_case(&end))
                });
                closed.ok_or_else(|| draft.error(line, "this block is never closed"))?;
            }
            ["remote"] => return Err(draft.error(line, "remote needs a host")),
            ["remote", host, ref rest @ ..] => {
                let transport = rest.get(1).map(|word| protocol(word)).transpose()?;
                scope.remotes.push(Remote {
                    line,
                    host: host.into(),
                    port: rest.first().map(|&port| port.into()),
                    transport,
                });
            }
            ["port" | "rport", port, ..] => scope.port = Some(port.into()),
            ["proto", word, ..] => scope.transport = Some(protocol(word)?),
            ["proto-force", word, ..] => only = Some(protocol(word)?),
            ["http-proxy", host, ref rest @ ..] => scope.proxy = proxy(host, rest, false),
            ["socks-proxy", host, ref rest @ ..] => scope.proxy = proxy(host, rest, true),
            ["dev", name, ..] => {
                draft.profile.link =
                    Some(if matches!(name, "tun" | "tap") { format!("{name}*") } else { name.into() })
            }
            ["remote-random-hostname", ..] => {
                draft.warn(line, "random host names cannot be resolved in advance; remove this line")
            }
            ["config", ..] => draft.warn(line, "the file that this line names is not read; import it too"),
            _ => {}
        }
    }
    if let Some((line, _)) = open_block {
        return Err(draft.error(line, "this block is never closed"));
    }
    for scope in [global].iter().chain(&blocks) {
        for remote in &scope.remotes {
            let transport = remote.transport.or(scope.transport).unwrap_or(Transport::Udp);
            match &scope.proxy {
                _ if only.is_some_and(|only| only != transport) => Ok(()),
                Some(proxy) => proxy.add_to(draft, transport),
                None => draft.add(
                    remote.line,
                    &remote.host,
                    remote.port.as_deref().or(scope.port.as_deref()).or(Some("1194")),
                    Some(transport),
                ),
            }?;
        }
    }
    Ok(())
}

/// A comment starts only where a word would.
fn words(line: &str) -> Vec<String> {
    let (mut words, mut characters) = (Vec::new(), line.chars().peekable());
    loop {
        while characters.next_if(|c| c.is_whitespace()).is_some() {}
        if characters.peek().is_none_or(|c| matches!(c, '#' | ';')) {
            return words;
        }
        let (quote, mut word) = (characters.next_if(|c| matches!(c, '"' | '\'')), String::new());
        while let Some(c) =
            characters.next().filter(|&c| quote.map_or(!c.is_whitespace(), |quote| c != quote))
        {
            word.extend(if c == '\\' && quote != Some('\'') { characters.next() } else { Some(c) });
        }
        words.push(word);
    }
}

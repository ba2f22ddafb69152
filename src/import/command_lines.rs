//! The servers of the VPN clients that run now, as their command lines name them. A client that was given a name
//! resolves it again when it reconnects, so the name is what the guard must let through.

use std::path::Path;

use super::ini::split_remote;
use super::{Draft, Profile, Services, parse};
use crate::net::Transport;

/// What a reader may ask of the host about one process.
pub struct Process<'a> {
    /// The text of a file, by its path from the process's working folder. Empty if it cannot be read.
    pub read: &'a dyn Fn(&Path) -> String,
    pub services: Services,
}

/// Reads a process's arguments.
pub type Reader = fn(&Process, &[String]) -> Option<Profile>;

/// The options whose value may be a word of its own, which must not be taken for the server.
const OPENCONNECT_OPTIONS: &str = "-c -C -e -F -g -i -k -K -m -p -P -Q -s -u -U -x --authgroup --base-mtu --cafile \
    --cert-expire-warning --certificate --compression --config --cookie --csd-user --csd-wrapper --dtls-ciphers \
    --dtls-local-port --dtls12-ciphers --external-browser --force-dpd --force-trojan --form-entry \
    --gnutls-priority --interface --key-password --local-hostname --mca-certificate --mca-key \
    --mca-key-password --mtu --os --pid-file --protocol --proxy --proxy-auth --queue-len --reconnect-timeout \
    --resolve --script --server --servercert --setuid --sni --sslkey --token-mode --token-secret --user \
    --useragent --usergroup --version-string --xmlconfig";
const OPENFORTIVPN_OPTIONS: &str = "-c -o -p -u --ca-file --config --cookie --ifname --otp --password --realm \
    --sni --trusted-cert --user-cert --user-key --username";

pub fn openvpn(process: &Process, words: &[String]) -> Option<Profile> {
    let file = match words {
        [only] => Some(only.as_str()),
        _ => value_of(words, &["--config"]),
    };
    let folder = Path::new(value_of(words, &["--cd"]).filter(|to| to.starts_with('/')).unwrap_or_default());
    let mut text = format!("client\n{}\n", process.contents(file.map(|file| folder.join(file))));
    for word in words {
        // NetworkManager passes its helper's whole command line, options and all, as one word.
        match word.strip_prefix("--") {
            Some(option) => text += &format!("\n{option}"),
            None => text += &format!(" '{}'", word.replace(['\'', '\n'], " ")),
        }
    }
    parse(Path::new("openvpn"), &text, process.services).ok()
}

pub fn openconnect(process: &Process, words: &[String]) -> Option<Profile> {
    let file = process.contents(value_of(words, &["--config"]));
    if let Some(proxy) = value_of(words, &["--proxy", "-P"]).or_else(|| setting(&file, "proxy")) {
        return process.server(
            proxy,
            if proxy.starts_with("socks") { "1080" } else { "80" },
            Some(Transport::Tcp),
        );
    }
    let given = value_of(words, &["--server"]).or_else(|| operand(words, OPENCONNECT_OPTIONS));
    // TLS and DTLS go to the same port.
    process.server(given.or_else(|| setting(&file, "server"))?, "443", None)
}

pub fn openfortivpn(process: &Process, words: &[String]) -> Option<Profile> {
    let file = process.contents(value_of(words, &["--config", "-c"]).or(Some("/etc/openfortivpn/config")));
    let given = operand(words, OPENFORTIVPN_OPTIONS).or_else(|| setting(&file, "host"))?;
    process.server(given, setting(&file, "port").unwrap_or("443"), Some(Transport::Tcp))
}

pub fn vpnc(process: &Process, words: &[String]) -> Option<Profile> {
    process.ipsec(value_of(words, &["--gateway"])?)
}

pub fn charon_cmd(process: &Process, words: &[String]) -> Option<Profile> {
    process.ipsec(value_of(words, &["--host"])?)
}

/// Xray and V2Ray name their file in the same way.
pub fn sing_box(process: &Process, words: &[String]) -> Option<Profile> {
    let file = value_of(words, &["-c", "--config", "-config"]).unwrap_or("config.json");
    process.file(Path::new(file))
}

pub fn mihomo(process: &Process, words: &[String]) -> Option<Profile> {
    let folder = Path::new(value_of(words, &["-d"]).unwrap_or("/etc/mihomo"));
    process.file(&value_of(words, &["-f"]).map_or(folder.join("config.yaml"), Into::into))
}

impl Process<'_> {
    fn file(&self, file: &Path) -> Option<Profile> {
        parse(file, &(self.read)(file), self.services).ok()
    }

    fn contents(&self, file: Option<impl AsRef<Path>>) -> String {
        file.map(|file| (self.read)(file.as_ref())).unwrap_or_default()
    }

    fn profile(&self, host: &str, port: Option<&str>, transport: Option<Transport>) -> Option<Profile> {
        let mut draft = Draft { profile: Profile::default(), services: self.services };
        draft.add(0, host, port, transport).ok()?;
        Some(draft.profile)
    }

    /// IKE moves from port 500 to 4500, and ESP has none.
    fn ipsec(&self, host: &str) -> Option<Profile> {
        self.profile(host, None, None)
    }

    /// From `[scheme://][user@]host[:port][/path]`.
    fn server(&self, url: &str, usual_port: &str, transport: Option<Transport>) -> Option<Profile> {
        let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
        let (host, port, _) = split_remote(rest.split(['/', '?']).next()?.rsplit('@').next()?);
        self.profile(host, Some(if port.is_empty() { usual_port } else { port }), transport)
    }
}

/// Of a line like `key = value` or `key value`.
fn setting<'a>(file: &'a str, key: &str) -> Option<&'a str> {
    let mut lines = file.lines().filter_map(|line| line.trim().split_once(['=', ' ', '\t']));
    lines.find(|(found, _)| *found == key).map(|(_, value)| value.trim_start_matches(['=', ' ', '\t']))
}

/// Of `--option value` or `--option=value`.
fn value_of<'a>(words: &'a [String], options: &[&str]) -> Option<&'a str> {
    words.iter().enumerate().find_map(|(at, word)| match word.split_once('=') {
        Some((option, value)) if options.contains(&option) => Some(value),
        _ if options.contains(&word.as_str()) => words.get(at + 1).map(String::as_str),
        _ => None,
    })
}

/// The one word that is neither an option nor an option's value. Of several, one is the value of an option that
/// is not known here, and may be a password, so none is taken.
fn operand<'a>(words: &'a [String], options_with_values: &str) -> Option<&'a str> {
    let takes_value = |option: &str| options_with_values.split_whitespace().any(|known| known == option);
    let (mut words, mut operands) = (words.iter(), Vec::new());
    while let Some(word) = words.next() {
        let is_followed_by_value = match word.strip_prefix('-') {
            None => {
                operands.push(word.as_str());
                false
            }
            Some(long) if long.starts_with('-') => takes_value(word),
            // In `-bu me` the value follows, and in `-ume` it is attached.
            Some(letters) => {
                letters.find(|c| takes_value(&format!("-{c}"))).is_some_and(|at| at + 1 == letters.len())
            }
        };
        if is_followed_by_value {
            words.next();
        }
    }
    if let [only] = operands[..] { Some(only) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(read: Reader, words: &[&str]) -> String {
        let words: Vec<_> = words.iter().map(ToString::to_string).collect();
        let endpoints = read(&Process { read: &|_| String::new(), services: |_| None }, &words)
            .map(|profile| profile.endpoints)
            .unwrap_or_default();
        endpoints.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_clients_server_keeps_its_name_and_no_other_word_is_taken_for_it() {
        for (line, expected) in [
            ("vpn.example", "vpn.example:443"),
            ("-bu me.example --protocol gp https://VPN.example:8443/group -ivpn0", "vpn.example:8443"),
            ("--server=vpn.example --cookie secret", "vpn.example:443"),
            ("[2001:db8::7]", "[2001:db8::7]:443"),
            ("-P http://me:secret@proxy.example:3128 vpn.example", "proxy.example:3128/tcp"),
            ("--newer-option secret vpn.example", ""),
        ] {
            assert_eq!(servers(openconnect, &line.split(' ').collect::<Vec<_>>()), expected, "{line}");
        }
        assert_eq!(servers(openfortivpn, &["-p", "secret", "vpn.example:10443"]), "vpn.example:10443/tcp");
    }

    #[test]
    fn networkmanagers_openvpn_is_read_past_its_helpers_options() {
        let words =
            ["--remote", "vpn.example", "443", "tcp-client", "--up", "helper --remote x.example --tun --"];
        assert_eq!(servers(openvpn, &words), "vpn.example:443/tcp");
    }
}

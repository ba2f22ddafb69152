//! A geo provider's URL, and what is known about the provider behind it.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use hyper::Uri;

use crate::net::Host;

/// The first two need no DNS, one for each family. The last is for proxies that cannot connect to Cloudflare.
pub const DEFAULTS: [&str; 6] = [
    "https://1.1.1.1/cdn-cgi/trace",
    "https://[2606:4700:4700::1111]/cdn-cgi/trace",
    "https://get.geojs.io/v1/ip/country.json",
    "https://free.freeipapi.com/api/v1/json",
    "https://api.country.is/",
    "https://am.i.mullvad.net/json",
];

/// A burst of requests may go out at once, and after it one for each interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateLimit {
    pub burst: u32,
    pub interval: Duration,
}

/// Domain, burst and interval in milliseconds, chosen so that no window holds more than the published limit.
const RATE_LIMITS: [(&str, u32, u64); 7] = [
    ("country.is", 5, 250),      // 10 a second
    ("freeipapi.com", 10, 1500), // 60 a minute
    ("ip-api.com", 10, 2000),    // 45 a minute
    ("ifconfig.co", 1, 60_000),  // 1 a minute
    ("ipwho.is", 6, 87_000),     // 1,000 a day
    ("ipinfo.io", 6, 87_000),    // 1,000 a day
    ("ipapi.co", 6, 87_000),     // 1,000 a day
];

const LONGEST_URL: usize = 2048;

#[derive(Clone, PartialEq, Eq)]
pub struct Provider {
    uri: Uri,
    host: Host,
}

impl Provider {
    pub fn host(&self) -> &Host {
        &self.host
    }

    pub fn is_secure(&self) -> bool {
        self.uri.scheme_str() == Some("https")
    }

    pub fn port(&self) -> u16 {
        self.uri.port_u16().unwrap_or(if self.is_secure() { 443 } else { 80 })
    }

    pub fn authority(&self) -> &str {
        self.uri.authority().map_or("", |authority| authority.as_str())
    }

    /// The path and the query, as a request line has them.
    pub fn target(&self) -> String {
        format!(
            "{}{}",
            self.uri.path(),
            self.uri.query().map(|query| format!("?{query}")).unwrap_or_default()
        )
    }

    /// A provider may repeat a token in its error, or in where it redirects to.
    pub fn hide_token(&self, mut message: String) -> String {
        /// Anything shorter is a setting like `format=json`.
        const SHORTEST: usize = 6;
        for token in self.uri.query().unwrap_or_default().split('&') {
            let token = token.split_once('=').map_or(token, |(_, value)| value);
            // A quotation may be cut short inside the token, so its start counts too.
            let Some(start) = token.get(..SHORTEST).filter(|start| message.contains(start)) else { continue };
            message.truncate(message.find(start).unwrap_or_default());
            message.push('…');
        }
        message
    }

    pub fn rate_limit(&self) -> Option<RateLimit> {
        let name = self.host.name()?.as_str();
        let is_under = |domain: &str| {
            name.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        };
        let (_, burst, millis) = RATE_LIMITS.into_iter().find(|(domain, ..)| is_under(domain))?;
        Some(RateLimit { burst, interval: Duration::from_millis(millis) })
    }

    /// Where a redirect leads, if that is on the same server.
    pub fn redirected(&self, location: &str) -> Option<Self> {
        let scheme = self.uri.scheme_str()?;
        let (authority, path) = (self.authority(), self.uri.path());
        let has_scheme = location.split(['/', '?']).next().is_some_and(|start| start.contains(':'));
        let whole = match location.as_bytes() {
            _ if has_scheme => location.to_owned(),
            [b'/', b'/', ..] => format!("{scheme}:{location}"),
            [b'/', ..] => format!("{scheme}://{authority}{location}"),
            [b'?', ..] => format!("{scheme}://{authority}{path}{location}"),
            _ => format!("{scheme}://{authority}{}", beside(path, location)),
        };
        let next: Self = whole.parse().ok()?;
        (next.host == self.host && next.port() == self.port() && next.is_secure() == self.is_secure())
            .then_some(next)
    }
}

/// Where a relative reference leads from `path`.
fn beside(path: &str, mut reference: &str) -> String {
    let parent = |path: &str| path[..path.rfind('/').unwrap_or(0)].to_owned();
    let mut folder = parent(path);
    while let Some((step @ ("." | ".."), rest)) = reference.split_once('/') {
        if step == ".." {
            folder = parent(&folder);
        }
        reference = rest;
    }
    format!("{folder}/{reference}")
}

/// No error quotes the text: in a malformed URL, any part may be the token.
impl FromStr for Provider {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > LONGEST_URL {
            return Err(format!("the URL is over the limit of {LONGEST_URL} characters"));
        }
        let uri = text.parse::<Uri>().ok().filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let uri =
            uri.ok_or("this is not an https:// or http:// URL; write it like https://geo.example/json")?;
        let (authority, host) = (uri.authority().map_or("", |a| a.as_str()), uri.host().unwrap_or_default());
        if authority.contains('@') {
            return Err("a user name in the URL is not supported; put a token in the query".into());
        }
        if authority != host && uri.port_u16().unwrap_or(0) == 0 {
            return Err(
                "the URL has no valid port; after the host's colon comes a number from 1 to 65535".into()
            );
        }
        let host = host.parse().map_err(|_| "the URL's host is neither an IP address nor a host name")?;
        Ok(Self { host, uri })
    }
}

/// Without the query, which may hold a token, or the end of a path that looks like a query with no `?`.
impl fmt::Display for Provider {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (scheme, path) = (self.uri.scheme_str().unwrap_or_default(), self.uri.path());
        // A user name with a `/` in it is taken for the host.
        if path.contains('@') && !path.contains("/@") {
            return write!(f, "{scheme}://…");
        }
        write!(f, "{scheme}://{}", self.authority())?;
        match path.find(|c: char| !c.is_ascii_alphanumeric() && !"/-._~".contains(c)) {
            Some(end) => write!(f, "{}…", &path[..end]),
            None => f.write_str(path),
        }
    }
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn provider(url: &str) -> Provider {
        url.parse().unwrap()
    }

    #[test]
    fn the_defaults_are_https_and_keep_their_limits_at_the_default_poll() {
        let poll = crate::guard::Policy::default().poll_interval;
        for default in DEFAULTS.map(provider) {
            assert!(default.is_secure() && default.rate_limit().is_none_or(|limit| limit.interval <= poll));
        }
        assert!(provider(DEFAULTS[0]).host().name().is_none());
    }

    #[test]
    fn a_limit_belongs_to_a_domain_and_not_to_a_lookalike() {
        assert!(provider("https://v6.ipinfo.io/json").rate_limit().is_some());
        assert!(provider("https://notipinfo.io/json").rate_limit().is_none());
    }

    #[test]
    fn a_token_is_sent_but_never_shown() {
        let provider = provider("HTTPS://geo.example?token=secret");
        assert_eq!(
            (provider.target().as_str(), provider.to_string().as_str()),
            ("/?token=secret", "https://geo.example/")
        );
    }

    #[test]
    fn a_token_that_has_slipped_out_of_the_query_is_not_shown_either() {
        for url in [
            "https://geo.example/json&token=secret",
            "https://geo.example/json%3Ftoken%3Dsecret",
            "https://geo.example/json;secret",
            "https://geo.example/json#secret",
            "https://secret/secret@geo.example/",
        ] {
            assert!(!format!("{0} {0:?}", provider(url)).contains("secret"), "{url}");
        }
    }

    #[test]
    fn redirects_stay_on_the_server() {
        let from = provider("https://geo.example/v1/a");
        for (location, target) in [
            ("/b", "/b"),
            ("b?at=1:2", "/v1/b?at=1:2"),
            ("./../../v2/b", "/v2/b"),
            ("?json", "/v1/a?json"),
            ("//geo.example/b", "/b"),
        ] {
            assert_eq!(from.redirected(location).unwrap().target(), target);
        }
        for elsewhere in ["https://portal.example/", "//portal.example/", "http://geo.example/a"] {
            assert_eq!(from.redirected(elsewhere), None);
        }
    }
}

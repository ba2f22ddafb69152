//! A proxy's port on this host, as the config gives it: `socks5://127.0.0.1:7890`.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

use percent_encoding::percent_decode_str;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ProxyProtocol {
    Socks5,
    Http,
}

/// It is never shown with its login.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Proxy {
    pub protocol: ProxyProtocol,
    pub address: SocketAddr,
    /// The user's name and the password.
    pub login: Option<(String, String)>,
}

/// No error quotes the text, which may hold a password.
impl FromStr for Proxy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "write a proxy like socks5://127.0.0.1:7890 or http://127.0.0.1:2081";
        /// What SOCKS has room for.
        const LONGEST_LOGIN: usize = 255;
        let (scheme, rest) = text.split_once("://").ok_or(FORM)?;
        let protocol = match scheme.to_ascii_lowercase().as_str() {
            "socks5" | "socks5h" | "socks" => ProxyProtocol::Socks5,
            "http" => ProxyProtocol::Http,
            _ => return Err(FORM.into()),
        };
        let (login, place) =
            rest.rsplit_once('@').map_or((None, rest), |(login, place)| (Some(login), place));
        let decoded = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let login = login.map(|login| login.split_once(':').unwrap_or((login, "")));
        let login = login.map(|(user, password)| (decoded(user), decoded(password)));
        if login.as_ref().is_some_and(|(user, password)| user.len().max(password.len()) > LONGEST_LOGIN) {
            return Err(format!("the user or the password is over the limit of {LONGEST_LOGIN} bytes"));
        }
        let place = place.trim_end_matches('/').to_ascii_lowercase();
        let address = place.replace("localhost:", &format!("{}:", Ipv4Addr::LOCALHOST)).parse::<SocketAddr>();
        match address.ok().filter(|address| address.port() != 0).ok_or(FORM)? {
            address if address.ip().is_loopback() => Ok(Self { protocol, address, login }),
            _ => {
                Err("a proxy that is an exit is on this host: give its loopback address, like 127.0.0.1"
                    .into())
            }
        }
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let scheme = if self.protocol == ProxyProtocol::Socks5 { "socks5" } else { "http" };
        write!(f, "{scheme}://{}", self.address)
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proxies_read_in_every_form() {
        for (text, meant) in [
            ("SOCKS5H://LocalHost:1080/", "socks5://127.0.0.1:1080"),
            ("http://me:p@ss@[::1]:2081", "http://[::1]:2081"),
        ] {
            assert_eq!(text.parse::<Proxy>().unwrap().to_string(), meant);
        }
        let login = "http://m%65:a%3Ab@127.0.0.1:1".parse::<Proxy>().unwrap().login;
        assert_eq!(login, Some(("me".into(), "a:b".into())));
        for text in [
            "127.0.0.1:1",
            "socks4://127.0.0.1:1",
            "http://192.0.2.1:1",
            "http://127.0.0.1",
            "http://[::1]:0",
        ] {
            assert!(text.parse::<Proxy>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_password_is_never_shown() {
        let pieces = ["http://", "socks5://", "SECRET", ":", "@", "127.0.0.1:80", "/", "%", "é"];
        let (mut rng, mut parsed) = (fastrand::Rng::with_seed(4), 0);
        for _ in 0..50_000 {
            let text: String = (0..rng.usize(1..7)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
            let proxy = text.parse::<Proxy>();
            assert!(!format!("{proxy:?}").contains("SECRET"), "{text}");
            parsed += u32::from(proxy.is_ok_and(|proxy| proxy.login.is_some()));
        }
        assert!(parsed > 20);
    }
}

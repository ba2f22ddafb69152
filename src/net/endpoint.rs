//! A VPN server as the config gives it: `host`, `host:port` or `host:port/protocol`.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::parse_address;
use crate::text::quoted;

/// Over UDP. The second also carries ESP through a NAT.
pub const IKE_PORTS: [u16; 2] = [500, 4500];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Tcp = 6,
    Udp = 17,
}

impl Transport {
    pub const BOTH: [Self; 2] = [Self::Tcp, Self::Udp];
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if *self == Self::Tcp { "tcp" } else { "udp" })
    }
}

/// A DNS name in lower case, with no final dot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct HostName(String);

impl HostName {
    /// A rule matches the name inside a query, and older kernels reach only 255 bytes into one.
    const LONGEST: usize = 220;

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The name as a query spells it: each label after its length, then a zero.
    pub fn wire_form(&self) -> Vec<u8> {
        let labels = self.0.split('.').flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()));
        labels.chain([0]).collect()
    }
}

impl TryFrom<String> for HostName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let name = text.strip_suffix('.').unwrap_or(&text).to_ascii_lowercase();
        if name.len() > Self::LONGEST {
            return Err(format!("{} is over the limit of {} characters", quoted(&text), Self::LONGEST));
        }
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
        };
        // No top-level domain is a number, so 203.0.113 is a mistyped address.
        let is_numeric = name.rsplit('.').next().is_some_and(|last| last.bytes().all(|b| b.is_ascii_digit()));
        if is_numeric || !name.split('.').all(is_label) {
            return Err(format!("{} is neither an IP address nor a host name", quoted(&text)));
        }
        Ok(Self(name))
    }
}

impl fmt::Display for HostName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Address(IpAddr),
    Name(HostName),
}

impl Host {
    pub fn name(&self) -> Option<&HostName> {
        if let Self::Name(name) = self { Some(name) } else { None }
    }
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_address(text)
            .map(Self::Address)
            .or_else(|_| HostName::try_from(text.to_owned()).map(Self::Name))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

/// `H` is `IpAddr` once the host is resolved.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Endpoint<H = Host> {
    pub host: H,
    pub port: Option<u16>,
    pub transport: Option<Transport>,
}

impl<H> Endpoint<H> {
    pub fn at<T>(&self, host: T) -> Endpoint<T> {
        Endpoint { host, port: self.port, transport: self.transport }
    }
}

impl Endpoint<IpAddr> {
    pub fn udp(peer: SocketAddr) -> Self {
        Self { host: peer.ip().to_canonical(), port: Some(peer.port()), transport: Some(Transport::Udp) }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains("://") {
            return Err(format!("{} is a URL; write it like vpn.example:51820/udp", quoted(text)));
        }
        let (place, transport) = match text.split_once('/') {
            None => (text, None),
            Some((place, word)) => (place.trim(), Some(parse_transport(word.trim())?)),
        };
        match place.rsplit_once(':') {
            Some((host, port)) if parse_address(place).is_err() => {
                if host.contains(':') && !host.starts_with('[') {
                    return Err(format!("{}: write IPv6 with a port like [2001:db8::7]:443", quoted(text)));
                }
                let number = port.trim().parse().ok().filter(|&port| port != 0);
                let number = number.ok_or_else(|| format!("{} is not a port (1 to 65535)", quoted(port)))?;
                Self::new(host.trim(), Some(number), transport)
            }
            _ => Self::new(place, None, transport),
        }
    }
}

impl Endpoint {
    pub fn new(host: &str, port: Option<u16>, transport: Option<Transport>) -> Result<Self, String> {
        match host.parse()? {
            Host::Address(address) if address.is_unspecified() || address.is_multicast() => {
                Err(format!("{address} is no server's address"))
            }
            host => Ok(Self { host, port, transport }),
        }
    }
}

impl Serialize for Endpoint {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

fn parse_transport(word: &str) -> Result<Transport, String> {
    let known = Transport::BOTH.into_iter().find(|known| known.to_string().eq_ignore_ascii_case(word));
    known.ok_or_else(|| {
        format!("after the / comes tcp or udp, not {}; an endpoint is one server", quoted(word))
    })
}

impl<H: fmt::Display> fmt::Display for Endpoint<H> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let host = self.host.to_string();
        match self.port {
            Some(port) if host.contains(':') => write!(f, "[{host}]:{port}")?,
            Some(port) => write!(f, "{host}:{port}")?,
            None => f.write_str(&host)?,
        }
        if let Some(transport) = self.transport {
            write!(f, "/{transport}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endpoints_read_in_every_form() {
        for (text, meant) in [
            ("203.0.113.7", "203.0.113.7"),
            ("VPN.Example.:51820/UDP", "vpn.example:51820/udp"),
            ("[2001:db8::7]:443/tcp", "[2001:db8::7]:443/tcp"),
            ("2001:db8::7", "2001:db8::7"),
            ("[2001:db8::7]/udp", "2001:db8::7/udp"),
            ("[::ffff:203.0.113.7]:1194", "203.0.113.7:1194"),
        ] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), meant);
        }
    }

    #[test]
    fn what_is_no_single_server_is_refused() {
        for text in
            ["", "203.0.113", "203.0.113.0/24", "0.0.0.0", "a:0", "a:65536", "a b", "udp://a", "a\":1", "a:"]
        {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }

    #[test]
    fn whatever_parses_prints_back_to_itself() {
        let pieces = ["a", "Z", ".", ":", "::", "/", "[", "]", "1", "80", "udp", "192.0.2.1", " ", "é", "\""];
        let mut rng = fastrand::Rng::with_seed(2);
        let mut parsed = 0;
        for _ in 0..20_000 {
            let text: String = (0..rng.usize(1..7)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
            if let Ok(endpoint) = text.parse::<Endpoint>() {
                assert_eq!(endpoint.to_string().parse(), Ok(endpoint), "{text}");
                parsed += 1;
            }
        }
        assert!(parsed > 500);
    }
}

//! From the text of VPN clients' own files to their servers. One file for each format, which `parse` tells apart,
//! and no I/O. Nothing in them is run or followed, and no message quotes any part of one but a server's address.

mod clash;
pub mod clients;
pub mod command_lines;
mod ini;
mod openvpn;
mod proxies;
mod swanctl;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::net::{Addresses, Endpoint, IKE_PORTS, Transport, parse_address};
use crate::text::{Diagnostic, quoted};

const MOST_ENDPOINTS: usize = 4096;
const MOST_RESOLVERS: usize = 8;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Profile {
    pub name: String,
    pub endpoints: Vec<Endpoint>,
    #[serde(skip)]
    pub file: PathBuf,
    /// The link that the client makes, if the file says.
    #[serde(skip)]
    pub link: Option<String>,
    /// The DNS servers that the client itself may ask for its servers' names.
    #[serde(skip)]
    pub resolvers: Vec<IpAddr>,
    #[serde(skip)]
    pub warnings: Vec<Diagnostic>,
}

type Read<T = ()> = Result<T, Diagnostic>;

/// The port that a service's name stands for on this host.
pub type Services = fn(&str) -> Option<u16>;

/// A profile in the making.
struct Draft {
    profile: Profile,
    services: Services,
}

impl Draft {
    fn error(&self, line: usize, cause: impl Into<String>) -> Diagnostic {
        Diagnostic::at(&self.profile.file, line, cause)
    }

    fn warn(&mut self, line: usize, cause: &str) {
        if self.profile.warnings.len() < 20 {
            self.profile.warnings.push(self.error(line, cause));
        }
    }

    /// With no port, any.
    fn add(&mut self, line: usize, host: &str, port: Option<&str>, transport: Option<Transport>) -> Read {
        let number =
            |port: &str| port.parse().ok().or_else(|| (self.services)(port)).filter(|&number| number != 0);
        let port = port
            .map(|port| {
                number(port).ok_or_else(|| self.error(line, format!("{} is not a port", quoted(port))))
            })
            .transpose()?;
        // A link-local address may name its interface.
        let host = host.trim_matches(['[', ']']).split('%').next().unwrap_or_default();
        let endpoint = Endpoint::new(host, port, transport).map_err(|cause| self.error(line, cause))?;
        if self.profile.endpoints.len() >= MOST_ENDPOINTS {
            return Err(
                self.error(line, format!("there are more servers than the limit of {MOST_ENDPOINTS}"))
            );
        }
        if !self.profile.endpoints.contains(&endpoint) {
            self.profile.endpoints.push(endpoint);
        }
        Ok(())
    }

    /// IKE's own ports, and any others that the file names.
    fn add_ike(&mut self, line: usize, host: &str, other_ports: &[&str]) -> Read {
        let usual = IKE_PORTS.map(|port| port.to_string());
        for port in usual.iter().map(String::as_str).chain(other_ports.iter().copied()) {
            self.add(line, host, Some(port), Some(Transport::Udp))?;
        }
        Ok(())
    }

    /// Only one that is asked in plain UDP can be let through by name.
    fn add_resolver(&mut self, server: &str) {
        let place = server.trim().trim_start_matches("udp://");
        let address = parse_address(place).or_else(|_| parse_address(place.trim_end_matches(":53"))).ok();
        let is_outside = |address: &IpAddr| {
            !address.is_loopback() && !address.is_unspecified() && !Addresses::fake().contains(*address)
        };
        let resolvers = &mut self.profile.resolvers;
        if let Some(address) = address
            .filter(is_outside)
            .filter(|new| !resolvers.contains(new) && resolvers.len() < MOST_RESOLVERS)
        {
            resolvers.push(address);
        }
    }

    /// `host:port`, split at the last colon as WireGuard does.
    fn add_peer(&mut self, line: usize, peer: &str) -> Read {
        let peer: String = peer.split_whitespace().collect();
        let split = peer.rsplit_once(':').filter(|_| !peer.ends_with(']'));
        let (host, port) = split.ok_or_else(|| self.error(line, format!("{} has no port", quoted(&peer))))?;
        self.add(line, host, Some(port), Some(Transport::Udp))
    }
}

/// The format is told from the text, since several clients call their files `.conf`.
pub fn parse(file: &Path, text: &str, services: Services) -> Read<Profile> {
    let name = file.file_stem().unwrap_or_default().to_string_lossy().into();
    let mut draft = Draft { profile: Profile { name, file: file.into(), ..Profile::default() }, services };
    let first = text
        .lines()
        .map(str::trim)
        .find(|line| !line.is_empty() && !line.starts_with(['#', ';']))
        .unwrap_or_default();
    let is_section =
        first.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with(char::is_alphabetic));
    let is_yaml = first == "---" || first.split_whitespace().next().is_some_and(|word| word.ends_with(':'));
    match first.chars().next() {
        _ if is_section => ini::read(text, &mut draft),
        Some('{' | '[' | '/') => proxies::read(text, &mut draft),
        _ if is_yaml => clash::read(text, &mut draft),
        _ if swanctl::is_one(text) => swanctl::read(text, &mut draft),
        _ => openvpn::read(text, &mut draft),
    }?;
    Ok(draft.profile)
}

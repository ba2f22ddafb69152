//! A config, as choices that the oracle can reason about, and the JSON that dezhban gets for them.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::addresses::{
    BRIDGE_LINK, PROVIDER, PROXY_PORT, SECOND_UPLINK, TIME_SERVER, Tunnel, UPLINK, VPN_GATEWAY,
};
use super::bypass::{self, Line};
use super::flow::{ECHO_PORT, NTP_PORT, SSH_PORT};
use super::host::{Host, Layout};
use super::programs::App;

pub const FORBIDDEN_COUNTRY: &str = "IR";

/// The default is the plainest guard, which shrinking works towards.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    pub naming: Naming,
    pub servers: Servers,
    pub quick_refresh: bool,
    pub own_resolver: bool,
    /// On a host with no policy, it must open nothing but ESP to the endpoints.
    pub ipsec: bool,
    pub checks_exits: bool,
    pub fails_open: bool,
    pub two_readings: bool,
    pub verify_first: bool,
    pub local_network: bool,
    pub physical_dns: bool,
    pub trusted: Vec<Trusted>,
    pub exceptions: Vec<Exception>,
    /// `exceptions` begins with a line that has `act(block)`.
    pub blocking_exception: bool,
    pub bypass: Vec<Line>,
    /// TCP to the gateway's echo port passes inside a closed tunnel.
    pub tunnel_exception: bool,
    pub pause_max: PauseMax,
    /// In `onlyApps`.
    pub held: Option<App>,
    /// In `bypassApps`.
    pub bypassing: Option<App>,
    /// `firewall.apps` also has the applications that neither key names.
    pub lists_idle_apps: bool,
}

/// How the config knows the tunnels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Naming {
    #[default]
    Exact,
    Wildcard,
    Autodetect,
}

/// How the config knows the servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Servers {
    #[default]
    PortAndProtocol,
    Port,
    Protocol,
    Address,
    Name,
    Profile,
    Discovered,
    ClientMark,
    ClientUser,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Trusted {
    Bridge,
    Uplink,
    SecondUplink,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Exception {
    InboundSsh,
    TimeServer,
    GlobalLan,
    EchoPort,
    PrivateRanges,
    Icmp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum PauseMax {
    #[default]
    Default,
    Short,
    Forbidden,
}

impl Trusted {
    pub fn link(self) -> &'static str {
        match self {
            Self::Bridge => BRIDGE_LINK,
            Self::Uplink => UPLINK,
            Self::SecondUplink => SECOND_UPLINK,
        }
    }
}

impl Exception {
    fn line(self) -> String {
        match self {
            Self::InboundSsh => format!("dir(in):proto(tcp):local_port({SSH_PORT})"),
            Self::TimeServer => format!("({}, [{}]):udp({NTP_PORT})", TIME_SERVER.0, TIME_SERVER.1),
            Self::GlobalLan => "[2001:db8:1::]/48".into(),
            Self::EchoPort => format!("port({ECHO_PORT})"),
            Self::PrivateRanges => "(10.0.0.0/8, [fd00::]/8)".into(),
            Self::Icmp => "proto(1, 58)".into(),
        }
    }
}

impl Settings {
    pub fn hysteresis(&self) -> usize {
        if self.two_readings { 2 } else { 1 }
    }

    /// `autodetect` never takes the link with the narrowest route to an endpoint, so an outer tunnel is named too.
    pub fn names_tunnels(&self, host: &Host) -> bool {
        self.naming != Naming::Autodetect || host.layout == Layout::Nested
    }

    /// Only endpoints pass through a closed outer tunnel, so an inner one's is listed beside a client.
    pub fn servers_for(&self, host: &Host, tunnel: Tunnel) -> Servers {
        match self.servers {
            Servers::ClientMark | Servers::ClientUser if host.outer_of(tunnel).is_some() => {
                Servers::default()
            }
            servers => servers,
        }
    }

    pub fn to_json(&self, host: &Host) -> Value {
        let mut config = json!({ "vpn": self.vpn_json(host) });
        if self.checks_exits {
            config["blockedCountries"] = json!([FORBIDDEN_COUNTRY]);
            config["providers"] =
                json!([format!("http://{}/", PROVIDER.0), format!("http://[{}]/", PROVIDER.1)]);
            config["pollInterval"] = json!("200ms");
            config["hysteresis"] = json!(self.hysteresis());
            config["failClosed"] = json!(!self.fails_open);
        }
        for app in App::BOTH {
            if let Some(known_by) = host.apps
                && (self.lists_idle_apps || [self.held, self.bypassing].contains(&Some(app)))
            {
                append(&mut config["firewall"]["apps"], app.to_json(known_by));
            }
        }
        config
    }

    fn vpn_json(&self, host: &Host) -> Value {
        let mut vpn = json!({ "enabled": true });
        for &tunnel in host.tunnels() {
            if self.names_tunnels(host) && !host.ipsec {
                let name = if self.naming == Naming::Wildcard { "wg*" } else { tunnel.link() };
                append(&mut vpn["tunnelInterfaces"], json!(name));
            }
            self.add_server(&mut vpn, host, tunnel);
        }
        for trusted in &self.trusted {
            append(&mut vpn["trustedInterfaces"], json!(trusted.link()));
        }
        if self.blocking_exception {
            append(&mut vpn["exceptions"], json!(bypass::blocking_exception()));
        }
        for line in &self.bypass {
            append(&mut vpn["bypass"], json!(line.text()));
        }
        for exception in &self.exceptions {
            append(&mut vpn["exceptions"], json!(exception.line()));
        }
        let switches = [
            ("autodetect", self.naming == Naming::Autodetect),
            ("verifyFirst", self.verify_first && self.checks_exits),
            ("allowLocalNetwork", self.local_network),
            ("allowPhysicalDNS", self.physical_dns),
        ];
        for (key, is_on) in switches {
            if is_on {
                vpn[key] = json!(true);
            }
        }
        for (key, app) in [("onlyApps", self.held), ("bypassApps", self.bypassing)] {
            if let Some(app) = app {
                vpn[key] = json!([app.name()]);
            }
        }
        if self.quick_refresh {
            vpn["endpointRefresh"] = json!("1s");
        }
        if host.proxy {
            vpn["proxies"] = json!([format!("socks5://127.0.0.1:{PROXY_PORT}")]);
        }
        if self.tunnel_exception {
            vpn["tunnelExceptions"] =
                json!([format!("({}, [{}]):tcp({ECHO_PORT})", VPN_GATEWAY.0, VPN_GATEWAY.1)]);
        }
        if self.ipsec && !vpn["endpoints"].is_null() {
            vpn["ipsec"] = json!(true);
        }
        if self.own_resolver {
            vpn["resolvers"] = json!([TIME_SERVER.ip(host.carrier)]);
        }
        match self.pause_max {
            PauseMax::Default => {}
            PauseMax::Short => vpn["pauseMax"] = json!("15m"),
            PauseMax::Forbidden => vpn["pauseMax"] = json!("0"),
        }
        vpn
    }

    fn add_server(&self, vpn: &mut Value, host: &Host, tunnel: Tunnel) {
        let endpoint = tunnel.endpoint(host.carrier);
        let (key, entry) = match self.servers_for(host, tunnel) {
            Servers::PortAndProtocol => ("endpoints", json!(format!("{endpoint}/udp"))),
            Servers::Port => ("endpoints", json!(endpoint.to_string())),
            Servers::Protocol => ("endpoints", json!(format!("{}/udp", endpoint.ip()))),
            Servers::Address => ("endpoints", json!(endpoint.ip().to_string())),
            Servers::Name => {
                ("endpoints", json!(format!("{}:{}/udp", tunnel.server_name(), endpoint.port())))
            }
            Servers::Profile => {
                ("profiles", json!({ "name": tunnel.link(), "endpoints": [format!("{endpoint}/udp")] }))
            }
            Servers::ClientMark => ("clients", json!({ "mark": tunnel.mark() })),
            Servers::ClientUser => ("clients", json!({ "user": "nobody" })),
            Servers::Discovered => {
                vpn["autoDiscoverEndpoints"] = json!(true);
                return;
            }
        };
        append(&mut vpn[key], entry);
    }
}

fn append(list: &mut Value, entry: Value) {
    match list.as_array_mut() {
        Some(entries) if entries.contains(&entry) => {}
        Some(entries) => entries.push(entry),
        None => *list = json!([entry]),
    }
}

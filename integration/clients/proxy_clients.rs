//! sing-box and mihomo as clients of a sing-box server.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::matrix::to_the_servers;
use crate::prelude::*;

pub const PORT: u16 = 7890;
pub const MARK: u32 = 255;
const CONTROL: u16 = 9090;
const USER: &str = "5c7e0d0e-3f6b-4a53-9d55-0d6f4a1b2c3d";

#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    SingBox,
    Mihomo,
}

pub struct ProxyClient {
    program: Program,
    /// Its config, in which a test may change anything before the start.
    pub config: Value,
    _servers: [Process; 2],
    client: Option<Process>,
}

impl ProxyClient {
    /// `tun` is merged into the settings of its link. With none it has only its port.
    pub fn new(world: &World, program: Program, tun: Option<Value>) -> Self {
        let settings = json!({ "inbounds": [{ "type": "vless", "listen": "::", "listen_port": 8443, "users": [{ "uuid": USER }] }],
                               "dns": { "servers": [{ "type": "udp", "server": RESOLVER }] } });
        let file = scratch("server.json", settings.to_string());
        let servers = world.exits.map(|node| node.start(&format!("sing-box run -c {file}")));
        for server in SERVERS {
            eventually("the server listens", || connect(world.lab.isp, server, 8443).is_ok());
        }
        let config = if program == Program::SingBox { sing_box(tun) } else { mihomo(tun) };
        Self { program, config, _servers: servers, client: None }
    }

    fn has_link(&self) -> bool {
        !self.config["tun"].is_null() || !self.config["inbounds"][1].is_null()
    }

    /// The check fails, but only beyond the server.
    pub fn check_health(&self, exit: usize) {
        self.control(&format!("GET /proxies/exit{exit}/delay?timeout=2000&url=https://{GEO}:444/"), "");
    }

    fn control(&self, request: &str, body: &str) -> String {
        let mut stream = connect(HOST, "127.0.0.1", CONTROL).unwrap();
        let head = format!("HTTP/1.0\r\nContent-Type: application/json\r\nContent-Length: {}", body.len());
        stream.write_all(format!("{request} {head}\r\n\r\n{body}").as_bytes()).unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).unwrap();
        reply
    }
}

fn sing_box(tun: Option<Value>) -> Value {
    let server = |exit: usize| json!({ "type": "vless", "tag": format!("exit{exit}"), "server": SERVERS[exit], "server_port": 8443, "uuid": USER });
    let usual = json!({ "type": "tun", "address": ["172.19.0.1/30"], "auto_route": true, "mtu": 1400 });
    let mut inbounds = vec![json!({ "type": "mixed", "listen": "127.0.0.1", "listen_port": PORT })];
    inbounds.extend(tun.map(|tun| merged(usual, tun)));
    json!({
        "log": { "level": "warn" },
        "inbounds": inbounds,
        "outbounds": [
            { "type": "selector", "tag": "vpn", "outbounds": ["exit0", "exit1"], "interrupt_exist_connections": true },
            server(0), server(1), { "type": "direct", "tag": "direct" },
        ],
        "route": { "auto_detect_interface": true },
        "experimental": { "clash_api": { "external_controller": format!("127.0.0.1:{CONTROL}") } },
    })
}

fn mihomo(tun: Option<Value>) -> Value {
    let server = |exit: usize| json!({ "type": "vless", "name": format!("exit{exit}"), "server": SERVERS[exit], "port": 8443, "uuid": USER, "udp": true });
    let usual = json!({ "enable": true, "auto-route": true, "auto-detect-interface": true, "dns-hijack": ["any:53"], "mtu": 1400 });
    json!({
        "log-level": "warning", "geo-auto-update": false, "ipv6": false, "find-process-mode": "off",
        "profile": { "store-selected": false },
        "mixed-port": PORT,
        "external-controller": format!("127.0.0.1:{CONTROL}"),
        "tun": tun.map(|tun| merged(usual, tun)),
        "proxies": [server(0), server(1)],
        "proxy-groups": [{ "name": "vpn", "type": "select", "proxies": ["exit0", "exit1"] }],
        "rules": ["MATCH,vpn"],
    })
}

impl Client for ProxyClient {
    fn start(&mut self) {
        let command = match self.program {
            Program::SingBox => {
                format!("sing-box run -c {}", scratch("client.json", self.config.to_string()))
            }
            Program::Mihomo => {
                let keys = self.config.as_object().unwrap().iter().filter(|(_, value)| !value.is_null());
                scratch(
                    "config.yaml",
                    keys.map(|(key, value)| format!("{key}: {value}\n")).collect::<String>(),
                );
                format!("mihomo -d {WORK}")
            }
        };
        self.client = Some(HOST.start(&command));
        eventually("the client listens", || connect(HOST, "127.0.0.1", CONTROL).is_ok());
    }

    fn kill(&mut self) {
        self.client = None;
    }

    fn change_server(&mut self, to: usize) {
        let reply = self.control("PUT /proxies/vpn", &json!({ "name": format!("exit{to}") }).to_string());
        assert!(reply.contains(" 204 "), "{reply}");
        // As its user would. In a block, no other program can make it use the new server.
        self.check_health(to);
    }

    fn carriers(&self) -> Vec<String> {
        vec![to_the_servers("tcp dport 8443")]
    }

    fn open(&self) -> std::io::Result<TcpStream> {
        if self.has_link() { connect(HOST, SITE, ECHO) } else { by_socks() }
    }
}

/// Sends a SOCKS request about the site. Returns the connection, and the port in the reply.
pub fn socks_request(command: u8, target: [u8; 6]) -> std::io::Result<(TcpStream, u16)> {
    let mut stream = connect(HOST, "127.0.0.1", PORT)?;
    stream.set_read_timeout(Some(std::time::Duration::from_secs(2) * slowness()))?;
    stream.write_all(&[5, 1, 0])?;
    stream.read_exact(&mut [0; 2])?;
    stream.write_all(&[[5, command, 0, 1].as_slice(), &target].concat())?;
    let mut reply = [0; 22];
    stream.read_exact(&mut reply[..4])?;
    let end = if reply[3] == 1 { 10 } else { 22 };
    stream.read_exact(&mut reply[4..end])?;
    Ok((stream, u16::from_be_bytes([reply[end - 2], reply[end - 1]])))
}

pub fn by_socks() -> std::io::Result<TcpStream> {
    Ok(socks_request(1, [198, 51, 100, 10, 0, ECHO as u8])?.0)
}

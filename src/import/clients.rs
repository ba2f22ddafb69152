//! What is known of single VPN clients: how each is recognised, and what it needs of the guard.

use super::command_lines::{self, Reader};

pub struct KnownClient {
    pub name: &'static str,
    /// The links that it makes. A name may end in `*`.
    pub links: &'static [&'static str],
    /// Its processes, by the 15 characters that the kernel keeps of a name.
    pub processes: &'static [&'static str],
    /// Finds its servers from a process's arguments.
    pub reader: Option<Reader>,
    pub role: Role,
    /// On its own packets. It stands in for a list of servers, which such a client picks anew each time.
    pub mark: Option<u32>,
    pub tunnel_exceptions: &'static [&'static str],
    pub exceptions: &'static [&'static str],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Vpn,
    /// It may have local ports that are exits.
    Proxy,
    /// It runs beside the VPN, and is no exit.
    Overlay,
}

const PLAIN: KnownClient = KnownClient {
    name: "",
    links: &[],
    processes: &[],
    reader: None,
    role: Role::Vpn,
    mark: None,
    tunnel_exceptions: &[],
    exceptions: &[],
};

pub const CLIENTS: &[KnownClient] = &[
    KnownClient { name: "OpenVPN", processes: &["openvpn"], reader: Some(command_lines::openvpn), ..PLAIN },
    KnownClient {
        name: "OpenConnect",
        processes: &["openconnect"],
        reader: Some(command_lines::openconnect),
        ..PLAIN
    },
    KnownClient {
        name: "openfortivpn",
        processes: &["openfortivpn"],
        reader: Some(command_lines::openfortivpn),
        ..PLAIN
    },
    KnownClient { name: "vpnc", processes: &["vpnc"], reader: Some(command_lines::vpnc), ..PLAIN },
    KnownClient {
        name: "charon-cmd",
        processes: &["charon-cmd"],
        reader: Some(command_lines::charon_cmd),
        ..PLAIN
    },
    KnownClient { name: "NetworkManager's strongSwan", links: &["nm-xfrm-*"], ..PLAIN },
    KnownClient {
        name: "sing-box",
        processes: &["sing-box", "HiddifyCli", "hiddify", "nekobox_core"],
        reader: Some(command_lines::sing_box),
        role: Role::Proxy,
        ..PLAIN
    },
    KnownClient {
        name: "Xray",
        processes: &["xray", "v2ray"],
        reader: Some(command_lines::sing_box),
        role: Role::Proxy,
        ..PLAIN
    },
    KnownClient {
        name: "mihomo",
        processes: &["mihomo", "verge-mihomo", "clash-meta", "clash"],
        reader: Some(command_lines::mihomo),
        role: Role::Proxy,
        ..PLAIN
    },
    KnownClient {
        name: "Mullvad",
        links: &["wg0-mullvad"],
        mark: Some(0x6d6f_6c65),
        // It exchanges keys with the gateway before its own firewall passes anything else.
        tunnel_exceptions: &["10.64.0.1:tcp(1337)"],
        ..PLAIN
    },
    KnownClient { name: "NordVPN", links: &["nordlynx", "nordtun", "qtun"], mark: Some(0xe1f1), ..PLAIN },
    KnownClient {
        name: "Proton VPN",
        links: &["proton0"],
        mark: Some(245_447_468),
        // It connects only if a socket with no mark reaches one of the server's TCP ports. This is the rarest of them.
        exceptions: &["tcp(7770)"],
        ..PLAIN
    },
    KnownClient { name: "WARP", links: &["CloudflareWARP"], mark: Some(0x1_00cf), ..PLAIN },
    KnownClient { name: "Outline", links: &["outline-tun1"], mark: Some(0x711e), ..PLAIN },
    KnownClient {
        name: "Tailscale",
        links: &["tailscale0"],
        mark: Some(0x8_0000),
        role: Role::Overlay,
        ..PLAIN
    },
];

impl KnownClient {
    pub fn of_link(name: &str) -> Option<&'static Self> {
        let fits =
            |link: &&str| link.strip_suffix('*').map_or(*link == name, |start| name.starts_with(start));
        CLIENTS.iter().find(|client| client.links.iter().any(fits))
    }
}

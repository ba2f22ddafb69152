//! The README, followed on a desktop with NetworkManager and systemd-resolved, whose VPN's server has a name.

use std::time::Instant;

use serde_json::json;

use crate::guest::{Disks, Guest, PATIENCE};
use crate::lab::charon::{Esp, SECRET, ipsec_server};
use crate::lab::geo::CERTIFICATES;
use crate::lab::seal::add_clients;
use crate::lab::{Dns, Geo, OTHER_SERVER, Process, ROUTER, SERVER, SITE, eventually};
use crate::payload;
use crate::story::Story;

/// What the docs let reach the router, besides upkeep and the tunnel's own packets.
const EXPECTED: [&str; 4] = [
    "ip daddr 203.0.113.7-203.0.113.8 udp dport { 500, 4500 }",
    // A question for exactly vpn.example.
    "udp dport 53 @th,160,104 0x0376706e076578616d706c6500",
    // IGMP and LLMNR, since `setup` keeps the local network open by default.
    "ip daddr 224.0.0.0/24",
    "ip6 daddr ff02::/16",
];

/// NetworkManager's own autoconnect can start WireGuard before any resolver is known, and it then stays without
/// an endpoint, guarded or not. So the VPN is started when the uplink is up.
const DISPATCHER: &str = "#!/bin/sh\n[ \"$1 $2\" != 'eth0 up' ] || systemd-run --no-block /opt/connect\n";

/// NetworkManager gives its OpenVPN plugin five seconds to start, which an emulated boot can exceed.
const CONNECT: &str = "#!/bin/sh\nfor try in 1 2 3 4 5; do nmcli connection up vpn && exit; done; exit 1\n";

/// A browser's part: names that the ISP must never be asked for.
const LOOKUPS: &str = "[Service]\nExecStart=perl -e 'for (1..1800) { gethostbyname(\"secret$$_.example\"); sleep 1 }'\n\
                       [Install]\nWantedBy=multi-user.target\n";

#[test]
fn the_readme_guards_a_desktop_with_wireguard() {
    Story::tell(Disks::One, |story| {
        let interface = "Address = 10.64.0.2/24, fd00:64::2/64\nDNS = 10.64.0.1";
        story.guest.write("/opt/vpn.conf", &payload::wireguard(interface, "vpn.example", "0.0.0.0/0, ::/0"));
        follow_the_readme(story, "10.64.0.1", "import type wireguard file /opt/vpn.conf");
    });
}

#[test]
fn the_readme_guards_a_desktop_with_openvpn() {
    Story::tell(Disks::One, |story| {
        let _server = openvpn_server(story);
        let mut profile = "client\ndev tun\nremote vpn.example 1194 udp\nnobind\n".to_owned();
        let files = &*CERTIFICATES;
        for (tag, file) in [("ca", &files.authority), ("cert", &files.certificate), ("key", &files.key)] {
            profile += &format!("<{tag}>\n{}</{tag}>\n", std::fs::read_to_string(file).unwrap());
        }
        story.guest.write("/opt/vpn.ovpn", &profile);
        follow_the_readme(story, "10.8.0.1", "import type openvpn file /opt/vpn.ovpn");
    });
}

#[test]
fn the_readme_guards_a_desktop_with_strongswan() {
    Story::tell(Disks::One, |story| {
        add_clients();
        story.lab.vpn.sh("ip addr add 10.7.0.1 dev lo");
        let _server = ipsec_server(story.lab.vpn, "server", Esp::InUserSpace);
        let profile = format!(
            "add type vpn vpn-type strongswan con-name vpn vpn.secrets password={SECRET} \
             vpn.data 'address=vpn.example, method=psk, user=me, virtual=yes, encap=yes, password-flags=0'"
        );
        let geo = start(story, "10.7.0.1", &profile);
        install_and_set_up(story, "IR");
        story.chapter("guarded", is_healthy);
        assert_eq!(story.guest.status()["tunnels"], json!([{ "name": "ipsec", "up": true, "passed": true }]));
        story.chapter("reconnecting in a blocked country", |story| reconnects_blocked(story, &geo));
        story.chapter("changing the server", |story| {
            story.lab.vpn.sh(&format!("ip addr add {OTHER_SERVER}/24 dev eth0"));
            story.guest.sh(&format!(
                "dezhban vpn add other {OTHER_SERVER}:500/udp {OTHER_SERVER}:4500/udp
                 nmcli connection modify vpn +vpn.data 'address={OTHER_SERVER}, remote-identity=vpn.example'"
            ));
            let carried = story.lab.on_uplink(&format!("ip daddr {OTHER_SERVER}"));
            story.guest.sh("pkill -KILL charon-nm; ip xfrm state flush; ip xfrm policy flush");
            story.traffic_stops();
            story.guest.sh("/opt/connect");
            story.traffic_flows();
            carried.grows();
        });
    });
}

fn openvpn_server(story: &Story) -> Process {
    let files = &*CERTIFICATES;
    let server = story.lab.vpn.start(&format!(
        "openvpn --verb 3 --dev exit1 --dev-type tun --local {SERVER} --dh none --ca {} --cert {} --key {} \
         --topology subnet --server 10.8.0.0 255.255.255.0 --keepalive 2 20 \
         --push 'redirect-gateway def1' --push 'dhcp-option DNS 10.8.0.1'",
        files.authority, files.certificate, files.key
    ));
    eventually("OpenVPN listens", || server.log().contains("Initialization Sequence Completed"));
    server
}

/// `import` is the `nmcli connection` command that makes the VPN's profile.
fn start(story: &Story, resolver: &str, import: &str) -> Geo {
    for dns in [Dns::start(story.lab.isp, ROUTER), Dns::start(story.lab.vpn, resolver)] {
        dns.set("vpn.example", &[SERVER]);
        dns.set("site.example", &[SITE]);
    }
    let geo = stand_in_for_the_default_provider(story);
    start_the_desktop(story, import);
    geo
}

fn follow_the_readme(story: &mut Story, resolver: &str, import: &str) {
    let geo = start(story, resolver, import);
    install_and_set_up(story, "");
    story.chapter("guarded", is_healthy);
    story.chapter("dropping and reconnecting", drops_and_reconnects);
    story.chapter("losing the server", outlasts_an_outage);
    story.reboot();
    story.chapter("booting", is_healthy);

    // From nothing again, so that no stored address helps.
    story.guest.sh("dpkg --purge dezhban");
    install_and_set_up(story, "IR,RU");
    story.chapter("guarded, with countries", is_healthy);
    story.chapter("reconnecting in a blocked country", |story| reconnects_blocked(story, &geo));
    story.reboot();
    story.chapter("booting, with countries", is_healthy);
    assert_eq!(story.guest.status()["countryCode"], "DE");
    story.power_off();
}

fn reconnects_blocked(story: &Story, geo: &Geo) {
    disconnect(story);
    geo.says("IR");
    let at_exit = story.lab.at_exit(crate::lab::traffic::FLOOD);
    story.guest.sh("/opt/connect");
    story.guest.reaches("full-block");
    story.sender_goes_on();
    assert_eq!(at_exit.packets(), 0, "packets reached the refused exit");
    geo.says("DE");
    drops_and_reconnects(story);
}

/// The lab's exit takes the first default provider's address, and the guest trusts the lab's authority.
fn stand_in_for_the_default_provider(story: &Story) -> Geo {
    story.lab.vpn.sh("ip addr add 1.1.1.1 dev lo");
    story.guest.write("/opt/lab.crt", &std::fs::read_to_string(&CERTIFICATES.authority).unwrap());
    story.guest.sh("cat /opt/lab.crt >>/etc/ssl/certs/ca-certificates.crt");
    Geo::start(story.lab.vpn, 443, "DE")
}

/// Ends where the README begins: with the VPN connected.
fn start_the_desktop(story: &Story, import: &str) {
    let guest = &story.guest;
    guest.write("/etc/systemd/system/lookups.service", LOOKUPS);
    guest.write("/opt/connect", CONNECT);
    guest.sh("chmod 755 /opt/connect");
    let lookups = story.lab.on_uplink("udp dport 53");
    guest.sh("ln -sf /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf
         systemctl enable --now systemd-resolved NetworkManager lookups");
    story.sender_leaks();
    lookups.grows();
    guest.until("ip -6 route | grep default");
    guest.sh(&format!(
        "HOME=/root nmcli connection {import}; nmcli connection modify vpn connection.autoconnect no"
    ));
    // Importing starts WireGuard, and not OpenVPN.
    guest.sh("nmcli -g NAME connection show --active | grep -x vpn || /opt/connect");
    guest.write("/etc/NetworkManager/dispatcher.d/vpn", DISPATCHER);
    guest.sh("chmod 755 /etc/NetworkManager/dispatcher.d/vpn");
    story.traffic_flows();
}

/// The README's commands, by an ordinary user in a terminal.
fn install_and_set_up(story: &mut Story, countries: &str) {
    story.announce("installing");
    let guest = &story.guest;
    guest.sh("cd /opt; runuser -u user -- sudo apt install -y ./dezhban_1_*.deb");
    story.traffic_flows();
    story.announce("setting up");
    let screen = answer_setup(guest, countries);
    assert!(screen.contains("setup ended with 0"), "{screen}\n{}", guest.journal());
    let status = guest.status();
    assert!(status["enforcing"] == true && status["revertsAt"].is_null(), "{screen}\n{status:#}");
    story.leaks = story.lab.leaks_except(&EXPECTED);
}

/// Takes the default at each question, but for the countries. Returns all that the terminal showed.
fn answer_setup(guest: &Guest, countries: &str) -> String {
    guest.sh("tmux new -d -x 200 -y 500 'runuser -u user -- sudo dezhban setup; echo setup ended with $?; sleep 600'");
    let (deadline, mut answered) = (Instant::now() + PATIENCE, String::new());
    loop {
        let screen = guest.sh("sleep 0.5; tmux capture-pane -p").trim_end().to_owned();
        if screen.contains("setup ended with") {
            guest.sh("tmux kill-server");
            return screen;
        }
        assert!(Instant::now() < deadline, "setup does not end:\n{screen}\n{}", guest.journal());
        // A question waits for a key with the terminal out of its line mode, as sudo's own terminal always is.
        let is_asking = guest.try_sh("stty -a -F /proc/$(pgrep -nx dezhban)/fd/0 | grep -e -icanon").0;
        if is_asking && screen != answered && guest.sh("tmux capture-pane -p").trim_end() == screen {
            let question = screen.lines().last().unwrap_or_default();
            let keys = if question.contains("ountries") { countries } else { "" };
            guest.sh(&format!("tmux send-keys {keys} Enter"));
            answered = screen;
        }
    }
}

fn is_healthy(story: &Story) {
    let guest = &story.guest;
    story.traffic_flows();
    guest.until(&format!("getent ahostsv4 site.example | grep {SITE}"));
    let said = guest.sh("runuser -u user dezhban status");
    assert!(said.starts_with("Protected") && !said.contains("next boot"), "{said}");
    let findings = guest.findings();
    assert!(findings.iter().all(|finding| finding["severity"] == "info"), "{findings:#?}");
}

fn disconnect(story: &Story) {
    story.guest.sh("nmcli connection down vpn; resolvectl flush-caches");
    story.guest.until("dezhban status | grep -e 'no tunnel is up' -e ^Blocked");
    story.traffic_stops();
}

fn drops_and_reconnects(story: &Story) {
    disconnect(story);
    story.guest.sh("! getent ahostsv4 site.example");
    story.guest.sh("/opt/connect");
    is_healthy(story);
}

/// The path to the server is cut both ways, until OpenVPN has given up on its session. WireGuard has none.
fn outlasts_an_outage(story: &Story) {
    story.lab.isp.sh("nft 'table inet outage { chain c { type filter hook forward priority 0; drop; }; }'");
    story.traffic_stops();
    story.guest.until("! pgrep -x openvpn || journalctl -b -t nm-openvpn | grep 'Inactivity timeout'");
    story.sender_goes_on();
    story.lab.isp.sh("nft delete table inet outage");
    story.traffic_flows();
}

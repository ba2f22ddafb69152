//! The shipped unit under real systemd, on kernel 6.1 with in-kernel WireGuard, judged from outside the guest.
//! Booting is slow, so it is one story in several chapters.

#[path = "../lab/mod.rs"]
pub mod lab;

mod faults;
mod features;
mod guest;

use std::time::Duration;

use self::guest::Guest;
use self::lab::seal::{scratch, sealed_for};
use self::lab::traffic::FLOOD;
use self::lab::{Counter, GEO, Geo, HOST, Lab, SERVER, SITE, SITE6, WORK};

pub struct Story<'a> {
    lab: &'a Lab,
    guest: Guest,
    geo: Geo,
    /// Everything but upkeep and the tunnel's own packets, since power-on.
    leaks: Counter,
}

impl Story<'_> {
    fn chapter(&self, title: &str, chapter: fn(&Self)) {
        eprintln!("{title}");
        chapter(self);
        assert_eq!(self.leaks.packets(), 0, "packets leaked while {title}");
    }

    /// Waits until the guest's sender gets through the tunnel.
    fn traffic_flows(&self) {
        let at_exit = self.lab.at_exit(FLOOD);
        lab::within(guest::PATIENCE, "traffic flows through the tunnel", || at_exit.packets() > 0);
    }
}

/// What the guest finds on its second disk. `sender` sends from early in the boot until the very end.
fn payload() -> String {
    let (build, library) =
        (concat!(env!("CARGO_MANIFEST_DIR"), "/integration/package/build"), lab::client_library());
    HOST.sh(&format!(
        "mkdir {WORK}/payload; cd {WORK}/payload; cp ../dezhban .
         for version in 1 99; do '{build}' ./dezhban '{library}' . $version; done"
    ));
    let file = |name: &str, text: &str| scratch(&format!("payload/{name}"), text);
    file(
        "sender",
        &format!(
            r#"use Socket qw(:all);
               socket($v4, AF_INET, SOCK_DGRAM, 0); socket($v6, AF_INET6, SOCK_DGRAM, 0);
               ($to4, $to6) = (pack_sockaddr_in(9, inet_aton("{SITE}")), pack_sockaddr_in6(9, inet_pton(AF_INET6, "{SITE6}")));
               while (time - $^T < 1800) {{
                   send($v4, "secret", MSG_DONTWAIT, $to4); send($v6, "secret", MSG_DONTWAIT, $to6);
                   select(undef, undef, undef, $ARGV[0]) if $ARGV[0];
               }}"#
        ),
    );
    file(
        "sender.service",
        "[Unit]\nDefaultDependencies=no\n[Service]\nExecStart=perl /opt/sender 0.02\n[Install]\nWantedBy=sysinit.target\n",
    );
    file(
        "eth0.network",
        "[Match]\nName=eth0\n[Network]\nDHCP=ipv4\nAddress=2001:db8:1::10/64\nGateway=2001:db8:1::1\n",
    );
    let key = |name: &str| std::fs::read_to_string(format!("{WORK}/{name}")).unwrap();
    file(
        "wg0.conf",
        &format!(
            "[Interface]\nPrivateKey = {}Address = 10.64.0.2/24\n\n[Peer]\nPublicKey = {}Endpoint = {SERVER}:51820\n\
             AllowedIPs = 0.0.0.0/0\n",
            key("client.key"),
            key("server.pub")
        ),
    );
    let config = serde_json::json!({
            "pollInterval": "1h",
            "providers": [format!("http://{GEO}/")],
            "control": { "group": "users" },
            "vpn": { "autoDiscoverEndpoints": true },
    });
    file("dezhban.json", &format!("{config:#}"));
    format!("{WORK}/payload")
}

fn first_boot(lab: &Lab, image: &str) {
    let guest = Guest::power_on(lab, image);
    let unguarded = lab.leaks();
    guest.sh("mount /dev/vdb /mnt; cp -r /mnt/* /opt; cd /opt
         cp sender.service /etc/systemd/system; cp eth0.network /etc/systemd/network
         install -m 600 wg0.conf /etc/wireguard; networkctl reload; systemctl enable --now sender");
    lab::within(guest::PATIENCE, "the sender leaks unguarded", || unguarded.packets() > 0);
    guest.sh("dpkg -i /opt/dezhban_1_*.deb; test -s /usr/share/bash-completion/completions/dezhban");
    guest.until("systemctl is-active dezhban");
    lab.leaks().grows();

    guest.sh("install -D -t /etc/dezhban /opt/dezhban.json; systemctl enable --now wg-quick@wg0");
    assert!(
        guest
            .sh("dezhban setup --yes --countries IR --lan no --revert-after 5m")
            .contains("from wg0: 203.0.113.7:51820/udp")
    );
    guest.sh("dezhban arm");
    guest.power_off();
}

#[test]
fn a_debian_host_is_guarded_from_power_on_to_power_off() {
    let image = guest::image();
    sealed_for(Duration::from_secs(2400), || {
        let lab = Lab::without_host();
        lab.isp.sh("ip tuntap add lan0 mode tap");
        lab.address_lan();
        let _dhcp = lab.isp.start(&format!(
            "dnsmasq -d -C /dev/null -p 0 -l {WORK}/leases -i lan0 --no-ping -F 192.168.1.10,192.168.1.10"
        ));
        let (_server, geo) = (lab.wireguard_server(), Geo::start(lab.vpn, 80, "DE"));
        Guest::prepare(&image, &payload());
        first_boot(&lab, &image);

        let leaks = lab.leaks();
        let mut story = Story { guest: Guest::power_on(&lab, &image), lab: &lab, geo, leaks };
        story.chapter("booting", faults::boots_guarded);
        for attempt in 1.. {
            eprintln!("suspending");
            if faults::resuming_checks_the_exit(&story) {
                break;
            }
            assert!(attempt < 4, "qemu cannot wake the guest");
            story.geo.says("DE");
            drop(story.guest);
            story.guest = Guest::power_on(&lab, &image);
            story.traffic_flows();
        }
        story.chapter("flushing, editing and killing", faults::survive_flush_and_kill);
        story.chapter("frozen", faults::the_watchdog_restarts_a_frozen_daemon);
        story.chapter("running a unit", features::a_unit_keeps_its_rule_across_restarts);
        story.chapter("banning", features::failed_ssh_logins_are_banned);
        story.chapter("sharing the host", features::it_works_beside_ufw_and_firewalld);
        story.chapter("upgrading", features::an_upgrade_opens_nothing);
        story.guest.power_off();
        assert_eq!(story.leaks.packets(), 0, "packets leaked while shutting down");

        let guest = Guest::power_on(&lab, &image);
        faults::panic_is_not_undone(&lab, &guest);
        features::removal_restores_the_network(&lab, &guest);
    });
}

//! One guest in the lab, with the count of what it has leaked.

use std::time::{Duration, Instant};

use crate::guest::{Disks, Guest, PATIENCE};
use crate::lab::seal::sealed_for;
use crate::lab::traffic::FLOOD;
use crate::lab::{Counter, Geo, Lab, WORK, guest_image, within};
use crate::payload;

/// The router hears its own advertisements on the link.
const ROUTERS_OWN: &str = "icmpv6 type 134";

pub struct Story {
    pub lab: Lab,
    pub guest: Guest,
    pub geo: Geo,
    /// Everything but upkeep and the tunnel's own packets, since the guard was put in force.
    pub leaks: Counter,
    began: Instant,
}

impl Story {
    /// Boots a new guest that has no network yet, and no dezhban.
    pub fn tell(disks: Disks, story: impl FnOnce(&mut Self)) {
        let image = guest_image();
        sealed_for(Duration::from_secs(2400), || {
            let (began, lab) = (Instant::now(), Lab::without_host());
            lab.isp.sh("ip tuntap add lan0 mode tap");
            lab.address_lan();
            let _router = lab.isp.start(&format!(
                "dnsmasq -d -C /dev/null -p 0 -l {WORK}/leases -i lan0 --no-ping -F 192.168.1.10,192.168.1.10 \
                 -O option:dns-server,192.168.1.1 --enable-ra -F 2001:db8:1::,ra-only"
            ));
            let (_server, geo) = (lab.wireguard_server(), Geo::start(lab.vpn, 80, "DE"));
            Guest::prepare(&image, disks, &payload::assemble());
            let guest = Guest::power_on(&lab);
            // On a busy host, emulation can make a start outlast a limit that was set for real hardware.
            guest.sh("mkdir /etc/systemd/system/service.d");
            guest.write("/etc/systemd/system/service.d/slow.conf", "[Service]\nTimeoutStartSec=600\n");
            guest.sh("mount /dev/vdb /mnt; cp -r /mnt/* /opt; umount /mnt
                 cp /opt/sender.service /etc/systemd/system; systemctl enable --no-reload --now sender");
            story(&mut Self { leaks: lab.leaks_except(&[ROUTERS_OWN]), lab, guest, geo, began });
        });
    }

    pub fn chapter(&self, title: &str, chapter: impl FnOnce(&Self)) {
        self.announce(title);
        chapter(self);
        if self.leaks.packets() > 0 {
            eprintln!("{}", self.guest.journal());
        }
        self.nothing_leaked(title);
    }

    pub fn announce(&self, title: &str) {
        eprintln!("{:4} s  {title}", self.began.elapsed().as_secs());
    }

    #[track_caller]
    fn nothing_leaked(&self, when: &str) {
        assert_eq!(self.leaks.packets(), 0, "packets leaked while {when}\n{}", self.leaks.flows());
    }

    pub fn count_leaks_from_here(&mut self) {
        self.leaks = self.lab.leaks_except(&[ROUTERS_OWN]);
    }

    pub fn power_off(&mut self) {
        self.announce("shutting down");
        self.guest.power_off();
        self.nothing_leaked("shutting down");
    }

    pub fn power_on(&mut self) {
        self.guest = Guest::power_on(&self.lab);
    }

    pub fn reboot(&mut self) {
        self.power_off();
        self.power_on();
    }

    /// Waits until the guest's sender gets through the tunnel.
    #[track_caller]
    pub fn traffic_flows(&self) {
        let (at_exit, deadline) = (self.lab.at_exit(FLOOD), Instant::now() + PATIENCE / 2);
        while at_exit.packets() == 0 {
            assert!(
                Instant::now() < deadline,
                "no traffic flows through the tunnel\n{}",
                self.guest.journal()
            );
            std::thread::sleep(Duration::from_millis(200));
        }
    }

    /// Waits until nothing more comes out of the tunnel, though the sender goes on.
    #[track_caller]
    pub fn traffic_stops(&self) {
        let at_exit = self.lab.at_exit(FLOOD);
        within(PATIENCE / 2, "traffic stops", || {
            let before = at_exit.packets();
            self.sender_goes_on();
            at_exit.packets() == before
        });
    }

    /// Waits until the sender has slept 50 times more, so has tried as many rounds of packets.
    pub fn sender_goes_on(&self) {
        self.guest.sh("pid=$(systemctl show -p MainPID --value sender)
             rounds() { sed -n 's/^voluntary_ctxt_switches:\\s*//p' /proc/$pid/status; }
             enough=$(($(rounds) + 50)); while [ $(rounds) -lt $enough ]; do sleep 0.5; done; kill -0 $pid");
    }

    /// Waits until the sender reaches the ISP, which shows that only a guard keeps it in.
    #[track_caller]
    pub fn sender_leaks(&self) {
        let on_uplink = self.lab.on_uplink(FLOOD);
        within(PATIENCE, "the sender leaks unguarded", || on_uplink.packets() > 0);
    }

    /// By systemd-networkd, and with Debian's nftables.service, which flushes every table at boot and at shutdown.
    pub fn bring_up_the_uplink(&self) {
        self.guest
            .sh("cp /opt/eth0.network /etc/systemd/network; install -m 600 /opt/wg0.conf /etc/wireguard
             systemctl enable --no-reload --now nftables systemd-networkd");
        self.sender_leaks();
    }

    pub fn connect_as_a_server(&self) {
        self.bring_up_the_uplink();
        self.guest.sh("systemctl enable --no-reload --now wg-quick@wg0");
    }

    /// Gives the service that has just been installed a config that was written by hand.
    pub fn guard_with_the_config(&mut self) {
        self.guest.until("systemctl is-active dezhban");
        self.guest.sh("install -D -m 644 /opt/guard.json /etc/dezhban/dezhban.json; dezhban reload");
        self.traffic_flows();
        self.count_leaks_from_here();
    }
}

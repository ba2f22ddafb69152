//! The shipped unit under real systemd, on kernel 6.1 with in-kernel WireGuard, judged from outside the guest.
//! Booting is slow, so each test is a story in several chapters. A test's name as an argument runs it alone.

#[path = "../lab/mod.rs"]
pub mod lab;

mod desktop;
mod faults;
mod features;
mod guest;
mod modules;
mod mounts;
mod package;
mod payload;
mod server;
mod story;

use self::guest::{Disks, Guest};
use self::story::Story;

#[test]
fn a_debian_host_is_guarded_from_power_on_to_power_off() {
    Story::tell(Disks::One, |story| {
        install_and_set_up(story);
        story.count_leaks_from_here();
        story.reboot();
        story.chapter("booting", faults::boots_guarded);
        for attempt in 1.. {
            if faults::resuming_checks_the_exit(story) {
                break;
            }
            assert!(attempt < 4, "qemu cannot wake the guest");
            story.geo.says("DE");
            story.guest.pull_the_plug();
            story.guest = Guest::power_on(&story.lab);
            story.traffic_flows();
        }
        story.chapter("flushing, editing and killing", faults::survive_flush_and_kill);
        story.chapter("frozen", faults::the_watchdog_restarts_a_frozen_daemon);
        story.chapter("running a unit", features::a_unit_keeps_its_rule_across_restarts);
        story.chapter("knowing programs", features::programs_are_known_from_within_the_units_sandbox);
        story.chapter("banning", features::failed_ssh_logins_are_banned);
        story.chapter("sharing the host", features::it_works_beside_ufw_and_firewalld);
        story.chapter("upgrading", package::an_upgrade_opens_nothing);
        story.reboot();
        faults::panic_is_not_undone(story);
        package::removal_restores_the_network(story);
    });
}

fn install_and_set_up(story: &Story) {
    let guest = &story.guest;
    story.bring_up_the_uplink();
    guest.sh("dpkg -i /opt/dezhban_1_*.deb; test -s /usr/share/bash-completion/completions/dezhban");
    guest.until("systemctl is-active dezhban");
    story.lab.leaks().grows();

    guest.sh(
        "install -D /opt/before-setup.json /etc/dezhban/dezhban.json; systemctl enable --now wg-quick@wg0",
    );
    let said = guest.sh("dezhban setup --yes --countries IR --lan no --revert-after 5m");
    assert!(said.contains("203.0.113.7:51820/udp"), "{said}");
    guest.sh("dezhban arm");
}

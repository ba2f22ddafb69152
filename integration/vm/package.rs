//! The package's life: upgrading it, removing it and installing it again.

use crate::guest::{Disks, PATIENCE};
use crate::lab::within;
use crate::story::Story;

#[test]
fn a_package_that_is_removed_and_installed_again_guards_the_next_boot() {
    Story::tell(Disks::One, |story| {
        story.connect_as_a_server();
        story.guest.sh("dpkg -i /opt/dezhban_1_*.deb");
        story.guard_with_the_config();
        story.chapter("upgrading a unit that was disabled", an_upgrade_leaves_a_disabled_unit_so);

        story.guest.sh("systemctl enable dezhban; dpkg --remove dezhban; dpkg -i /opt/dezhban_99_*.deb");
        assert_eq!(story.guest.status()["posture"], "off");
        story.guest.sh("dezhban arm; systemctl start dezhban");
        story.guest.reaches("guard");
        story.count_leaks_from_here();
        story.reboot();
        story.chapter("booting", Story::traffic_flows);
        story.chapter("foreseeing the next boot", status_and_doctor_foresee_an_unguarded_boot);
        story.chapter("reading private files", the_service_reads_a_private_config);
    });
}

fn an_upgrade_leaves_a_disabled_unit_so(story: &Story) {
    story.guest.sh("systemctl disable dezhban; dpkg -i /opt/dezhban_99_*.deb; systemctl is-active dezhban");
    assert_eq!(story.guest.try_sh("systemctl is-enabled dezhban").1, "disabled\n");
}

/// systemd's own commands make each fault, and the fix that is printed is the one that is run.
fn status_and_doctor_foresee_an_unguarded_boot(story: &Story) {
    let guest = &story.guest;
    assert_eq!(guest.status()["nextBoot"]["guarded"], true);
    for (fault, cause) in [
        ("systemctl disable dezhban", "not enabled"),
        ("systemctl disable dezhban; systemctl enable --runtime dezhban", "not enabled"),
        ("systemctl mask dezhban", "masked"),
    ] {
        guest.sh(fault);
        let said = guest.sh("setpriv --reuid nobody dezhban status");
        assert!(said.contains("next boot") && said.contains(cause), "{said}");
        let findings = guest.findings();
        let finding = findings.iter().find(|finding| finding["check"] == "next-boot").unwrap();
        assert_eq!(finding["severity"], "leak");
        guest.sh(finding["fix"].as_str().unwrap());
        assert_eq!(guest.sh("systemctl is-enabled dezhban"), "enabled\n");
        assert_eq!(guest.status()["nextBoot"]["guarded"], true);
    }
}

fn the_service_reads_a_private_config(story: &Story) {
    let guest = &story.guest;
    guest.until("systemctl is-active dezhban");
    guest.sh("cd /etc/dezhban; chown -R user .; chmod -R go= .; dezhban reload");

    guest.sh("cd /etc/dezhban; mv dezhban.json /home/user; ln -s /home/user/dezhban.json .");
    assert!(!guest.try_sh("dezhban reload").0);
    assert!(guest.sh("dezhban validate").contains("the service cannot read"));
    guest.sh("mkdir /etc/systemd/system/dezhban.service.d; cd /etc/systemd/system/dezhban.service.d
         printf '[Service]\\nProtectHome=read-only\\n' >home.conf
         systemctl daemon-reload; systemctl restart dezhban; dezhban reload");
    assert!(!guest.sh("dezhban validate").contains("the service cannot read"));
}

pub fn an_upgrade_opens_nothing(story: &Story) {
    let (guest, before) = (&story.guest, story.guest.status()["pid"].clone());
    guest.sh("systemctl stop wg-quick@wg0; systemd-run -u flood perl /opt/sender; dpkg -i /opt/dezhban_99*.deb; systemctl stop flood");
    assert!(guest.status()["pid"] != before && guest.status()["enforcing"] == true);
    guest.sh("systemctl start wg-quick@wg0");
    story.traffic_flows();
}

pub fn removal_restores_the_network(story: &Story) {
    let (lab, guest) = (&story.lab, &story.guest);
    let is_gone = || {
        let leaks = lab.leaks();
        within(PATIENCE, "the network is back", || leaks.packets() > 0);
        assert!(!guest.sh("nft list tables; ps -e").contains("dezhban"));
        assert_eq!(
            guest.sh(
                "find /etc /usr /var/lib -iname '*dezhban*'; find /run /sys/fs/bpf -maxdepth 1 -name dezhban"
            ),
            ""
        );
    };
    guest.sh("nft list table inet dezhban; dpkg --purge dezhban");
    is_gone();

    // The same, for a binary that no package manager knows.
    guest.sh("/opt/dezhban install; systemctl is-enabled dezhban; test -s /usr/local/share/man/man8/dezhban-vpn-import.8");
    guest.until("systemctl is-active dezhban");
    guest.sh("dezhban block; nft list table inet dezhban; dezhban uninstall --purge");
    is_gone();
}

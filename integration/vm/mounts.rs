//! A host whose binary and stored state are on file systems that come after the root, and go before it.

use crate::guest::Disks;
use crate::lab::{HOST, WORK};
use crate::story::Story;

#[test]
fn the_guard_holds_with_var_and_usr_local_on_mounts_of_their_own() {
    Story::tell(Disks::Split, |story| {
        story.connect_as_a_server();
        story.guest.sh("mountpoint /var; mountpoint /usr/local; /opt/dezhban install");
        story.guard_with_the_config();
        // With no tunnel to take them, the sender's packets have only the guard before them.
        story.guest.sh("systemctl disable --now wg-quick@wg0; dezhban block");
        story.reboot();
        story.chapter("booting blocked", |story| {
            boots_at_the_first_try(story);
            assert_eq!(story.guest.status()["posture"], "full-block");
            assert_eq!(story.guest.status()["storageErr"], serde_json::Value::Null);
        });

        story.announce("booting switched off");
        story.guest.sh("dezhban unblock; dezhban panic");
        story.guest.power_off();
        story.power_on();
        story.sender_leaks();
        story.guest.reaches("off");
        story.guest.sh("dezhban arm; sed -i 's/defaults/nofail,x-systemd.device-timeout=30/; /local/s/nofail[^ ]*/defaults/' /etc/fstab");
        story.count_leaks_from_here();
        story.power_off();
        file_systems_are_clean();

        HOST.sh(&format!("rm {WORK}/var.disk"));
        story.power_on();
        story.chapter("booting without /var", |story| {
            boots_at_the_first_try(story);
            story.guest.sh("! mountpoint /var");
            assert_eq!(story.guest.status()["enforcing"], true);
            assert!(story.guest.status()["storageErr"].is_string());
            assert!(story.guest.findings().iter().any(|finding| finding["check"] == "storage"));
            // This is the root's own /var, which every earlier boot had under the mount.
            assert_eq!(story.guest.sh("find /var -iname '*dezhban*'"), "");
        });
    });
}

fn boots_at_the_first_try(story: &Story) {
    story.guest.until("ip -4 route | grep default");
    story.sender_goes_on();
    assert_eq!(story.leaks.packets(), 0, "packets leaked while booting\n{}", story.guest.journal());
    story.guest.until("systemctl is-active dezhban");
    let journal = story.guest.sh("journalctl -b -u dezhban --no-pager");
    // systemd itself can fail to make a sandbox while other units mount and unmount. `run --once` covers that.
    let failures = journal.matches("Failed with result").count();
    assert!(failures <= journal.matches("status=226/NAMESPACE").count(), "{journal}");
}

/// The daemon outlives the unmounting, and must not leave a journal to be replayed.
fn file_systems_are_clean() {
    for disk in ["var", "local"] {
        let header = HOST.sh(&format!("dumpe2fs -h {WORK}/{disk}.disk"));
        assert!(header.contains("has_journal") && !header.contains("needs_recovery"), "{header}");
    }
}

//! Runs the lab itself in a guest, on Debian's kernel. The guest has no network card, and sees this host's files
//! read-only.

use std::process::{Command, Stdio};
use std::time::Duration;

use super::daemon::said;

/// Set where the lab itself runs in an emulated guest.
const EMULATED: &str = "DEZHBAN_LAB_EMULATED";
/// On a busy host the kernel's check of its timer fails, and it panics. Docker wants AppArmor's tools where that is on.
pub const KERNEL_OPTIONS: &str =
    "root=/dev/vda rw console=ttyS0 mitigations=off cryptomgr.notests no_timer_check apparmor=0";

pub fn is_emulated() -> bool {
    std::env::var_os(EMULATED).is_some()
}

/// What each limit on waiting is multiplied by.
pub fn slowness() -> u32 {
    if is_emulated() { 5 } else { 1 }
}

/// Builds the guest's image unless it is cached. That takes the network, so it happens before a test is sealed.
pub fn guest_image() -> String {
    let built = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/integration/vm/build-image")).output();
    let built = built.expect("cannot run build-image");
    assert!(built.status.success(), "cannot build the guest: {}", String::from_utf8_lossy(&built.stderr));
    String::from_utf8(built.stdout).unwrap().trim().into()
}

/// Runs this program with these arguments. Returns whether it succeeded, and what it printed.
pub fn again_in_a_guest(arguments: &str, limit: Duration) -> (bool, String) {
    const SUCCEEDED: &str = "the guest's program has succeeded";
    let (image, program) = (guest_image(), std::env::current_exe().unwrap());
    let binary = std::env::var("DEZHBAN_BINARY").unwrap_or(env!("CARGO_BIN_EXE_dezhban").into());
    let script = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let commands = format!(
        "modprobe -a tun ovpn-dco-v2; for at in dev proc sys; do mount --rbind /$at /mnt/$at; done
         mkdir -p /dev/shm; mount -t tmpfs none /mnt/var/tmp; export TMPDIR=/var/tmp PATH=/usr/sbin:/usr/bin:/sbin:/bin
         mount -t cgroup2 none /mnt/sys/fs/cgroup; cd /mnt; mount --move . /
         {EMULATED}=1 DEZHBAN_BINARY='{binary}' chroot . '{}' {arguments} && echo \"{SUCCEEDED}\"; sleep 1",
        program.display()
    );
    std::fs::write(&script, commands).unwrap();
    let mount = "modprobe -a 9pnet_virtio 9p; mount -t 9p -o ro,cache=loose,msize=512000 host /mnt";
    let kernel_options = format!("{KERNEL_OPTIONS} loglevel=1 panic=-1");
    let output = Command::new("timeout")
        .arg(limit.as_secs().to_string())
        .args("qemu-system-x86_64 -accel tcg -smp 1 -m 1536 -nodefaults -display none -no-reboot".split(' '))
        .args(["-serial", "stdio", "-device", "virtio-rng-pci"])
        .args(["-kernel", &format!("{image}/kernel"), "-initrd", &format!("{image}/initrd")])
        .args(["-drive", &format!("file={image}/disk,format=raw,if=virtio,snapshot=on")])
        .args(["-virtfs", "local,path=/,mount_tag=host,readonly=on,security_model=none,multidevs=remap"])
        .arg("-append")
        .arg(format!("{kernel_options} init=/bin/sh -- -c \"{mount}; sh /mnt{}\"", script.path().display()))
        .stdin(Stdio::null())
        .output()
        .expect("cannot run qemu");
    let text = said(&output).replace('\r', "");
    (text.contains(SUCCEEDED), text.rsplit("init-bottom ... done.").next().unwrap().replace(SUCCEEDED, ""))
}

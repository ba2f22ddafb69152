//! Debian 12 under qemu's software emulation. Its one link is the lab's `lan0`.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::lab::{HOST, Lab, Process, WORK, eventually, within};

/// Emulation is slow.
pub const PATIENCE: Duration = Duration::from_secs(240);

/// Builds the image unless it is cached. That takes the network, so it happens before the test is sealed.
pub fn image() -> String {
    let built =
        std::process::Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/integration/vm/build-image"))
            .output();
    let built = built.expect("cannot run build-image");
    assert!(built.status.success(), "cannot build the guest: {}", String::from_utf8_lossy(&built.stderr));
    String::from_utf8(built.stdout).unwrap().trim().into()
}

pub struct Guest {
    qemu: Process,
    console: UnixStream,
}

impl Guest {
    /// Makes the guest's disk, and a second one that holds what is in `payload`.
    pub fn prepare(image: &str, payload: &str) {
        HOST.sh(&format!("cp --sparse=always {image}/disk {WORK}/disk; mke2fs -q -t ext4 -d {payload} {WORK}/payload.disk 200M"));
    }

    pub fn power_on(lab: &Lab, image: &str) -> Self {
        let socket = format!("{WORK}/console");
        let qemu = lab.isp.start(&format!(
            "qemu-system-x86_64 -accel tcg -smp 2 -m 1024 -nodefaults -display none -no-reboot \
             -kernel {image}/kernel -initrd {image}/initrd \
             -append 'root=/dev/vda rw console=ttyS0 quiet net.ifnames=0 mitigations=off cryptomgr.notests' \
             -drive file={WORK}/disk,format=raw,if=virtio,cache=unsafe -drive file={WORK}/payload.disk,format=raw,if=virtio \
             -netdev tap,id=lan,ifname=lan0,script=no,downscript=no -device virtio-net-pci,netdev=lan,romfile= \
             -device virtio-rng-pci -serial file:/dev/stdout -serial unix:{socket},server=on"
        ));
        let mut console = None;
        eventually("qemu listens", || {
            console = UnixStream::connect(&socket).ok();
            console.is_some()
        });
        let guest = Self { qemu, console: console.unwrap() };
        guest.console.set_read_timeout(Some(PATIENCE)).unwrap();
        while !guest.line().contains("ready") {}
        guest
    }

    fn line(&self) -> String {
        let mut line = String::new();
        assert!(
            BufReader::new(&self.console).read_line(&mut line).expect("the guest is silent") > 0,
            "qemu has ended"
        );
        line
    }

    fn send(&self, script: &str) {
        writeln!(&self.console, "{}", BASE64_STANDARD.encode(script)).unwrap();
    }

    /// Whether the script succeeded, and what it printed.
    pub fn try_sh(&self, script: &str) -> (bool, String) {
        self.send(script);
        let line = self.line();
        let (status, output) = line.split_once(' ').unwrap();
        (status == "0", String::from_utf8_lossy(&BASE64_STANDARD.decode(output.trim()).unwrap()).into())
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let (succeeded, output) = self.try_sh(script);
        assert!(succeeded, "{script}\n{output}\n{}", self.journal());
        output
    }

    /// Waits until the script succeeds.
    #[track_caller]
    pub fn until(&self, script: &str) {
        let deadline = std::time::Instant::now() + PATIENCE / 2;
        while !self.try_sh(script).0 {
            assert!(std::time::Instant::now() < deadline, "still waiting for: {script}\n{}", self.journal());
            std::thread::sleep(Duration::from_millis(300));
        }
    }

    /// Whether it woke again. On a busy host qemu sometimes ends instead.
    pub fn suspend(&self) -> bool {
        self.send("sync; rtcwake -m mem -s 10");
        let mut line = String::new();
        let woke = BufReader::new(&self.console).read_line(&mut line).is_ok_and(|length| length > 0);
        assert!(!woke || line.starts_with("0 "), "rtcwake failed: {line}");
        woke
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.sh("dezhban status --json")).unwrap()
    }

    pub fn journal(&self) -> String {
        self.try_sh("journalctl -b -n 40 --no-pager").1
    }

    pub fn power_off(mut self) {
        self.send("systemctl poweroff");
        within(PATIENCE, "the guest is off", || self.qemu.child.try_wait().unwrap().is_some());
    }
}

//! Debian 12 under qemu's software emulation. Its one link is the lab's `lan0`.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::lab::emulation::KERNEL_OPTIONS;
use crate::lab::seal::scratch;
use crate::lab::{HOST, Lab, Process, WORK, eventually, within};

/// Emulation is slow.
pub const PATIENCE: Duration = Duration::from_secs(240);

pub struct Guest {
    qemu: Process,
    console: UnixStream,
}

/// Which file systems the guest has.
#[derive(Clone, Copy)]
pub enum Disks {
    One,
    /// `/var` and `/usr/local` are mounts of their own.
    Split,
}

/// Every disk that a guest can have. The first two are `vda` and `vdb`, and the others are found by their labels.
const DISKS: [&str; 4] = ["root", "payload", "var", "local"];

impl Guest {
    /// Makes the guest's disks, and one more that holds what is in `payload`.
    pub fn prepare(image: &str, disks: Disks, payload: &str) {
        HOST.sh(&format!(
            "cd {WORK}; ln -s {image}/kernel {image}/initrd .; cp --sparse=always {image}/disk root.disk
             mke2fs -q -t ext4 -d {payload} payload.disk 300M"
        ));
        if let Disks::Split = disks {
            scratch("fstab", "LABEL=var /var ext4 defaults 0 2\nLABEL=local /usr/local ext4 defaults 0 2\n");
            HOST.sh(&format!(
                "cd {WORK}; for disk in var local; do cp --sparse=always {image}/$disk $disk.disk; done
                 printf 'cd /etc\\nrm fstab\\nwrite fstab fstab\\n' | debugfs -w -f - root.disk"
            ));
        }
    }

    pub fn power_on(lab: &Lab) -> Self {
        let socket = format!("{WORK}/console");
        let mut drives = String::new();
        for file in DISKS.map(|disk| format!("{WORK}/{disk}.disk")) {
            if Path::new(&file).exists() {
                drives += &format!(" -drive file={file},format=raw,if=virtio,cache=unsafe");
            }
        }
        let qemu = lab.isp.start(&format!(
            "qemu-system-x86_64 -accel tcg -smp 1 -m 1024 -nodefaults -display none -no-reboot \
             -kernel {WORK}/kernel -initrd {WORK}/initrd {drives} \
             -append '{KERNEL_OPTIONS} quiet net.ifnames=0' \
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

    pub fn write(&self, path: &str, text: &str) {
        self.sh(&format!("echo {} | base64 -d >{path}", BASE64_STANDARD.encode(text)));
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

    /// Waits until the daemon has settled in this posture.
    #[track_caller]
    pub fn reaches(&self, posture: &str) {
        self.until(&format!("grep -q '\"posture\": \"{posture}\"' /run/dezhban/state.json"));
    }

    /// What `doctor` finds, each with `severity`, `check`, `message` and `fix`.
    pub fn findings(&self) -> Vec<Value> {
        let (_, output) = self.try_sh("dezhban doctor --json");
        let report: Value = serde_json::from_str(&output).unwrap_or_else(|_| panic!("{output}"));
        report["findings"].as_array().unwrap().clone()
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.sh("dezhban status --json")).unwrap()
    }

    /// What a failure shows.
    pub fn journal(&self) -> String {
        self.try_sh("set +e; journalctl -b -n 60 --no-pager; journalctl -b -n 20 -u dezhban --no-pager; dezhban status").1
    }

    pub fn pull_the_plug(&mut self) {
        // It may have ended by itself.
        let _ = self.qemu.child.kill();
        self.qemu.child.wait().unwrap();
    }

    pub fn power_off(&mut self) {
        self.send("systemctl poweroff");
        within(PATIENCE, "the guest is off", || self.qemu.child.try_wait().unwrap().is_some());
    }
}

//! systemd, over D-Bus.

use std::io;
use std::time::Duration;

use rustbus::MessageBuilder;
use rustbus::message_builder::MarshalledMessage;

use super::bus::{Bus, other};

const SYSTEMD: &str = "org.freedesktop.systemd1";
/// A reload runs every generator and reads every unit, which takes a slow machine far longer than any other call.
const RELOAD_PATIENCE: Duration = Duration::from_secs(180);

pub struct Systemd(Bus);

impl Systemd {
    pub fn connect() -> io::Result<Self> {
        Bus::connect().map(Self)
    }

    fn property(&mut self, unit: &str, name: &str) -> io::Result<String> {
        let escaped: String = unit
            .bytes()
            .map(|b| if b.is_ascii_alphanumeric() { char::from(b).into() } else { format!("_{b:02x}") })
            .collect();
        self.0.property(SYSTEMD, &format!("/org/freedesktop/systemd1/unit/{escaped}"), "Unit", name)
    }

    /// As `systemctl is-active` has it.
    pub fn is_active(&mut self, unit: &str) -> io::Result<bool> {
        Ok(matches!(self.property(unit, "ActiveState")?.as_str(), "active" | "reloading" | "refreshing"))
    }

    pub fn is_enabled(&mut self, unit: &str) -> io::Result<bool> {
        Ok(self.property(unit, "UnitFileState")?.starts_with("enabled"))
    }

    pub fn reload(&mut self) -> io::Result<()> {
        self.0.send_within(RELOAD_PATIENCE, manager("Reload")).map(drop)
    }

    pub fn enable(&mut self, unit: &str) -> io::Result<()> {
        let mut call = manager("EnableUnitFiles");
        let (until_reboot, replacing_others) = (false, false);
        call.body.push_param3(&[unit][..], until_reboot, replacing_others).map_err(other)?;
        self.0.send(call).and_then(|_| self.reload())
    }

    pub fn disable(&mut self, unit: &str) -> io::Result<()> {
        let mut call = manager("DisableUnitFiles");
        let until_reboot = false;
        call.body.push_param2(&[unit][..], until_reboot).map_err(other)?;
        self.0.send(call).map(drop)
    }

    /// Queues `StartUnit`, `StopUnit` or the like.
    pub fn queue(&mut self, job: &str, unit: &str) -> io::Result<()> {
        let mut call = manager(job);
        call.body.push_param2(unit, "replace").map_err(other)?;
        self.0.send(call).map(drop)
    }
}

fn manager(method: &str) -> MarshalledMessage {
    MessageBuilder::new()
        .call(method)
        .with_interface(format!("{SYSTEMD}.Manager"))
        .on("/org/freedesktop/systemd1")
        .at(SYSTEMD)
        .build()
}

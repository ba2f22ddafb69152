//! systemd, over D-Bus.

use std::io;
use std::sync::mpsc;
use std::time::Duration;

use rustbus::connection::Timeout;
use rustbus::message_builder::MarshalledMessage;
use rustbus::wire::unmarshal::traits::Variant;
use rustbus::{MessageBuilder, MessageType, RpcConn};

const PATIENCE: Duration = Duration::from_secs(20);
const SYSTEMD: &str = "org.freedesktop.systemd1";

pub struct Systemd(RpcConn);

impl Systemd {
    pub fn connect() -> io::Result<Self> {
        // Signing in to a bus that has not started yet has no time limit of its own.
        let (done, connected) = mpsc::channel();
        std::thread::spawn(move || {
            done.send(RpcConn::system_conn(Timeout::Duration(PATIENCE)).map_err(|error| error.to_string()))
                .is_ok()
        });
        let connection =
            connected.recv_timeout(PATIENCE).unwrap_or_else(|_| Err("it does not answer".into()));
        connection
            .map(Self)
            .map_err(|cause| io::Error::other(format!("no system D-Bus: {}", cause.trim_end_matches('.'))))
    }

    fn send(&mut self, mut call: MarshalledMessage) -> io::Result<MarshalledMessage> {
        let serial =
            self.0.send_message(&mut call).map_err(other)?.write_all().map_err(|(_, error)| other(error))?;
        let reply = self.0.wait_response(serial, Timeout::Duration(PATIENCE)).map_err(other)?;
        match reply.typ {
            MessageType::Error => {
                Err(io::Error::other(reply.body.parser().get::<String>().unwrap_or_default()))
            }
            _ => Ok(reply),
        }
    }

    fn property(&mut self, unit: &str, name: &str) -> io::Result<String> {
        let escaped: String = unit
            .bytes()
            .map(|b| if b.is_ascii_alphanumeric() { char::from(b).into() } else { format!("_{b:02x}") })
            .collect();
        let call = MessageBuilder::new().call("Get").with_interface("org.freedesktop.DBus.Properties");
        let mut call = call.on(format!("/org/freedesktop/systemd1/unit/{escaped}")).at(SYSTEMD).build();
        call.body.push_param2(format!("{SYSTEMD}.Unit"), name).map_err(other)?;
        self.send(call)?.body.parser().get::<Variant>().and_then(|value| value.get()).map_err(other)
    }

    /// As `systemctl is-active` has it.
    pub fn is_active(&mut self, unit: &str) -> io::Result<bool> {
        Ok(matches!(self.property(unit, "ActiveState")?.as_str(), "active" | "reloading" | "refreshing"))
    }

    pub fn is_enabled(&mut self, unit: &str) -> io::Result<bool> {
        Ok(self.property(unit, "UnitFileState")?.starts_with("enabled"))
    }

    pub fn reload(&mut self) -> io::Result<()> {
        self.send(manager("Reload")).map(drop)
    }

    pub fn enable(&mut self, unit: &str) -> io::Result<()> {
        let mut call = manager("EnableUnitFiles");
        call.body.push_param3(&[unit][..], false, false).map_err(other)?;
        self.send(call).and_then(|_| self.reload())
    }

    pub fn disable(&mut self, unit: &str) -> io::Result<()> {
        let mut call = manager("DisableUnitFiles");
        call.body.push_param2(&[unit][..], false).map_err(other)?;
        self.send(call).map(drop)
    }

    /// Queues `StartUnit`, `StopUnit` or the like.
    pub fn queue(&mut self, job: &str, unit: &str) -> io::Result<()> {
        let mut call = manager(job);
        call.body.push_param2(unit, "replace").map_err(other)?;
        self.send(call).map(drop)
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

fn other(error: impl std::fmt::Display) -> io::Error {
    io::Error::other(error.to_string())
}

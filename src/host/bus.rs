//! The system's D-Bus, with a limit on every wait.

use std::io;
use std::sync::mpsc;
use std::time::Duration;

use rustbus::connection::Timeout;
use rustbus::message_builder::MarshalledMessage;
use rustbus::wire::unmarshal::traits::Variant;
use rustbus::{MessageBuilder, MessageType, RpcConn, Unmarshal};

const PATIENCE: Duration = Duration::from_secs(20);

pub struct Bus(RpcConn);

impl Bus {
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

    pub fn send(&mut self, call: MarshalledMessage) -> io::Result<MarshalledMessage> {
        self.send_within(PATIENCE, call)
    }

    pub fn send_within(
        &mut self,
        limit: Duration,
        mut call: MarshalledMessage,
    ) -> io::Result<MarshalledMessage> {
        let serial =
            self.0.send_message(&mut call).map_err(other)?.write_all().map_err(|(_, error)| other(error))?;
        let reply = self.0.wait_response(serial, Timeout::Duration(limit)).map_err(other)?;
        match reply.typ {
            MessageType::Error => {
                Err(io::Error::other(reply.body.parser().get::<String>().unwrap_or_default()))
            }
            _ => Ok(reply),
        }
    }

    /// `interface` is named within `service`, like `Unit`.
    pub fn property<T>(&mut self, service: &str, object: &str, interface: &str, name: &str) -> io::Result<T>
    where
        T: for<'a> Unmarshal<'a, 'a>,
    {
        let call = MessageBuilder::new().call("Get").with_interface("org.freedesktop.DBus.Properties");
        let mut call = call.on(object).at(service).build();
        call.body.push_param2(format!("{service}.{interface}"), name).map_err(other)?;
        self.send(call)?.body.parser().get::<Variant>().and_then(|value| value.get()).map_err(other)
    }
}

pub fn other(error: impl std::fmt::Display) -> io::Error {
    io::Error::other(error.to_string())
}

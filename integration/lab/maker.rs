//! This program under another path and account, where it makes sockets and shares them with the caller.
//!
//! It keeps each one open too, since a socket that is older than the config is known by the process that has it.

use std::collections::BTreeMap;
use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::{Arc, Mutex};

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::{Deserialize, Serialize};
use socket2::{Domain, Protocol, Socket, Type};

use super::HOST;

const MARKER: &str = "DEZHBAN_LAB_MAKER";

/// Each is a line, and is answered with the maker's number for the socket.
#[derive(Serialize, Deserialize)]
enum Request {
    Open { domain: i32, kind: i32, protocol: i32 },
    Close(RawFd),
}

/// The process ends when the last of these has gone.
#[derive(Clone)]
pub struct Maker(Arc<Mutex<UnixStream>>);

/// The maker's hold on a socket. Dropping it closes the socket there.
pub struct Hold {
    maker: Maker,
    number: RawFd,
}

impl Maker {
    /// The program is mounted there, since it is too large to copy for each run.
    pub fn start(path: &str, user: u32, group: u32) -> Self {
        let program = std::env::current_exe().unwrap();
        HOST.sh(&format!("touch '{path}'; mount --bind '{}' '{path}'", program.display()));
        let (line, far_end) = UnixStream::pair().unwrap();
        let mut command = Command::new(path);
        command.uid(user).gid(group).env(MARKER, "1").stdin(OwnedFd::from(far_end));
        std::thread::spawn(move || assert!(command.status().unwrap().success(), "{command:?}"));
        Self(Arc::new(Mutex::new(line)))
    }

    pub fn socket(&self, domain: Domain, kind: Type, protocol: Option<Protocol>) -> (Socket, Hold) {
        let protocol = protocol.map_or(0, i32::from);
        let line = self.0.lock().unwrap();
        ask(&line, &Request::Open { domain: domain.into(), kind: kind.into(), protocol });
        let (mut number, mut space) = ([0; 4], nix::cmsg_space!(RawFd));
        let mut parts = [IoSliceMut::new(&mut number)];
        let answer =
            recvmsg::<()>(line.as_raw_fd(), &mut parts, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC);
        let Some(ControlMessageOwned::ScmRights(sockets)) = answer.unwrap().cmsgs().unwrap().next() else {
            panic!("the program has shared no socket");
        };
        // SAFETY: the kernel has just made this descriptor, and nothing else knows it.
        let socket = unsafe { Socket::from_raw_fd(sockets[0]) };
        (socket, Hold { maker: self.clone(), number: RawFd::from_ne_bytes(number) })
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut line = self.maker.0.lock().unwrap();
        ask(&line, &Request::Close(self.number));
        line.read_exact(&mut [0; 4]).unwrap();
    }
}

fn ask(mut line: &UnixStream, request: &Request) {
    line.write_all((serde_json::to_string(request).unwrap() + "\n").as_bytes()).unwrap();
}

/// For the top of `main`. In a process that `Maker` has started, it does not return.
pub fn serve_if_asked() {
    if std::env::var_os(MARKER).is_none() {
        return;
    }
    let mut sockets = BTreeMap::new();
    for request in std::io::stdin().lines().map_while(Result::ok) {
        match serde_json::from_str(&request).unwrap() {
            Request::Open { domain, kind, protocol } => {
                let socket = Socket::new(domain.into(), kind.into(), Some(protocol.into())).unwrap();
                let number = socket.as_raw_fd();
                sockets.insert(number, socket);
                answer(number, &[ControlMessage::ScmRights(&[number])]);
            }
            Request::Close(number) => {
                sockets.remove(&number);
                answer(number, &[]);
            }
        }
    }
    std::process::exit(0);
}

fn answer(number: RawFd, rights: &[ControlMessage]) {
    let line = std::io::stdin().as_raw_fd();
    sendmsg::<()>(line, &[IoSlice::new(&number.to_ne_bytes())], rights, MsgFlags::empty(), None).unwrap();
}

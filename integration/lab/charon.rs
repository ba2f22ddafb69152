//! strongSwan's daemon, after `add_clients`.

use super::seal::scratch;
use super::{HOST, Node, Process, WORK, eventually};

pub const SECRET: &str = "a-secret-of-the-lab-and-a-long-one";

#[derive(Clone, Copy, PartialEq)]
pub enum Esp {
    InTheKernel,
    /// For a kernel that has none. It then goes over UDP.
    InUserSpace,
}

pub fn secrets() -> String {
    format!("secrets {{ ike {{ secret = {SECRET} }} }}")
}

/// It takes all traffic, hands out addresses from 10.7.0.2 on, and names the resolver 10.7.0.1.
pub fn ipsec_server(node: Node, name: &str, esp: Esp) -> Process {
    let settings = format!(
        "connections {{ any {{ pools = lab\n local {{ auth = psk\n id = vpn.example }}\n remote {{ auth = psk }}\n unique = replace\n\
         children {{ all {{ local_ts = 0.0.0.0/0 }} }} }} }}\n\
         pools {{ lab {{ addrs = 10.7.0.2-10.7.0.99\n dns = 10.7.0.1 }} }}\n{}",
        secrets()
    );
    charon(node, name, esp, "", &scratch("server.conf", settings))
}

/// Each has a `/var/run` of its own, for its pid file.
pub fn charon(node: Node, name: &str, esp: Esp, options: &str, connections: &str) -> Process {
    let kernel = if esp == Esp::InUserSpace { "kernel-libipsec kernel-netlink" } else { "kernel-netlink" };
    let plugins = format!("random nonce openssl hmac kdf pem pubkey x509 {kernel} socket-default vici");
    let settings = format!(
        "charon {{ load = {plugins}\n{options}\n plugins {{ vici {{ socket = unix://{WORK}/{name}.vici }} }}\n\
         filelog {{ stderr {{ default = 0\n ike = 1 }} }} }}"
    );
    let file = scratch(&format!("{name}.settings"), settings);
    HOST.sh(&format!("rm -f {WORK}/{name}.vici"));
    let process = node.start(&format!(
        "unshare --mount sh -c 'mount -t tmpfs none /var; mkdir /var/run; STRONGSWAN_CONF={file} exec /usr/lib/ipsec/charon'"
    ));
    eventually("charon listens", || std::fs::exists(format!("{WORK}/{name}.vici")).unwrap());
    swanctl(name, &format!("--load-all --file {connections}"));
    process
}

#[track_caller]
pub fn swanctl(name: &str, arguments: &str) {
    HOST.sh(&swanctl_line(name, arguments));
}

pub fn swanctl_line(name: &str, arguments: &str) -> String {
    let settings = scratch("swanctl.settings", "swanctl { load = pem }");
    format!("STRONGSWAN_CONF={settings} swanctl {arguments} --uri unix://{WORK}/{name}.vici >&2")
}

//! The DNS servers that this host asks.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::Path;

use crate::net::parse_address;
use crate::text;

/// Behind a stub on loopback, the real servers are in a file of the stub's own.
const FILES: [&str; 5] = [
    "/etc/resolv.conf",
    "/run/systemd/resolve/resolv.conf",
    "/run/NetworkManager/no-stub-resolv.conf",
    "/run/dnsmasq/resolv.conf",
    "/run/resolvconf/resolv.conf",
];

pub fn read() -> BTreeSet<IpAddr> {
    let texts = FILES.iter().filter_map(|file| text::read(Path::new(file), 1 << 20).ok());
    texts.flat_map(|text| parse(&text)).take(256).collect()
}

fn parse(text: &str) -> Vec<IpAddr> {
    let server = |line: &str| {
        let word = line.trim().strip_prefix("nameserver")?.split_whitespace().next()?;
        parse_address(word.split(['%', '#', ';']).next()?).ok()
    };
    text.lines().filter_map(server).filter(|address| !address.is_loopback()).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn stubs_comments_and_scopes_are_left_out() {
        let text = "# nameserver 192.0.2.9\nnameserver 127.0.0.53\nnameserver\t192.0.2.1 # a\nnameserver fe80::1%eth0";
        assert_eq!(format!("{:?}", super::parse(text)), "[192.0.2.1, fe80::1]");
    }
}

//! Bans by hand: what replaces what, and requests that are too large.

use std::io::Write;
use std::net::Ipv4Addr;
use std::os::unix::net::UnixStream;

use super::{banned, json_of};
use crate::prelude::*;

#[test]
fn shortening_a_ban_is_told_and_renewing_one_is_not() {
    sealed(|| {
        let _daemon = Daemon::start(&json!({}));
        dezhban("ban add 192.0.2.1");
        assert!(
            dezhban("ban add 192.0.2.1 192.0.2.2 --for 2h")
                .contains("shortens the ban of 192.0.2.1/32 on every port;")
        );
        assert!(!dezhban("ban add 192.0.2.1 192.0.2.2 --for 2h").contains("warning"));
        assert_eq!(
            json_of("ban add 192.0.2.1 192.0.2.2 192.0.2.3 --for 1h"),
            json!({ "added": 3, "shortened": 2, "spared": [] })
        );
    });
}

#[test]
fn all_beside_an_address_lifts_only_that_addresss_bans() {
    sealed(|| {
        let _daemon = Daemon::start(&json!({}));
        dezhban("ban add 192.0.2.1 192.0.2.2 192.0.2.3 --port 22");
        assert!(dezhban("ban remove 192.0.2.1 --all").contains("give --all alone"));
        dezhban(&format!("ban remove --all --file {}", scratch("one", "192.0.2.2")));
        assert_eq!(banned(), ["192.0.2.3/32"; 2]);
        assert_eq!(json_of("ban remove --all")["removed"], 2);
    });
}

#[test]
fn a_request_for_too_many_bans_is_refused_before_it_takes_memory() {
    sealed(|| {
        let daemon = Daemon::start(&json!({}));
        let networks: Vec<_> = (0..4000).map(|n| format!("{}/32", Ipv4Addr::from(0x0b00_0000 + n))).collect();
        let services: Vec<_> = (1..=3000).map(|port| json!({ "transport": "tcp", "port": port })).collect();
        let before = daemon.kilobytes("VmHWM");
        let reply = request(&json!({ "command": "ban", "networks": networks, "services": services }));
        assert!(daemon.kilobytes("VmHWM") < before + 30_000);
        assert!(reply["error"]["message"].to_string().contains("limit of 1000000"), "{reply}");

        let ranges = scratch("ranges", "2000::1-3fff:ffff:ffff:ffff:ffff:ffff:ffff:fffe\n".repeat(20_000));
        assert!(said(&attempt(&format!("ban add --file {ranges}"))).contains("more prefixes than the limit"));
    });
}

#[test]
fn a_request_that_is_too_long_malformed_or_unfinished_is_told_which() {
    sealed(|| {
        let _daemon = Daemon::start(&json!({ "control": { "group": "4242" } }));
        let mut unfinished = UnixStream::connect("/run/dezhban/control.sock").unwrap();
        unfinished.write_all(br#"{"command":"status"}"#).unwrap();
        for count in [16_000, 200_000] {
            let list: String = (0..count).map(|n| format!("{}\n", Ipv4Addr::from(0xc612_6400 + n))).collect();
            let refused = attempt_as(4242, &format!("ban add --file {}", scratch("list", list)));
            assert!(said(&refused).contains("longer than the limit of 256 KiB"), "{}", said(&refused));
            assert_eq!(refused.status.code(), Some(2));
        }
        assert!(
            request(&json!({ "command": "pause" }))["error"].to_string().contains("missing field `millis`")
        );
        assert!(std::io::read_to_string(unfinished).unwrap().contains("within the limit of 5s"));
    });
}

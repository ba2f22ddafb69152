//! A kernel that lacks the module of one feature's rules. The guard does not depend on that feature.

use serde_json::{Value, json};

use crate::guest::Disks;
use crate::lab::SITE;
use crate::lab::traffic::echo_server;
use crate::story::Story;

const NFT_SOCKET: &str = "/lib/modules/$(uname -r)/kernel/net/netfilter/nft_socket.ko";

/// wg-quick's own routing, without the rules that it adds to nftables, which would load `nft_ct`.
const ROUTING_BY_HAND: &str = "Table = 51820
FwMark = 51820
PostUp = ip rule add pref 100 table main suppress_prefixlength 0
PostUp = ip rule add pref 101 not fwmark 51820 table 51820
PostDown = ip rule del pref 100; ip rule del pref 101
";

const FAILS_IN_ITS_SANDBOX: &str = "[Service]\nReadOnlyPaths=/run/awaited\nRestartSec=1h\n";

#[test]
fn a_kernel_without_nft_socket_costs_only_the_applications_rules() {
    Story::tell(Disks::One, |story| {
        story.guest.sh(&format!("mv {NFT_SOCKET} /opt"));
        guard(story);
        story.chapter("reloading", |story| {
            let firewall = json!({ "rules": { "no": { "action": "block", "filter": "tcp(8081)" } },
                                   "apps": [{ "name": "tool", "rule": "no" }] });
            story.guest.sh(&format!("sed -i '1a \"firewall\": {firewall},' /etc/dezhban/dezhban.json"));
            let findings = story.guest.findings();
            let foresees = |finding: &Value| finding["check"] == "kernel" && finding["severity"] == "leak";
            assert!(findings.iter().any(foresees), "{findings:#?}");
            let (succeeded, said) = story.guest.try_sh("dezhban reload");
            assert!(!succeeded && said.contains("the guard of the new config is in force"), "{said}");
            the_guard_works_without_a_feature(story);
        });
        story.guest.sh("mkdir /etc/systemd/system/dezhban.service.d");
        story.guest.write("/etc/systemd/system/dezhban.service.d/fails.conf", FAILS_IN_ITS_SANDBOX);
        story.reboot();
        story.chapter("booting with a unit that fails", |story| {
            story.guest.until("ip -4 route | grep default");
            story.sender_goes_on();
            story.guest.sh("! systemctl is-active dezhban; touch /run/awaited; systemctl restart dezhban");
        });
        story.chapter("starting", the_guard_works_without_a_feature);
        story.chapter("getting the module back", |story| {
            story.guest.sh(&format!("mv /opt/nft_socket.ko {NFT_SOCKET}"));
            everything_comes_into_force(story);
            echo_server(story.lab.vpn, 8081);
            let connects = format!("timeout 60 bash -c 'exec 3<>/dev/tcp/{SITE}/8081'");
            story.guest.sh(&connects);
            let (_, refusal) = story.guest.try_sh(&format!("dezhban exec --app tool -- {connects}"));
            assert!(refusal.contains("connect:"), "{refusal}");
        });
    });
}

/// As when an upgrade has replaced the running kernel's package.
#[test]
fn forwarding_that_begins_after_the_modules_have_gone_does_not_stop_a_block() {
    Story::tell(Disks::One, |story| {
        story.guest.write("/opt/routing", ROUTING_BY_HAND);
        story.guest.sh("sed -i '1r /opt/routing' /opt/wg0.conf");
        guard(story);
        story.chapter("forwarding", |story| {
            story.guest.sh("test ! -e /sys/module/nft_ct; mv /lib/modules/$(uname -r) /opt/modules
                 sysctl net.ipv4.ip_forward=1");
            the_guard_works_without_a_feature(story);
        });
        story.chapter("getting the modules back", |story| {
            story.guest.sh("mv /opt/modules /lib/modules/$(uname -r)");
            everything_comes_into_force(story);
            assert!(story.guest.sh("nft list table inet dezhban").contains("ct direction reply"));
        });
    });
}

fn guard(story: &mut Story) {
    story.connect_as_a_server();
    story.guest.sh("dpkg -i /opt/dezhban_1_*.deb");
    story.guard_with_the_config();
}

fn the_guard_works_without_a_feature(story: &Story) {
    let guest = &story.guest;
    story.traffic_flows();
    guest.sh("dezhban block");
    story.traffic_stops();
    guest.sh("dezhban unblock");
    story.traffic_flows();

    let said = guest.sh("dezhban status");
    assert!(said.starts_with("Protected") && said.contains("not in force"), "{said}");
    let findings = guest.findings();
    assert!(findings.iter().any(|finding| finding["check"] == "not-in-force"), "{findings:#?}");

    guest.sh("systemctl stop wg-quick@wg0");
    story.sender_goes_on();
    guest.sh("systemctl start wg-quick@wg0");
    story.traffic_flows();
}

/// With no command given.
fn everything_comes_into_force(story: &Story) {
    story
        .guest
        .until("dezhban status >/run/said; grep ^Protected /run/said; ! grep 'not in force' /run/said");
    story.traffic_flows();
}

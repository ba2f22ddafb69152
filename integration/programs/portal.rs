//! `dezhban portal`, at a hotel whose resolver answers every name with the sign-in page's address.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;
use std::sync::{Arc, Mutex};

use crate::prelude::*;

struct Hotel {
    lab: Lab,
    /// The first line and the host of each request for a page.
    requests: Arc<Mutex<Vec<String>>>,
    resolver: Process,
    _vpn: (Process, Tunnel),
}

impl Hotel {
    /// The host's tunnel is up and leads nowhere, and has put its own resolver in the hotel's place.
    fn new() -> Self {
        let lab = Lab::new();
        let vpn = (lab.wireguard_server(), lab.wireguard_with(&["-4", "-6"]));
        set_resolver("10.64.0.1");
        lab.isp.sh("nft 'table inet hotel { chain c { type filter hook forward priority 0; drop; }; }'");
        let resolver = lab.isp.start(&format!("dnsmasq -d -C /dev/null -R -q -z -a {ROUTER} -A '/#/{SITE}'"));
        resolver.has_said("started");
        echo_server(lab.isp, ECHO);
        let (listener, requests) = (lab.isp.enter(|| TcpListener::bind((SITE, 80))).unwrap(), Arc::default());
        let hotel = Self { lab, requests: Arc::clone(&requests), resolver, _vpn: vpn };
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let requests = requests.clone();
                std::thread::spawn(move || {
                    let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                    let head =
                        lines.take_while(|line| !line.is_empty()).take(2).collect::<Vec<_>>().join(" ");
                    let _ = (&stream).write_all(page_for(&head).as_bytes());
                    requests.lock().unwrap().push(head);
                });
            }
        });
        hotel
    }

    fn has_served(&self, request: &str) -> bool {
        self.requests.lock().unwrap().iter().any(|head| head.starts_with(request))
    }
}

fn page_for(head: &str) -> String {
    let page = |body: &str| format!("HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n{body}");
    if !head.contains("signin.hotel.example") {
        "HTTP/1.0 302 Found\r\nLocation: http://signin.hotel.example/\r\n\r\n".into()
    } else if head.starts_with("POST") {
        page("Welcome")
    } else {
        page("<form method=post action=/accept></form><script>document.forms[0].submit()</script>")
    }
}

fn by_sudo(arguments: &str) -> Command {
    let mut portal = command(&format!("portal {arguments}"));
    portal.env("SUDO_UID", "65534").env("SUDO_GID", "65534");
    portal
}

#[test]
fn chromium_signs_in_at_a_portal_that_hijacks_dns_and_nothing_else_leaves() {
    seal::sealed_for(std::time::Duration::from_secs(300) * slowness(), || {
        seal::add_programs();
        let (hotel, other) = (Hotel::new(), install("other"));
        let _daemon = Daemon::start(&guard(json!({ "firewall": { "unknownApps": "block" } })));
        HOST.sh(
            "for at in /tmp /dev/shm /home; do mount -t tmpfs none $at; done; useradd -u 1234 -m traveller",
        );
        let browsers = [
            format!("ip daddr {SITE} tcp dport {{ 80, 443 }}"),
            format!("ip daddr {ROUTER} th dport 53"),
            "ip6 daddr 2001:db8:1::1 th dport 53".into(),
        ];
        let (leaks, flood) =
            (hotel.lab.leaks_except(&browsers.each_ref().map(String::as_str)), Flood::slow(HOST, SITE));

        let mut portal =
            by_sudo("-- chromium --headless --disable-gpu --remote-debugging-port=0 http://example.com/");
        let mut portal = HOST.spawn(portal.env("SUDO_UID", "1234").env("SUDO_GID", "1234"));
        within(std::time::Duration::from_secs(120), "the form is sent", || hotel.has_served("POST /accept"));
        assert!(hotel.has_served("GET / HTTP/1.1 Host: example.com"));
        assert!(HOST.sh("stat -c %U /tmp/dezhban-portal-*/Default") == "traveller\n");
        let as_the_same_user = format!("setpriv --reuid 1234 --regid 1234 --clear-groups {other}");
        assert!(
            !gets_out(&as_the_same_user)
                && !HOST.succeeds(&format!("{as_the_same_user} udp secret.example 9"))
        );
        assert!(dezhban("status").contains("A portal's browser may use the uplink"));

        portal.end(SIGTERM);
        assert!(status()["portalUntil"].is_null() && !has_pins());
        assert_eq!(HOST.sh("ls /tmp | grep dezhban || true; ip rule show table 25722"), "");
        assert!(!hotel.resolver.log().contains("secret"));
        leaks.stays_zero(&flood);
    });
}

#[test]
fn the_kernel_ends_a_portal_within_pause_max_with_the_daemon_dead() {
    sealed(|| {
        let (hotel, browser) = (Hotel::new(), install("browser"));
        let pause_max = format!("{}s", 3 * slowness() * slowness());
        // With these the guard alone would let the browser by.
        let held = apps(json!([{ "name": "a", "user": 7 }]));
        let daemon = Daemon::start(&guard(merged(
            held,
            json!({ "vpn": { "pauseMax": pause_max, "onlyApps": ["a"] } }),
        )));
        let mut portal = HOST.spawn(&mut by_sudo(&format!("--for 1h -- {browser} chat any.example {ECHO}")));
        portal.has_said("answered");
        drop(daemon);
        portal.says_again("answered");
        eventually("its connection is cut", || portal.child.try_wait().unwrap().is_some());
        assert!(status()["portalUntil"].is_null());
        drop(hotel);
    });
}

#[test]
fn a_portal_ends_with_its_program_or_a_command_and_what_it_leaves_behind_gains_nothing_later() {
    sealed(|| {
        let (hotel, browser) = (Hotel::new(), install("browser"));
        let config =
            |pause_max| guard(json!({ "control": { "group": "4242" }, "vpn": { "pauseMax": pause_max } }));
        let _daemon = Daemon::start(&config("10m"));
        assert_eq!(attempt_as(4242, "portal -- true").status.code(), Some(77));
        let exits_with = |line: &str| by_sudo(line).status().unwrap().code();
        assert_eq!([exits_with("-- false"), exits_with("-- /nowhere")], [Some(1), Some(127)]);

        let arrived = hotel.lab.on_uplink(FLOOD);
        let starts = format!("{browser} flood {SITE} 9 & {browser} spray {SITE} 9 & read _");
        let mut first = HOST.spawn(by_sudo("-- sh -c").arg(starts));
        arrived.grows();
        assert!(said(&by_sudo("-- true").output().unwrap()).contains("open already"));
        drop(first.child.stdin.take());
        first.child.wait().unwrap();
        let left_behind = hotel.lab.on_uplink(FLOOD);

        for end in ["resume", "block"] {
            let mut portal = HOST.spawn(&mut by_sudo(&format!("-- {browser} chat {SITE} {ECHO}")));
            portal.has_said("answered");
            first.says_again("sent");
            dezhban(end);
            assert!(!portal.child.wait().unwrap().success());
        }
        assert_eq!(left_behind.packets(), 0);
        configure(&config("0s"));
        dezhban("reload");
        assert!(said(&by_sudo("-- true").output().unwrap()).contains("pauseMax is 0"));
    });
}

#[test]
fn doctor_does_not_take_the_browsers_packets_for_the_vpns() {
    sealed(|| {
        let (_hotel, browser) = (Hotel::new(), install("browser"));
        let _daemon = Daemon::start(&guard(json!({})));
        let portal = HOST.spawn(&mut by_sudo(&format!("-- {browser} spray {SITE} 9")));
        portal.has_said("sent");
        let said = said(&attempt("doctor"));
        assert!(said.contains("a portal's browser") && !said.contains(SITE), "{said}");
    });
}

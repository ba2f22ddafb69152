//! The manual's VPS and Docker recipes, typed into one SSH session that must never end.

use std::io::Write;

use serde_json::{Value, json};

use crate::guest::{Disks, PATIENCE};
use crate::lab::daemon::merged;
use crate::lab::traffic::{connect_from, echoes, reaches_from};
use crate::lab::{CLIENT, GEO, HOST, OWN, Process, SITE, WORK, manual, within};
use crate::story::Story;

const FROM_THE_CONTAINER: &str = "icmp type echo-request";

/// A shell on the guest, for a client on the internet.
struct Session(Process);

impl Session {
    fn open(story: &Story) -> Self {
        HOST.sh(&format!("ssh-keygen -q -N '' -t ed25519 -f {WORK}/key"));
        story.guest.sh("mkdir /home/user/.ssh; ssh-keygen -A -f / >/dev/null; usermod -p '*' user");
        story.guest.write(
            "/home/user/.ssh/authorized_keys",
            &std::fs::read_to_string(format!("{WORK}/key.pub")).unwrap(),
        );
        story.guest.sh("systemctl start ssh");
        Self(story.lab.isp.start(&format!(
            "ssh -F /dev/null -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -i {WORK}/key -b {} user@{} sh",
            CLIENT[0], OWN[0]
        )))
    }

    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    fn run(&self, script: &str) -> String {
        let before = self.0.log().len();
        let mut keyboard = self.0.child.stdin.as_ref().unwrap();
        writeln!(keyboard, "(set -e; {script}\n) </dev/null 2>&1; echo \"status $?.\"").unwrap();
        let ending = || {
            self.0.log()[before..].lines().last().filter(|line| line.starts_with("status ")).map(String::from)
        };
        within(PATIENCE, "the session answers", || {
            assert!(!self.0.proc_file("stat").contains(") Z "), "the session has ended");
            ending().is_some_and(|line| line.ends_with('.'))
        });
        assert_eq!(ending().unwrap(), "status 0.", "{script}");
        self.0.log()[before..].into()
    }
}

#[test]
fn a_vps_with_docker_keeps_its_ssh_session_and_its_published_port() {
    Story::tell(Disks::One, |story| {
        story.lab.add_client();
        story.bring_up_the_uplink();
        story.guest.sh("dpkg -i /opt/dezhban_1_*.deb; systemctl start --no-block docker");
        story.guest.until("systemctl is-active dezhban");
        story.guest.sh("install -D /opt/before-setup.json /etc/dezhban/dezhban.json");
        let session = Session::open(story);

        story.announce("setting up");
        session.run(&manual::blocks("servers.md", "A VPS", "sh").concat());
        story.traffic_flows();
        assert!(!session.run("ip rule").contains("from 192.168.1.10 lookup main"));
        story.leaks = story.lab.leaks_except(&["icmpv6 type 134", "tcp sport { 22, 8080 }"]);
        let answers = || reaches_from(story.lab.isp, CLIENT[0], OWN[0], 8080);

        story.chapter("publishing", |story| {
            publish_by_the_recipe(story, &session);
            within(PATIENCE, "the port answers", answers);
            let pings = story.lab.at_exit(FROM_THE_CONTAINER);
            within(PATIENCE, "the container's own traffic takes the tunnel", || pings.packets() > 0);
            let findings = story.guest.findings();
            assert!(
                findings.iter().all(|finding| finding["severity"] == "info" || finding["check"] == "config"),
                "{findings:#?}"
            );
        });
        let client = connect_from(story.lab.isp, CLIENT[0], OWN[0], 8080).unwrap();
        let all_goes_on = || {
            let pings = || {
                story
                    .guest
                    .sh("awk '/^Icmp: [0-9]/ { print $16 }' /proc/$(pgrep -x ping)/net/snmp")
                    .trim()
                    .parse::<u32>()
                    .unwrap()
            };
            let before = pings();
            within(PATIENCE, "the container has tried again", || pings() > before + 5);
            session.run("true");
            within(PATIENCE, "the port answers", || echoes(&client) && answers());
        };
        story.chapter("dropping", |_| {
            session.run("sudo systemctl stop wg-quick@wg0");
            all_goes_on();
        });
        story.chapter("exiting in a blocked country", |story| {
            story.geo.says("IR");
            let at_exit = story.lab.at_exit(FROM_THE_CONTAINER);
            session.run("sudo systemctl start wg-quick@wg0");
            story.guest.reaches("full-block");
            all_goes_on();
            assert_eq!(at_exit.packets(), 0);
        });
        story.chapter("banning", |story| {
            session.run(&format!("sudo dezhban ban add {} --port 8080", CLIENT[0]));
            assert!(!echoes(&client) && !answers());
            within(PATIENCE, "another client is answered", || {
                reaches_from(story.lab.isp, SITE, OWN[0], 8080)
            });
            let said = session.run(&format!(
                "sudo dezhban explain --dir in --proto tcp --ip {} --local-port 8080",
                CLIENT[0]
            ));
            assert!(said.contains("Verdict: block"), "{said}");
        });
    });
}

fn publish_by_the_recipe(story: &Story, session: &Session) {
    let block = |language| manual::blocks("servers.md", "Docker", language).concat();
    story.guest.sh(&format!(
        "systemctl start docker; mkdir -p /opt/image/bin; cp /bin/busybox /opt/image/bin
         for tool in sh ping nc cat; do ln -s busybox /opt/image/bin/$tool; done
         tar -c -C /opt/image . | docker import -c 'CMD ping -q {SITE} & nc -ll -p 80 -e /bin/cat' - my-web-server"
    ));
    let config: Value = serde_json::from_str(&block("jsonc")).unwrap();
    let config = merged(config, json!({ "providers": [format!("http://{GEO}/")] }));
    story.guest.write("/etc/dezhban/dezhban.json", &config.to_string());
    let said = session.run(&block("sh"));
    assert!(said.contains("on to 172.17.0.2:80, by docker0") && said.contains("Verdict: allow"), "{said}");
}

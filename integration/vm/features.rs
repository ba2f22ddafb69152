//! Units, sshd and other firewalls, which need a real systemd.

use serde_json::{Value, json};

use crate::guest::Guest;
use crate::lab::seal::scratch;
use crate::lab::traffic::{connect, echo_server};
use crate::lab::{HOST, SITE};
use crate::story::Story;

/// Runs `chapter` with more in the config.
fn with_config(guest: &Guest, more: &Value, chapter: impl FnOnce()) {
    let members = more.to_string();
    guest.sh(&format!(
        "cd /etc/dezhban; cp dezhban.json before; echo '{},' >more; sed -i '/^{{/r more' dezhban.json; systemctl reload dezhban",
        &members[1..members.len() - 1]
    ));
    chapter();
    guest.sh("cd /etc/dezhban; mv before dezhban.json; systemctl reload dezhban");
}

pub fn a_unit_keeps_its_rule_across_restarts(story: &Story) {
    let guest = &story.guest;
    [8080, 8081].into_iter().for_each(|port| echo_server(story.lab.vpn, port));
    let firewall = json!({
        "rules": { "web": { "filter": "tcp(8080)", "terminate": "block" } },
        "apps": [{ "name": "job", "unit": "job", "rule": "web" }, { "name": "tool", "rule": "web" }],
        "unknownApps": "block",
    });
    with_config(guest, &json!({ "firewall": firewall }), || {
        // Until the daemon has seen the unit's new cgroup, the unit is an unknown application.
        let only_8080 = format!(
            "bash -c 'until (exec 3<>/dev/tcp/{SITE}/8080); do sleep 0.1; done; ! (exec 3<>/dev/tcp/{SITE}/8081)'"
        );
        for _ in 0..2 {
            guest.sh(&format!("systemd-run --wait --collect -u job -p RuntimeMaxSec=60 {only_8080}"));
        }
        guest.sh(&format!("timeout 60 dezhban exec --app tool -- {only_8080}"));
        let (_, refusal) = guest.try_sh(&format!("timeout 30 bash -c 'exec 3<>/dev/tcp/{SITE}/8080' 2>&1"));
        assert!(refusal.contains("No route to host"), "{refusal}");
    });
}

pub fn programs_are_known_from_within_the_units_sandbox(story: &Story) {
    let guest = &story.guest;
    echo_server(story.lab.vpn, 8082);
    let connects = format!("-c 'exec 3<>/dev/tcp/{SITE}/8082'");
    guest.sh(
        "cp /bin/bash /opt/blocked; printf '#!/bin/sh\\nexec bash \"$@\"' >/opt/script; chmod +x /opt/script",
    );
    let apps = json!([{ "name": "a", "path": ["/opt/blocked", "/opt/script"], "action": "block" }, { "name": "tool", "action": "block" }]);
    with_config(guest, &json!({ "firewall": { "apps": apps } }), || {
        assert_eq!(guest.status()["notInForce"], json!([]));
        guest.sh(&format!("systemctl stop dezhban; systemd-run --scope bash {connects}"));
        for program in ["/opt/blocked", "/opt/script", "dezhban exec --app tool -- systemd-run --scope bash"]
        {
            let (_, refusal) = guest.try_sh(&format!("timeout 60 {program} {connects}"));
            assert!(refusal.contains("connect:"), "{program}: {refusal}");
        }
        guest.sh("systemctl start dezhban");
    });
    assert_eq!(guest.sh("ls /sys/fs/bpf/dezhban"), "");
    guest.sh("systemd-analyze security --threshold 25 dezhban.service");
}

pub fn failed_ssh_logins_are_banned(story: &Story) {
    let (guest, client) = (&story.guest, story.lab.vpn);
    guest.sh("echo 'ssh stream tcp * * 3 1h' >/etc/blocklistd.conf; ssh-keygen -A; systemctl start ssh");
    with_config(guest, &json!({ "bans": {} }), || {
        guest.sh("systemctl start dezhban-sshd");
        guest.until("ls -l /proc/$(pgrep journalctl)/fd | grep inotify");
        guest.sh(
            "setpriv --reuid nobody logger -t sshd 'Failed password for a from 198.51.100.9 port 4 ssh2'",
        );
        let password = scratch("password", "#!/bin/sh\necho wrong\n");
        HOST.sh(&format!("chmod +x {password}; ssh-keygen -q -N '' -t ed25519 -f {password}.key"));
        let fails = |options: &str| {
            assert!(!client.succeeds(&format!(
                "SSH_ASKPASS={password} SSH_ASKPASS_REQUIRE=force timeout 60 ssh -F /dev/null -o StrictHostKeyChecking=no \
                 -o UserKnownHostsFile=/dev/null -o NumberOfPasswordPrompts=1 {options} 10.64.0.2 true"
            )));
        };
        let counted = |count: &str| {
            guest.until(&format!("blocklistctl dump -an >/run/d; [ $(wc -l </run/d) = 1 ] && grep '10.64.0.1/32:22.*{count}' /run/d"))
        };
        fails("-o PreferredAuthentications=password -l root");
        counted("1/3");
        fails("-o PreferredAuthentications=password -l 'x from 198.51.100.9 port 22'");
        counted("2/3");
        fails(&format!("-o PreferredAuthentications=publickey -i {password}.key -l root"));
        counted("OK.3/3");
        assert!(connect(client, "10.64.0.2", 22).is_err());
        guest.sh("dezhban ban remove --all; systemctl stop dezhban-sshd");
        assert!(connect(client, "10.64.0.2", 22).is_ok());
    });
}

pub fn it_works_beside_ufw_and_firewalld(story: &Story) {
    let guest = &story.guest;
    let active = || guest.sh("dezhban detect-firewalls --json").parse::<Value>().unwrap()["active"].clone();
    assert_eq!(active(), Value::Null);
    guest.sh("systemctl start ufw");
    assert_eq!(active(), json!(["ufw"]));
    assert!(guest.sh("dezhban doctor").contains("UFW itself is disabled"));
    for (start, expected, stop) in [
        (
            "ufw --force enable",
            json!(["ufw", "iptables"]),
            "ufw disable; systemctl stop ufw; nft flush ruleset",
        ),
        ("systemctl start firewalld; firewall-cmd --state", json!(["firewalld"]), "systemctl stop firewalld"),
    ] {
        guest.sh(start);
        assert_eq!(active(), expected);
        assert!(guest.sh("dezhban doctor").contains("It cannot open the guard"));
        story.traffic_flows();
        guest.sh("systemctl stop wg-quick@wg0; systemctl restart dezhban; systemctl start wg-quick@wg0");
        story.traffic_flows();
        assert_eq!(active(), expected);
        guest.sh(stop);
    }
}

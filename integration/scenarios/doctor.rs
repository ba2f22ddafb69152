//! What `doctor`, `status` and `validate` say of the host around the daemon: its unit, its files and its resolvers.

use crate::prelude::*;

const UNITS: &str = "/etc/systemd/system";

/// The files of a host that systemd runs, with the binary's own unit enabled and pointed at the lab's config.
fn install_the_unit() {
    own_etc();
    dezhban(&format!("install --stage {WORK}/staged"));
    HOST.sh(&format!(
        "mkdir -p /run/systemd/system {UNITS}/sysinit.target.wants {UNITS}/dezhban.service.d; cd {UNITS}
         sed 's|=/usr/bin/|={WORK}/staged/usr/bin/|' {WORK}/staged/lib/systemd/system/dezhban.service >dezhban.service
         ln -s ../dezhban.service sysinit.target.wants
         printf '[Service]\\nEnvironment=DEZHBAN_CONFIG={WORK}/dezhban.json\\n' >dezhban.service.d/lab.conf"
    ));
}

#[test]
fn status_and_doctor_say_when_the_next_boot_would_be_unguarded() {
    sealed(|| {
        let _daemon = Daemon::start(&guard(json!({})));
        let boot = status()["nextBoot"].clone();
        assert!(boot["guarded"].is_null() && boot["cause"].is_string(), "without systemd: {boot}");
        assert!(!dezhban("status").contains("next boot"));
        assert_eq!(finding("next-boot")["severity"], "info");

        install_the_unit();
        let (binary, config) = (format!("{WORK}/staged/usr/bin/dezhban"), format!("{WORK}/dezhban.json"));
        for (fault, repair, cause) in [
            ("mv sysinit.target.wants x", "mv x sysinit.target.wants", "is not enabled"),
            ("mv dezhban.service x; ln -s /dev/null dezhban.service", "mv x dezhban.service", "is masked"),
            ("mv dezhban.service x", "mv x dezhban.service", "is not installed"),
            (&format!("mv {binary} x"), &format!("mv x {binary}"), "is missing"),
            ("echo 'nas:/ /var nfs defaults' >/etc/fstab", ": >/etc/fstab", "not mounted before the network"),
            (
                &format!("sed -i.x s/true/false/ {config}"),
                &format!("mv {config}.x {config}"),
                "neither enables",
            ),
            (
                "mkdir /etc/dezhban; echo {} >/etc/dezhban/dezhban.json; mv dezhban.service.d x",
                "mv x dezhban.service.d",
                "the daemon that runs now reads",
            ),
        ] {
            HOST.sh(&format!("cd {UNITS}; {fault}"));
            let text = said(&attempt_as(NOBODY, "status"));
            assert!(
                text.contains("next boot  would be UNGUARDED") && text.contains(cause),
                "{fault}: {text}"
            );
            assert_eq!(status()["nextBoot"]["guarded"], false);
            assert_eq!(finding("next-boot")["severity"], "leak");
            HOST.sh(&format!("cd {UNITS}; {repair}"));
            assert_eq!(
                unprivileged_status()["nextBoot"],
                json!({ "guarded": true, "cause": null, "fix": null })
            );
        }

        configure(&json!({}));
        dezhban("reload --revert-after 1h");
        assert_eq!(status()["nextBoot"]["guarded"], Value::Null, "a boot goes back to the earlier config");
        configure(&guard(json!({})));
        dezhban("reload");
        dezhban("arm");

        scratch("dezhban.json", "{ the last good one would be used");
        assert_eq!(status()["nextBoot"]["guarded"], true);
        for command in ["arm --revert-after 1h", "panic"] {
            dezhban(command);
            assert_eq!(status()["nextBoot"]["guarded"], false);
            assert_eq!(unprivileged_status()["nextBoot"]["guarded"], false);
        }
    });
}

#[test]
fn validate_and_doctor_name_the_files_that_the_service_cannot_see() {
    sealed(|| {
        install_the_unit();
        HOST.sh(&format!(
            "mount -t tmpfs none /home; echo 192.0.2.1 >/home/list; echo 192.0.2.1:deny >/home/rules
             ln -s /home/rules {WORK}/rules"
        ));
        configure(&guard(json!({
            "firewall": { "zones": { "listed": { "file": "/home/list" } } },
            "access": [{ "ports": [22], "rules": "rules" }],
        })));
        let report: Value = dezhban("validate --json").parse().unwrap();
        let files: Vec<_> =
            report["warnings"].as_array().unwrap().iter().map(|w| w["file"].clone()).collect();
        assert_eq!(files, ["/home/list".to_owned(), format!("{WORK}/rules")]);
        assert_eq!(findings("hidden-file").len(), 2);

        HOST.sh(&format!("cp {WORK}/dezhban.json {WORK}/draft.json"));
        assert!(!dezhban("validate --config draft.json").contains("warning"));
        HOST.sh(&format!("echo ProtectHome=read-only >>{UNITS}/dezhban.service.d/lab.conf"));
        assert!(!dezhban("validate").contains("warning"));
    });
}

#[test]
fn a_saved_ruleset_with_our_table_is_found_and_its_fix_makes_it_load() {
    sealed(|| {
        own_etc();
        let _daemon = Daemon::start(&guard(json!({})));
        HOST.sh("nft 'table inet mine { chain c { tcp dport 25 drop; }; }'; mkdir /etc/nftables.d
             echo 'include \"/etc/nftables.d/*.nft\"' >/etc/nftables.conf
             nft list ruleset >/etc/nftables.d/saved.nft; nft delete table inet mine");
        assert!(!HOST.succeeds("nft -f /etc/nftables.conf"));

        let found = finding("saved-ruleset");
        assert_eq!(found["severity"], "warning");
        HOST.sh(found["fix"].as_str().unwrap().strip_prefix("sudo ").unwrap());
        assert!(HOST.sh("nft -f /etc/nftables.conf; nft list table inet mine").contains("dport 25"));
        assert!(findings("saved-ruleset").is_empty());
    });
}

#[test]
fn a_healthy_host_gets_no_warning_and_no_advice_that_it_follows() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.openvpn_server(SERVER), lab.openvpn(&format!("--remote {SERVER}")));
        let _daemon = Daemon::start(&guard(json!({})));
        eventually("OpenVPN is connected", || attempt("doctor").status.success());
        // As NetworkManager writes it: the VPN's resolver, and then the router.
        std::fs::write("/etc/resolv.conf", format!("nameserver 10.8.0.1\nnameserver {ROUTER}\n")).unwrap();
        HOST.sh("echo 2 >/proc/sys/net/ipv4/conf/eth0/arp_ignore");
        let text = dezhban("doctor");
        assert!(!text.contains("warning") && !text.contains("arp_ignore"), "{text}");
    });
}

#[test]
fn the_port_that_is_suggested_is_the_one_that_the_client_uses() {
    sealed(|| {
        let lab = Lab::new();
        configure(&guard(json!({ "vpn": { "endpoints": [SERVER] } })));
        assert!(!finding("endpoint-without-port")["fix"].to_string().contains("51820"));
        let _tunnel = lab.openvpn(&format!("--remote {SERVER}"));
        eventually("OpenVPN's port is suggested", || {
            finding("endpoint-without-port")["fix"] == "narrow it to 203.0.113.7:1194/udp"
        });
    });
}

#[test]
fn an_uplink_on_the_tunnels_subnet_is_warned_of() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        configure(&guard(json!({})));
        assert!(findings("subnet-collision").is_empty());
        HOST.sh("ip addr add 10.64.0.77/24 dev eth0");
        assert!(finding("subnet-collision")["message"].to_string().contains("10.64.0.0/24 of eth0"));
    });
}

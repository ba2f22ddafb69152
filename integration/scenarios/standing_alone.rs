//! No other feature's failure, size or slowness keeps the guard from being installed or changed.

use std::os::unix::process::CommandExt;

use nix::sys::resource::{Resource, setrlimit};

use crate::prelude::*;

fn blocking_zone(file: &str) -> Value {
    json!({ "firewall": {
        "zones": { "bad": { "file": file } },
        "rules": { "bad": { "action": "block", "acceptZones": ["bad"] } },
        "before": ["bad"],
    } })
}

/// This many addresses, no two of which touch.
fn scattered(count: u32) -> impl Iterator<Item = String> {
    (0..count).map(|n| std::net::Ipv4Addr::from(0x0b00_0000 + 2 * n).to_string())
}

/// Gives the scenario an account file of its own, and returns a way to add a user with a group of the same name.
fn own_accounts() -> impl Fn(&str, u32) {
    HOST.sh(&format!("for f in passwd group; do cp /etc/$f {WORK}/$f; mount --bind {WORK}/$f /etc/$f; done"));
    |name, id| {
        HOST.sh(&format!(
            "echo {name}:x:{id}:{id}::/:/bin/sh >>/etc/passwd; echo {name}:x:{id}: >>/etc/group"
        ));
    }
}

fn sends_as(user: u32, ip: &str) -> bool {
    let mut send = std::process::Command::new("bash");
    send.args(["-c", &format!("echo >/dev/udp/{ip}/9")]).uid(user).current_dir("/");
    send.output().unwrap().status.success()
}

fn with_memory(megabytes: u64) -> std::process::Command {
    let mut run = command("run");
    // SAFETY: it makes one system call.
    unsafe { run.pre_exec(move || Ok(setrlimit(Resource::RLIMIT_DATA, megabytes << 20, megabytes << 20)?)) };
    run
}

#[test]
fn a_missing_account_costs_only_what_names_it_and_is_picked_up() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, add_account) = (lab.wireguard_server(), lab.wireguard(), own_accounts());
        HOST.sh(&format!("ip route add {GEO} via {ROUTER}"));
        let conf = scratch("blocklistd.conf", "ssh stream tcp * * 3 1h\n53 dgram udp late * 3 1h\n");
        let config = guard(json!({
            "vpn": { "clients": [{ "user": "late" }] },
            "control": { "group": "late" },
            "bans": { "config": conf, "reporters": ["late"] },
            "firewall": { "apps": [
                { "name": "kid", "user": "kid", "action": "block" },
                { "name": "nobody", "user": "nobody", "action": "block" },
            ] },
        }));
        let daemon = Daemon::start(&config);
        let _flood = Flood::steady(HOST, SITE);
        lab.at_exit(FLOOD).grows();
        assert!(dezhban("status").contains("has no user \"late\"; until it is found"));
        assert!(!sends_as(4242, GEO) && !sends_as(NOBODY, SITE));
        assert!(HOST.sh("nft list table inet dezhban").contains("bans4_32"));

        assert!(dezhban("explain --dir out --proto udp --ip 198.51.100.10").contains("Verdict: allow"));
        dezhban("vpn add other 192.0.2.9:1/udp");
        assert!(status()["endpoints"].to_string().contains("192.0.2.9"));
        configure(&merged(config, json!({ "vpn": { "clients": [{ "user": "mistyped" }] } })));
        assert_eq!(attempt("reload").status.code(), Some(78));

        add_account("late", 4242);
        add_account("kid", 4243);
        eventually("the accounts are taken up", || sends_as(4242, GEO) && !sends_as(4243, SITE));
        assert!(attempt_as(4242, "block").status.success());
        assert!(!status()["configErr"].to_string().contains("late") && daemon.logged("taking it up") > 0);
    });
}

#[test]
fn an_account_lookup_that_hangs_holds_up_neither_the_guard_nor_a_block() {
    sealed(|| {
        let lab = Lab::new();
        let flood = Flood::new(HOST, SITE);
        HOST.sh(&format!("mkfifo {WORK}/passwd; mount --bind {WORK}/passwd /etc/passwd"));
        let _daemon = Daemon::start(&guard(json!({ "vpn": { "clients": [{ "user": "remote" }] } })));
        assert!(
            request(&json!({ "command": "block" }))["state"]["configErr"]
                .to_string()
                .contains("does not end")
        );
        HOST.sh("umount -l /etc/passwd");
        lab.leaks().stays_zero(&flood);
    });
}

#[test]
fn a_list_on_a_file_system_that_is_mounted_later_is_read_then() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        HOST.sh(&format!("mkdir {WORK}/late {WORK}/disk"));
        scratch("disk/zone", SITE);
        scratch("disk/access", "10.64.0.1:deny\n");
        let access = json!({ "access": [{ "ports": [22], "rules": "late/access" }] });
        let daemon = Daemon::start(&guard(merged(blocking_zone("late/zone"), access)));
        let (at_exit, flood) = (lab.at_exit(FLOOD), Flood::steady(HOST, SITE));
        at_exit.grows();
        let said = dezhban("status");
        assert!(said.contains("is not in force") && !said.contains("the list in force stays"), "{said}");
        dezhban("reload");

        HOST.sh(&format!("mount --bind {WORK}/disk {WORK}/late"));
        daemon.reports("configErr", Value::Null);
        at_exit.stops(&flood);
        assert!(HOST.sh("nft list set inet dezhban access_22_v4").contains("10.64.0.1"));
    });
}

#[test]
fn a_config_that_exhausts_memory_leaves_the_guard_in_force_and_in_command() {
    sealed(|| {
        let lab = Lab::new();
        let flood = Flood::steady(HOST, SITE);
        drop(Daemon::start(&json!({})));
        lab.leaks().grows();
        let zone = scratch("zone", scattered(1_500_000).collect::<Vec<_>>().join("\n"));
        configure(&guard(blocking_zone(&zone)));
        for _ in 0..2 {
            assert!(!with_memory(48).output().unwrap().status.success());
            lab.leaks().stays_zero(&flood);
        }
        let daemon = Daemon::run(&mut with_memory(48));
        assert!(dezhban("block").contains("Blocked") && dezhban("status").contains("not in force"));
        assert!(!HOST.sh("cat /var/lib/dezhban/last-good-config.json").contains("vpn"));

        drop(daemon);
        scratch("dezhban.json", "{");
        let _daemon = Daemon::restart();
        lab.leaks().stays_zero(&flood);
    });
}

#[test]
fn a_long_list_on_thousands_of_paths_compiles_in_little_memory() {
    sealed(|| {
        let ports: String = (1..=2000).map(|n| format!("port({n}):local_port({n})\n")).collect();
        let filter = format!("({}):{{{ports}}}", scattered(50_000).collect::<Vec<_>>().join(","));
        let firewall = json!({ "rules": { "r": { "action": "block", "filter": filter } }, "before": ["r"] });
        configure(&guard(json!({ "firewall": firewall })));
        let _daemon = Daemon::run(&mut with_memory(1024));
        assert_eq!((&status()["configErr"], &status()["notInForce"]), (&Value::Null, &json!([])));
        assert!(HOST.sh("nft -t list chain inet dezhban before_out").contains("jump"));
    });
}

#[test]
fn in_a_user_namespace_large_lists_and_rule_sets_load_and_change_without_a_gap() {
    sealed(|| {
        let lines: Vec<_> = (1000..2500).map(|n| format!("udp({n}):local_port({n})")).collect();
        let many = json!({ "firewall": { "rules": { "many": { "filter": lines } }, "after": ["many"] } });
        configure(&merged(blocking_zone("zone"), many));
        // One batch holds twice this many bytes, and an IPv6 range takes 64.
        let room: u128 = HOST.sh("cat /proc/sys/net/core/wmem_max").trim().parse().unwrap();
        let address = |n: u128| std::net::Ipv6Addr::from((0x2001_0db8 << 96) + n).to_string();
        let earlier: String = (1..room / 31).map(|n| address(2 * n) + "\n").collect();
        let (first, added, between) = (address(2), address(2 * room), address(3));
        scratch("zone", format!("{earlier}{SITE6}"));
        scratch("longer", format!("{earlier}{SITE6}\n{added}"));
        let script = format!(
            "cd {WORK}; export DEZHBAN_CONFIG={WORK}/dezhban.json
             ip link set lo up; ip link add eth0 type veth; ip link set veth0 up; ip link set eth0 up
             ip addr add fd00::2/64 dev eth0 nodad; ip -6 route add default via fd00::1
             ip neigh add fd00::1 dev eth0 lladdr 02:00:00:00:00:01
             nft 'table netdev far {{ chain c {{ type filter hook ingress device veth0 priority 0
                  ip6 daddr {SITE6} counter; }}; }}'
             send() {{ echo >/dev/udp/$1/9; }} 2>/dev/null
             send {SITE6}; nft list table netdev far | grep -q 'packets 1 '
             ./dezhban run & daemon=$!
             for n in $(seq 1200); do send {first} || break; kill -0 $daemon; sleep 0.1; done
             (for n in $(seq 30000); do send {SITE6} || sleep 0.005; done) & sender=$!
             mv longer zone; ./dezhban reload; kill $sender
             send {added} && exit 1
             send {between}; ./dezhban block; nft list table netdev far; ./dezhban status --json; kill $daemon"
        );
        let mut inside = std::process::Command::new("unshare");
        let output =
            inside.args(["--user", "--map-root-user", "--net", "bash", "-ec", &script]).output().unwrap();
        let said = said(&output);
        assert!(output.status.success() && said.contains("packets 1 "), "{said}");
        assert!(said.contains("\"notInForce\": []") && said.contains("\"enforcing\": true"), "{said}");
    });
}

#[test]
fn no_one_pays_for_our_subscription_where_the_table_is_owned_or_absent() {
    sealed(|| {
        // The columns are the socket, its protocol, its port and its groups. 12 is netfilter, and 0x40 nftables.
        let subscribers = || HOST.sh("awk '$2 == 12 && $4 != \"00000000\"' /proc/net/netlink");
        let _daemon = Daemon::start(&json!({}));
        assert_eq!(subscribers(), "");
        configure(&guard(json!({})));
        dezhban("reload");
        let is_owned = !HOST.sh("nft list tables").contains("twin");
        assert_eq!(subscribers().is_empty(), is_owned);
    });
}

#[test]
fn a_blocked_user_stays_blocked_while_the_name_does_not_resolve() {
    sealed(|| {
        let _lab = Lab::new();
        own_accounts()("kid", 4243);
        let apps = json!([{ "name": "kid", "user": "kid", "action": "block" }]);
        drop(Daemon::start(&json!({ "firewall": { "apps": apps } })));
        HOST.sh("umount /etc/passwd");
        reboot();
        assert!(sends_as(4243, SITE));
        let _daemon = Daemon::restart();
        assert!(!sends_as(4243, SITE) && dezhban("status").contains("its rules hold for its last number"));
    });
}

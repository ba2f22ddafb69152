//! An endpoint's name resolves while the VPN is down, however the host resolves names, and no other name gets out.

use crate::prelude::*;

fn named(changes: Value) -> Value {
    merged(guard(json!({ "vpn": { "endpoints": ["vpn.example:51820/udp"] } })), changes)
}

fn resolves(name: &str) -> bool {
    HOST.succeeds(&format!("timeout 1 getent ahosts {name}"))
}

fn knows_the_server() -> bool {
    state_file()["endpoints"].to_string().contains(SERVER)
}

/// The server's name is an alias for a host that has only IPv4.
fn public_resolver(lab: &Lab) -> Dns {
    let dns = Dns::start(lab.isp, RESOLVER);
    dns.alias("vpn.example", "pool.example");
    dns.set("pool.example", &[SERVER]);
    dns.set("secret.example", &[SITE]);
    dns
}

fn resolves_through(lab: &Lab, forwarder: &str) {
    let dns = public_resolver(lab);
    set_resolver("127.0.0.1");
    let _daemon = Daemon::start(&named(json!({})));
    let _forwarder = HOST.start(forwarder);
    eventually("the daemon knows the server", knows_the_server);
    eventually("the client can resolve it", || resolves("vpn.example"));
    assert!(!resolves("secret.example"));
    assert!(dns.asked().iter().all(|name| ["vpn.example", "pool.example"].contains(&&**name)));
    dezhban("panic");
    eventually("other names resolve unguarded", || resolves("secret.example"));
}

#[test]
fn a_name_resolves_through_dnsmasq() {
    sealed(|| {
        own_etc();
        std::fs::write("/etc/dnsmasq.conf", format!("no-resolv\nserver={RESOLVER}\n")).unwrap();
        resolves_through(&Lab::new(), "dnsmasq -d -C /etc/dnsmasq.conf");
    });
}

#[test]
fn a_name_resolves_through_unbound_which_asks_for_each_alias() {
    sealed(|| {
        add_clients();
        let settings = format!(
            "server:\n username: ''\n chroot: ''\n module-config: iterator\n infra-host-ttl: 1\n\
             forward-zone:\n name: .\n forward-addr: {RESOLVER}\n"
        );
        std::fs::write("/etc/unbound/unbound.conf", settings).unwrap();
        resolves_through(&Lab::new(), "unbound -d");
    });
}

#[test]
fn a_clients_own_resolver_is_asked_for_the_endpoint_and_for_nothing_else() {
    sealed(|| {
        let lab = Lab::new();
        let dns = public_resolver(&lab);
        set_resolver(ROUTER);
        let _daemon = Daemon::start(&named(json!({ "vpn": { "resolvers": [RESOLVER] } })));
        eventually("the daemon knows the server", knows_the_server);
        set_resolver(RESOLVER);
        assert!(!resolves("secret.example") && !dns.asked().contains(&"secret.example".into()));
    });
}

#[test]
fn a_search_domain_that_is_tried_first_does_not_end_the_lookup() {
    sealed(|| {
        let lab = Lab::new();
        let dns = public_resolver(&lab);
        let settings = format!("nameserver {RESOLVER}\nsearch lan\noptions ndots:2 timeout:1\n");
        std::fs::write("/etc/resolv.conf", settings).unwrap();
        let _daemon = Daemon::start(&named(json!({})));
        assert!(resolves("vpn.example") && !resolves("secret.example"));
        assert!(dns.asked().iter().all(|name| !name.contains("secret")), "{:?}", dns.asked());
    });
}

/// With this many names, the next timed lookup is further off than the test waits.
#[test]
fn a_new_resolv_conf_is_taken_up_without_waiting_for_the_next_lookup() {
    sealed(|| {
        let lab = Lab::new();
        let _dns = public_resolver(&lab);
        let mut endpoints: Vec<_> = (0..100).map(|n| format!("z{n}.example:51820/udp")).collect();
        endpoints.push("vpn.example:51820/udp".into());
        let daemon = Daemon::start(&named(json!({ "vpn": { "endpoints": endpoints } })));
        eventually("every lookup has failed", || daemon.logged("cannot resolve") > 100);
        set_resolver(RESOLVER);
        eventually("the daemon knows the server", knows_the_server);
    });
}

//! The checks, on made-up hosts.

use super::*;
use crate::guard::{Client, LocalRoute, OtherLink};
use crate::host::wireguard::Device;
use crate::links::LinkKind;
use crate::net::Addresses;

/// A host with one tunnel that is up, and nothing wrong.
struct Host {
    settings: Settings,
    surroundings: Surroundings,
    tunnels: Vec<Link>,
    book: AddressBook,
}

impl Host {
    fn new() -> Self {
        let mut settings = Settings::default();
        settings.policy.guards_vpn = true;
        let tunnel = Link {
            index: 3,
            name: "tun0".into(),
            kind: LinkKind::Tunnel,
            up: true,
            generation: 1,
            addresses: ["10.8.0.2/24".parse().unwrap()].into(),
        };
        let tunnel_networks = Addresses::from_iter(tunnel.addresses.iter().map(|own| own.trunc()));
        let mut book = AddressBook::default();
        book.add(&"vpn.example".to_owned().try_into().unwrap(), &[ip("203.0.113.7")]);
        Self {
            book,
            settings,
            surroundings: Surroundings { tunnel_networks, ..Default::default() },
            tunnels: vec![tunnel],
        }
    }

    fn findings(&self, change: impl FnOnce(&mut Facts)) -> Vec<Finding> {
        let mut facts = Facts {
            settings: &self.settings,
            surroundings: &self.surroundings,
            network: &Network::default(),
            tunnels: &self.tunnels,
            book: &self.book,
            exits: ExitFacts::default(),
            openvpn: Vec::new(),
            default_links: Vec::new(),
            exception_links: Vec::new(),
            resolvers: BTreeMap::new(),
            answers_any_arp: false,
            firewalls: &Detection::default(),
            is_ufw_enabled: false,
            nftables_service: false,
            saved_rulesets: Vec::new(),
        };
        change(&mut facts);
        facts.findings()
    }

    #[track_caller]
    fn finding(&self, change: impl FnOnce(&mut Facts)) -> Finding {
        let findings = self.findings(change);
        assert_eq!(findings.len(), 1, "{findings:?}");
        findings[0].clone()
    }
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn openvpn(server: &str) -> Vec<Profile> {
    vec![Profile { endpoints: vec![server.parse().unwrap()], ..Profile::default() }]
}

#[test]
fn a_cut_resolver_is_a_fault_only_if_no_other_is_asked() {
    let mut host = Host::new();
    let router = (ip("192.168.1.1"), Fate::CutByGuard);
    assert!(
        host.findings(|facts| facts.resolvers = [router, (ip("10.8.0.1"), Fate::Passes)].into()).is_empty()
    );

    let alone = host.finding(|facts| facts.resolvers = [router].into());
    assert!(alone.severity == Severity::Lockout && !alone.fix.contains("DNS ="), "{alone:?}");
    host.surroundings.resolvers.insert(ip("10.8.0.1"));
    assert!(host.finding(|facts| facts.resolvers = [router].into()).fix.contains("10.8.0.1 is known"));
}

#[test]
fn what_the_rules_cut_is_not_blamed_on_the_guard() {
    let host = Host::new();
    let session = servers::ServerFacts {
        sessions: [((ip("192.0.2.9"), 22), Fate::CutByRules)].into(),
        ..Default::default()
    };
    let session = session.findings(&crate::config::Config::default()).remove(0);
    let resolver = host.finding(|facts| facts.resolvers = [(ip("10.8.0.1"), Fate::CutByRules)].into());
    for finding in [session, resolver] {
        assert!(finding.fix.contains("dezhban explain") && !finding.fix.contains("vpn."), "{finding:?}");
    }
}

#[test]
fn a_port_is_suggested_only_if_the_client_uses_it() {
    let mut host = Host::new();
    host.settings.vpn.endpoints = ["vpn.example".parse().unwrap()].into();
    assert!(host.finding(|_| {}).fix.contains("vpn.example:PORT"));
    assert!(
        host.finding(|facts| facts.openvpn = openvpn("vpn.example:443/tcp"))
            .fix
            .ends_with("vpn.example:443/tcp")
    );
    host.surroundings.endpoints = [host.settings.vpn.endpoints.first().unwrap().at(ip("203.0.113.7"))].into();
    assert!(host.finding(|facts| facts.exits.wireguard = wireguard(0)).fix.ends_with("vpn.example:53/udp"));
}

fn wireguard(mark: u32) -> Vec<(String, Device)> {
    vec![("tun0".into(), Device { mark, peers: vec!["203.0.113.7:53".parse().unwrap()] })]
}

#[test]
fn a_client_passes_only_by_the_mark_that_its_link_really_has() {
    let mut host = Host::new();
    host.settings.vpn.clients = vec![Client::Mark(51820)];
    assert!(host.findings(|facts| facts.exits.wireguard = wireguard(51820)).is_empty());
    let other = host.finding(|facts| facts.exits.wireguard = wireguard(52063));
    assert!(other.severity == Severity::Lockout && other.fix.contains("52063"), "{other:?}");
    assert_eq!(host.finding(|facts| facts.exits.wireguard = wireguard(0)).check, "endpoint-unlike-peer");
}

#[test]
fn only_a_subnet_that_overlaps_a_tunnels_network_collides() {
    let mut host = Host::new();
    let on_eth0 = |network: &str| LocalRoute {
        gateway: None,
        network: network.parse().unwrap(),
        link: OtherLink::new("eth0", 2),
    };
    host.surroundings.local_routes = vec![on_eth0("10.9.0.0/24"), on_eth0("10.8.0.0/16")];
    assert!(host.finding(|_| {}).message.starts_with("the subnet 10.8.0.0/16 of eth0"));
}

#[test]
fn an_edited_config_is_a_finding_only_where_the_last_good_one_is_in_force() {
    use crate::advice::next_boot::{NextBoot, Origin};
    use crate::guard::{Policy, Posture};
    use crate::state::{Fallback, State};

    let checks = |reverts_to| {
        let in_force = in_force::InForce {
            policy: &Policy::default(),
            state: State { pid: Some(1), posture: Some(Posture::Guard), reverts_to, ..State::default() },
            is_the_daemons_config: true,
            last_good: Some("{}".into()),
            on_disk: Some("{ }".into()),
            missing_mount: None,
            installation: crate::host::service::Installation::NoSystemd,
            next_boot: NextBoot { guarded: Some(true), cause: None, fix: None, origin: Origin::Nowhere },
        };
        in_force.findings().iter().map(|finding| finding.check).collect::<Vec<_>>()
    };
    assert_eq!(checks(None), ["table"]);
    assert!(checks(Some(Fallback::EarlierConfig)).is_empty());
}

//! Each opening in the guard, as narrow as it can be. A function adds the sets and chains that its opening
//! needs, and returns the rules that lead to it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::{Allowlist, Client, LocalRoute, Surroundings, Vpn};
use crate::firewall::{Excepted, Exceptions};
use crate::net::{Addresses, Endpoint, Family, HostName, Transport};
use crate::ruleset::{Field, Key, Kind, Match, Operand, Rule, Ruleset, Set, Value, Verdict};

/// The chain that accepts what goes to a private network by that network's own route.
pub const LOCAL_ROUTES: &str = "local_routes";

/// The mark on the probe's sockets. It shares no bit with the masks that Tailscale (0xff0000) and
/// Kubernetes (0xc000) route by.
pub const PROBE_MARK: u32 = 0x6400_0d2b;

pub const ESP: u8 = 50;
const DNS: u16 = 53;
const DNS_OVER_TLS: u16 = 853;

#[derive(Clone, Copy)]
pub enum Way {
    Leaving,
    Arriving,
}

#[derive(Clone, Copy)]
pub enum Resolvers<'a> {
    All(&'a Surroundings),
    Outer(&'a Surroundings),
}

pub fn endpoints(table: &mut Ruleset, vpn: &Vpn, around: &Surroundings, way: Way) -> Vec<Rule> {
    // How many of address, protocol and port are known.
    fn parts<H>(endpoint: &Endpoint<H>) -> usize {
        if endpoint.port.is_some() { 3 } else { 1 + usize::from(endpoint.transport.is_some()) }
    }
    let shapes: BTreeSet<_> =
        vpn.endpoints.iter().map(parts).chain(vpn.discover_endpoints.then_some(3)).collect();
    let mut rules = Vec::new();
    for (length, family) in shapes.into_iter().rev().flat_map(|length| Family::BOTH.map(|f| (length, f))) {
        let fitting = around.endpoints.iter().filter(|e| parts(e) == length && Family::of(e.host) == family);
        let keys = fitting.flat_map(|endpoint| {
            let transports =
                Transport::BOTH.into_iter().filter(|&t| endpoint.transport.is_none_or(|only| only == t));
            transports.map(|transport| -> Key {
                let port = Value::Port(endpoint.port.unwrap_or_default());
                [Value::Address(endpoint.host), transport.into(), port][..length].into()
            })
        });
        let kinds = [Kind::Address(family), Kind::Protocol, Kind::Port];
        let fields = match way {
            Way::Leaving => [Field::Destination(family), Field::Protocol, Field::DestinationPort(None)],
            Way::Arriving => [Field::Source(family), Field::Protocol, Field::SourcePort(None)],
        };
        let name = family.name(["endpoint_hosts", "endpoint_protocols", "endpoints"][length - 1]);
        let set = table.add_set(name, Set::keys(kinds[..length].into(), keys));
        rules.push(Rule::accept([Match::joined(&fields[..length], set)], "the VPN's servers"));
    }
    // ESP has no ports, so it goes with whichever ports an endpoint names.
    for family in Family::BOTH.into_iter().filter(|_| vpn.ipsec || around.has_ipsec_link) {
        let server = match way {
            Way::Leaving => Field::Destination(family),
            Way::Arriving => Field::Source(family),
        };
        let esp = [Field::Protocol.is(Value::Protocol(ESP)), server.within(servers(table, family, around))];
        rules.push(Rule::accept(esp, "ESP, of the VPN's servers"));
    }
    rules
}

/// The set of the endpoints' addresses.
pub fn servers(table: &mut Ruleset, family: Family, around: &Surroundings) -> String {
    address_set(table, "servers", family, &around.endpoints.iter().map(|endpoint| endpoint.host).collect())
}

/// What the endpoints and, with `allowPhysicalDNS`, resolvers send back to a guest. `contained` goes first.
pub fn answers_to_guests(
    table: &mut Ruleset,
    vpn: &Vpn,
    around: &Surroundings,
    contained: &[Rule],
) -> Vec<Rule> {
    let mut sources: Vec<_> =
        endpoints(table, vpn, around, Way::Arriving).into_iter().map(|rule| rule.matches).collect();
    if vpn.allow_physical_dns {
        sources.extend(Transport::BOTH.map(|t| vec![Field::SourcePort(Some(t)).is(Value::Port(DNS))]));
    }
    table.add_chain("to_guests", [contained, &[Rule::new([], jump(LOCAL_ROUTES), "a guest")]].concat());
    let answer = |source: Vec<Match>| {
        Rule::new(source.into_iter().chain([reply()]), jump("to_guests"), "an answer to a guest")
    };
    sources.into_iter().map(answer).collect()
}

pub fn is_from(client: &Client) -> Match {
    match *client {
        Client::Mark(mark) => Field::Mark.is(Value::Mark(mark)),
        Client::User(user) => Field::User.is(Value::Id(user)),
    }
}

pub fn clients(vpn: &Vpn) -> Vec<Rule> {
    vpn.clients.iter().map(|client| Rule::accept([is_from(client)], "a VPN client")).collect()
}

/// With offload, the kernel sends OpenVPN's data by the client's socket but without its mark. So the flow of a marked
/// handshake is remembered for as long as it is in use. Returns the rules that learn it, which go ahead of `clients`,
/// and those that pass it, which go with the endpoints.
pub fn offloaded(table: &mut Ruleset, vpn: &Vpn) -> (Vec<Rule>, Vec<Rule>) {
    /// The first byte of a client's handshake, with and without tls-crypt-v2.
    const HANDSHAKES: [u8; 2] = [0x38, 0x50];
    const LASTS: Duration = Duration::from_secs(600);
    let is_marked = |client: &&Client| matches!(client, Client::Mark(_));
    let marks: Vec<_> = vpn.carrying_clients().filter(is_marked).map(is_from).collect();
    if marks.is_empty() {
        return Default::default();
    }
    let udp = Some(Transport::Udp);
    let (mut handshakes, mut data) = (Vec::new(), Vec::new());
    for family in Family::BOTH {
        let fields = [Field::Destination(family), Field::DestinationPort(udp), Field::SourcePort(udp)];
        let kinds = vec![Kind::Address(family), Kind::Port, Kind::Port];
        let set = table.add_set(family.name("openvpn_flows"), Set::Learnt(kinds, 0));
        let is_known = Match::joined(&fields, set.clone());
        let learn = Verdict::Learn { set, parts: fields.map(Into::into).into(), lasts: Some(LASTS) };
        for first in HANDSHAKES {
            let handshake = [
                Field::Family.is(Value::Family(family)),
                Field::Protocol.is(Value::from(Transport::Udp)),
                Match::Bytes { offset: 8, bytes: vec![first] },
            ];
            handshakes.push(Rule::new(handshake, learn.clone(), "OpenVPN's handshake"));
        }
        data.push(Rule::new([is_known.clone()], learn, "still in use"));
        data.push(Rule::accept([is_known], "OpenVPN's offloaded data"));
    }
    table.add_chain("handshakes", handshakes);
    let learning = marks.into_iter().map(|mark| Rule::new([mark], jump("handshakes"), "a VPN client"));
    (learning.collect(), data)
}

pub fn trusted(vpn: &Vpn) -> Vec<Rule> {
    vpn.trusted.iter().map(|link| Rule::accept([Field::OutName.is(link)], "a trusted interface")).collect()
}

/// An overlay may have an exit of its own, so guests reach only each other and private addresses behind a trusted
/// interface. The chain `not_to_isp` drops what would go further.
pub fn between_guests(table: &mut Ruleset, vpn: &Vpn, not_to_isp: &str) -> Vec<Rule> {
    let mut rules = Vec::new();
    for link in &vpn.trusted {
        let towards = |whom, comment| Rule::accept([Field::OutName.is(link), whom], comment);
        for family in Family::BOTH {
            rules.push(towards(to_private(table, family), "to a trusted interface's hosts"));
        }
        rules.push(towards(
            Field::Destination(Family::V4).is(network("100.64.0.0/10")),
            "to an overlay's hosts",
        ));
    }
    for link in &vpn.trusted {
        for verdict in [jump(not_to_isp), Verdict::Accept] {
            let within = [Field::OutName.is(link), Field::InName.is(link)];
            rules.push(Rule::new(within, verdict, "within a trusted interface"));
        }
    }
    rules
}

/// What keeps the uplink itself alive. Both DHCP ports are pinned: only root can send from them. Renewals
/// are unicast and neighbours have global addresses, so neither is matched by destination.
pub fn upkeep(table: &mut Ruleset, chain: &str) -> Vec<Rule> {
    let icmp = |kind, hops| {
        vec![Field::IcmpType(Family::V6).is(Value::Byte(kind)), Field::HopLimit.is(Value::Byte(hops))]
    };
    let multicast = || vec![Field::Destination(Family::V6).is(network("ff00::/8"))];
    let ipv4 = Field::Family.is(Value::Family(Family::V4));
    let link_local = Field::Source(Family::V6).is(network("fe80::/10"));
    let rules = vec![
        Rule::accept([ipv4].into_iter().chain(ports(68, 67)), "DHCP"),
        Rule::accept([link_local].into_iter().chain(ports(546, 547)), "DHCPv6"),
        Rule::accept(icmp(133, 255), "router solicitation"),
        Rule::accept(icmp(135, 255), "neighbour solicitation"),
        Rule::accept(icmp(136, 255), "neighbour advertisement"),
        Rule::accept([icmp(131, 1), multicast()].concat(), "MLD report"),
        Rule::accept([icmp(132, 1), multicast()].concat(), "MLD done"),
        Rule::accept([icmp(143, 1), multicast()].concat(), "MLDv2 report"),
    ];
    table.add_chain(chain, rules);
    vec![Rule::new([], jump(chain), "DHCP and neighbour discovery")]
}

/// The other half of upkeep, which only the firewall's rules could refuse.
pub fn arriving_upkeep() -> Vec<Rule> {
    let types =
        |first, last| Field::IcmpType(Family::V6).is(Operand::Range(Value::Byte(first), Value::Byte(last)));
    let hops = |hops| Field::HopLimit.is(Value::Byte(hops));
    vec![
        Rule::accept(ports(67, 68), "DHCP"),
        Rule::accept(ports(547, 546), "DHCPv6"),
        Rule::accept([types(133, 137), hops(255)], "neighbour discovery"),
        Rule::accept([types(130, 132), hops(1)], "MLD"),
    ]
}

fn ports(from: u16, to: u16) -> [Match; 2] {
    [Field::SourcePort(Some(Transport::Udp)).is(Value::Port(from)), to_port(Transport::Udp, to)]
}

pub fn exceptions(table: &mut Ruleset, exceptions: &Exceptions, place: Excepted) -> Vec<Rule> {
    if exceptions.0.is_empty() {
        return Vec::new();
    }
    table.extend(exceptions.0.clone());
    vec![Rule::new([], jump(place.entry()), place.key())]
}

/// The guard has judged a packet when it entered the translator as IPv4. It comes out as IPv6, to be forwarded.
pub fn translated(around: &Surroundings) -> Vec<Rule> {
    let mut rules = Vec::new();
    for clat in &around.clats {
        for uplink in around.uplinks.iter().filter(|uplink| *uplink != clat) {
            for (from, to) in [(clat, uplink), (uplink, clat)] {
                let ipv6 = Field::Family.is(Value::Family(Family::V6));
                rules.push(Rule::accept([from.is_entered_by(), to.is_left_by(), ipv6], "464XLAT"));
            }
        }
    }
    rules
}

/// A tunnel's packets are smaller than a guest's, and without this error its uploads hang.
pub fn path_mtu() -> Vec<Rule> {
    let byte = |field: Field, byte| field.is(Value::Byte(byte));
    let (v4, v6) = (Family::V4, Family::V6);
    let comment = "tell a guest that its packet is too big";
    vec![
        Rule::new([byte(Field::IcmpType(v4), 3), byte(Field::IcmpCode(v4), 4)], jump(LOCAL_ROUTES), comment),
        Rule::new([byte(Field::IcmpType(v6), 2)], jump(LOCAL_ROUTES), comment),
    ]
}

/// A rule names the link and the next hop too. If the route goes while no daemon runs, the packet takes the
/// default route, which has another next hop.
pub fn add_local_routes(table: &mut Ruleset, routes: &[LocalRoute]) {
    let rule = |route: &LocalRoute| {
        let family = Family::of(route.network.addr());
        let next_hop = match route.gateway {
            Some(gateway) if Family::of(gateway) == family => Value::Address(gateway).into(),
            // With a gateway of the other family, the kernel gives the destination for the next hop.
            _ => Operand::from(route.network),
        };
        let towards = Field::Destination(family).is(route.network);
        Rule::accept(
            [route.link.is_left_by(), towards, Field::NextHop(family).is(next_hop)],
            "a local network",
        )
    };
    table.add_chain(LOCAL_ROUTES, routes.iter().map(rule).collect());
}

/// Passes a query only if it has one question, for exactly one of `names`, and goes to the host's resolver.
pub fn dns_by_name<'a>(
    table: &mut Ruleset,
    chain: &str,
    names: impl IntoIterator<Item = &'a HostName>,
    resolvers: Resolvers,
) -> Vec<Rule> {
    // From the start of the UDP header.
    const QUESTION_COUNT: usize = 12;
    const QUESTION: usize = 20;
    let query_for = |name: &HostName| {
        let mut matches = vec![Match::Bytes { offset: QUESTION_COUNT, bytes: vec![0, 1] }];
        for (n, piece) in name.wire_form().chunks(16).enumerate() {
            matches.push(Match::Bytes { offset: QUESTION + 16 * n, bytes: piece.into() });
        }
        Rule::accept(matches, &format!("a query for {name}"))
    };
    let queries: Vec<_> = names.into_iter().map(query_for).collect();
    if queries.is_empty() {
        return Vec::new();
    }
    if !table.has_chain(chain) {
        table.add_chain(chain, queries);
    }
    let (stem, resolvers) = match resolvers {
        Resolvers::All(around) => ("resolvers", &around.resolvers),
        Resolvers::Outer(around) => ("outer_resolvers", &around.outer_resolvers),
    };
    let to_resolver = |family| {
        let resolver = Field::Destination(family).within(address_set(table, stem, family, resolvers));
        Rule::new([resolver, to_port(Transport::Udp, DNS)], jump(chain), "DNS, by name")
    };
    Family::BOTH.map(to_resolver).into()
}

pub fn local_network(table: &mut Ruleset, vpn: &Vpn) -> Vec<Rule> {
    let mut rules = Vec::new();
    // It is for a VPN client's lookups, which are free anyway where only some programs are held.
    if vpn.allow_physical_dns && vpn.only_apps.is_empty() {
        rules.extend(Transport::BOTH.map(|t| Rule::accept([to_port(t, DNS)], "allowPhysicalDNS")));
    }
    if vpn.allow_local_network {
        // A router's resolver asks the ISP.
        let dns = [DNS, DNS_OVER_TLS].into_iter().flat_map(|port| Transport::BOTH.map(|t| to_port(t, port)));
        let mut lan: Vec<_> = dns.map(|dns| Rule::new([dns], Verdict::Return, "DNS is not local")).collect();
        for family in Family::BOTH {
            let unrouted = range_set(table, "lan", family, Addresses::unrouted());
            lan.push(Rule::accept([Field::Destination(family).within(unrouted)], "allowLocalNetwork"));
        }
        lan.push(Rule::new([], jump(LOCAL_ROUTES), "allowLocalNetwork"));
        table.add_chain("lan", lan);
        rules.push(Rule::new([], jump("lan"), "the local network"));
    }
    rules
}

/// The passes, and those for the replies that guests get.
pub fn allowlist(table: &mut Ruleset, allowlist: &Allowlist) -> (Vec<Rule>, Vec<Rule>) {
    let (mut rules, mut replies) = (Vec::new(), Vec::new());
    let mut sets = |stem, addresses: &Addresses| {
        let families = Family::BOTH.into_iter().filter(|&family| !addresses.of(family).is_empty());
        families.map(|family| (family, range_set(table, stem, family, addresses))).collect::<Vec<_>>()
    };
    let (resolvers, hosts) = (sets("allowed_dns", &allowlist.dns), sets("allowed_hosts", &allowlist.hosts));
    for (family, set) in &resolvers {
        let towards = || Field::Destination(*family).within(set);
        rules.extend(Transport::BOTH.map(|t| Rule::accept([towards(), to_port(t, DNS)], "allowlist.dns")));
    }
    for (family, set) in &hosts {
        rules.push(Rule::accept([Field::Destination(*family).within(set)], "allowlist.hosts"));
    }
    for (family, set) in resolvers.iter().chain(&hosts) {
        replies.push(Rule::accept([Field::Source(*family).within(set), reply()], "replies to guests"));
    }
    (rules, replies)
}

pub fn address_set(table: &mut Ruleset, stem: &str, family: Family, addresses: &BTreeSet<IpAddr>) -> String {
    let members = addresses.iter().copied().filter(|&address| Family::of(address) == family);
    table.add_set(family.name(stem), Set::of(Kind::Address(family), members.map(Value::Address)))
}

pub fn range_set(table: &mut Ruleset, stem: &str, family: Family, addresses: &Addresses) -> String {
    table.add_set(family.name(stem), Set::addresses(family, Some(addresses)))
}

fn to_private(table: &mut Ruleset, family: Family) -> Match {
    Field::Destination(family).within(range_set(table, "private", family, Addresses::lan()))
}

pub fn probe() -> Match {
    Field::Mark.is(Value::Mark(PROBE_MARK))
}

pub fn reply() -> Match {
    Field::Direction.is(Value::Reply)
}

pub fn jump(chain: &str) -> Verdict {
    Verdict::Jump(chain.into())
}

pub fn to_port(transport: Transport, port: u16) -> Match {
    Field::DestinationPort(Some(transport)).is(Value::Port(port))
}

fn network(text: &str) -> IpNet {
    text.parse().expect("a valid constant")
}

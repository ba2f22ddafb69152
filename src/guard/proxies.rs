//! The rules for proxy clients. Their ports and their redirections are entered on this host, where the output hook
//! cannot close them, so the input hook does.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use super::passes::probe;
use super::split::has_anothers_mark;
use super::{Exit, Passage, ProxyLink, Stance, Surroundings, Vpn};
use crate::net::{Family, ProxyProtocol, Transport};
use crate::ruleset::{Base, Field, Hook, Kind, Match, Rule, Ruleset, Set, Value, Verdict};

pub const ENTRANCES: &str = "proxy_entrances";
pub const FENCED: &str = "a geo provider, outside the proxy";

/// `pause` lifts it all.
pub fn add_entrances(table: &mut Ruleset, vpn: &Vpn, stance: &Stance, around: &Surroundings, pause: &[Rule]) {
    if vpn.proxies.is_empty() && around.proxy_links.is_empty() {
        return;
    }
    let mut rules = [closed_ports(vpn, stance, around), closed_redirections(table, stance, around)].concat();
    if !rules.is_empty() {
        // A reset has the proxy close its side too.
        let passes = [Rule::accept([probe()], "the probe"), Rule::accept([Match::Resetting], "a reset")];
        rules = [&passes, pause, &rules].concat();
    }
    table.add_base_chain(ENTRANCES, Base::open(Hook::Input, 0), rules);
}

fn closed_ports(vpn: &Vpn, stance: &Stance, around: &Surroundings) -> Vec<Rule> {
    const COMMENT: &str = "a proxy that is not passed";
    let is_closed = |port| !stance.passes(Exit::index_of_port(port));
    let closed: Vec<_> = vpn.proxies.iter().filter(|proxy| is_closed(proxy.address.port())).collect();
    let mut rules = Vec::new();
    for proxy in &closed {
        let to_port =
            |transport| Field::DestinationPort(Some(transport)).is(Value::Port(proxy.address.port()));
        rules.push(Rule::new([to_port(Transport::Tcp)], Verdict::Reset, COMMENT));
        rules.push(Rule::new([to_port(Transport::Udp)], Verdict::Drop, COMMENT));
    }
    // Each association may have a port of its own, so a datagram is known by its header: three zeros, and the
    // type of the address that follows.
    let listens = |port| around.listening_ports.as_ref().is_none_or(|ports| ports.contains(&port));
    if closed.iter().any(|proxy| proxy.protocol == ProxyProtocol::Socks5 && listens(proxy.address.port())) {
        for address_type in [1, 3, 4] {
            let header = Match::Bytes { offset: 8, bytes: vec![0, 0, 0, address_type] };
            let udp = Field::Protocol.is(Value::from(Transport::Udp));
            rules.push(Rule::new([udp, header], Verdict::Drop, "UDP for a proxy that is not passed"));
        }
    }
    rules
}

/// Nothing tells which client a redirection leads to, so it takes every proxy's link to open them.
fn closed_redirections(table: &mut Ruleset, stance: &Stance, around: &Surroundings) -> Vec<Rule> {
    const COMMENT: &str = "redirected to a proxy that is not passed";
    let Some(ports) = around.listening_ports.as_ref().filter(|_| !around.proxy_links.is_empty()) else {
        return Vec::new();
    };
    let tcp = Field::Protocol.is(Value::from(Transport::Tcp));
    let mut redirected = vec![tcp, Match::Redirected, Field::Direction.is(Value::Original)];
    if !around.proxy_links.iter().all(|link| stance.passes(link.index)) {
        let has_a_mark = Field::Mark.is_not(Value::Mark(0));
        let rerouted = [Field::InIndex.is(Value::Loopback), has_a_mark, Match::ForeignDestination];
        return vec![
            Rule::new(redirected, Verdict::Reset, COMMENT),
            Rule::new(rerouted, Verdict::Drop, COMMENT),
        ];
    }
    if stance.passage == Passage::Open {
        return Vec::new();
    }
    // A client that starts anew listens on another port, so it is closed without the daemon's help.
    let known = table.add_set("verified_ports", Set::of(Kind::Port, ports.iter().copied().map(Value::Port)));
    redirected.push(Field::DestinationPort(Some(Transport::Tcp)).outside(known));
    vec![Rule::new(redirected, Verdict::Reset, COMMENT)]
}

/// A client may redirect a packet, or reroute it by a mark, after its device was chosen. The output hook sees the
/// old device, so it leaves these to postrouting and to `ENTRANCES`.
pub fn left_to_later_hooks(around: &Surroundings) -> Vec<Rule> {
    const COMMENT: &str = "perhaps rerouted into a proxy, which later hooks see";
    if around.proxy_links.is_empty() || around.listening_ports.is_none() {
        return Vec::new();
    }
    let mut rules = vec![Rule::accept(has_anothers_mark(), COMMENT)];
    for loopback in [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()] {
        let towards = Field::Destination(Family::of(loopback)).is(Value::Address(loopback));
        rules.push(Rule::accept([towards, Field::Protocol.is(Value::from(Transport::Tcp))], COMMENT));
    }
    for own in around.proxy_links.iter().flat_map(|link| &link.addresses) {
        let resolver = Value::Address(ProxyLink::peer_of(own.addr()));
        rules.push(Rule::accept(
            [Field::Destination(Family::of(own.addr())).is(resolver), Match::Redirected],
            COMMENT,
        ));
    }
    rules
}

/// A client may hand each connection to a listener on the link's own address. What that answers goes into the link,
/// and from there back to a program on this host: the probe needs it, and nothing gets out by it.
pub fn handovers(around: &Surroundings) -> Vec<Rule> {
    let listeners = around.proxy_links.iter().flat_map(|link| &link.listeners);
    let answers = |listener: &SocketAddr| {
        let (own, family) = (listener.ip(), Family::of(listener.ip()));
        let matches = [
            Field::Source(family).is(Value::Address(own)),
            Field::Destination(family).is(Value::Address(ProxyLink::peer_of(own))),
            Field::SourcePort(Some(Transport::Tcp)).is(Value::Port(listener.port())),
        ];
        Rule::accept(matches, "a proxy's own listener")
    };
    listeners.map(answers).collect()
}

/// A proxy's own rules may send the probe's connection straight to the provider, which would then see the ISP.
/// These go ahead of every pass on the uplink.
pub fn fence(table: &mut Ruleset, around: &Surroundings, verdict: Verdict) -> Vec<Rule> {
    if around.fenced.is_empty() {
        return Vec::new();
    }
    let rule = |family| {
        let providers = around.fenced.iter().filter(|provider| Family::of(provider.ip()) == family);
        let keys =
            providers.map(|provider| vec![Value::Address(provider.ip()), Value::Port(provider.port())]);
        let set =
            table.add_set(family.name("providers"), Set::keys(vec![Kind::Address(family), Kind::Port], keys));
        let fields = [Field::Destination(family), Field::DestinationPort(Some(Transport::Tcp))];
        let others = Field::Mark.is_not(Value::Mark(super::PROBE_MARK));
        Rule::new([Match::joined(&fields, set), Match::Opening, others], verdict.clone(), FENCED)
    };
    Family::BOTH.map(rule).into()
}

//! Turns a seed into a case.

use fastrand::Rng;

use super::addresses::{Family, Lease, PushedRoute, Site, Tunnel};
use super::flow::{self, Flow, Kind, Peer, Sender};
use super::host::{Families, Host, Layout, Routed, Routing};
use super::settings::{Exception, Naming, PauseMax, Servers, Settings, Trusted};
use super::{Case, Country, Step, bypass, programs};
use crate::oracle::Model;
use crate::oracle::exits::Verdict;

/// The seeds below this pick only what release 0.1.0 knows, so they can be run against it.
pub const FIRST_WITH_OTHER_EXITS: u64 = 10_000;
pub const FIRST_WITH_BYPASS: u64 = 1_500_000_000;
pub const FIRST_WITH_IPSEC: u64 = 2_000_000_000;

/// Each choice has a stream of numbers of its own, so a new choice leaves what a seed means for the others.
pub(super) struct Dice(u64);

impl Dice {
    fn stream(&self, choice: &str) -> Rng {
        choice
            .bytes()
            .fold(Rng::with_seed(self.0), |mut rng, byte| Rng::with_seed(rng.u64(..) ^ u64::from(byte)))
    }

    pub fn child(&self, choice: &str) -> Self {
        Self(self.stream(choice).u64(..))
    }

    pub fn chance(&self, choice: &str, percent: u32) -> bool {
        self.stream(choice).u32(..100) < percent
    }

    pub fn any<T: Copy>(&self, choice: &str, options: &[T]) -> T {
        options[self.stream(choice).u32(..options.len() as u32) as usize]
    }

    pub fn weighted<T: Clone>(&self, choice: &str, options: &[(u32, T)]) -> T {
        let mut rest = self.stream(choice).u32(..options.iter().map(|(weight, _)| weight).sum::<u32>());
        for (weight, option) in options {
            if rest < *weight {
                return option.clone();
            }
            rest -= weight;
        }
        unreachable!("the number is below the sum of the weights")
    }

    /// Each option by itself, with its chance in percent.
    pub fn some<T: Copy + std::fmt::Debug>(&self, choice: &str, options: &[(u32, T)]) -> Vec<T> {
        let taken =
            options.iter().filter(|(percent, option)| self.chance(&format!("{choice} {option:?}"), *percent));
        taken.map(|&(_, option)| option).collect()
    }

    /// Throws again until the result fits.
    pub fn until<T>(&self, choice: &str, throw: impl Fn(&Self) -> T, fits: impl Fn(&T) -> bool) -> T {
        let mut throws = (0..1000).map(|attempt| throw(&self.child(&format!("{choice} {attempt}"))));
        throws.find(fits).unwrap_or_else(|| panic!("no {choice} fits"))
    }
}

pub fn case(seed: u64) -> Case {
    let dice = Dice(seed);
    let host = dice.until("host", host, Host::is_workable);
    let settings = settings(&dice.child("settings"));
    let mut steps = opening(&dice.child("opening"), &host);
    let mut model = Model::new(&host, &settings);
    for step in &steps {
        model.take(step);
    }
    for number in 0..dice.stream("length").u32(6..=12) {
        let step =
            dice.until(&format!("step {number}"), |dice| event(dice, &model), |step| model.admits(step));
        model.take(&step);
        // A refusal has to outlast the daemon's timeouts.
        let is_refusal = matches!(step, Step::ExitTurns(_, Country::Forbidden))
            && model.verdict == Verdict::Forbidden
            && model.is_listening();
        steps.push(step);
        if is_refusal && dice.chance("linger", 40) {
            steps.push(Step::Wait(12));
        }
    }
    let mut case = Case { host, settings, steps };
    if seed >= FIRST_WITH_OTHER_EXITS {
        add_other_exits(&mut case, &dice.child("other exits"));
    }
    if seed >= FIRST_WITH_IPSEC {
        turn_into_ipsec(&mut case);
    } else if seed >= FIRST_WITH_OTHER_EXITS && dice.chance("has programs", 50) {
        programs::add(&mut case, &dice.child("programs"));
    }
    if (FIRST_WITH_BYPASS..FIRST_WITH_IPSEC).contains(&seed) {
        bypass::add(&mut case, &dice.child("bypass"));
    }
    case
}

/// A policy carries only the host's own traffic, from one address and for an endpoint.
fn turn_into_ipsec(case: &mut Case) {
    let plain = Host {
        layout: Layout::Single,
        routed: Routed::Nothing,
        guest: false,
        gateway: false,
        ..case.host.clone()
    };
    case.host = Host { ipsec: true, second_uplink: false, ..plain };
    let name_the_server = |settings: &mut Settings| {
        (settings.ipsec, settings.naming) = (true, Naming::Exact);
        if !matches!(settings.servers, Servers::Port | Servers::Protocol | Servers::Address) {
            settings.servers = Servers::PortAndProtocol;
        }
    };
    name_the_server(&mut case.settings);
    // Either would take new SAs.
    case.steps.retain(|step| !matches!(step, Step::Roam(_) | Step::Readdress(..)));
    for step in &mut case.steps {
        match step {
            Step::Reload(settings) => name_the_server(settings),
            Step::Connect(_, lease) => *lease = Lease::Lone,
            _ => {}
        }
    }
}

/// A proxy's port, carriers that change under a link, and the keys that go with them.
fn add_other_exits(case: &mut Case, dice: &Dice) {
    case.host.proxy = dice.chance("proxy", 40);
    let add_keys = |settings: &mut Settings, dice: &Dice| {
        settings.own_resolver = dice.chance("own resolver", 20);
        settings.ipsec = dice.chance("ipsec", 20);
        settings.tunnel_exception = dice.chance("tunnel exception", 25);
        settings.verify_first |= dice.chance("verify first", 30);
    };
    add_keys(&mut case.settings, dice);
    let opening = case.steps.iter().position(|step| *step == Step::Start).unwrap_or_default();
    let earlier = std::mem::take(&mut case.steps);
    case.steps.extend(case.host.proxy.then_some(Step::Connect(Tunnel::Port, Lease::Usual)));
    for (number, mut step) in earlier.into_iter().enumerate() {
        let dice = dice.child(&format!("step {number}"));
        if let Step::Reload(settings) = &mut step {
            add_keys(settings, &dice);
        }
        // It is when no daemon can react that only the kernel stands before a new exit.
        let percent = match step {
            Step::Open(_) => 5,
            Step::Kill | Step::Freeze => 80,
            _ => 30,
        };
        case.steps.push(step);
        if number >= opening && dice.chance("insert", percent) {
            let country = dice.any("country", &[Country::Allowed, Country::Forbidden]);
            let of_port = u32::from(case.host.proxy);
            let events = [
                (2, Step::Redial(dice.any("tunnel", case.host.tunnels()), country)),
                (4 * of_port, Step::ExitTurns(Tunnel::Port, country)),
                (of_port, Step::Drop(Tunnel::Port)),
                (2 * of_port, Step::Connect(Tunnel::Port, Lease::Usual)),
            ];
            case.steps.push(dice.weighted("event", &events));
        }
    }
}

fn host(dice: &Dice) -> Host {
    let families = [(2, Families::V4), (1, Families::V6), (5, Families::Both)];
    Host {
        uplink_families: dice.weighted("uplink families", &families),
        tunnel_families: dice.weighted("tunnel families", &families),
        carrier: dice.any("carrier", &[Family::V4, Family::V6]),
        layout: dice.weighted("layout", &[(4, Layout::Single), (3, Layout::Nested), (2, Layout::SideBySide)]),
        routing: dice.any("routing", &[Routing::ByMark, Routing::Halves]),
        routed: dice.any("routed", &[Routed::Nothing, Routed::Office, Routed::Wide]),
        second_uplink: dice.chance("second uplink", 30),
        guest: dice.chance("guest", 45),
        gateway: dice.chance("gateway", 35),
        proxy: false,
        ipsec: false,
        apps: None,
        server: false,
    }
}

fn settings(dice: &Dice) -> Settings {
    let servers = [
        (3, Servers::PortAndProtocol),
        (1, Servers::Port),
        (1, Servers::Protocol),
        (1, Servers::Address),
        (2, Servers::Name),
        (1, Servers::Profile),
        (1, Servers::Discovered),
        (2, Servers::ClientMark),
        (1, Servers::ClientUser),
    ];
    let exceptions = [
        (35, Exception::InboundSsh),
        (20, Exception::TimeServer),
        (15, Exception::GlobalLan),
        (15, Exception::EchoPort),
        (15, Exception::PrivateRanges),
        (15, Exception::Icmp),
    ];
    Settings {
        naming: dice
            .weighted("naming", &[(2, Naming::Exact), (1, Naming::Wildcard), (1, Naming::Autodetect)]),
        servers: dice.weighted("servers", &servers),
        quick_refresh: dice.chance("quick refresh", 30),
        checks_exits: dice.chance("checks exits", 70),
        fails_open: dice.chance("fails open", 25),
        two_readings: dice.chance("two readings", 35),
        verify_first: dice.chance("verify first", 40),
        local_network: dice.chance("local network", 55),
        physical_dns: dice.chance("physical dns", 25),
        trusted: dice
            .some("trusted", &[(30, Trusted::Bridge), (8, Trusted::Uplink), (25, Trusted::SecondUplink)]),
        exceptions: dice.some("exceptions", &exceptions),
        pause_max: dice
            .weighted("pause max", &[(6, PauseMax::Default), (2, PauseMax::Short), (1, PauseMax::Forbidden)]),
        ..Settings::default()
    }
}

/// Connects and starts traffic, with the daemon started somewhere among that.
fn opening(dice: &Dice, host: &Host) -> Vec<Step> {
    let mut steps = Vec::new();
    for &tunnel in host.tunnels() {
        steps.push(Step::Connect(tunnel, lease(&dice.child(tunnel.link()))));
    }
    let connected = steps.len();
    for number in 0..dice.stream("flows").u32(6..=10) {
        steps.push(Step::Open(dice.until(
            &format!("flow {number}"),
            |dice| flow(dice, host),
            |flow| flow.fits(host),
        )));
    }
    steps.insert(dice.any("start", &[0, connected, steps.len()]), Step::Start);
    steps
}

fn lease(dice: &Dice) -> Lease {
    dice.weighted(
        "lease",
        &[(4, Lease::Usual), (2, Lease::SameSubnet), (1, Lease::WideSubnet), (1, Lease::Lone)],
    )
}

/// Any event. The caller throws again if it makes no sense in the present state.
fn event(dice: &Dice, model: &Model) -> Step {
    let tunnel = dice.any("tunnel", model.host.tunnels());
    let route = dice.any("route", &PushedRoute::ALL);
    let events = [
        (8, Step::Open(flow(dice, &model.host))),
        (2, Step::HangUp),
        (if model.links.contains_key(&tunnel) { 5 } else { 20 }, Step::Connect(tunnel, lease(dice))),
        (16, Step::Drop(tunnel)),
        (3, Step::Readdress(tunnel, lease(dice))),
        (9, Step::ExitTurns(tunnel, Country::Forbidden)),
        (14, Step::ExitTurns(tunnel, Country::Allowed)),
        (3, Step::ExitTurns(tunnel, Country::Unknown)),
        (8, Step::Roam(Some(dice.any("site", &Site::OF_FIRST_UPLINK)))),
        (3, Step::Roam(None)),
        (6, Step::AddRoute(route)),
        (12, Step::RemoveRoute(route)),
        (if model.is_listening() { 4 } else { 12 }, Step::Start),
        (5, Step::Kill),
        (2, Step::Freeze),
        (12, Step::Thaw),
        (3, Step::Flush),
        (7, Step::Reload(settings(&dice.child("reload")))),
        (5, Step::Pause),
        (2, Step::PauseBriefly),
        (12, Step::Resume),
        (4, Step::Block),
        (14, Step::Unblock),
    ];
    dice.weighted("event", &events)
}

pub(super) fn flow(dice: &Dice, host: &Host) -> Flow {
    let senders = [
        (8, Sender::Host),
        (2, Sender::BoundToUplink),
        (1, Sender::Marked),
        (1, Sender::ClientUser),
        (5, Sender::Guest),
        (5, Sender::Neighbour),
    ];
    let kinds = [
        (5, Kind::ConnectedUdp),
        (4, Kind::UnconnectedUdp),
        (4, Kind::Tcp),
        (2, Kind::Ping),
        (1, Kind::ServerLookup),
        (1, Kind::OtherLookup),
        (2, Kind::TcpInByTunnel(dice.any("tunnel", host.tunnels()))),
        (1, Kind::TcpInByUplink),
    ];
    let ports = [
        (6, flow::ECHO_PORT),
        (3, flow::STREAM_PORT),
        (2, flow::DNS_PORT),
        (1, flow::DNS_OVER_TLS_PORT),
        (1, flow::NTP_PORT),
    ];
    let mut flow = Flow {
        sender: dice.weighted("sender", &senders),
        kind: dice.weighted("kind", &kinds),
        peer: peer(dice),
        family: dice.any("family", &[Family::V4, Family::V6]),
        port: dice.weighted("port", &ports),
        large: dice.chance("large", 20),
    };
    match flow.kind {
        Kind::TcpInByTunnel(_) | Kind::TcpInByUplink => {
            flow.sender = Sender::Host;
            flow.peer = dice.any("caller", &[Peer::Website, Peer::Website, Peer::Office, Peer::OtherSubnet]);
        }
        Kind::ServerLookup | Kind::OtherLookup => {
            flow.peer = dice.any("resolver", &[Peer::Resolver, Peer::VpnGateway, Peer::Router(Site::Home)]);
            flow.port = flow::DNS_PORT;
            flow.large = false;
        }
        // A ping has no source port to tell a client's socket by.
        Kind::Ping if matches!(flow.sender, Sender::Marked | Sender::ClientUser) => {
            flow.sender = Sender::Host
        }
        _ if dice.chance("usual port", 50) => match flow.peer {
            Peer::Provider if flow.kind == Kind::Tcp => flow.port = flow::PROVIDER_PORT,
            Peer::TimeServer => flow.port = flow::NTP_PORT,
            Peer::VpnServer => flow.port = Tunnel::SERVER_PORT,
            _ => {}
        },
        _ => {}
    }
    flow
}

fn peer(dice: &Dice) -> Peer {
    let peers = [
        (10, Peer::Website),
        (1, Peer::Provider),
        (1, Peer::Resolver),
        (2, Peer::TimeServer),
        (2, Peer::VpnServer),
        (4, Peer::VpnGateway),
        (4, Peer::Office),
        (3, Peer::OtherSubnet),
        (1, Peer::CarrierNat),
        (3, Peer::Router(Site::Home)),
        (3, Peer::Router(dice.any("site", &[Site::Cafe, Site::Hotel, Site::Clash, Site::Mobile]))),
        (1, Peer::GlobalRouter),
        (1, Peer::Neighbour),
        (1, Peer::Guest),
        (1, Peer::LinkMulticast),
        (1, Peer::GlobalMulticast),
        (1, Peer::Broadcast),
    ];
    dice.weighted("peer", &peers)
}

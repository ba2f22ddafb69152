//! The lines of `vpn.bypass`, and what a seed picks of them and of the traffic that they are about.

use serde::{Deserialize, Serialize};

use super::addresses::{Family, GUEST, PROVIDER, Pair, Site, TIME_SERVER, WEBSITE};
use super::flow::{
    DISCARD_PORT, DNS_PORT, Door, ECHO_PORT, Flow, INNER_PORT, Kind, PUBLISHED_PORT, Peer, SSH_PORT,
    STREAM_PORT, Sender, Service,
};
use super::generate::{self, Dice};
use super::host::Host;
use super::settings::Settings;
use super::{Case, Step};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Line {
    /// Blocks UDP to the website's echo port.
    Hole,
    /// It has no `dir`.
    WebsiteBothWays,
    ToWebsite,
    ToTimeServerOverIpv6,
    /// The probe must stay in the tunnel all the same.
    ToProvider,
    /// They have the tunnels' networks in them.
    ToPrivateRanges,
    ToRoutersDns,
    ToEchoPort,
    ToUdpStream,
    FromGuest,
    InboundSsh,
    PublishedPort,
    PublishedTcpForWebsite,
    /// No client asks for it, so it opens nothing.
    InnerPort,
}

fn list(pair: Pair) -> String {
    format!("({}, [{}])", pair.ip(Family::V4), pair.ip(Family::V6))
}

impl Line {
    pub fn text(self) -> String {
        let website = list(WEBSITE);
        match self {
            Self::Hole => format!("dir(out):ip{website}:udp({ECHO_PORT}):act(block)"),
            Self::WebsiteBothWays => format!("ip{website}"),
            Self::ToWebsite => format!("dir(out):ip{website}"),
            Self::ToTimeServerOverIpv6 => format!("dir(out):ip([{}])", TIME_SERVER.1),
            Self::ToProvider => format!("dir(out):ip{}", list(PROVIDER)),
            Self::ToPrivateRanges => "dir(out):ip(10.0.0.0/8, [fd00::]/8)".into(),
            Self::ToRoutersDns => format!("dir(out):ip{}:port({DNS_PORT})", list(Site::Home.router())),
            Self::ToEchoPort => format!("dir(out):port({ECHO_PORT})"),
            Self::ToUdpStream => format!("dir(out):udp({STREAM_PORT})"),
            Self::FromGuest => format!("dir(out):local_ip{}", list(GUEST)),
            Self::InboundSsh => format!("dir(in):proto(tcp):local_port({SSH_PORT})"),
            Self::PublishedPort => format!("dir(in):local_port({PUBLISHED_PORT})"),
            Self::PublishedTcpForWebsite => {
                format!("dir(in):ip{website}:proto(tcp):local_port({PUBLISHED_PORT})")
            }
            Self::InnerPort => format!("dir(in):local_port({INNER_PORT})"),
        }
    }
}

/// For `vpn.exceptions`. It meets none of the other lines there.
pub fn blocking_exception() -> String {
    format!("dir(out):ip{}:udp({STREAM_PORT}):act(block)", list(WEBSITE))
}

/// Makes the host a server, and adds the lines to each config, traffic for them, and reloads that change nothing else.
pub(super) fn add(case: &mut Case, dice: &Dice) {
    case.host.server = true;
    case.host.guest |= dice.chance("guest", 70);
    case.host.second_uplink |= dice.chance("second uplink", 15);
    pick_lines(&mut case.settings, dice);
    let mut settings = case.settings.clone();
    let earlier = std::mem::take(&mut case.steps);
    let start = earlier.iter().position(|step| *step == Step::Start).unwrap_or_default();
    for (number, mut step) in earlier.into_iter().enumerate() {
        let dice = dice.child(&format!("step {number}"));
        if let Step::Reload(new) = &mut step {
            pick_lines(new, &dice);
            settings = new.clone();
        }
        let is_open = matches!(step, Step::Open(_));
        case.steps.push(step);
        if dice.chance("open", if is_open { 70 } else { 20 }) {
            let flow = dice.until("flow", |dice| flow(dice, &case.host), |flow| flow.fits(&case.host));
            case.steps.push(Step::Open(flow));
        }
        if number == start && case.host.guest && dice.chance("forged call", 50) {
            let family = dice.any("family", case.host.uplink_families.list());
            let kind = Kind::Call(Door::Bridge, Service::PublishedUdp);
            case.steps.push(Step::Open(Flow::plain(Sender::Host, kind, Peer::Website, family)));
        }
        if number >= start && !is_open && dice.chance("reload", 18) {
            pick_lines(&mut settings, &dice.child("reload"));
            case.steps.push(Step::Reload(settings.clone()));
        }
    }
}

fn pick_lines(settings: &mut Settings, dice: &Dice) {
    let lines = [
        (20, Line::Hole),
        (12, Line::WebsiteBothWays),
        (25, Line::ToWebsite),
        (15, Line::ToTimeServerOverIpv6),
        (15, Line::ToProvider),
        (15, Line::ToPrivateRanges),
        (15, Line::ToRoutersDns),
        (25, Line::ToEchoPort),
        (20, Line::ToUdpStream),
        (10, Line::FromGuest),
        (40, Line::InboundSsh),
        (45, Line::PublishedPort),
        (15, Line::PublishedTcpForWebsite),
        (15, Line::InnerPort),
    ];
    settings.bypass = if dice.chance("no lines", 12) { Vec::new() } else { dice.some("lines", &lines) };
    if settings.bypass.first() == Some(&Line::Hole) && dice.chance("late hole", 30) {
        settings.bypass.rotate_left(1);
    }
    // After the hole, this line takes a routing rule for each protocol, and so exceeds the documented limit.
    if settings.bypass.first() == Some(&Line::Hole) {
        settings.bypass.retain(|&line| line != Line::FromGuest);
    }
    settings.blocking_exception = dice.chance("blocking exception", 15);
}

fn flow(dice: &Dice, host: &Host) -> Flow {
    let tunnel = dice.any("tunnel", host.tunnels());
    let door =
        dice.weighted("door", &[(3, Door::Uplink), (2, Door::SecondUplink), (3, Door::Tunnel(tunnel))]);
    let service = dice.any("service", &[Service::Ssh, Service::PublishedTcp, Service::PublishedUdp]);
    let client = dice.weighted("client", &[(4, Peer::Website), (1, Peer::Office), (1, Peer::OtherSubnet)]);
    let call = Flow {
        large: dice.chance("large", 20),
        ..Flow::plain(
            Sender::Host,
            Kind::Call(door, service),
            client,
            dice.any("family", &[Family::V4, Family::V6]),
        )
    };
    let unasked = Flow {
        sender: Sender::GuestFromPort(dice.any("own port", &[PUBLISHED_PORT, INNER_PORT])),
        kind: dice.any("kind", &[Kind::Tcp, Kind::ConnectedUdp]),
        port: DISCARD_PORT,
        ..call
    };
    let outbound = Flow {
        sender: dice.any("sender", &[Sender::Host, Sender::Guest, Sender::BoundToTunnel(tunnel)]),
        peer: dice.weighted("peer", &[(4, Peer::Website), (1, Peer::TimeServer), (1, Peer::Office)]),
        ..dice.until(
            "outbound",
            |dice| generate::flow(dice, host),
            |flow| {
                !flow.is_inbound()
                    && flow.question().is_none()
                    && [ECHO_PORT, STREAM_PORT].contains(&flow.port)
            },
        )
    };
    dice.weighted("flow", &[(5, call), (2, unasked), (4, outbound)])
}

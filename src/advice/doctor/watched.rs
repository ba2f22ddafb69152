//! Checks of what real packets did under the proposed rules.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

use super::Severity::{Info, Lockout, Warning};
use super::{Facts, Finding};
use crate::guard::{self, ProxyLink, Suspect};
use crate::kernel::LoggedPacket;
use crate::net::{Country, Transport};

const PROBE: &str = "probe";
pub const PROBE_FAILED: &str = "probe-failed";
const MOST_SUSPECTS: usize = 4;

pub struct Watched {
    pub packets: Vec<LoggedPacket>,
    /// For each exit, unless there is no country to check.
    pub lookups: Vec<Result<Country, String>>,
}

impl Watched {
    fn under(&self, comment: &str) -> impl Iterator<Item = &LoggedPacket> {
        self.packets.iter().filter(move |packet| packet.rule == comment)
    }
}

/// `earlier` are the findings that reasoning has made, which are not repeated.
pub fn findings(facts: &Facts, watched: &io::Result<Watched>, earlier: &[Finding]) -> Vec<Finding> {
    const NOT_CHECKED: &str = "real packets and the probe are not checked";
    match watched {
        Ok(watched) => [packets(facts, watched, earlier), probe(facts, watched)].concat(),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            vec![Info.finding("not-checked", NOT_CHECKED, "run this as root, and one doctor at a time")]
        }
        Err(error) => vec![Info.finding(
            "not-checked",
            format!("{NOT_CHECKED}: {error}"),
            "this takes Linux 5.12, and nfnetlink_log",
        )],
    }
}

fn packets(facts: &Facts, watched: &Watched, earlier: &[Finding]) -> Vec<Finding> {
    let has_passed = watched.under(guard::NEW_CARRIER).next().is_some();
    let has_failed = watched.lookups.iter().any(Result::is_err);
    // Inside a closed tunnel everything is refused, which matters only if the probe fails.
    let counts = |packet: &&LoggedPacket| {
        (packet.rule == guard::TO_A_SERVER || has_failed)
            && !facts.exits.nested_servers.contains(&packet.destination)
    };
    let suspect =
        |packet: &LoggedPacket| Suspect::new(&packet.rule, packet.destination, packet.protocol, packet.port);
    let suspects: BTreeSet<_> = watched.packets.iter().filter(counts).filter_map(suspect).collect();
    if suspects.is_empty() && !has_passed {
        let message = "no packet of the VPN's own was seen, so the rules are not checked against real ones";
        return vec![Info.finding("not-checked", message, "use the VPN while this runs")];
    }
    let is_new =
        |suspect: &Suspect| !earlier.iter().any(|finding| finding.message.contains(&suspect.destination));
    // Only the probe makes a proxy go to its server. Without it, what was seen may all be direct.
    let may_be_direct = watched.lookups.is_empty() && !facts.surroundings.proxy_links.is_empty();
    let finding = |Suspect { destination, fix }| {
        let message =
            format!("the guard would refuse real packets that look like the VPN's own, to {destination}");
        if has_passed || may_be_direct { Warning } else { Lockout }.finding(
            "refused-traffic",
            message,
            format!("if they are: {fix}"),
        )
    };
    suspects.into_iter().filter(is_new).take(MOST_SUSPECTS).map(finding).collect()
}

fn probe(facts: &Facts, watched: &Watched) -> Vec<Finding> {
    if watched.lookups.is_empty() {
        return Vec::new();
    }
    if let Some(packet) = watched.under(guard::FENCED).next() {
        let message = format!(
            "the proxy's own rules send the probe straight to the provider {}. The guard refuses that, since the answer would be the ISP's",
            packet.destination
        );
        return vec![Warning.finding(
            PROBE,
            message,
            "have the client's rules send that address through the proxy",
        )];
    }
    let is_handover = |packet: &&LoggedPacket| {
        packet.destination == ProxyLink::peer_of(packet.source)
            && facts.tunnels.iter().any(|link| Some(link.index) == packet.link())
    };
    if let Some(packet) = watched.under(guard::ANSWER_REFUSED).find(is_handover) {
        let message = format!(
            "the client answers connections from {}, which a closed tunnel refuses, so it would never open",
            packet.source
        );
        return vec![Lockout.finding(
            "probe-refused",
            message,
            "give its link the first address of a subnet, like 172.19.0.1/30",
        )];
    }
    // A tunnel's outer packets may inherit its mark.
    let is_its_own = |packet: &LoggedPacket| packet.protocol == Transport::Tcp as u8;
    // A proxy's link is tried in two ways, of which one is enough.
    if watched.under(guard::PROBE_REFUSED).any(is_its_own) && facts.surroundings.proxy_links.is_empty() {
        let message = "the probe would not go into the tunnel, so the exit could never be checked";
        return vec![Lockout.finding(
            "probe-refused",
            message,
            "route the providers' addresses into the VPN",
        )];
    }
    let check = if watched.lookups.iter().all(Result::is_err) { PROBE_FAILED } else { PROBE };
    let finding = |lookup: &Result<Country, String>| match lookup {
        Ok(country) if facts.settings.policy.blocked_countries.contains(country) => Some(Warning.finding(
            PROBE,
            format!("an exit is in {country}, a blocked country"),
            "connect to another server",
        )),
        Ok(_) => None,
        Err(cause) => Some(Warning.finding(
            check,
            format!("no geo provider answers through {cause}"),
            "check that the VPN is connected; if it is, list other providers",
        )),
    };
    let mut findings: Vec<_> = watched.lookups.iter().filter_map(finding).collect();
    findings.dedup_by(|one, other| one.message == other.message);
    findings
}

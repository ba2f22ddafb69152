//! Picks out of the refused packets those that look like the VPN's own, and says what would let them through.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::gates::Gates;
use super::lookout::LOOKOUT_GROUP;
use super::passes::{ESP, address_set, jump, probe, range_set, to_port};
use super::split::has_anothers_mark;
use super::{Settings, Stance, Surroundings};
use crate::firewall::marks;
use crate::net::{Addresses, Endpoint, Family, Transport};
use crate::ruleset::{Field, Match, Rule, Ruleset, Value, Verdict};

/// The comments that the packets come with.
pub const TO_A_SERVER: &str = "perhaps the VPN's own";
pub const TO_A_GATEWAY: &str = "perhaps the VPN's own, inside the tunnel";

const SUSPECTS: &str = "suspects";
const SUSPECT: &str = "suspect";
const INSIDE: &str = "suspects_inside";

/// Refused traffic that looks like the VPN's own, for `status`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Suspect {
    pub destination: String,
    /// The command that lets it through.
    pub fix: String,
}

impl Suspect {
    /// From a packet that the rules have reported under `comment`.
    pub fn new(comment: &str, host: IpAddr, protocol: u8, port: Option<u16>) -> Option<Self> {
        let transport = Transport::BOTH.into_iter().find(|&transport| transport as u8 == protocol);
        let endpoint = Endpoint { host, port, transport };
        // The brackets of an IPv6 address mean something to a shell.
        let word = if host.is_ipv6() { format!("'{endpoint}'") } else { endpoint.to_string() };
        match comment {
            TO_A_SERVER => Some(Self {
                destination: endpoint.to_string(),
                fix: format!("sudo dezhban vpn add seen {word}"),
            }),
            // Other hosts behind a closed tunnel are what the user's own programs want.
            TO_A_GATEWAY if crate::net::number(host) & 0xff == 1 => Some(Self {
                destination: format!("{endpoint}, inside the closed tunnel"),
                fix: format!("sudo dezhban vpn inside {word}"),
            }),
            _ => None,
        }
    }
}

/// Returns the rule that goes just ahead of the last refusal. Only refused packets meet it.
pub fn report(
    table: &mut Ruleset,
    settings: &Settings,
    stance: &Stance,
    gates: &Gates,
    around: &Surroundings,
) -> Vec<Rule> {
    let Some(lookout) = &stance.lookout else { return Vec::new() };
    let pass_over = |matched, comment| Rule::new([matched], Verdict::Return, comment);
    let dns = Transport::BOTH.map(|t| pass_over(to_port(t, 53), "DNS"));
    let suspect = |matches: Vec<Match>, comment| Rule::new(matches, Verdict::Goto(SUSPECT.into()), comment);
    let udp = Field::Protocol.is(Value::from(Transport::Udp));

    let mut rules = vec![pass_over(probe(), "the probe")];
    rules.extend(dns);
    rules.push(pass_over(marks::is_bypassing(), "a program that goes round the VPN"));
    if !settings.vpn.only_apps.is_empty() {
        rules.push(pass_over(marks::is_held(), "one of vpn.onlyApps"));
    }
    rules.extend(gates.entering_any(Verdict::Goto(INSIDE.into()), "a closed tunnel"));
    for port in [500, 1194, 4500, 51820] {
        rules.push(suspect(vec![to_port(Transport::Udp, port)], "a port that VPNs use"));
    }
    for message_type in [1, 4] {
        let header = Match::Bytes { offset: 8, bytes: vec![message_type, 0, 0, 0] };
        rules.push(suspect(vec![udp.clone(), header], "WireGuard's header"));
    }
    rules.push(suspect(vec![Field::Protocol.is(Value::Protocol(ESP))], "ESP"));
    for family in Family::BOTH {
        let towards = Field::Destination(family);
        rules.push(pass_over(
            towards.within(range_set(table, "private", family, Addresses::lan())),
            "the local network",
        ));
        let likely = address_set(table, "likely_servers", family, &around.likely_servers);
        rules.push(suspect(
            vec![towards.within(likely)],
            "an endpoint's address, or one routed round the tunnel",
        ));
    }
    // A proxy's connections look like any others. While it works, those that are refused are its direct ones.
    if lookout.is_vpn_failing || around.proxy_links.is_empty() && settings.vpn.proxies.is_empty() {
        rules.push(suspect(has_anothers_mark(), "a mark, as VPN clients set"));
        for &user in &around.proxy_users {
            rules.push(suspect(vec![Field::User.is(Value::Id(user))], "the user that a proxy runs as"));
        }
        for &family in &around.proxied_families {
            rules.push(suspect(vec![Field::Family.is(Value::Family(family))], "round a proxy's link"));
        }
    }
    table.add_chain(SUSPECTS, rules);

    let log = |matches: Vec<Match>, comment| {
        Rule::new(matches.into_iter().chain([Match::Rate(2)]), Verdict::Log(LOOKOUT_GROUP), comment)
    };
    let firsts = [Match::Opening, udp, Field::Protocol.is(Value::Protocol(ESP))];
    table.add_chain(SUSPECT, firsts.map(|first| log(vec![first], TO_A_SERVER)).into());
    let inside = Family::BOTH.map(|family| {
        let private =
            Field::Destination(family).within(range_set(table, "private", family, Addresses::lan()));
        log(vec![private, Match::Opening], TO_A_GATEWAY)
    });
    table.add_chain(INSIDE, inside.into());
    vec![Rule::new([], jump(SUSPECTS), "is it the VPN's own?")]
}

//! The guard's step: what becomes of a connection's first packet, and of the answer to it.

use super::{Case, Explainer, first_packet, sent_packet};
use crate::firewall::{Action, App, Connection, Direction, Step};
use crate::guard::{refusal_on_arrival, rule_for_forwarded, rule_for_sent};
use crate::links::ipsec;
use crate::net::Addresses;
use crate::ruleset::{Packet, Rule};

/// What the guard and the routes make of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passage {
    Passes,
    Refused,
    /// The guard would let its replies out the way that it came, and they are routed another.
    Lost,
}

impl Explainer<'_> {
    pub fn passage(&self, case: &Case, app: Option<&App>) -> Passage {
        self.guard(case, app).0
    }

    pub(super) fn guard(&self, case: &Case, app: Option<&App>) -> (Passage, Step) {
        let (c, posture) = (&case.connection, self.posture);
        let step = |passage, detail: String| {
            let verdict = if passage == Passage::Passes { Action::Allow } else { Action::Block };
            (passage, Step::new("guard", detail, Some(verdict)))
        };
        let subject = if c.direction == Direction::In { "its replies" } else { "it" };
        match (self.decisive_rule(case, app), case.misrouted_to(self.host)) {
            (Some(rule), _) if rule.verdict.refuses() => step(
                Passage::Refused,
                format!(
                    "in the posture {posture}, nothing lets {subject} leave by this interface{}",
                    self.why_not(case)
                ),
            ),
            (_, Some(link)) => step(
                Passage::Lost,
                format!(
                    "its replies are routed by {link}, where they are lost; a line in vpn.bypass routes those of an uplink"
                ),
            ),
            (Some(rule), None) => step(
                Passage::Passes,
                format!("in the posture {posture}, {subject} may leave: {}", rule.comment),
            ),
            (None, None) => step(Passage::Passes, format!("the posture is {posture}, which refuses nothing")),
        }
    }

    fn is_tunnel(&self, name: &str) -> bool {
        self.host.tunnels.links.iter().any(|tunnel| tunnel.name == name)
    }

    fn decisive_rule(&self, case: &Case, app: Option<&App>) -> Option<&Rule> {
        let (table, c) = (&self.plan.tables.guard, &case.connection);
        let policies = self.host.policies_to_endpoints(&self.config.guard.vpn);
        let server = policies.first().filter(|_| c.interface == ipsec::NAME).map(|policy| policy.server);
        let first = first_packet(c);
        if let Some(refusal) =
            refusal_on_arrival(table, &first).filter(|_| c.direction == Direction::In && server.is_none())
        {
            return Some(refusal);
        }
        let Some(guest) = &case.guest else {
            return rule_for_sent(table, &Packet { encrypted_for: server, ..sent_packet(c, app) });
        };
        let mut packet = match c.direction {
            Direction::Out => Packet { from_link: guest.link.clone(), encrypted_for: server, ..first },
            Direction::In => guest.sent_on(first),
        };
        let there = rule_for_forwarded(table, &mut packet);
        let encrypted_for = server.filter(|_| c.direction == Direction::In);
        let back = rule_for_forwarded(table, &mut Packet { encrypted_for, ..packet.answer() });
        let leaving = if c.direction == Direction::Out { there } else { back };
        [there, back].into_iter().flatten().find(|rule| rule.verdict.refuses()).or(leaving)
    }

    /// For a connection that someone may well take to be open.
    fn why_not(&self, Case { connection: c, guest, .. }: &Case) -> String {
        let Connection { ip, port, local_port, .. } = *c;
        let vpn = &self.config.guard.vpn;
        let around = self.host.surroundings(vpn);
        let is_lan = vpn.allow_local_network && Addresses::private().contains(ip);
        let cause = if self.is_tunnel(&c.interface) || !self.config.guard.policy.guards_vpn {
            return String::new();
        } else if around.tunnel_networks.contains(ip) {
            "the address is in a network that a tunnel has or had".into()
        } else if is_lan && !around.local_routes.iter().any(|route| route.network.contains(&ip)) {
            "the address has no route of its own, so it is not local".into()
        } else if is_lan && [53, 853].contains(&port) {
            "DNS is not part of the local network".into()
        } else if guest.is_some() && c.direction == Direction::In {
            format!("a published port needs a line in vpn.bypass, like dir(in):local_port({local_port})")
        } else {
            return String::new();
        };
        format!(": {cause}")
    }
}

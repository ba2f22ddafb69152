//! How the rules tell that a packet goes into an exit or comes out of one, and whether that exit is open.
//! A link and an IPsec policy differ only here. `proxies` has the exits that are ports.

use std::collections::BTreeSet;

use super::lookout;
use super::passes::servers;
use super::{Exit, Passage, Stance, Surroundings, Vpn};
use crate::net::{Family, InterfacePattern};
use crate::ruleset::{Field, Kind, Match, Rule, Ruleset, Set, Value, Verdict};

pub const REFUSED: &str = "refused";
pub const VERIFIED: &str = "verified";

pub struct Gates<'a> {
    stance: &'a Stance,
    links: Vec<&'a InterfacePattern>,
    /// With `vpn.ipsec`, for each family: the packet is to be encrypted for an endpoint.
    policies: Vec<Match>,
    has_ipsec_link: bool,
}

impl<'a> Gates<'a> {
    pub fn new(table: &mut Ruleset, vpn: &'a Vpn, stance: &'a Stance, around: &'a Surroundings) -> Self {
        if let Passage::Verified(indexes) = &stance.passage {
            table.add_set(VERIFIED, links(indexes));
        }
        // Also where no rule needs it, since a starting daemon reads it.
        if !stance.refused.is_empty() {
            table.add_set(REFUSED, links(&stance.refused));
        }
        let families = Family::BOTH.into_iter().filter(|_| vpn.ipsec);
        Self {
            stance,
            links: vpn.tunnels.iter().chain(&around.detected_tunnels).collect(),
            policies: families.map(|f| Field::EncryptedFor(f).within(servers(table, f, around))).collect(),
            has_ipsec_link: around.has_ipsec_link,
        }
    }

    fn on_links(&self, name: Field, verdict: &Verdict, comment: &str) -> Vec<Rule> {
        self.links.iter().map(|&link| Rule::new([name.is(link)], verdict.clone(), comment)).collect()
    }

    /// A re-created link keeps its name but not its index, so it is closed without the daemon's help.
    fn on_open_links(&self, name: Field, index: Field, verdict: &Verdict, comment: &str) -> Vec<Rule> {
        let mut rules = self.on_links(name, verdict, comment);
        let condition = match self.stance.passage {
            Passage::Open if self.stance.refused.is_empty() => return rules,
            Passage::Open => index.outside(REFUSED),
            Passage::Verified(_) => index.within(VERIFIED),
            Passage::Closed => return Vec::new(),
        };
        for rule in &mut rules {
            rule.matches.push(condition.clone());
        }
        self.unless_held(rules)
    }

    fn unless_held(&self, mut rules: Vec<Rule>) -> Vec<Rule> {
        for rule in &mut rules {
            rule.matches.extend(lookout::not_held(self.stance));
        }
        rules
    }

    fn on_policies(&self, verdict: &Verdict, comment: &str) -> Vec<Rule> {
        self.policies.iter().map(|policy| Rule::new([policy.clone()], verdict.clone(), comment)).collect()
    }

    pub fn entering_any(&self, verdict: Verdict, comment: &str) -> Vec<Rule> {
        [self.on_links(Field::OutName, &verdict, comment), self.on_policies(&verdict, comment)].concat()
    }

    pub fn entering_open_ones(&self) -> Vec<Rule> {
        let mut rules =
            self.on_open_links(Field::OutName, Field::OutIndex, &Verdict::Accept, "through the tunnel");
        if self.stance.passes(Exit::IPSEC) {
            rules.extend(self.unless_held(self.on_policies(&Verdict::Accept, "encrypted for an endpoint")));
        }
        rules
    }

    /// They are dropped and not rejected, so that connections outlast the check.
    pub fn entering_held_ones(&self, table: &mut Ruleset) -> Vec<Rule> {
        const COMMENT: &str = "its exit is being checked again";
        let (held, mut rules) = (&self.stance.held, Vec::new());
        if !held.is_empty() {
            rules.push(Rule::new(
                [Field::OutIndex.within(table.add_set("held", links(held)))],
                Verdict::Drop,
                COMMENT,
            ));
        }
        if held.contains(&Exit::IPSEC) {
            rules.extend(self.on_policies(&Verdict::Drop, COMMENT));
        }
        rules
    }

    pub fn leaving_any_link(&self, verdict: Verdict, comment: &str) -> Vec<Rule> {
        self.on_links(Field::InName, &verdict, comment)
    }

    pub fn leaving_open_links(&self, verdict: Verdict, comment: &str) -> Vec<Rule> {
        self.on_open_links(Field::InName, Field::InIndex, &verdict, comment)
    }

    /// What an xfrm or a vti link has taken meets postrouting again, still in the clear, with the uplink as its
    /// device. The packet that it then becomes is judged by itself.
    pub fn encrypted_by_a_link(&self) -> Vec<Rule> {
        Vec::from_iter(self.has_ipsec_link.then(|| Rule::accept([Match::Encrypted], "about to be encrypted")))
    }

    /// What has come by a policy still has the uplink as its device.
    pub fn decrypted(&self) -> Vec<Rule> {
        Vec::from_iter((!self.policies.is_empty()).then(|| Rule::accept([Match::Decrypted], "out of IPsec")))
    }
}

pub fn links(indexes: &BTreeSet<u32>) -> Set {
    Set::of(Kind::Interface, indexes.iter().copied().map(Value::Id))
}

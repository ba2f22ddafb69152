//! How rules tell a connection to a published port.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::{Base, Field, Hook, Kind, Match, Rule, Ruleset, Set, Value, Verdict};
use crate::net::Family;

/// The ports of these addresses, the host's own, that NAT sends on to a guest. Rules for them make the kernel track
/// every connection.
#[derive(Clone, Copy)]
pub struct Published<'a>(pub &'a BTreeSet<IpAddr>);

impl Published<'_> {
    /// Has the packets of those connections, both ways, meet `rules`. The base chain is `STEM_forward`.
    pub fn add(self, table: &mut Ruleset, stem: &str, priority: i32, rules: Vec<Rule>) {
        let chain = format!("{stem}_published");
        let entries = Family::BOTH.map(|family| {
            let own = self.0.iter().copied().filter(|&own| Family::of(own) == family).map(Value::Address);
            let set = table.add_set(family.name("own_addresses"), Set::of(Kind::Address(family), own));
            let matches = [Match::Redirected, Field::AskedAddress(family).within(set)];
            Rule::new(matches, Verdict::Goto(chain.clone()), "a published port")
        });
        table.add_chain(&chain, rules);
        table.add_base_chain(&format!("{stem}_forward"), Base::open(Hook::Forward, priority), entries.into());
    }
}

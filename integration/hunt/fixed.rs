//! The seeds that `make test` runs.

use std::collections::BTreeSet;

use crate::case::generate::{FIRST_WITH_BYPASS, FIRST_WITH_OTHER_EXITS};
use crate::case::{Step, generate};

/// Each of these has found a fault. `docs/hunt.md` says which.
const PROVEN: [u64; 18] =
    [4, 5, 8, 11, 21, 34, 37, 38, 56, 62, 77, 85, 119, 192, 1044, 1169, 500_045, 330_719_629];

/// Counted from the first seed with `bypass`. Together they have every line and every kind of caller.
const WITH_BYPASS: [u64; 7] = [0, 49, 51, 64, 85, 234, 317];

pub fn seeds() -> BTreeSet<u64> {
    let with_bypass = WITH_BYPASS.map(|count| FIRST_WITH_BYPASS + count);
    (1..=32).chain(PROVEN).chain(with_bypass).chain((FIRST_WITH_OTHER_EXITS..).take(20)).collect()
}

/// The keys in the `vpn` table of `docs/config.md` that no fixed seed's config has. A new key must join the hunt.
pub fn untried_keys() -> Vec<&'static str> {
    let mut configs = Vec::new();
    for case in seeds().into_iter().map(generate::case) {
        configs.push(case.settings.to_json(&case.host));
        for step in &case.steps {
            if let Step::Reload(settings) = step {
                configs.push(settings.to_json(&case.host));
            }
        }
    }
    let page = include_str!("../../docs/config.md");
    let section = page.split("\n## ").find(|section| section.starts_with("`vpn`"));
    let rows = section.expect("config.md has a section on `vpn`").lines();
    let mut keys: Vec<_> = rows.filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
    assert!(!keys.is_empty(), "config.md has a table of the keys of `vpn`");
    keys.retain(|key| configs.iter().all(|config| config["vpn"].get(key).is_none()));
    keys
}

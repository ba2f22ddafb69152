//! Which other firewalls share the host. It only reads, and runs no program.

mod legacy;
pub mod nat;
pub mod saved_rules;

use std::fmt;
use std::path::Path;

use serde::Serialize;

use crate::host::units::Systemd;
use crate::kernel::Kernel;
use crate::text::printable;

const UNITS: [&str; 5] =
    ["ufw.service", "firewalld.service", "iptables.service", "csf.service", "lfd.service"];
const CSF_CONFIG: &str = "/etc/csf/csf.conf";
const IPTABLES_TABLES: [&str; 5] = ["filter", "nat", "mangle", "raw", "security"];
const FEWEST_RULES: usize = 3;

/// In their order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Name {
    Ufw,
    Firewalld,
    Iptables,
    Csf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Service,
    GhostNftTable,
    ConfigFile,
    IptablesRules,
}

#[derive(Clone, Debug, Serialize)]
pub struct Observation {
    pub name: Name,
    pub source: Source,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<&'static str>,
    pub detail: String,
}

/// A signal that could not be read, and so may hide a firewall.
#[derive(Clone, Debug, Serialize)]
pub struct Unread {
    pub source: Source,
    pub detail: String,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Detection {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub observations: Vec<Observation>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub active: Vec<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub authoritative: Option<Name>,
    pub ambiguous: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unread: Vec<Unread>,
}

#[derive(Default)]
struct Signals {
    active_units: Vec<&'static str>,
    tables: Vec<(&'static str, String)>,
    iptables_rules: usize,
    has_csf_config: bool,
    unread: Vec<Unread>,
}

/// `ufw.service` is active even while UFW is disabled.
pub fn is_ufw_enabled() -> bool {
    let text =
        crate::text::read(Path::new("/etc/ufw/ufw.conf"), 1 << 20).unwrap_or_default().to_ascii_lowercase();
    text.lines().any(|line| line.replace(['"', '\'', ' '], "") == "enabled=yes")
}

pub fn detect() -> Detection {
    let mut unread = Vec::new();
    let mut note = |source, what: &str, error: std::io::Error| {
        unread.push(Unread { source, detail: format!("{what}: {error}") })
    };
    let active_units = Systemd::connect().and_then(|mut systemd| {
        UNITS
            .into_iter()
            .filter_map(|unit| systemd.is_active(unit).map(|active| active.then_some(unit)).transpose())
            .collect()
    });
    let tables = Kernel::open().and_then(|mut kernel| kernel.all_tables());
    let in_nftables = Kernel::open()
        .and_then(|mut kernel| IPTABLES_TABLES.into_iter().map(|table| kernel.count_ipv4_rules(table)).sum());
    let counts =
        [("rules of iptables-nft", in_nftables), ("rules of iptables-legacy", legacy::count_rules())];
    classify(Signals {
        active_units: active_units
            .map_err(|error| note(Source::Service, "systemd's units", error))
            .unwrap_or_default(),
        tables: tables
            .map_err(|error| note(Source::GhostNftTable, "nftables' tables", error))
            .unwrap_or_default(),
        iptables_rules: counts
            .into_iter()
            .filter_map(|(what, count)| count.map_err(|error| note(Source::IptablesRules, what, error)).ok())
            .sum(),
        has_csf_config: Path::new(CSF_CONFIG)
            .try_exists()
            .map_err(|error| note(Source::ConfigFile, CSF_CONFIG, error))
            .unwrap_or(false),
        unread,
    })
}

fn classify(signals: Signals) -> Detection {
    let seen = |name, source, detail| Observation { name, source, unit: None, detail };
    let service = |name, unit: &'static str| {
        let active =
            Observation { unit: Some(unit), ..seen(name, Source::Service, format!("{unit} is active")) };
        signals.active_units.contains(&unit).then_some(active)
    };
    let tables = |name, is_its: fn(&str, &str) -> bool| {
        let own = signals.tables.iter().filter(move |(family, table)| is_its(family, table));
        own.map(move |(family, table)| {
            seen(name, Source::GhostNftTable, format!("the table {family} {}", printable(table)))
        })
    };
    let rules = signals.iptables_rules;
    let mut observations = Vec::new();
    observations.extend(service(Name::Ufw, UNITS[0]));
    observations.extend(service(Name::Firewalld, UNITS[1]));
    observations.extend(tables(Name::Firewalld, |_, table| table.contains("firewalld")));
    observations.extend(service(Name::Iptables, UNITS[2]));
    observations.extend(tables(Name::Iptables, |family, table| {
        family != "netdev" && IPTABLES_TABLES[..3].contains(&table)
    }));
    observations.extend(
        (rules >= FEWEST_RULES)
            .then(|| seen(Name::Iptables, Source::IptablesRules, format!("{rules} rules"))),
    );
    observations.extend(UNITS[3..].iter().filter_map(|unit| service(Name::Csf, unit)));
    observations.extend(
        signals.has_csf_config.then(|| seen(Name::Csf, Source::ConfigFile, format!("{CSF_CONFIG} exists"))),
    );

    let mut active: Vec<_> = observations
        .iter()
        .filter(|observation| observation.counts())
        .map(|observation| observation.name)
        .collect();
    active.dedup();
    let authoritative = active.first().copied().filter(|_| active.len() == 1);
    Detection { ambiguous: active.len() > 1, authoritative, active, observations, unread: signals.unread }
}

impl Observation {
    /// iptables leaves its tables behind, so one alone proves nothing.
    pub fn counts(&self) -> bool {
        (self.name, self.source) != (Name::Iptables, Source::GhostNftTable)
    }

    pub fn display_name(&self) -> String {
        if self.counts() { self.name.to_string() } else { "iptables-nft".into() }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(["UFW", "firewalld", "iptables", "CSF"][*self as usize])
    }
}

/// One sentence.
impl fmt::Display for Detection {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let names = self.active.iter().map(Name::to_string).collect::<Vec<_>>().join(", ");
        match self.active.len() {
            0 if self.unread.is_empty() => f.write_str("No other firewall is active"),
            0 => f.write_str("Whether another firewall is active is not known"),
            1 => write!(f, "Another firewall is active, and is left as it is: {names}"),
            _ => write!(f, "Several other firewalls are active, and are left as they are: {names}"),
        }?;
        f.write_str(if self.unread.is_empty() { "" } else { " (some signals are unread)" })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{json, to_value};

    use super::*;

    #[test]
    fn a_clean_host_and_one_with_only_empty_tables_have_no_firewall() {
        assert_eq!(to_value(classify(Signals::default())).unwrap(), json!({ "ambiguous": false }));
        let tables = [
            ("ip", "filter"),
            ("inet", "nat"),
            ("ip6", "mangle"),
            ("ip", "raw"),
            ("netdev", "filter"),
            ("inet", "dezhban"),
        ];
        let found = classify(Signals {
            tables: tables.map(|(f, t)| (f, t.into())).into(),
            iptables_rules: 2,
            ..Signals::default()
        });
        assert_eq!(
            found.observations.iter().map(Observation::display_name).collect::<Vec<_>>(),
            ["iptables-nft"; 3]
        );
        assert!(found.active.is_empty() && found.authoritative.is_none());
    }

    #[test]
    fn three_signals_of_one_firewall_are_not_ambiguous() {
        let found =
            classify(Signals { active_units: UNITS[3..].into(), has_csf_config: true, ..Signals::default() });
        assert_eq!(
            (found.observations.len(), found.authoritative, found.ambiguous),
            (3, Some(Name::Csf), false)
        );
    }

    #[test]
    fn several_firewalls_are_ambiguous_and_observed_in_order() {
        let tables = vec![("ip", "filter".into()), ("inet", "firewalld".into())];
        let signals = Signals {
            active_units: UNITS.into(),
            tables,
            iptables_rules: 3,
            has_csf_config: true,
            unread: Vec::new(),
        };
        let found = to_value(classify(signals)).unwrap();
        let sources: Vec<_> =
            found["observations"].as_array().unwrap().iter().map(|o| o["source"].as_str().unwrap()).collect();
        assert_eq!(
            sources.join(" "),
            "service service ghost_nft_table service ghost_nft_table iptables_rules service service config_file"
        );
        assert_eq!(
            (&found["active"], &found["ambiguous"]),
            (&json!(["ufw", "firewalld", "iptables", "csf"]), &json!(true))
        );
        assert!(found.get("authoritative").is_none() && found["observations"][0]["unit"] == "ufw.service");
    }
}

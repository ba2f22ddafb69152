//! Application and global rules in Fort Firewall's language: parse, evaluate, compile. No I/O.

mod chains;
mod decide;
mod diagram;
mod evaluate;
mod filter;
mod flatten;
mod lint;
mod lower;
mod parse;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;

pub use self::chains::{Cgroup, Compiled, Excepted, Exceptions, JUDGED, Runtime};
pub use self::evaluate::{Connection, Step};
pub use self::filter::{Action, Direction, Filter, Profile};
pub use self::parse::Remark;
pub use self::values::protocol_number;
use crate::net::{Addresses, Country, InterfacePattern};
use crate::text::{nearest, quoted};

/// Rules and zones refer to one another by their place in these lists.
#[derive(Clone, Debug, Default)]
pub struct Firewall {
    pub rules: Vec<Rule>,
    pub before: Vec<usize>,
    pub after: Vec<usize>,
    /// A connection belongs to the first that matches.
    pub apps: Vec<App>,
    pub unknown_apps: Action,
    pub zones: Vec<Zone>,
    pub geo_database: Vec<PathBuf>,
    pub profiles: Profiles,
}

impl Firewall {
    pub fn app(&self, name: &str) -> Result<&App, String> {
        self.apps.iter().find(|app| app.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let near = nearest(name, self.apps.iter().map(|app| app.name.as_str()));
            let hint = near.map(|near| format!("; the nearest is {}", quoted(near))).unwrap_or_default();
            format!("firewall.apps has no application named {}{hint}", quoted(name))
        })
    }

    pub fn exec_app(&self, name: &str) -> Result<&App, String> {
        let unfit = || {
            format!("{} has a user, group, unit or cgroup; exec needs an application with none", quoted(name))
        };
        Some(self.app(name)?).filter(|app| app.owner == Owner::Exec).ok_or_else(unfit)
    }
}

/// The first pattern that matches an interface gives its profile.
pub type Profiles = Vec<(InterfacePattern, Profile)>;

/// Each zone's addresses, by name. A zone that is missing here is not loaded.
pub type ZoneLists = BTreeMap<String, Addresses>;

#[derive(Clone, Debug, Default)]
pub struct Rule {
    pub name: String,
    pub disabled: bool,
    pub action: Action,
    pub filter: Filter,
    pub exclusive: bool,
    pub presets: Vec<usize>,
    pub terminate: Option<Action>,
    pub accept_zones: Vec<usize>,
    pub reject_zones: Vec<usize>,
    pub inline_zones: bool,
}

impl Rule {
    /// Whether the rule's own match only admits a connection to its presets.
    fn is_gate(&self) -> bool {
        self.exclusive && self.action == Action::Allow
    }
}

#[derive(Clone, Debug)]
pub struct App {
    pub name: String,
    pub owner: Owner,
    pub action: Action,
    pub rule: Option<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Owner {
    User(u32),
    Group(u32),
    Unit(String),
    /// From the root of the cgroup2 tree.
    Cgroup(PathBuf),
    /// Whatever `dezhban exec` starts under the application's name.
    Exec,
}

impl Owner {
    /// The kernel knows a socket's user only when it sends, so an inbound connection has just a cgroup.
    pub fn is_cgroup(&self) -> bool {
        !matches!(self, Self::User(_) | Self::Group(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Zone {
    pub name: String,
    pub file: Option<PathBuf>,
    pub countries: Vec<Country>,
}

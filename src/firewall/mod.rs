//! Application and global rules in Fort Firewall's language: parse, evaluate, compile. No I/O.

mod automaton;
mod bypass;
mod chains;
mod decide;
mod diagram;
mod evaluate;
mod exceptions;
mod filter;
mod flatten;
mod lint;
mod lower;
pub mod marks;
mod parse;
mod path;
mod registry;
#[cfg(test)]
mod registry_tests;
mod selectors;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;

pub use self::automaton::MOST_STATES;
pub use self::bypass::{Bypass, BypassChain};
pub use self::chains::{Cgroup, Compiled, JUDGED, Runtime};
pub use self::evaluate::{Connection, Step};
pub use self::exceptions::{Excepted, Exceptions};
pub use self::filter::{Action, Direction, Filter, Profile};
pub use self::lower::zone_set;
pub use self::parse::Remark;
pub use self::path::{PathPattern, Precedence};
pub use self::registry::{Entry, Executables, PortalBrowser, Registry};
pub use self::selectors::Selector;
pub use self::values::protocol_number;
use crate::net::{Addresses, Country, InterfacePattern};
use crate::text::{nearest, quoted};

/// Rules and zones refer to one another by their place in these lists.
#[derive(Clone, Debug, Default)]
pub struct Firewall {
    pub rules: Vec<Rule>,
    pub before: Vec<usize>,
    pub after: Vec<usize>,
    /// `before` and `after` also judge the connections that NAT sends on to a guest.
    pub published: bool,
    /// A connection belongs to the first that matches.
    pub apps: Vec<App>,
    /// The names, in lower case, of those whose account is missing. They may be among `apps` by its last number.
    pub lacking_accounts: Vec<String>,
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
            format!(
                "{} has a path, user, unit or the like; exec needs an application with none",
                quoted(name)
            )
        };
        Some(self.app(name)?).filter(|app| app.owner == Owner::Exec).ok_or_else(unfit)
    }

    pub fn may_block_unknown_apps(&self) -> bool {
        self.unknown_apps == Action::Block || !self.after.is_empty()
    }

    /// Each with its application.
    pub fn paths(&self) -> impl Iterator<Item = (&App, &PathPattern)> {
        self.apps.iter().flat_map(|app| {
            let paths = match &app.owner {
                Owner::Program { program: Program::Paths(paths), .. } => paths.as_slice(),
                _ => &[],
            };
            paths.iter().map(move |path| (app, path))
        })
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
    pub route: Route,
    /// Part of its mark.
    pub id: u32,
}

/// What the guard makes of an application.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Route {
    #[default]
    Usual,
    /// In `vpn.onlyApps`.
    Held,
    /// In `vpn.bypassApps`.
    Bypassing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Program {
    Paths(Vec<PathPattern>),
    Flatpak(String),
    Snap(String),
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
    Program {
        program: Program,
        /// What it starts is the same application.
        children: bool,
    },
}

impl Owner {
    pub fn is_cgroup(&self) -> bool {
        matches!(self, Self::Unit(_) | Self::Cgroup(_) | Self::Exec)
    }

    /// The kernel knows a socket's account only when it sends, so an arriving packet has none.
    pub fn is_account(&self) -> bool {
        matches!(self, Self::User(_) | Self::Group(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Zone {
    pub name: String,
    pub file: Option<PathBuf>,
    pub countries: Vec<Country>,
}

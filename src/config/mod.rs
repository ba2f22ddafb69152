//! Turns the config file into validated types.

mod apps;
pub mod edit;
mod features;
mod firewall;
pub mod list_files;
mod node;
#[cfg(test)]
mod tests;
mod vpn;
mod wide_zones;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tracing::level_filters::LevelFilter;

use self::node::{Document, Node, Object, Result};
use crate::firewall::{Compiled, Firewall};
use crate::geo::{self, Provider};
use crate::guard::{self, Allowlist};
use crate::host::accounts::{Account, AccountBook};
use crate::net::{Addresses, parse_network};
use crate::text::{self, Diagnostic, quoted};
use crate::{access, bans};

pub const DEFAULT_PATH: &str = "/etc/dezhban/dezhban.json";

const LARGEST_FILE: u64 = 4 << 20;
const MOST_PROVIDERS: usize = 16;
const MOST_ALLOWED: usize = 4096;
const ONLY_ROOT: &str = "only root has control";
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Debug)]
pub struct Config {
    pub guard: guard::Settings,
    pub geo: geo::Settings,
    pub firewall: Firewall,
    pub compiled: Compiled,
    pub bans: Option<bans::Settings>,
    pub access: Vec<access::List>,
    pub endpoint_refresh: Duration,
    pub log_level: LevelFilter,
    /// Who besides root may use the control socket.
    pub control_group: Option<u32>,
    pub warnings: Vec<Diagnostic>,
    /// What names one of these is left out.
    pub missing_accounts: Vec<MissingAccount>,
    pub app_accounts: AccountBook,
}

#[derive(Clone, Debug)]
pub struct MissingAccount {
    pub account: Account,
    pub fault: Diagnostic,
    /// What is lost until it appears.
    pub cost: &'static str,
}

impl MissingAccount {
    /// A control group that is missing narrows who may give commands, which is no reason to refuse a config.
    pub fn is_an_error(&self) -> bool {
        self.cost != ONLY_ROOT
    }
}

impl std::fmt::Display for MissingAccount {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}; until it is found, {}", self.fault, self.cost)
    }
}

/// How much of a config is made ready for use. All of it is checked either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// The guard alone, which is quick: no account is looked up, and no filter is compiled.
    Outline,
    /// The guard with all its passes, and nothing else.
    Guard,
    Whole,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            guard: guard::Settings::default(),
            geo: geo::Settings::default(),
            firewall: Firewall::default(),
            compiled: Compiled::default(),
            bans: None,
            access: Vec::new(),
            endpoint_refresh: Duration::from_secs(300),
            log_level: LevelFilter::INFO,
            control_group: None,
            warnings: Vec::new(),
            missing_accounts: Vec::new(),
            app_accounts: AccountBook::default(),
        }
    }
}

/// Which file to read. Only the default one may be missing.
#[derive(Clone, Debug)]
pub struct Location(pub Option<PathBuf>);

impl Location {
    pub fn path(&self) -> &Path {
        self.0.as_deref().unwrap_or(Path::new(DEFAULT_PATH))
    }

    /// `None` if no file was named and the default one does not exist.
    pub fn read(&self) -> Result<Option<Source>> {
        match text::read(self.path(), LARGEST_FILE) {
            Ok(text) => Ok(Some(Source { path: self.path().into(), text })),
            Err(error) if error.kind() == io::ErrorKind::NotFound && self.0.is_none() => Ok(None),
            Err(error) => Err(Diagnostic::unreadable(self.path(), &error)),
        }
    }

    pub fn load(&self) -> Result<Config> {
        self.read()?.map_or_else(|| Ok(Config::default()), |source| source.parse())
    }
}

/// A config's text, which is also how the last good one is kept.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub path: PathBuf,
    pub text: String,
}

impl Source {
    /// Short, since anyone may read it and the text may hold a password.
    pub fn digest(&self) -> String {
        let digest = ring::digest::digest(&ring::digest::SHA256, self.text.as_bytes());
        digest.as_ref()[..3].iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// As for someone who has just written it, to whom a missing account is a mistake.
    pub fn parse(&self) -> Result<Config> {
        let config = self.parse_to(Depth::Whole)?;
        match config.missing_accounts.iter().find(|missing| missing.is_an_error()) {
            Some(missing) => Err(missing.fault.clone()),
            None => Ok(config),
        }
    }

    pub fn parse_to(&self, depth: Depth) -> Result<Config> {
        self.parse_remembering(depth, AccountBook::default())
    }

    pub fn parse_remembering(&self, depth: Depth, app_accounts: AccountBook) -> Result<Config> {
        let mut document = Document::parse(&self.path, &self.text)?;
        document.depth = depth;
        document.app_accounts = app_accounts.into();
        let mut config = Config::default();
        let mut vpn = None;
        document.root().object(|top| {
            vpn = top.get("vpn");
            read(top, &mut config)
        })?;
        // After the top level, so that a misspelt key there is reported before what follows from it.
        if let Some(node) = vpn {
            vpn::read(&node, &mut config)?;
        }
        if depth != Depth::Whole {
            config.firewall = Firewall::default();
            config.bans = None;
            config.access.clear();
        }
        config.app_accounts = document.app_accounts.take();
        config.missing_accounts = document.missing.take();
        config.warnings = document.into_warnings();
        let mild = config.missing_accounts.iter().filter(|missing| !missing.is_an_error());
        config.warnings.extend(mild.map(|missing| Diagnostic {
            message: format!("{}; {}", missing.fault.message, missing.cost),
            ..missing.fault.clone()
        }));
        config.warnings.sort_by_key(|warning| warning.line);
        Ok(config)
    }
}

impl Config {
    /// For a guarded host with no config to go by: only loopback and upkeep pass.
    pub fn sealed() -> Self {
        let mut config = Self::default();
        config.guard.policy = guard::Policy { guards_vpn: true, sealed: true, ..guard::Policy::default() };
        config
    }
}

fn read(top: &mut Object, config: &mut Config) -> Result<()> {
    let policy = &mut config.guard.policy;
    top.set("pollInterval", &mut policy.poll_interval, |node| {
        node.duration(Duration::from_millis(10)..=DAY)
    })?;
    policy.blocked_countries =
        top.list("blockedCountries", 1000, |node| node.parsed())?.into_iter().collect();
    top.set("failClosed", &mut policy.fail_closed, Node::boolean)?;
    top.set("hysteresis", &mut policy.hysteresis, |node| node.number(1..=100))?;

    let providers = top.list("providers", MOST_PROVIDERS, provider)?;
    if !providers.is_empty() {
        config.geo.providers.clear();
        for provider in providers {
            if !config.geo.providers.contains(&provider) {
                config.geo.providers.push(provider);
            }
        }
    }
    top.set("providerQuorum", &mut config.geo.quorum, Node::boolean)?;
    if policy.checks_exits() {
        config.guard.provider_names =
            config.geo.providers.iter().filter_map(|p| p.host().name().cloned()).collect();
    }

    top.set("allowlist", &mut config.guard.allowlist, |node| {
        node.object(|lists| {
            Ok(Allowlist { dns: addresses(lists, "dns")?, hosts: addresses(lists, "hosts")? })
        })
    })?;
    if let Some(node) = top.get("firewall") {
        (config.firewall, config.compiled) = firewall::read(&node)?;
    }
    config.bans = top.get("bans").map(|node| features::bans(&node)).transpose()?;
    top.set("access", &mut config.access, features::access)?;
    top.set("logLevel", &mut config.log_level, |node| node.parsed_by(log_level))?;
    top.set("control", &mut config.control_group, |node| node.object(control_group))
}

fn provider(node: Node) -> Result<Provider> {
    let provider: Provider = node.parsed()?;
    if !provider.is_secure() {
        node.warn("plain HTTP: anyone on the path, the exit included, can forge the answer");
    }
    Ok(provider)
}

fn addresses(object: &mut Object, key: &'static str) -> Result<Addresses> {
    Ok(object.list(key, MOST_ALLOWED, |node| node.parsed_by(parse_network))?.into_iter().collect())
}

fn log_level(word: &str) -> std::result::Result<LevelFilter, String> {
    match word.to_ascii_lowercase().as_str() {
        "error" => Ok(LevelFilter::ERROR),
        "warn" | "warning" => Ok(LevelFilter::WARN),
        "info" | "" => Ok(LevelFilter::INFO),
        "debug" => Ok(LevelFilter::DEBUG),
        "trace" => Ok(LevelFilter::TRACE),
        _ => Err(format!("{} is not one of error, warn, info, debug and trace", quoted(word))),
    }
}

fn control_group(control: &mut Object) -> Result<Option<u32>> {
    let node = control.get("group");
    control.ignore(|key| strsim::damerau_levenshtein(key, "group") > 1);
    let Some(node) = node else { return Ok(None) };
    if node.word()?.is_empty() { Ok(None) } else { node.account(Account::Group, ONLY_ROOT) }
}

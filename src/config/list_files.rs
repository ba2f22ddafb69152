//! The files that the config names: zones, access lists and blocklistd.conf. They can be large, so they are read
//! apart from the config, once the guard is in force.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::{Config, wide_zones};
use crate::access::{Dialect, Note, Rules};
use crate::bans::{Conf, Names};
use crate::firewall::{Firewall, ZoneLists};
use crate::host::accounts::{self, Account};
use crate::lists::{self, Span};
use crate::net::{Addresses, Country};
use crate::text::{self, Diagnostic, quoted};

pub const LARGEST_RULES: u64 = 1 << 30;
const LARGEST_CONF: u64 = 4 << 20;
const MOST_CONF_FILES: usize = 1000;

/// What could not be read is missing here, and is among the `errors`.
#[derive(Clone, Default)]
pub struct Lists {
    pub zones: ZoneLists,
    /// For each rules file, the addresses that it always denies.
    pub access: BTreeMap<PathBuf, Addresses>,
    pub bans: Option<Conf>,
    pub errors: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
    /// The users that blocklistd.conf names and the host does not have.
    pub missing_accounts: Vec<Account>,
}

impl Lists {
    pub fn load(config: &Config) -> Self {
        let mut lists = Self::default();
        lists.load_zones(&config.firewall);
        lists.warnings.extend(wide_zones::warnings(&config.firewall, &lists.zones));
        for list in &config.access {
            lists.load_access(&list.file);
        }
        if let Some(settings) = &config.bans {
            let names = HostNames::default();
            match ban_conf(&settings.config, &names, &mut lists.warnings) {
                Ok(conf) => lists.bans = Some(conf),
                Err(error) => lists.errors.push(error),
            }
            lists.missing_accounts = names.missing.take();
        }
        lists
    }

    /// For someone who has just written the config, to whom any fault in its lists is a mistake.
    pub fn load_all(config: &Config) -> Result<Self, Diagnostic> {
        let lists = Self::load(config);
        match lists.errors.first() {
            Some(fault) => Err(fault.clone()),
            None => Ok(lists),
        }
    }

    /// A file that cannot be read leaves its list as it was.
    pub fn load_access(&mut self, file: &Path) {
        self.errors.retain(|error| error.file != file);
        self.warnings.retain(|warning| warning.file != file);
        match access_rules(file) {
            Ok((rules, notes)) => {
                let notes = notes.into_iter().chain(rules.left_to_tcpserver());
                self.warnings.extend(
                    notes.map(|note| Diagnostic { line: note.line, ..Diagnostic::about(file, note.message) }),
                );
                self.access.insert(file.into(), rules.always_denied());
            }
            Err(error) => self.errors.push(error),
        }
    }

    fn load_zones(&mut self, firewall: &Firewall) {
        let mut by_country = vec![Vec::new(); firewall.zones.len()];
        let databases = firewall
            .geo_database
            .iter()
            .filter(|_| firewall.zones.iter().any(|zone| !zone.countries.is_empty()));
        let has_countries = databases.into_iter().try_for_each(|file| {
            read_countries(file, &mut |country, span| {
                let wanting = firewall
                    .zones
                    .iter()
                    .zip(&mut by_country)
                    .filter(|(zone, _)| zone.countries.contains(&country));
                wanting.for_each(|(_, spans)| spans.push(span));
            })
        });
        let has_countries = has_countries.map_err(|error| self.errors.push(error)).is_ok();
        for (zone, spans) in firewall
            .zones
            .iter()
            .zip(by_country)
            .filter(|(zone, _)| has_countries || zone.countries.is_empty())
        {
            if spans.is_empty() && !zone.countries.is_empty() {
                let message = format!("has no address in the countries of the zone {}", quoted(&zone.name));
                self.warnings.push(Diagnostic::about(&firewall.geo_database[0], message));
            }
            match zone.file.as_ref().map(|file| address_list(file, &mut self.warnings)).transpose() {
                Ok(listed) => {
                    _ = self
                        .zones
                        .insert(zone.name.clone(), listed.into_iter().flatten().chain(spans).collect())
                }
                Err(error) => self.errors.push(error),
            }
        }
    }
}

pub fn address_list(file: &Path, warnings: &mut Vec<Diagnostic>) -> Result<Vec<Span>, Diagnostic> {
    let text = text::read(file, lists::LARGEST_FILE).map_err(|error| Diagnostic::unreadable(file, &error))?;
    lists::parse_list(file, &text, warnings)
}

fn read_countries(file: &Path, found: &mut dyn FnMut(Country, Span)) -> Result<(), Diagnostic> {
    let bytes =
        text::read_bytes(file, lists::LARGEST_FILE).map_err(|error| Diagnostic::unreadable(file, &error))?;
    lists::parse_countries(file, bytes, found)
}

/// Text or a cdb.
pub fn access_rules(file: &Path) -> Result<(Rules, Vec<Note>), Diagnostic> {
    let bytes =
        text::read_bytes(file, LARGEST_RULES).map_err(|error| Diagnostic::unreadable(file, &error))?;
    if Rules::looks_like_cdb(&bytes) || file.extension().is_some_and(|kind| kind == "cdb") {
        return Rules::from_cdb(bytes)
            .map(|rules| (rules, Vec::new()))
            .map_err(|cause| Diagnostic::about(file, cause));
    }
    Rules::compile(&text::narrow(bytes), Dialect::UcspiTcp6).map_err(|fault| {
        Diagnostic::at(
            file,
            fault.line,
            format!("{}: {}", quoted(&String::from_utf8_lossy(&fault.text)), fault.mistake.cause),
        )
    })
}

/// The file and then its `.d` folder, either of which may be missing; or, if it is a folder, that.
fn ban_conf(path: &Path, names: &HostNames, warnings: &mut Vec<Diagnostic>) -> Result<Conf, Diagnostic> {
    let folder = if path.is_dir() { path.into() } else { PathBuf::from(format!("{}.d", path.display())) };
    let mut files = Vec::new();
    if folder.exists() {
        let entries = fs::read_dir(&folder).map_err(|error| Diagnostic::unreadable(&folder, &error))?;
        files.extend(
            entries.flatten().map(|entry| entry.path()).filter(|file| file.is_file() && !is_leftover(file)),
        );
        files.sort();
    }
    if files.len() > MOST_CONF_FILES {
        return Err(Diagnostic::about(
            &folder,
            format!("has more files than the limit of {MOST_CONF_FILES}"),
        ));
    }
    let main = (!path.is_dir() && (path.exists() || !folder.exists())).then(|| path.into());
    let mut conf = Conf::default();
    for file in main.into_iter().chain(files) {
        let text = text::read(&file, LARGEST_CONF).map_err(|error| Diagnostic::unreadable(&file, &error))?;
        warnings.extend(conf.read(&file, &text, names)?);
    }
    Ok(conf)
}

/// What editors and package managers leave beside a file.
fn is_leftover(file: &Path) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with(['.', '#'])
        || ["~", ".bak", ".swp", ".orig", ".dpkg-old", ".dpkg-dist", ".rpmsave", ".rpmnew"]
            .iter()
            .any(|end| name.ends_with(end))
}

#[derive(Default)]
pub struct HostNames {
    missing: RefCell<Vec<Account>>,
}

impl Names for HostNames {
    fn service(&self, name: &str) -> Option<u16> {
        accounts::service(name)
    }

    fn user(&self, name: &str) -> Result<u32, String> {
        let account = Account::User(name.into());
        account.look_up().inspect_err(|_| self.missing.borrow_mut().push(account))
    }

    fn has_interface(&self, name: &str) -> bool {
        nix::net::if_::if_nametoindex(name).is_ok()
    }
}

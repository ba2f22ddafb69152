//! Keeps current what the rules are built from besides the config: the lists, and applications' cgroups and files.

use std::path::{Path, PathBuf};

use tracing::{error, info, warn};

use super::systemd;
use crate::config::Config;
use crate::config::list_files::Lists;
use crate::firewall::{App, Executables, Owner};
use crate::host::cgroups::Tree;
use crate::host::executables;
use crate::host::folders::Folders;

use crate::plan::HostFacts;

const NO_CGROUPS: &str =
    "cgroup2 is not mounted, so the rules of applications known by unit, cgroup or exec are not in force";

#[derive(Default)]
pub struct FileWatcher {
    pub lists: Lists,
    pub executables: Executables,
    is_dry_run: bool,
    pub lacks_cgroups: bool,
    tree: Option<Tree>,
    /// Made when first needed.
    folders: Option<Folders>,
}

impl FileWatcher {
    /// One that makes no cgroup.
    pub fn for_dry_run() -> Self {
        Self { is_dry_run: true, ..Self::default() }
    }

    /// Takes over newly read lists. One that is unchanged keeps its old copy, which the kernel's is known by.
    pub fn adopt_lists(&mut self, mut lists: Lists) {
        let old = self.lists.zones.values().chain(self.lists.access.values());
        for new in lists.zones.values_mut().chain(lists.access.values_mut()) {
            if let Some(same) = old.clone().find(|old| *old == new) {
                *new = same.clone();
            }
        }
        for warning in &lists.warnings {
            warn!("{warning}");
        }
        self.lists = lists;
        self.list_faults().for_each(|fault| error!("{fault}"));
    }

    fn list_faults(&self) -> impl Iterator<Item = String> {
        self.lists.errors.iter().map(|fault| {
            if self.lists.access.contains_key(&fault.file) {
                format!("{fault}; the list in force stays")
            } else {
                format!("{fault}; what it lists is not in force until it can be read, unless the kernel had it already")
            }
        })
    }

    pub fn faults(&self) -> impl Iterator<Item = String> {
        self.list_faults().chain(self.lacks_cgroups.then(|| NO_CGROUPS.into()))
    }

    /// Starts watching what `config` names.
    pub fn follow(&mut self, config: &Config, host: &mut HostFacts) {
        let apps = &config.firewall.apps;
        let has_cgroups = apps.iter().any(|app| app.owner.is_cgroup());
        self.tree = has_cgroups.then(Tree::find).flatten();
        let lacks_cgroups = has_cgroups && self.tree.is_none();
        if !std::mem::replace(&mut self.lacks_cgroups, lacks_cgroups) && lacks_cgroups {
            error!("{NO_CGROUPS}");
        }
        let has_paths = config.firewall.paths().next().is_some();
        if self.folders.is_none() && (has_cgroups || has_paths || !config.access.is_empty()) {
            self.folders =
                Folders::new().inspect_err(|error| error!("cannot watch files and cgroups: {error}")).ok();
        }
        for app in apps.iter().filter(|app| app.owner == Owner::Exec && !self.is_dry_run) {
            if let Some(Err(error)) = self.tree.as_ref().map(|tree| tree.prepare(app)) {
                error!("cannot make the cgroup of {}: {error}", app.name);
            }
        }
        self.look(config, host);
    }

    fn look(&mut self, config: &Config, host: &mut HostFacts) {
        let mut watch = |folder: &Path| {
            if let Some(folders) = &mut self.folders {
                folders.watch(folder);
            }
        };
        for name in config.access.iter().flat_map(|list| names_of(&list.file)) {
            if let Some(folder) = name.parent() {
                watch(folder);
            }
        }
        self.executables = executables::find(&config.firewall, &mut watch);
        let cgroups =
            self.tree.as_ref().map(|tree| tree.locate(&config.firewall.apps, &mut watch)).unwrap_or_default();
        for (app, cgroup) in cgroups.iter().filter(|(app, cgroup)| host.cgroups.get(*app) != Some(cgroup)) {
            info!("the application {app} is the cgroup {}", cgroup.path);
        }
        host.cgroups = cgroups;
    }

    pub async fn changed(&mut self) -> Option<Vec<PathBuf>> {
        let Some(folders) = &mut self.folders else { return std::future::pending().await };
        folders.changed().await
    }

    pub fn refresh(&mut self, config: &Config, host: &mut HostFacts, changed: Option<Vec<PathBuf>>) {
        self.look(config, host);
        let is_changed = |name: PathBuf| {
            changed.as_ref().is_none_or(|paths| paths.iter().any(|path| name.starts_with(path)))
        };
        for file in config.access.iter().map(|list| &list.file).filter(|file| names_of(file).any(is_changed))
        {
            systemd::while_busy(|| self.lists.load_access(file));
            match self.lists.errors.iter().find(|fault| fault.file == *file) {
                Some(fault) => error!("{fault}; the list in force stays"),
                None => info!("read the access list {} again", file.display()),
            }
        }
    }

    /// Moves a process into the cgroup of an application that `exec` starts.
    pub fn admit(&self, app: &App, process: u32) -> std::io::Result<()> {
        self.tree.as_ref().ok_or_else(|| std::io::Error::other("cgroup2 is not mounted"))?.admit(app, process)
    }
}

/// A file's name, and its target's if it is a link.
fn names_of(file: &Path) -> impl Iterator<Item = PathBuf> {
    [Some(file.into()), file.is_symlink().then(|| file.canonicalize().ok()).flatten()].into_iter().flatten()
}

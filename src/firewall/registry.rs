//! The applications, as the tables by which `programs/bpf/marks.c` tells them when a socket is made.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::automaton::{Automaton, Part, TooManyStates, literal};
use super::path::{PathPattern, Precedence, wildcards};
use super::{Action, App, Firewall, Owner, Program, Route, marks};
use crate::ruleset::identifier;

/// What stands on disk at the applications' paths.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Executables {
    /// Where a path's fixed start really is, if a link leads elsewhere.
    pub aliases: BTreeMap<PathBuf, PathBuf>,
    /// The paths at which another file does the running: scripts and AppImages.
    pub launchers: BTreeSet<PathPattern>,
    /// Where the links lead that a wildcard in the last name matches.
    pub targets: BTreeMap<PathPattern, BTreeSet<PathBuf>>,
    /// The paths that are known to match no file.
    pub unmatched: BTreeSet<PathPattern>,
}

/// A text's first byte says what it is.
const EXECUTABLE: &str = "p";
const FLATPAK_FILES: &str = "f";
const CGROUP: &str = "c";
const SCOPE_NAME: &str = "s";
/// These four are for guessing at launchers.
const PROCESS_NAME: &str = "n";
const SHELL_NAME: &str = "h";
const INTERPRETER_AND_ARGUMENT: &str = "i";
const VARIABLE: &str = "v";

const INTERPRETERS: [&str; 6] = ["/python*", "/perl*", "/ruby*", "/node*", "/gjs*", "/*sh"];
const LONGEST_PROCESS_NAME: usize = 15;

/// Set in a result if a held application matches, even where another counts.
const ALSO_HELD: u32 = 0x2000;

/// What it starts is the same application.
const INHERITED: u16 = 1;
/// It may do more than an unknown application, so a match that a user could have brought about does not count.
const OPENS: u16 = 2;
const BY_EXEC: u16 = 4;
/// It is not held for its user's or its parents' sake.
const ALONE: u16 = 8;
/// The rules know it without a mark.
const UNMARKED: u16 = 16;

/// The browser of `dezhban portal`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortalBrowser {
    /// The primary group of its processes.
    pub group: u32,
    pub mark: u32,
}

/// `struct app`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Entry {
    pub mark: u32,
    version: u32,
    place: u32,
    traits: u16,
    rank: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Registry {
    pub entries: Vec<Entry>,
    pub automaton: Automaton,
    /// Ids by user, and with the bit 32 set by group.
    pub accounts: BTreeMap<u64, u32>,
}

fn group_key(group: u32) -> u64 {
    1 << 32 | u64::from(group)
}

impl Firewall {
    /// Whether anything that the config asks for takes marks. `exec` applications only gain by them.
    pub fn needs_marks(&self) -> bool {
        self.apps.iter().any(|app| app.route != Route::Usual || matches!(app.owner, Owner::Program { .. }))
    }

    pub fn uses_marks(&self) -> bool {
        self.needs_marks() || self.apps.iter().any(|app| app.owner == Owner::Exec)
    }

    /// Guesses at launchers are left out if they do not fit.
    pub fn registry(
        &self,
        files: &Executables,
        portal: Option<PortalBrowser>,
    ) -> Result<Registry, TooManyStates> {
        self.registry_of(files, portal).or_else(|too_many| {
            if files.launchers.is_empty() {
                return Err(too_many);
            }
            self.registry_of(&Executables { launchers: BTreeSet::new(), ..files.clone() }, portal)
        })
    }

    fn registry_of(
        &self,
        files: &Executables,
        portal: Option<PortalBrowser>,
    ) -> Result<Registry, TooManyStates> {
        let (mut registry, mut patterns) = (Registry::default(), Vec::new());
        if let Some(PortalBrowser { group, mark }) = portal {
            registry.entries.push(Entry { mark, traits: OPENS | ALONE, ..Entry::default() });
            registry.accounts.insert(group_key(group), marks::id_in(mark));
        }
        for (app, place) in self.apps.iter().zip(1..) {
            registry.entries.push(self.entry(app, place));
            let hold = if app.route == Route::Held { ALSO_HELD } else { 0 };
            match app.owner {
                Owner::User(user) => *registry.accounts.entry(user.into()).or_insert(app.id) |= hold,
                Owner::Group(group) => *registry.accounts.entry(group_key(group)).or_insert(app.id) |= hold,
                _ => {}
            }
            let own = patterns_of(app, files).into_iter();
            patterns.extend(own.map(|(precedence, parts)| (precedence, (parts, app.id | hold))));
        }
        if self.apps.iter().any(|app| app.route == Route::Held) {
            registry.entries.push(Entry { mark: marks::ANY_HELD, traits: INHERITED, ..Entry::default() });
        }
        if self.paths().next().is_some() {
            patterns.push((Precedence::Exact, ([literal(SHELL_NAME), wildcards("/*sh")].concat(), 1)));
        }
        patterns.sort_by_key(|(precedence, _)| *precedence);
        registry.automaton =
            Automaton::of(&patterns.into_iter().map(|(_, pattern)| pattern).collect::<Vec<_>>(), ALSO_HELD)?;
        Ok(registry)
    }

    fn entry(&self, app: &App, place: u32) -> Entry {
        let (kind, rank) = match app.owner {
            Owner::Exec => (INHERITED | BY_EXEC, 1),
            Owner::Program { children, .. } => {
                (if children { INHERITED } else { 0 }, if app.action == Action::Block { 2 } else { 0 })
            }
            _ => (if app.route == Route::Usual { UNMARKED } else { 0 }, 0),
        };
        let is_privileged = app.action == Action::Allow && self.may_block_unknown_apps();
        let traits = kind | if is_privileged || app.route == Route::Bypassing { OPENS } else { 0 };
        let version = marks::digest(&format!("{} {:?} {traits}", app.name.to_lowercase(), app.owner));
        Entry { mark: app.mark(), version, place, traits, rank }
    }

    /// The application that the file at this path is by itself, whoever starts it, with the route that it gets.
    pub fn app_at(&self, path: &Path, files: &Executables) -> Option<App> {
        let text = [EXECUTABLE.as_bytes(), path.as_os_str().as_bytes()].concat();
        let automaton = self.registry(files, None).ok()?.automaton;
        // An installed Flatpak's programs are below its files.
        let folders =
            path.ancestors().map(|folder| [FLATPAK_FILES.as_bytes(), folder.as_os_str().as_bytes()].concat());
        let result = folders.chain([text]).find_map(|text| automaton.result(&text))?;
        let app = self.apps.iter().find(|app| app.id == marks::id_in(result))?;
        Some(App { route: if result & ALSO_HELD == 0 { app.route } else { Route::Held }, ..app.clone() })
    }
}

impl Registry {
    pub fn has_bypassing(&self) -> bool {
        self.entries.iter().any(|entry| entry.mark & marks::ROUTE_MASK == marks::BYPASSING)
    }
}

fn patterns_of(app: &App, files: &Executables) -> Vec<(Precedence, Vec<Part>)> {
    let cgroup = |parts: Vec<Part>| {
        vec![(Precedence::Exact, [literal(CGROUP), parts, vec![Part::folders()]].concat())]
    };
    let wildcard =
        |subject, text: String| (Precedence::Wildcard, [literal(subject), wildcards(&text)].concat());
    match &app.owner {
        Owner::User(_) | Owner::Group(_) => Vec::new(),
        Owner::Exec => cgroup(literal(format!("/dezhban/app-{}", identifier(&app.name)))),
        Owner::Cgroup(path) => cgroup(literal(Path::new("/").join(path).as_os_str().as_bytes())),
        Owner::Unit(unit) => {
            let (slices, escape) = (Part::Repeated(wildcards("/*.slice")), Part::Repeated(literal("_")));
            cgroup([vec![slices, Part::Byte(b'/'), escape], literal(unit)].concat())
        }
        Owner::Program { program: Program::Flatpak(id), .. } => {
            vec![wildcard(FLATPAK_FILES, format!("/**/app/{id}/*/*/*/files"))]
        }
        Owner::Program { program: Program::Snap(name), .. } => vec![
            wildcard(EXECUTABLE, format!("/snap/{name}/**")),
            wildcard(EXECUTABLE, format!("/var/lib/snapd/snap/{name}/**")),
            wildcard(SCOPE_NAME, format!("/snap.{name}.*")),
        ],
        Owner::Program { program: Program::Paths(paths), .. } => {
            let mut patterns = Vec::new();
            for path in paths {
                let targets = files.targets.get(path).into_iter().flatten();
                let exactly =
                    |file: &PathBuf| [literal(EXECUTABLE), literal(file.as_os_str().as_bytes())].concat();
                patterns.extend(targets.map(|file| (path.precedence(), exactly(file))));
                let start = path.fixed_start();
                for start in [start].into_iter().chain(files.aliases.get(start).map(PathBuf::as_path)) {
                    let mut texts = vec![[literal(EXECUTABLE), path.parts(start)].concat()];
                    if files.launchers.contains(path) {
                        texts.extend(guesses(path, start));
                    }
                    patterns.extend(texts.into_iter().map(|parts| (path.precedence(), parts)));
                }
            }
            patterns
        }
    }
}

/// The traces that a launcher leaves in a process.
fn guesses(path: &PathPattern, start: &Path) -> Vec<Vec<Part>> {
    let interpreted = |name| [literal(INTERPRETER_AND_ARGUMENT), wildcards(name), path.parts(start)].concat();
    let mut guesses = Vec::from(INTERPRETERS.map(interpreted));
    guesses.push([literal(VARIABLE), literal("APPIMAGE="), path.parts(start)].concat());
    if let Some(name) = start.file_name().filter(|_| path.precedence() == Precedence::Exact) {
        let kept = &name.as_bytes()[..name.len().min(LONGEST_PROCESS_NAME)];
        guesses.push([literal(PROCESS_NAME), literal("/"), literal(kept)].concat());
    }
    guesses
}

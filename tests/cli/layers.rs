//! The code has the floors that `docs/architecture.md` shows.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::ROOT;
use crate::docs::{files, read};

/// From the lowest. A folder imports only from those before it.
const FLOORS: [(&str, &[&str]); 7] = [
    ("Words", &["text", "net", "ruleset"]),
    ("Decisions", &["firewall", "guard", "bans", "access"]),
    ("Formats", &["import", "lists"]),
    ("The outside", &["kernel", "links", "host", "programs", "geo", "other_firewalls"]),
    ("Putting together", &["config", "plan", "state"]),
    ("Using it", &["daemon", "advice"]),
    ("The front", &["cli", "test_hooks"]),
];

/// Each source file's path within `src`, and its code without the unit tests.
fn sources() -> Vec<(PathBuf, String)> {
    let mut sources = Vec::new();
    for (path, text) in files("src".as_ref(), "rs") {
        let path = path.strip_prefix(Path::new(ROOT).join("src")).unwrap().to_owned();
        if !["lib.rs", "main.rs", "tests.rs"].iter().any(|name| path.ends_with(name)) {
            sources.push((path, text.split("#[cfg(test)]\nmod tests {").next().unwrap().into()));
        }
    }
    sources
}

fn folder_of(path: &Path) -> &str {
    path.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs")
}

/// The names that follow `root`, as in `crate::a` or `crate::{a, b::c}`.
fn imports<'a>(source: &'a str, root: &'a str) -> impl Iterator<Item = &'a str> {
    let paths = source.split(root).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(group) => group.split('}').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    paths.filter_map(|path| path.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next())
}

#[test]
fn the_architecture_page_shows_these_floors() {
    let page = read("docs/architecture.md");
    let table = page.split("\n\n").find(|part| part.starts_with("| Floor |")).unwrap();
    let shown = table.lines().skip(2).map(|row| row.split(" | ").take(2).collect::<Vec<_>>().join(" | "));
    let stated = FLOORS.map(|(floor, folders)| format!("| {floor} | `{}`", folders.join("`, `")));
    assert_eq!(shown.collect::<Vec<_>>(), stated);
}

#[test]
fn a_folder_imports_only_from_those_before_it() {
    let order: Vec<_> = FLOORS.iter().flat_map(|(_, folders)| folders.iter().copied()).collect();
    for (path, source) in sources() {
        let at = order.iter().position(|name| *name == folder_of(&path));
        let at = at.unwrap_or_else(|| panic!("{path:?} is on no floor"));
        for name in imports(&source, "crate::") {
            assert!(!order[at + 1..].contains(&name), "{path:?} imports {name}");
        }
    }
}

#[test]
fn the_rest_knows_the_daemon_only_as_run() {
    for (path, source) in sources().into_iter().filter(|(path, _)| folder_of(path) != "daemon") {
        for name in imports(&source, "daemon::") {
            assert!(
                path == Path::new("cli/mod.rs") && ["run", "Options"].contains(&name),
                "{path:?} uses {name}"
            );
        }
    }
}

#[test]
fn decisions_and_formats_do_no_input_or_output() {
    let pure = [FLOORS[1].1, FLOORS[2].1].concat();
    for (path, source) in sources().into_iter().filter(|(path, _)| pure.contains(&folder_of(path))) {
        for word in ["std::fs", "text::read", "read_dir", "tokio", "nix::sys"] {
            assert!(!source.contains(word), "{path:?} uses {word}");
        }
    }
}

#[test]
fn only_the_plan_puts_features_together() {
    for (path, source) in sources().into_iter().filter(|(path, _)| folder_of(path) != "plan") {
        for call in [
            "guard::ruleset(",
            "guard::exemptions(",
            "bans::ruleset(",
            "access::ruleset(",
            "firewall.ruleset(",
        ] {
            assert!(!source.contains(call), "{path:?} calls {call})");
        }
    }
}

#[test]
fn no_files_of_a_folder_import_each_other_in_a_circle() {
    let mut needs: BTreeMap<PathBuf, BTreeSet<PathBuf>> = BTreeMap::new();
    for (path, source) in sources().into_iter().filter(|(path, _)| !path.ends_with("mod.rs")) {
        let siblings =
            imports(&source, "super::").map(|name| path.with_file_name(format!("{name}.rs"))).collect();
        needs.insert(path, siblings);
    }
    // What is left, once all that needs nothing more has been taken away, is in a circle or rests on one.
    while let Some(free) = needs.keys().find(|&path| needs[path].iter().all(|need| !needs.contains_key(need)))
    {
        needs.remove(&free.clone());
    }
    assert_eq!(Vec::from_iter(needs.into_keys()), Vec::<PathBuf>::new());
}

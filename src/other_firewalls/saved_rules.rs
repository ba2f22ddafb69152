//! Finds dezhban's own table in the files that nftables.service loads, as `nft list ruleset` puts it there.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::text;

/// Debian's and Arch's, Fedora's, openSUSE's, Alpine's and Gentoo's.
const LOADED_AT_BOOT: [&str; 5] = [
    "/etc/nftables.conf",
    "/etc/sysconfig/nftables.conf",
    "/etc/nftables/rules/main.nft",
    "/etc/nftables.nft",
    "/var/lib/nftables/rules-save",
];
const MOST_FILES: usize = 1000;
const LARGEST_FILE: u64 = 64 << 20;

/// The files that define the table, among those and all that they include.
pub fn holding_our_table() -> Vec<PathBuf> {
    search(LOADED_AT_BOOT.map(PathBuf::from).into())
}

fn search(mut waiting: Vec<PathBuf>) -> Vec<PathBuf> {
    let (mut seen, mut found) = (BTreeSet::new(), Vec::new());
    while let Some(file) = waiting.pop().filter(|_| seen.len() < MOST_FILES) {
        let Some(file) = file.canonicalize().ok().filter(|file| seen.insert(file.clone())) else { continue };
        let text = text::read(&file, LARGEST_FILE).unwrap_or_default();
        if text.lines().any(opens_our_table) {
            found.push(file.clone());
        }
        for pattern in text.lines().filter_map(included) {
            // nft looks for a relative name under /etc, and since 1.1 beside the file that it loads.
            for folder in [Path::new("/etc"), file.parent().unwrap_or(&file)] {
                waiting.extend(matching(&folder.join(pattern)));
            }
        }
    }
    found.sort();
    found
}

fn opens_our_table(line: &str) -> bool {
    let mut words = line.split_whitespace();
    words.next() == Some("table")
        && words.next() == Some("inet")
        && matches!(words.next(), Some("dezhban" | "dezhban_twin"))
        && words.next() == Some("{")
}

fn included(line: &str) -> Option<&str> {
    line.trim_start().strip_prefix("include")?.split('"').nth(1)
}

/// The files that a path stands for, whose last part may have one `*`.
fn matching(pattern: &Path) -> Vec<PathBuf> {
    let name = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let wanted = name(pattern);
    let (Some((start, end)), Some(folder)) = (wanted.split_once('*'), pattern.parent()) else {
        return vec![pattern.into()];
    };
    let fits = |name: &str| name.starts_with(start) && name.ends_with(end) && !name.starts_with('.');
    let files = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    files.filter(|file| fits(&name(file))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn includes_are_followed_once_and_a_mention_is_no_table() {
        let folder = tempfile::tempdir().unwrap();
        let at = |name: &str| folder.path().canonicalize().unwrap().join(name);
        for (name, text) in [
            ("main", "# table inet dezhban {\ntable inet dezhban_mine {\ninclude \"*.nft\""),
            ("saved.nft", "include \"main\"\ntable inet dezhban { # progname dezhban\n}"),
            ("saved.nft.old", "table inet dezhban {\n}"),
        ] {
            std::fs::write(at(name), text).unwrap();
        }
        assert_eq!(search(vec![at("main")]), [at("saved.nft")]);
    }
}

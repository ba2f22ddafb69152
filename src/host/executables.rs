//! What stands on disk at the applications' paths.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Component, Path, PathBuf};

use crate::firewall::{App, Executables, Firewall, Owner, PathPattern, Precedence, Program, Route};
use crate::text::quoted;

pub const HOMES: [&str; 3] = ["/home", "/root", "/run/user"];
const MOST_LINKS: usize = 40;
/// Of those that one path matches.
const MOST_FILES: usize = 256;

/// `watch` is given each folder in which a change would matter, before that folder is read.
pub fn find(firewall: &Firewall, watch: &mut dyn FnMut(&Path)) -> Executables {
    let mut found = Executables::default();
    for (_, path) in firewall.paths() {
        let start = path.fixed_start();
        let real = resolve(start, watch);
        let files = files_at(path, &real, watch);
        // The service cannot see into home folders.
        let is_hidden = HOMES.iter().any(|home| start.starts_with(home) || real.starts_with(home));
        if files.as_ref().map_or(!real.exists(), Vec::is_empty) && !is_hidden {
            found.unmatched.insert(path.clone());
        }
        let files = files.unwrap_or_default();
        let has_the_name = [".appimage", ".sh", ".py"].iter().any(|suffix| path.ends_with(suffix));
        if has_the_name || files.iter().any(|file| is_launcher(file)) {
            found.launchers.insert(path.clone());
        }
        if let Some(matches) = path.name_matcher() {
            let is_matched =
                |file: &PathBuf| file.parent() == Some(&real) && file.file_name().is_some_and(&matches);
            found.targets.insert(path.clone(), files.into_iter().filter(|file| !is_matched(file)).collect());
        }
        if real != start && start.has_root() {
            found.aliases.insert(start.into(), real);
        }
    }
    found
}

/// With their links resolved. `None` for a path with wildcards among its folders, which is not searched.
fn files_at(path: &PathPattern, real: &Path, watch: &mut dyn FnMut(&Path)) -> Option<Vec<PathBuf>> {
    if path.precedence() == Precedence::Exact {
        return Some(Vec::from_iter(real.is_file().then(|| real.into())));
    }
    let matches = path.name_matcher()?;
    watch(real);
    let entries = real.read_dir().into_iter().flatten().flatten().filter(|entry| matches(&entry.file_name()));
    let files = entries.take(MOST_FILES).map(|entry| resolve(&entry.path(), watch));
    Some(files.filter(|file| file.is_file()).collect())
}

/// A bare name is looked for as a shell would.
pub fn locate(named: &Path) -> Result<PathBuf, String> {
    if named.components().count() > 1 {
        return std::path::absolute(named).map_err(|error| error.to_string());
    }
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let mut files = std::env::split_paths(&folders)
        .filter(|folder| folder.is_absolute())
        .map(|folder| folder.join(named));
    files.find(|file| file.is_file()).ok_or_else(|| {
        format!("there is no command {}; give its whole path", quoted(&named.to_string_lossy()))
    })
}

/// The kernel knows a file only by the path that has no links in it. What is missing is taken as written.
pub fn resolve(path: &Path, watch: &mut dyn FnMut(&Path)) -> PathBuf {
    let (mut real, mut rest, mut links) = (PathBuf::from("/"), path.to_owned(), 0);
    loop {
        let mut parts = rest.components();
        let Some(part) = parts.next() else { return real };
        let mut following = parts.as_path().to_owned();
        match part {
            Component::RootDir => real = "/".into(),
            Component::ParentDir => _ = real.pop(),
            Component::Normal(name) => {
                let next = real.join(name);
                if !next.symlink_metadata().is_ok_and(|found| found.is_dir()) {
                    watch(&real);
                }
                match next.read_link() {
                    Ok(target) if links < MOST_LINKS => {
                        links += 1;
                        following = target.join(following);
                    }
                    _ => real = next,
                }
            }
            Component::CurDir | Component::Prefix(_) => {}
        }
        rest = following;
    }
}

fn is_launcher(file: &Path) -> bool {
    let mut start = [0; 11];
    let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(file);
    let _ = file.and_then(|mut file| file.read(&mut start));
    start.starts_with(b"#!") || start[8..10] == *b"AI"
}

/// For each held application whose paths match no file, what to say.
pub fn held_in_vain(firewall: &Firewall, found: &Executables) -> Vec<String> {
    let is_in_vain = |app: &&App| match &app.owner {
        Owner::Program { program: Program::Paths(paths), .. } => {
            app.route == Route::Held && paths.iter().all(|path| found.unmatched.contains(path))
        }
        _ => false,
    };
    let warning = |app: &App| {
        format!(
            "vpn.onlyApps holds nothing for {}, since no file is at its path; `dezhban doctor` says more",
            app.name
        )
    };
    firewall.apps.iter().filter(is_in_vain).map(warning).collect()
}

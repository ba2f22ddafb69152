//! What stands on disk at the applications' paths.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Component, Path, PathBuf};

use crate::firewall::{Executables, Firewall, PathPattern};
use crate::text::quoted;

const MOST_LINKS: usize = 40;

/// `watch` is given each folder in which a change would matter, before that folder is read.
pub fn find(firewall: &Firewall, watch: &mut dyn FnMut(&Path)) -> Executables {
    let mut found = Executables::default();
    for (_, path) in firewall.paths() {
        let start = path.fixed_start();
        let real = resolve(start, watch);
        if is_launcher(path, &real) {
            found.launchers.insert(path.clone());
        }
        if real != start && start.has_root() {
            found.aliases.insert(start.into(), real);
        }
    }
    found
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

/// By its name too, since the service cannot see into home folders.
fn is_launcher(path: &PathPattern, real: &Path) -> bool {
    let mut start = [0; 11];
    if real.is_file() {
        let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(real);
        let _ = file.and_then(|mut file| file.read(&mut start));
    }
    let has_the_name = [".appimage", ".sh", ".py"].iter().any(|suffix| path.ends_with(suffix));
    start.starts_with(b"#!") || start[8..10] == *b"AI" || has_the_name
}

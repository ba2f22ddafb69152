//! dezhban's unit as the next boot will find it. It is read from the files, which takes no privilege and no bus,
//! and unlike systemd's own view knows of an edit that has not been reloaded.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::text;

pub const UNIT: &str = "dezhban.service";

/// In systemd's order of precedence, without those under /run, which a reboot empties.
const FOLDERS: [&str; 5] = [
    "etc/systemd/system.control",
    "etc/systemd/system",
    "usr/local/lib/systemd/system",
    "lib/systemd/system",
    "usr/lib/systemd/system",
];
const HOMES: [&str; 3] = ["/home", "/root", "/run/user"];
const LARGEST_FILE: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Installation {
    NoSystemd,
    Missing,
    Masked,
    /// This file of the unit's cannot be read.
    Unreadable(PathBuf),
    Found(Unit),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Unit {
    pub is_enabled: bool,
    /// The words of `ExecStart=`.
    command: Vec<String>,
    environment: BTreeMap<String, String>,
    environment_files: Vec<String>,
    /// A `Condition` or an `Assert`, which may keep it from starting.
    has_condition: bool,
    hides_homes: bool,
    inaccessible: Vec<String>,
    bound: Vec<String>,
}

impl Installation {
    pub fn read() -> Self {
        Self::under(Path::new("/"))
    }

    fn under(root: &Path) -> Self {
        // The test that sd_booted(3) makes.
        if !root.join("run/systemd/system").is_dir() {
            return Self::NoSystemd;
        }
        let folders = FOLDERS.map(|folder| root.join(folder));
        let Some(file) = folders.iter().map(|folder| folder.join(UNIT)).find(|file| file.exists()) else {
            return Self::Missing;
        };
        if is_mask(&file) {
            return Self::Masked;
        }
        match Unit::read(&folders, file) {
            Ok(unit) => Self::Found(unit),
            Err(file) => Self::Unreadable(file),
        }
    }
}

/// An empty file, or a link to /dev/null.
fn is_mask(file: &Path) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.len() == 0)
}

fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => Ok(entries?.flatten().map(|entry| entry.path()).collect()),
    }
}

fn pulls_in_the_unit(folder: &Path) -> bool {
    folder.extension().is_some_and(|kind| kind == "wants" || kind == "requires")
        && folder.join(UNIT).is_symlink()
}

/// In the order of their names. Of two with one name, the earlier folder's counts.
fn drop_ins(folders: &[PathBuf]) -> Result<Vec<PathBuf>, PathBuf> {
    let mut by_name = BTreeMap::new();
    for name in [format!("{UNIT}.d"), "service.d".into()] {
        for folder in folders.iter().map(|folder| folder.join(&name)) {
            for file in entries(&folder).map_err(|_| folder.clone())? {
                if file.extension().is_some_and(|kind| kind == "conf") {
                    by_name.entry(file.file_name().map(ToOwned::to_owned)).or_insert(file);
                }
            }
        }
    }
    Ok(by_name.into_values().filter(|file| !is_mask(file)).collect())
}

impl Unit {
    /// The error is the file that cannot be read.
    fn read(folders: &[PathBuf], file: PathBuf) -> Result<Self, PathBuf> {
        let mut unit = Self::default();
        for file in [file].into_iter().chain(drop_ins(folders)?) {
            unit.apply(&text::read(&file, LARGEST_FILE).map_err(|_| file)?);
        }
        for name in unit.environment_files.clone() {
            let file = Path::new(name.trim_start_matches('-'));
            match text::read(file, LARGEST_FILE) {
                Ok(text) => text.lines().for_each(|line| unit.assign(&words(line).join(" "))),
                Err(error) if error.kind() == io::ErrorKind::NotFound && name.starts_with('-') => {}
                Err(_) => return Err(file.into()),
            }
        }
        let mut beside = folders.iter().flat_map(|folder| entries(folder).unwrap_or_default());
        unit.is_enabled = beside.any(|folder| pulls_in_the_unit(&folder));
        Ok(unit)
    }

    /// Takes in the settings of a unit file or a drop-in. An empty value empties a list.
    pub fn apply(&mut self, text: &str) {
        let lines = text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';']));
        for line in lines.collect::<Vec<_>>().join("\n").replace("\\\n", " ").lines() {
            let Some((key, value)) = line.split_once('=') else { continue };
            let (key, value) = (key.trim(), words(value));
            let extend = |list: &mut Vec<String>| {
                if value.is_empty() {
                    list.clear();
                }
                list.extend_from_slice(&value);
            };
            match key {
                "ExecStart" => self.command = value,
                "Environment" if value.is_empty() => self.environment.clear(),
                "Environment" => value.iter().for_each(|assignment| self.assign(assignment)),
                "EnvironmentFile" => extend(&mut self.environment_files),
                "InaccessiblePaths" => extend(&mut self.inaccessible),
                "BindPaths" | "BindReadOnlyPaths" => extend(&mut self.bound),
                "ProtectHome" => {
                    self.hides_homes = ["yes", "true", "on", "1", "tmpfs"].contains(&value.concat().as_str());
                }
                _ if key.starts_with("Condition") || key.starts_with("Assert") => {
                    self.has_condition = !value.is_empty();
                }
                _ => {}
            }
        }
    }

    fn assign(&mut self, assignment: &str) {
        if let Some((name, value)) = assignment.split_once('=') {
            self.environment.insert(name.into(), value.into());
        }
    }

    /// Whether it runs the daemon and nothing else, always, with no word that systemd has yet to expand.
    pub fn is_plain(&self) -> bool {
        let mut words = self.command.iter().chain(self.environment.get("DEZHBAN_CONFIG"));
        self.binary().is_some_and(|binary| binary.is_absolute() && binary.ends_with("dezhban"))
            && self.command.iter().any(|word| word == "run")
            && !words.any(|word| word.contains(['$', '%']))
            && !self.has_condition
    }

    pub fn is_dry_run(&self) -> bool {
        self.command.iter().any(|word| word == "--dry-run")
    }

    pub fn binary(&self) -> Option<&Path> {
        Some(Path::new(self.command.first()?.trim_start_matches(['-', '+', '!', ':', '@'])))
    }

    /// `None` for the default one.
    pub fn config(&self) -> Option<PathBuf> {
        let apart = self.command.iter().skip_while(|word| *word != "--config").nth(1).map(String::as_str);
        let joined = self.command.iter().find_map(|word| word.strip_prefix("--config="));
        let inherited = self.environment.get("DEZHBAN_CONFIG").map(String::as_str);
        let given = apart.or(joined).or(inherited).filter(|path| !path.is_empty())?;
        // A system service starts in the root folder.
        Some(Path::new("/").join(given))
    }

    /// The folder by which the unit's sandbox keeps this file from the service, if there is one.
    pub fn hides(&self, file: &Path) -> Option<PathBuf> {
        let names = |path: &Path| [std::path::absolute(path), path.canonicalize()].into_iter().flatten();
        let plain = |entry: &str| PathBuf::from(entry.trim_start_matches(['-', '+']));
        // An entry is a source, and then perhaps the place where it appears.
        let bound: Vec<_> =
            self.bound.iter().map(|entry| plain(entry.split(':').nth(1).unwrap_or(entry))).collect();
        let unbound: Vec<_> =
            names(file).filter(|name| !bound.iter().any(|place| name.starts_with(place))).collect();

        let homes = HOMES.into_iter().filter(|_| self.hides_homes);
        let mut hidden = homes.chain(self.inaccessible.iter().map(String::as_str)).map(plain);
        hidden.find(|folder| names(folder).any(|folder| unbound.iter().any(|name| name.starts_with(&folder))))
    }
}

/// Split at spaces, but not inside quotes.
fn words(value: &str) -> Vec<String> {
    let (mut words, mut quote) = (vec![String::new()], None);
    for c in value.chars() {
        match c {
            '"' | '\'' if quote.is_none() => quote = Some(c),
            _ if quote == Some(c) => quote = None,
            _ if quote.is_none() && c.is_whitespace() => words.push(String::new()),
            _ => words.last_mut().expect("it starts with one").push(c),
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

#[cfg(test)]
pub mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    const SHIPPED: &str = include_str!("../../systemd/dezhban.service");

    /// The shipped unit, enabled, with a drop-in.
    pub fn unit(drop_in: &str) -> Unit {
        let mut unit = Unit { is_enabled: true, ..Unit::default() };
        unit.apply(SHIPPED);
        unit.apply(drop_in);
        unit
    }

    #[test]
    fn the_files_are_read_in_systemds_order() {
        let root = tempfile::tempdir().unwrap();
        let at = |path: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        };
        let read = || Installation::under(root.path());
        assert_eq!(read(), Installation::NoSystemd);
        symlink("../dezhban.service", at("run/systemd/system/sysinit.target.wants/dezhban.service")).unwrap();
        assert_eq!(read(), Installation::Missing);
        fs::write(at("lib/systemd/system/dezhban.service"), SHIPPED).unwrap();
        assert_eq!(read(), Installation::Found(Unit { is_enabled: false, ..unit("") }));
        symlink(
            "/lib/systemd/system/dezhban.service",
            at("etc/systemd/system/sysinit.target.wants/dezhban.service"),
        )
        .unwrap();
        assert_eq!(read(), Installation::Found(unit("")));

        for (file, config) in [
            ("lib/systemd/system/dezhban.service.d/b.conf", "/vendor"),
            ("etc/systemd/system/dezhban.service.d/b.conf", "/b"),
            ("etc/systemd/system/dezhban.service.d/a.conf", "/a"),
            ("etc/systemd/system/dezhban.service.d/c.conf.old", "/old"),
        ] {
            fs::write(at(file), format!("[Service]\nEnvironment=DEZHBAN_CONFIG={config}")).unwrap();
        }
        assert_eq!(read(), Installation::Found(unit("Environment=DEZHBAN_CONFIG=/b")));
        symlink("/dev/null", at("etc/systemd/system/dezhban.service")).unwrap();
        assert_eq!(read(), Installation::Masked);
    }

    #[test]
    fn the_config_is_found_however_it_is_given() {
        assert_eq!(unit("").config(), None);
        for drop_in in [
            "ExecStart=\nExecStart=/usr/bin/dezhban --config '/srv/a b.json' run",
            "ExecStart=/usr/bin/dezhban run \\\n# a comment\n  \"--config=srv/a b.json\"\nEnvironment=DEZHBAN_CONFIG=/other",
            "Environment=A=1 \"DEZHBAN_CONFIG=/srv/a b.json\"",
        ] {
            assert_eq!(unit(drop_in).config(), Some("/srv/a b.json".into()), "{drop_in}");
            assert!(unit(drop_in).is_plain());
        }
    }

    #[test]
    fn what_only_systemd_can_work_out_is_not_plain() {
        for drop_in in
            ["ExecStart=/opt/wrapper run", "ExecStart=/usr/bin/dezhban run $OPTIONS", "ConditionHost=a"]
        {
            assert!(!unit(drop_in).is_plain(), "{drop_in}");
        }
    }

    #[test]
    fn homes_are_hidden_unless_a_drop_in_shows_them() {
        let hides = |drop_in, file: &str| unit(drop_in).hides(Path::new(file));
        assert_eq!(hides("", "/home/a/list"), Some("/home".into()));
        assert_eq!(hides("", "/root/list"), Some("/root".into()));
        assert_eq!(hides("", "/homeland/list"), None);
        assert_eq!(hides("ProtectHome=read-only", "/home/a/list"), None);
        assert_eq!(hides("ProtectHome=tmpfs\nBindReadOnlyPaths=/home/a", "/home/a/list"), None);
        assert_eq!(hides("InaccessiblePaths=-/srv", "/srv/list"), Some("/srv".into()));
    }
}

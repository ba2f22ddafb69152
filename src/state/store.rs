//! The daemon's files: where they are, and how each is replaced whole and read back with its version.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::host::files::replace;
use crate::host::mounts;
use crate::text::{self, Diagnostic};

#[derive(Clone, Debug)]
pub struct Store {
    pub runtime: PathBuf,
    pub lasting: PathBuf,
}

/// Something that outlasts the daemon. It is kept in both folders, so that a restart finds it even when the
/// disk is full or read-only.
pub trait Record: Serialize + DeserializeOwned {
    const FILE: &str;
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

const VERSION: u32 = 1;
const LARGEST_FILE: u64 = 32 << 20;

impl Store {
    pub fn from_environment() -> Self {
        // systemd joins several folders with colons.
        let folder = |variable, usual: &str| {
            let given = std::env::var_os(variable).filter(|value| !value.is_empty());
            given.and_then(|value| std::env::split_paths(&value).next()).unwrap_or_else(|| usual.into())
        };
        Self {
            runtime: folder("RUNTIME_DIRECTORY", "/run/dezhban"),
            lasting: folder("STATE_DIRECTORY", "/var/lib/dezhban"),
        }
    }

    pub fn create_runtime_folder(&self) -> io::Result<()> {
        if !self.runtime.is_dir() {
            fs::create_dir_all(&self.runtime)?;
            fs::set_permissions(&self.runtime, Permissions::from_mode(0o755))?;
        }
        Ok(())
    }

    /// An error if the lasting folder belongs on a file system that is not mounted. Its files may well exist, and
    /// ones made under the mount point would be obeyed at the next such boot.
    pub fn reach_lasting_folder(&self) -> io::Result<()> {
        match (!self.lasting.is_dir()).then(|| mounts::missing(&self.lasting)).flatten() {
            Some(point) => Err(io::Error::other(format!("{} is not mounted", point.display()))),
            None => Ok(()),
        }
    }

    pub fn create_lasting_folder(&self) -> io::Result<()> {
        self.reach_lasting_folder()?;
        DirBuilder::new().recursive(true).mode(0o700).create(&self.lasting)
    }

    /// `None` if it was never stored; an error if it was, and no copy can be read.
    pub fn load<R: Record>(&self) -> Result<Option<R>, Diagnostic> {
        let lasting = || {
            let path = self.lasting.join(R::FILE);
            self.reach_lasting_folder().map_err(|error| Diagnostic::unreadable(&path, &error))?;
            load(&path)
        };
        match load(&self.runtime.join(R::FILE)) {
            Ok(Some(record)) => Ok(Some(record)),
            Ok(None) => lasting(),
            Err(damage) => lasting()?.ok_or(damage).map(Some),
        }
    }

    /// Does what it can: the record is for this boot only.
    pub fn note<R: Record>(&self, record: &R) {
        let path = self.runtime.join(R::FILE);
        let write = |bytes: Vec<u8>| replace(&path, |file| file.write_all(&bytes));
        if self.create_runtime_folder().and_then(|()| encode(record)).and_then(write).is_err() {
            // An outdated copy would hide the other one.
            let _ = fs::remove_file(&path);
        }
    }

    /// An error means that the record will not outlast a reboot.
    pub fn save<R: Record>(&self, record: &R) -> Result<(), Diagnostic> {
        self.note(record);
        let lasting = self.lasting.join(R::FILE);
        let failed = |error: io::Error| Diagnostic::about(&lasting, format!("cannot be written: {error}"));
        let bytes = encode(record).map_err(failed)?;
        if fs::read(&lasting).is_ok_and(|stored| stored == bytes) {
            return Ok(());
        }
        self.create_lasting_folder().map_err(failed)?;
        replace(&lasting, |file| file.write_all(&bytes).and_then(|()| file.sync_data())).map_err(failed)?;
        File::open(&self.lasting).and_then(|folder| folder.sync_all()).map_err(failed)
    }
}

fn encode(record: &impl Record) -> io::Result<Vec<u8>> {
    Ok(serde_json::to_vec_pretty(&Versioned { version: VERSION, content: record })?)
}

fn load<R: Record>(path: &Path) -> Result<Option<R>, Diagnostic> {
    let text = match text::read(path, LARGEST_FILE) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => text.map_err(|error| Diagnostic::unreadable(path, &error))?,
    };
    match serde_json::from_str::<Versioned<R>>(&text) {
        Ok(Versioned { version: VERSION, content }) => Ok(Some(content)),
        Ok(Versioned { version, .. }) => {
            Err(Diagnostic::about(path, format!("has the unknown version {version}")))
        }
        Err(error) => Err(Diagnostic::at(
            path,
            error.line(),
            format!("is damaged: {}", text::printable(&error.to_string())),
        )),
    }
}

//! The stored counts and bans: a version line, and then a line of JSON for each change. A torn write spoils only
//! its own line, which is skipped. A file that has not been read is never written over.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::Deserialize;

use super::{Context, Failure, Store};
use crate::bans::{Entry, Key, Ledger, Millis};
use crate::host::files;
use crate::net::canonical_network;

const HEADER: &str = r#"{"version":1}"#;
/// Several times what an entry takes. A longer line counts as damaged.
const LONGEST_LINE: u64 = 64 << 10;

/// How soon a change is on the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// It outlasts the daemon, but not a power cut in the next moments.
    Written,
    Synced,
}

pub struct Journal {
    store: Store,
    /// `None` until the file has been written afresh, and again after a failure.
    file: Option<File>,
    lines: usize,
    /// Whether the ledger has all that the file holds.
    is_known: bool,
}

pub fn path(store: &Store) -> PathBuf {
    store.lasting.join("bans.jsonl")
}

pub fn now() -> Millis {
    super::unix_millis(SystemTime::now())
}

/// What has not run out. The daemon stores each change before it answers, so this needs no daemon.
pub fn stored(file: Option<&Path>) -> Result<BTreeMap<Key, Entry>, Failure> {
    let path = file.map_or_else(|| self::path(&Store::from_environment()), Path::to_owned);
    let (entries, _damaged) = read(&path).cannot(&format!("read {}", path.display()))?;
    Ok(Ledger::restored(entries, now()).into_entries())
}

/// The entries, and how many lines were damaged.
fn read(path: &Path) -> io::Result<(BTreeMap<Key, Entry>, usize)> {
    let (mut entries, mut damaged) = (BTreeMap::new(), 0);
    if is_absent(path) {
        return Ok((entries, damaged));
    }
    // Opening a pipe would wait for a writer.
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    let (mut file, mut line) = (BufReader::new(File::open(path)?), Vec::new());
    file.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)?;
    check_header(&line)?;
    loop {
        line.clear();
        if file.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)? == 0 {
            return Ok((entries, damaged));
        }
        match serde_json::from_slice(&line) {
            Ok((key, Some(entry))) => _ = entries.insert(unmapped(key), entry),
            Ok((key, None)) => _ = entries.remove(&unmapped(key)),
            Err(_) => damaged += 1,
        }
    }
}

/// A link that leads nowhere is not absent: what it names may come back.
fn is_absent(path: &Path) -> bool {
    path.symlink_metadata()
        .is_err_and(|error| matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory))
}

fn check_header(line: &[u8]) -> io::Result<()> {
    #[derive(Deserialize)]
    struct Header {
        version: u64,
    }
    match serde_json::from_slice(line) {
        Ok(Header { version: 1 }) => Ok(()),
        Ok(Header { version }) => {
            Err(io::Error::other(format!("it has version {version}, and this dezhban knows only 1")))
        }
        // It was torn before it held anything.
        Err(_) if HEADER.as_bytes().starts_with(line) => Ok(()),
        Err(_) => {
            Err(io::Error::other(format!("it is no journal of bans, since its first line is not {HEADER}")))
        }
    }
}

/// A release stored mapped prefixes as they were written.
fn unmapped(mut key: Key) -> Key {
    key.target.network = canonical_network(key.target.network);
    key
}

impl Journal {
    pub fn new(store: &Store) -> Self {
        Self { store: store.clone(), file: None, lines: 0, is_known: false }
    }

    pub fn path(&self) -> PathBuf {
        path(&self.store)
    }

    /// Whether there is a file, or may be one, that `load` has not read.
    pub fn is_unread(&self) -> bool {
        !self.is_known && (self.store.reach_lasting_folder().is_err() || !is_absent(&self.path()))
    }

    /// The entries, and how many lines were damaged.
    pub fn load(&mut self) -> io::Result<(BTreeMap<Key, Entry>, usize)> {
        self.store.reach_lasting_folder()?;
        let exists = !is_absent(&self.path());
        let contents = read(&self.path())?;
        self.is_known = exists;
        Ok(contents)
    }

    /// Writes the ledger's changes.
    pub fn record(&mut self, ledger: &mut Ledger, durability: Durability) -> io::Result<()> {
        let changes = std::mem::take(&mut ledger.for_disk);
        self.lines += changes.len();
        let file = match self.file.take().filter(|_| self.lines < 2 * ledger.entries().len() + 10_000) {
            Some(file) => {
                write_lines(&file, changes.iter().map(|(key, entry)| (key, entry.as_ref())))?;
                if durability == Durability::Synced {
                    file.sync_data()?;
                }
                file
            }
            None => {
                self.store.create_lasting_folder()?;
                if self.is_unread() {
                    return Err(io::Error::other(format!("{} has not been read yet", self.path().display())));
                }
                self.lines = ledger.entries().len();
                files::replace(&path(&self.store), |file| {
                    writeln!(file, "{HEADER}")?;
                    write_lines(file, ledger.entries().iter().map(|(key, entry)| (key, Some(entry))))?;
                    file.sync_data()
                })?
            }
        };
        self.file = Some(file);
        self.is_known = true;
        Ok(())
    }
}

fn write_lines<'a>(file: &File, lines: impl Iterator<Item = (&'a Key, Option<&'a Entry>)>) -> io::Result<()> {
    let mut writer = BufWriter::new(file);
    for line in lines {
        serde_json::to_writer(&mut writer, &line)?;
        writer.write_all(b"\n")?;
    }
    writer.flush()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_journal_opens_wherever_it_is_torn() {
        let key = r#"{"target":{"network":"192.0.2.0/24","service":{"transport":"tcp","port":22}},"name":"n","limit":3,"seconds":60,"owner":null}"#;
        let text = format!(
            "{HEADER}\n[{key},{{\"count\":1,\"last\":5}}]\n[{key},{{\"count\":22,\"last\":6}}]\n[{key},null]"
        );
        let (folder, mut counts) = (tempfile::tempdir().unwrap(), Vec::new());
        for length in 0..=text.len() {
            std::fs::write(folder.path().join("torn"), &text[..length]).unwrap();
            counts
                .push(read(&folder.path().join("torn")).unwrap().0.values().next().map(|entry| entry.count));
        }
        counts.dedup();
        assert_eq!(counts, [None, Some(1), Some(22), None]);
    }
}

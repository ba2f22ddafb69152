//! The stored counts and bans: a version line, and then a line of JSON for each change. A torn write spoils only
//! its own line, which is skipped.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::Store;
use crate::bans::{Entry, Key, Ledger};
use crate::host::files;
use crate::net::canonical_network;

const HEADER: &str = r#"{"version":1}"#;

use super::{Context, Failure};
use crate::bans::Millis;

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
pub fn read(path: &Path) -> io::Result<(BTreeMap<Key, Entry>, usize)> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Default::default()),
        file => file?,
    };
    let (mut entries, mut damaged) = (BTreeMap::new(), 0);
    for line in BufReader::new(file).split(b'\n') {
        let line = line?;
        match serde_json::from_slice(&line) {
            Ok((key, Some(entry))) => _ = entries.insert(unmapped(key), entry),
            Ok((key, None)) => _ = entries.remove(&unmapped(key)),
            Err(_) => damaged += usize::from(line != HEADER.as_bytes()),
        }
    }
    Ok((entries, damaged))
}

/// A release stored mapped prefixes as they were written.
fn unmapped(mut key: Key) -> Key {
    key.target.network = canonical_network(key.target.network);
    key
}

impl Journal {
    pub fn new(store: &Store) -> Self {
        Self { store: store.clone(), file: None, lines: 0 }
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
                self.lines = ledger.entries().len();
                files::replace(&path(&self.store), |file| {
                    writeln!(file, "{HEADER}")?;
                    write_lines(file, ledger.entries().iter().map(|(key, entry)| (key, Some(entry))))?;
                    file.sync_data()
                })?
            }
        };
        self.file = Some(file);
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

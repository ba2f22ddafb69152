//! Writes each record when it changes, and remembers which of them did not reach the disk.

use std::any::Any;
use std::collections::BTreeMap;

use tracing::{error, info};

use super::{Record, Store};

pub struct RecordWriter {
    /// `None` in a dry run.
    store: Option<Store>,
    saved: BTreeMap<&'static str, Box<dyn Any>>,
    failures: BTreeMap<&'static str, String>,
}

impl RecordWriter {
    pub fn new(store: Option<Store>) -> Self {
        Self { store, saved: BTreeMap::new(), failures: BTreeMap::new() }
    }

    pub fn save<R: Record + PartialEq + Clone + 'static>(&mut self, record: &R) {
        let Some(store) = &self.store else { return };
        if self.saved.get(R::FILE).and_then(|saved| saved.downcast_ref()) == Some(record) {
            return;
        }
        self.saved.insert(R::FILE, Box::new(record.clone()));
        match store.save(record) {
            Ok(()) => _ = self.failures.remove(R::FILE).inspect(|_| info!("{} is stored again", R::FILE)),
            Err(cause) => {
                let cause = format!("{cause}, so this will not outlast a reboot");
                if self.failures.insert(R::FILE, cause.clone()).is_none() {
                    error!("{cause}");
                }
            }
        }
    }

    /// Has the next `save` of each failed record try again.
    pub fn retry(&mut self) {
        self.saved.retain(|file, _| !self.failures.contains_key(file));
    }

    /// Has the next `save` write the record even if it seems unchanged, as another process may have written it.
    pub fn forget<R: Record>(&mut self) {
        self.saved.remove(R::FILE);
    }

    pub fn failure(&self) -> Option<&String> {
        self.failures.values().next()
    }
}

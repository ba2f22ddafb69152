//! A cdb in the making, with its warnings and its limits.

use super::cdb::Writer;
use super::keys::{self, Meaning};
use super::line::{Mistake, syntax};

const MOST_KEYS: usize = 20_000_000;
const LARGEST_RECORDS: usize = 1 << 30;
pub const MOST_NOTES: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Note {
    pub line: Option<usize>,
    pub message: String,
}

pub struct Draft {
    pub writer: Writer,
    pub lines: Vec<(u32, u32)>,
    pub notes: Vec<Note>,
}

impl Draft {
    pub fn new(text: &[u8], notes: Vec<Note>) -> Self {
        Self { writer: Writer::new(2 * text.len()), lines: Vec::new(), notes }
    }

    pub fn add(&mut self, key: &[u8], value: &[u8], line: usize) -> Result<(), Mistake> {
        if self.lines.len() >= MOST_KEYS || self.writer.len() + key.len() + value.len() > LARGEST_RECORDS {
            return Err(syntax("the rules expand beyond the limit of 20 million keys or 1 GiB"));
        }
        self.lines.push((self.writer.add(key, value), line as u32));
        Ok(())
    }

    pub fn note(&mut self, line: usize, message: &str) {
        note(&mut self.notes, line, || message.into());
    }

    pub fn add_checked(&mut self, key: &[u8], value: &[u8], line: usize) -> Result<(), Mistake> {
        let is_upper_case = || {
            key.rsplit(|&byte| byte == b'=')
                .next()
                .is_some_and(|host| host.iter().any(u8::is_ascii_uppercase))
        };
        match keys::meaning(key) {
            Meaning::Never => self.note(line, "can never match; a prefix ends with a dot, a host name starts with =, and /1 is never looked up"),
            Meaning::Host | Meaning::Domain | Meaning::UserAtHost if is_upper_case() => {
                self.note(line, "can never match: tcpserver puts host names into lower case");
            }
            _ => {}
        }
        self.add(key, value, line)
    }
}

/// One note for each line at most, however many keys it has.
pub fn note(notes: &mut Vec<Note>, line: usize, message: impl FnOnce() -> String) {
    if notes.len() <= MOST_NOTES && notes.last().is_none_or(|last| last.line != Some(line)) {
        notes.push(Note { line: Some(line), message: message() });
    }
}

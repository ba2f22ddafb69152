//! blocklistd.conf: its lines and sections.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::Path;

use super::fields::{Names, Reader, Selector, Terms};
use crate::text::{Diagnostic, quoted};

const MOST_RULES: usize = 10_000;

pub type Section = BTreeMap<Selector, Terms>;

#[derive(Clone, Debug, Default)]
pub struct Conf {
    pub(super) local: Section,
    pub(super) remote: Section,
}

impl Conf {
    /// Adds one file's rules, and returns its warnings.
    pub fn read(
        &mut self,
        file: &Path,
        text: &str,
        names: &dyn Names,
    ) -> Result<Vec<Diagnostic>, Diagnostic> {
        let (mut reader, mut warnings) =
            (Reader { names, is_remote: false, warnings: Vec::new() }, Vec::new());
        for (number, line) in joined_lines(text) {
            let at = |message| Diagnostic::at(file, number, message);
            let fields: Vec<_> = line.split_whitespace().collect();
            match fields.concat().to_ascii_lowercase().as_str() {
                "" => {}
                "[local]" => reader.is_remote = false,
                "[remote]" => reader.is_remote = true,
                header if fields.len() == 1 && header.starts_with('[') && !header.contains(':') => {
                    return Err(at(format!("{} is neither [local] nor [remote]", quoted(header))));
                }
                _ if self.local.len() + self.remote.len() >= MOST_RULES => {
                    return Err(at(format!("there are more rules than the limit of {MOST_RULES}")));
                }
                _ => {
                    if let Some((selector, terms)) = reader.line(&fields).map_err(at)? {
                        let section = if reader.is_remote { &mut self.remote } else { &mut self.local };
                        add(section, selector, terms, &mut reader.warnings);
                    }
                }
            }
            warnings.extend(reader.warnings.drain(..).map(at).take(100usize.saturating_sub(warnings.len())));
        }
        Ok(warnings)
    }

    /// The users that rules name, each of whom is trusted for those rules.
    pub fn owners(&self) -> impl Iterator<Item = u32> {
        self.local.keys().filter_map(|selector| selector.owner)
    }
}

fn add(section: &mut Section, selector: Selector, terms: Terms, warnings: &mut Vec<String>) {
    match section.entry(selector) {
        Entry::Vacant(vacant) => _ = vacant.insert(terms),
        Entry::Occupied(mut first) => {
            merge(first.get_mut(), &terms);
            warnings.push("selects the same as an earlier rule, and is merged into it".into());
        }
    }
}

/// As blocklistd does: where the limits differ, the lower one (`*` is lowest) and the longer duration.
fn merge(first: &mut Terms, second: &Terms) {
    if first.limit != second.limit {
        first.limit = first.limit.min(second.limit);
        first.seconds = std::cmp::max_by_key(first.seconds, second.seconds, |seconds| {
            seconds.map(|s| s.unwrap_or(u32::MAX))
        });
    }
}

/// Without comments, and with each line that ends in a backslash joined to the next.
fn joined_lines(text: &str) -> impl Iterator<Item = (usize, String)> {
    let mut lines = (1..).zip(text.lines().map(|line| line.split('#').next().unwrap_or_default().trim_end()));
    std::iter::from_fn(move || {
        let (number, first) = lines.next()?;
        let mut line = first.to_owned();
        while line.ends_with('\\') {
            line.pop();
            let Some((_, next)) = lines.next() else { break };
            line.push_str(next);
        }
        Some((number, line))
    })
}

//! A program's path, with Fort's wildcards.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::str::FromStr;

use super::automaton::{Automaton, Part, literal};
use crate::text::quoted;

const LONGEST: usize = 4095;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PathPattern(String);

/// Of two patterns that match, the lesser counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precedence {
    Exact,
    Wildcard,
    /// Its only wildcard is a `**` at the end. The longest comes first.
    Prefix(std::cmp::Reverse<usize>),
}

impl FromStr for PathPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fault = |cause: &str| Err(format!("{} {cause}", quoted(text)));
        if text.len() > LONGEST || text.contains(char::is_control) {
            return Err(format!("a path is at most {LONGEST} bytes of printable text"));
        }
        if text.starts_with('~') {
            return fault("depends on who runs it; write the home folder out, or as /home/*");
        }
        if !text.starts_with('/') && !text.starts_with("**") {
            return fault("is not a whole path; begin it with /, or with **/ for any folder");
        }
        if text.ends_with('/') {
            return fault("is a folder; add ** for all the programs below it");
        }
        if text.split('/').skip(1).any(|name| ["", ".", ".."].contains(&name)) {
            return fault("has //, . or .. in it; write the path as `realpath` prints it");
        }
        if let Some(command) = text.strip_prefix("/snap/bin/") {
            let snap = command.split('.').next().unwrap_or_default();
            return fault(&format!("only starts a Snap; write \"snap\": {} in its place", quoted(snap)));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl PathPattern {
    /// The names before the first that has a wildcard, and the rest.
    fn split(&self) -> (&str, &str) {
        let Some(wildcard) = self.0.find(['*', '?']) else { return (&self.0, "") };
        self.0.split_at(self.0[..wildcard].rfind('/').unwrap_or_default())
    }

    /// What can be looked for on disk. It may be empty.
    pub fn fixed_start(&self) -> &Path {
        Path::new(self.split().0)
    }

    pub fn precedence(&self) -> Precedence {
        match self.0.find(['*', '?']) {
            None => Precedence::Exact,
            Some(at) if &self.0[at..] == "**" => Precedence::Prefix(std::cmp::Reverse(at)),
            Some(_) => Precedence::Wildcard,
        }
    }

    /// If only its last name has wildcards: whether a name in that folder matches.
    pub fn name_matcher(&self) -> Option<impl Fn(&OsStr) -> bool + use<>> {
        let name =
            self.split().1.strip_prefix('/').filter(|name| !name.contains('/') && !name.contains("**"))?;
        let automaton = Automaton::of(&[(wildcards(name), 1)], 0).ok()?;
        Some(move |name: &OsStr| automaton.result(name.as_bytes()).is_some())
    }

    pub fn ends_with(&self, suffix: &str) -> bool {
        self.0.to_ascii_lowercase().ends_with(suffix)
    }

    /// With `start` in the place of its fixed start.
    pub(super) fn parts(&self, start: &Path) -> Vec<Part> {
        let start = start.as_os_str().as_bytes();
        [literal(start.strip_suffix(b"/").unwrap_or(start)), wildcards(self.split().1)].concat()
    }
}

pub(super) fn wildcards(text: &str) -> Vec<Part> {
    let (mut parts, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let (part, length) = match rest {
            [] => return parts,
            [b'/', b'*', b'*', b'/', ..] => (Part::folders(), 3),
            [b'*', b'*', ..] => (Part::Anything, rest.iter().take_while(|&&byte| byte == b'*').count()),
            [b'*', ..] => (Part::Name, 1),
            [b'?', ..] => (Part::Character, 1),
            [byte, ..] => (Part::Byte(*byte), 1),
        };
        parts.push(part);
        rest = &rest[length..];
    }
}

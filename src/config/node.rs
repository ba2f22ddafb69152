//! Walks parsed JSON so that every value knows its line and its path, and no key goes unread.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use jsonc_parser::ast::{ObjectProp, Value};
use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions};

use super::{Depth, MissingAccount};
use crate::host::accounts::{Account, AccountBook};
use crate::text::{self, Diagnostic, quoted};

pub type Result<T> = std::result::Result<T, Diagnostic>;

const MOST_WARNINGS: usize = 200;

pub const SYNTAX: ParseOptions = ParseOptions {
    allow_comments: true,
    allow_trailing_commas: true,
    allow_hexadecimal_numbers: true,
    allow_loose_object_property_names: false,
    allow_missing_commas: false,
    allow_single_quoted_strings: false,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: false,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

pub struct Document<'a> {
    file: &'a Path,
    root: Value<'a>,
    line_ends: Vec<usize>,
    warnings: RefCell<Vec<Diagnostic>>,
    pub depth: Depth,
    /// What the accounts of applications were last found to be.
    pub app_accounts: RefCell<AccountBook>,
    pub missing: RefCell<Vec<MissingAccount>>,
}

impl<'a> Document<'a> {
    pub fn parse(file: &'a Path, text: &'a str) -> Result<Self> {
        let parsed =
            jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &SYNTAX).map_err(|error| {
                let cause = text::printable(&error.kind().to_string());
                Diagnostic::at(
                    file,
                    error.line_display(),
                    format!("{cause} (column {})", error.column_display()),
                )
            })?;
        // A file that was cut to nothing must not pass for one that asks for the defaults.
        let root = parsed
            .value
            .ok_or_else(|| Diagnostic::at(file, 1, "the file is empty; the smallest config is {}"))?;
        let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
        let (warnings, missing, app_accounts) = Default::default();
        Ok(Self { file, root, line_ends, warnings, depth: Depth::Whole, app_accounts, missing })
    }

    pub fn root(&self) -> Node<'_> {
        Node { document: self, value: &self.root, path: String::new(), offset: self.root.start() }
    }

    pub fn into_warnings(self) -> Vec<Diagnostic> {
        self.warnings.into_inner()
    }
}

#[derive(Clone)]
pub struct Node<'a> {
    document: &'a Document<'a>,
    value: &'a Value<'a>,
    path: String,
    offset: usize,
}

impl<'a> Node<'a> {
    pub fn line(&self) -> usize {
        self.document.line_ends.partition_point(|&end| end < self.offset) + 1
    }

    pub fn error(&self, cause: impl Display) -> Diagnostic {
        let separator = if self.path.is_empty() { "" } else { ": " };
        Diagnostic::at(self.document.file, self.line(), format!("{}{separator}{cause}", self.path))
    }

    pub fn warn(&self, cause: impl Display) {
        self.warn_of(self.error(cause));
    }

    pub fn warn_of(&self, warning: Diagnostic) {
        let mut warnings = self.document.warnings.borrow_mut();
        if warnings.len() < MOST_WARNINGS {
            warnings.push(warning);
        }
    }

    pub fn depth(&self) -> Depth {
        self.document.depth
    }

    /// The number of the account that this names. If the host has none, `cost` says what is lost meanwhile.
    pub fn account(&self, kind: fn(String) -> Account, cost: &'static str) -> Result<Option<u32>> {
        let account = kind(self.word()?.into());
        let is_the_guards = self.path.to_ascii_lowercase().starts_with("vpn.");
        if self.depth() == Depth::Outline || self.depth() == Depth::Guard && !is_the_guards {
            return Ok(account.number());
        }
        let found = account.look_up();
        if let Err(cause) = &found {
            let fault = self.error(cause);
            self.document.missing.borrow_mut().push(MissingAccount { account, fault, cost });
        }
        Ok(found.ok())
    }

    /// How many the document has named so far.
    pub fn missing_accounts(&self) -> usize {
        self.document.missing.borrow().len()
    }

    /// For an account that a rule restricts, whose processes may still run: a missing one keeps its last number.
    pub fn restricted_account(&self, kind: fn(String) -> Account, cost: &'static str) -> Result<Option<u32>> {
        let (account, mut book) = (kind(self.word()?.into()), self.document.app_accounts.borrow_mut());
        let last = book.get(&account);
        let found =
            self.account(kind, if last.is_some() { "its rules hold for its last number" } else { cost })?;
        if let Some(number) = found {
            book.note(account, number);
        }
        Ok(found.or(last))
    }

    fn expected(&self, what: &str) -> Diagnostic {
        let found = match self.value {
            // A provider's URL may hold a token in any shape, and a proxy's a password.
            Value::StringLit(_)
                if ["providers", "vpn.proxies"]
                    .iter()
                    .any(|key| self.path.to_lowercase().starts_with(key)) =>
            {
                "text".into()
            }
            Value::StringLit(string) => format!("the text {}", quoted(&string.value)),
            Value::NumberLit(_) => "a number".into(),
            Value::BooleanLit(boolean) => boolean.value.to_string(),
            Value::Object(_) => "an object".into(),
            Value::Array(_) => "a list".into(),
            Value::NullKeyword(_) => "null".into(),
        };
        self.error(format!("expected {what}, found {found}"))
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.as_boolean_lit().map(|lit| lit.value).ok_or_else(|| self.expected("true or false"))
    }

    /// Without the blanks around it.
    pub fn text(&self) -> Result<&'a str> {
        self.exact_text().map(str::trim)
    }

    pub fn exact_text(&self) -> Result<&'a str> {
        self.value
            .as_string_lit()
            .map(|lit| lit.value.as_ref())
            .ok_or_else(|| self.expected("text in quotes"))
    }

    pub fn is_list(&self) -> bool {
        self.value.as_array().is_some()
    }

    /// A relative one starts at the config's folder.
    pub fn path(&self) -> Result<PathBuf> {
        let text = self.text()?;
        if text.is_empty() || text.contains(char::is_control) {
            return Err(self.error(format!("{} is not a path", quoted(text))));
        }
        Ok(self.document.file.parent().unwrap_or(Path::new("")).join(text))
    }

    /// A name, or a number that stands for one.
    pub fn word(&self) -> Result<&'a str> {
        self.value.as_number_lit().map_or_else(|| self.text(), |lit| Ok(lit.value))
    }

    pub fn parsed<T: FromStr<Err = String>>(&self) -> Result<T> {
        self.parsed_by(str::parse)
    }

    pub fn parsed_by<T>(&self, parse: impl FnOnce(&str) -> std::result::Result<T, String>) -> Result<T> {
        parse(self.text()?).map_err(|cause| self.error(cause))
    }

    /// In decimal or hexadecimal, bare or in quotes.
    pub fn number(&self, range: RangeInclusive<u32>) -> Result<u32> {
        let wanted = format!("a whole number from {} to {}", range.start(), range.end());
        let word = self.word().map_err(|_| self.expected(&wanted))?;
        let number = match word.to_ascii_lowercase().strip_prefix("0x") {
            Some(digits) => u32::from_str_radix(digits, 16),
            None => word.parse(),
        };
        number
            .ok()
            .filter(|n| range.contains(n))
            .ok_or_else(|| self.error(format!("{} is not {wanted}", quoted(word))))
    }

    pub fn duration(&self, range: RangeInclusive<Duration>) -> Result<Duration> {
        let duration = text::parse_duration(self.word()?).map_err(|cause| self.error(cause))?;
        let [least, most] = [range.start(), range.end()].map(|limit| text::show_duration(*limit));
        if range.contains(&duration) {
            Ok(duration)
        } else {
            Err(self.error(format!("must be {least} to {most}")))
        }
    }

    pub fn list<T>(&self, limit: usize, read: impl FnMut(Node<'a>) -> Result<T>) -> Result<Vec<T>> {
        let items = &self.value.as_array().ok_or_else(|| self.expected("a list in [ ]"))?.elements;
        if items.len() > limit {
            return Err(self.error(format!("has {} entries, over the limit of {limit}", items.len())));
        }
        let item = |(n, value): (usize, &'a Value<'a>)| Node {
            document: self.document,
            value,
            path: format!("{}[{n}]", self.path),
            offset: value.start(),
        };
        items.iter().enumerate().map(item).map(read).collect()
    }

    /// Reads an object through `read`, and refuses any key that it did not ask for.
    pub fn object<T>(&self, read: impl FnOnce(&mut Object<'a>) -> Result<T>) -> Result<T> {
        let mut object = Object { unasked: BTreeMap::new(), asked: Vec::new() };
        for (key, node) in self.entries()? {
            object.unasked.insert(key.to_lowercase(), node);
        }
        let value = read(&mut object)?;
        match object.unasked.iter().min_by_key(|(_, node)| node.offset) {
            None => Ok(value),
            Some((key, node)) => {
                let nearest = text::nearest(key, object.asked).unwrap_or_default();
                Err(node.error(format!("unknown key; the nearest known key is \"{nearest}\"")))
            }
        }
    }

    /// An object's keys and values in the file's order. Two keys that differ only in case are one, repeated.
    pub fn entries(&self) -> Result<Vec<(&'a str, Node<'a>)>> {
        let object = self.value.as_object().ok_or_else(|| self.expected("an object in { }"))?;
        let mut first_lines = BTreeMap::new();
        let entry = |property: &'a ObjectProp<'a>| {
            let key = property.name.as_str().trim();
            let dot = if self.path.is_empty() { "" } else { "." };
            let path = format!("{}{dot}{}", self.path, quoted(key).trim_matches('"'));
            let node =
                Node { document: self.document, value: &property.value, path, offset: property.start() };
            match first_lines.insert(key.to_lowercase(), node.line()) {
                Some(first) => Err(node.error(format!("repeats the key on line {first}"))),
                None => Ok((key, node)),
            }
        };
        object.properties.iter().map(entry).collect()
    }
}

pub struct Object<'a> {
    unasked: BTreeMap<String, Node<'a>>,
    asked: Vec<&'static str>,
}

impl<'a> Object<'a> {
    /// The value of a key in any letter case. `null` is as good as absent.
    pub fn get(&mut self, key: &'static str) -> Option<Node<'a>> {
        self.asked.push(key);
        self.unasked.remove(&key.to_lowercase()).filter(|node| node.value.as_null_keyword().is_none())
    }

    /// Overwrites `target` if the key is there.
    pub fn set<T>(
        &mut self,
        key: &'static str,
        target: &mut T,
        read: impl FnOnce(&Node<'a>) -> Result<T>,
    ) -> Result<()> {
        if let Some(node) = self.get(key) {
            *target = read(&node)?;
        }
        Ok(())
    }

    pub fn list<T>(
        &mut self,
        key: &'static str,
        limit: usize,
        read: impl FnMut(Node<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.get(key).map_or(Ok(Vec::new()), |node| node.list(limit, read))
    }

    /// Warns of each unread key that `is_foreign` picks, given in lower case, and lets it through.
    pub fn ignore(&mut self, is_foreign: impl Fn(&str) -> bool) {
        self.unasked.retain(|key, node| {
            if is_foreign(key) {
                node.warn("only the Go dezhban has this key; it is ignored");
            }
            !is_foreign(key)
        });
    }
}

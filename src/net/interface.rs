//! Interface names as the config gives them.

use std::fmt;
use std::str::FromStr;

use crate::text::quoted;

/// A link's name, or the start of names followed by `*`. It holds nothing that nft text would act on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct InterfacePattern(String);

impl InterfacePattern {
    /// What a name must start with, if this is a wildcard.
    pub fn prefix(&self) -> Option<&str> {
        self.0.strip_suffix('*')
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, name: &str) -> bool {
        self.prefix().map_or(self.0 == name, |prefix| name.starts_with(prefix))
    }

    /// The pattern for just this link, unless its name is one that we cannot quote.
    pub fn exactly(name: &str) -> Option<Self> {
        name.parse().ok().filter(|pattern: &Self| pattern.prefix().is_none())
    }
}

impl FromStr for InterfacePattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.strip_suffix('*').unwrap_or(text);
        let fault = if text == "*" {
            "would match every interface, the uplink included"
        } else if name.is_empty() || text.len() > 15 {
            "is not an interface name, which has 1 to 15 characters"
        } else if name.contains('*') {
            "has a * that is not at its end"
        } else if !name.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-.=+@".contains(&b)) {
            "is not an interface name; use letters, digits and _ - . = + @"
        } else {
            return Ok(Self(text.into()));
        };
        Err(format!("{} {fault}", quoted(text)))
    }
}

impl fmt::Display for InterfacePattern {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

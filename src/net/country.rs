//! Countries. Only an ISO 3166-1 code (or `XK`) is one: `XX`, `T1` and `EU` are not.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::text::quoted;

/// A code and its English names on each line, from the public-domain list in the time zone database.
const TABLE: &str = include_str!("countries.txt");

/// For each first letter, a bit for each second letter that makes a code.
const CODES: [u32; 26] = {
    let (table, mut codes, mut at) = (TABLE.as_bytes(), [0; 26], 0);
    while at < table.len() {
        if at == 0 || table[at - 1] == b'\n' {
            codes[(table[at] - b'A') as usize] |= 1 << (table[at + 1] - b'A');
        }
        at += 1;
    }
    codes
};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Country([u8; 2]);

impl Country {
    pub fn from_code(code: &str) -> Option<Self> {
        let code = <[u8; 2]>::try_from(code.as_bytes()).ok()?.map(|b| b.to_ascii_uppercase());
        let known = code.iter().all(u8::is_ascii_uppercase)
            && CODES[usize::from(code[0] - b'A')] & 1 << (code[1] - b'A') != 0;
        known.then_some(Self(code))
    }

    pub fn from_name(name: &str) -> Option<Self> {
        let line = TABLE.lines().find(|line| line[3..].split('|').any(|n| n.eq_ignore_ascii_case(name)))?;
        Self::from_code(&line[..2])
    }
}

impl FromStr for Country {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::from_code(text).ok_or_else(|| match Self::from_name(text) {
            Some(meant) => format!("{} is not a country code; write \"{meant}\"", quoted(text)),
            None => format!("{} is not a two-letter ISO 3166-1 country code", quoted(text)),
        })
    }
}

impl TryFrom<String> for Country {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Country> for String {
    fn from(country: Country) -> Self {
        country.to_string()
    }
}

impl fmt::Display for Country {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", char::from(self.0[0]), char::from(self.0[1]))
    }
}

impl fmt::Debug for Country {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

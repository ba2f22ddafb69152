//! From the bytes of address lists and geo databases to address ranges. One file for each format, and no I/O.

mod addresses;
mod mmdb;
mod tor;

use std::net::IpAddr;
use std::path::Path;

pub use self::addresses::parse_list;
use crate::net::Country;
use crate::text::{self, Diagnostic, printable};

pub const LARGEST_FILE: u64 = 256 << 20;
const MOST_ENTRIES: usize = 4_000_000;

/// A first and a last address.
pub type Span = (IpAddr, IpAddr);

/// Calls `found` for each range that the database puts in a country.
pub fn parse_countries(
    file: &Path,
    bytes: Vec<u8>,
    found: &mut dyn FnMut(Country, Span),
) -> Result<(), Diagnostic> {
    if file.extension().is_some_and(|kind| kind == "mmdb") || mmdb::has_marker(&bytes) {
        mmdb::parse(bytes, found).map_err(|cause| {
            Diagnostic::about(file, format!("is not a sound .mmdb: {}", printable(&cause.to_string())))
        })
    } else {
        tor::parse(file, &text::decode(bytes), found)
    }
}

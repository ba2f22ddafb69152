//! Address lists, and countries' addresses from Tor's geoip files or an `.mmdb`.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use maxminddb::{PathElement::Key, Reader};

use crate::net::{Country, Family, parse_span};
use crate::text::{self, Diagnostic, printable, quoted};

const LARGEST_FILE: u64 = 256 << 20;
const MOST_ENTRIES: usize = 4_000_000;

/// A first and a last address.
pub type Span = (IpAddr, IpAddr);

pub fn read_list(file: &Path, warnings: &mut Vec<Diagnostic>) -> Result<Vec<Span>, Diagnostic> {
    parse_list(
        file,
        &text::read(file, LARGEST_FILE).map_err(|error| Diagnostic::unreadable(file, &error))?,
        warnings,
    )
}

pub fn parse_list(file: &Path, text: &str, warnings: &mut Vec<Diagnostic>) -> Result<Vec<Span>, Diagnostic> {
    let (mut spans, mut first_skipped) = (Vec::new(), None);
    for (number, line) in (1..).zip(text.lines()) {
        let entry = line.split(['#', ';']).next().unwrap_or_default().trim();
        if entry.is_empty() || entry.starts_with("//") {
            continue;
        }
        let word = entry.split_whitespace().next().unwrap_or_default();
        match parse_span(entry).or_else(|cause| annotated(entry).ok_or(cause)) {
            Ok(_) if spans.len() >= MOST_ENTRIES => {
                return Err(Diagnostic::at(
                    file,
                    number,
                    format!("there are more entries than the limit of {MOST_ENTRIES}"),
                ));
            }
            Ok(span) => spans.push(span),
            // A heading.
            Err(_)
                if !word.contains(|c: char| c.is_ascii_digit() || c == ':')
                    || word.starts_with(|c: char| !c.is_ascii_hexdigit() && !":.[".contains(c)) =>
            {
                first_skipped.get_or_insert(number);
            }
            Err(cause) => return Err(Diagnostic::at(file, number, cause)),
        }
    }
    // A failed download must not pass for a list that blocks no one.
    if spans.is_empty() {
        return Err(Diagnostic::about(file, "holds no address"));
    }
    warnings.extend(
        first_skipped
            .map(|line| Diagnostic::at(file, line, "is not an address; it and any like it are skipped")),
    );
    Ok(spans)
}

/// An entry with a remark after it, which must not be a second entry.
fn annotated(entry: &str) -> Option<Span> {
    let words: Vec<_> = entry.split_whitespace().take(4).collect();
    (1..words.len()).rev().find_map(|count| {
        let is_remark = !words[count].starts_with(['-', '/', ',']) && parse_span(words[count]).is_err()
            || words[count].starts_with("//");
        parse_span(&words[..count].concat()).ok().filter(|_| is_remark)
    })
}

/// Calls `found` for each range that the database puts in a country.
pub fn read_countries(file: &Path, found: &mut dyn FnMut(Country, Span)) -> Result<(), Diagnostic> {
    parse_countries(
        file,
        text::read_bytes(file, LARGEST_FILE).map_err(|error| Diagnostic::unreadable(file, &error))?,
        found,
    )
}

pub fn parse_countries(
    file: &Path,
    bytes: Vec<u8>,
    found: &mut dyn FnMut(Country, Span),
) -> Result<(), Diagnostic> {
    const MMDB_MARKER: &[u8] = b"\xab\xcd\xefMaxMind.com";
    let tail = &bytes[bytes.len().saturating_sub(128 << 10)..];
    if file.extension().is_some_and(|kind| kind == "mmdb")
        || tail.windows(MMDB_MARKER.len()).any(|part| part == MMDB_MARKER)
    {
        return mmdb(bytes, found).map_err(|cause| {
            Diagnostic::about(file, format!("is not a sound .mmdb: {}", printable(&cause.to_string())))
        });
    }
    let text = text::decode(bytes);
    let mut rows = (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.trim_matches([',', ';']).is_empty() && !line.starts_with('#'))
        .peekable();
    rows.peek().ok_or_else(|| Diagnostic::about(file, "holds no address"))?;
    for (number, line) in rows {
        let unlike = || {
            Diagnostic::at(
                file,
                number,
                format!("{} is not a row of Tor's geoip format: first,last,country", quoted(line)),
            )
        };
        let (span, code) = tor_row(line).ok_or_else(unlike)?;
        // Codes that are no country's belong to no zone, but for the United Kingdom's other one.
        Country::from_code(if code == "UK" { "GB" } else { code })
            .into_iter()
            .for_each(|country| found(country, span));
    }
    Ok(())
}

fn tor_row(line: &str) -> Option<(Span, &str)> {
    let mut fields = line.split([',', ';', '\t']).map(|field| field.trim().trim_matches('"'));
    let mut address = || {
        let field = fields.next()?;
        field
            .parse::<u32>()
            .ok()
            .map(|number| Family::V4.address(number.into()))
            .or_else(|| field.parse().ok())
    };
    let (first, last) = (address()?, address()?);
    let code = fields.next().filter(|code| code.len() == 2)?;
    (first <= last && first.is_ipv4() == last.is_ipv4()).then_some(((first, last), code))
}

fn mmdb(bytes: Vec<u8>, found: &mut dyn FnMut(Country, Span)) -> Result<(), Box<dyn std::error::Error>> {
    // MaxMind's and DB-IP's layout, and then IPinfo's.
    const PLACES: [&[maxminddb::PathElement]; 4] = [
        &[Key("country"), Key("iso_code")],
        &[Key("registered_country"), Key("iso_code")],
        &[Key("country_code")],
        &[Key("country")],
    ];
    let (reader, mut countries) = (Reader::from_source(bytes)?, HashMap::new());
    for (count, entry) in reader.networks(Default::default())?.enumerate() {
        if count > 5 * MOST_ENTRIES {
            return Err("it has more networks than the limit of 20 million".into());
        }
        let entry = entry?;
        let country = *countries.entry(entry.offset()).or_insert_with(|| {
            PLACES.iter().find_map(|place| Country::from_code(entry.decode_path::<&str>(place).ok()??))
        });
        if let Some(country) = country {
            let network = entry.network()?;
            let network = IpNet::new(network.ip(), network.prefix())?;
            found(country, (network.network(), network.broadcast()));
        }
    }
    if countries.values().any(Option::is_some) { Ok(()) } else { Err("it names no country".into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spreadsheets_separators_are_read_and_its_thousands_are_refused() {
        let span = ("1.0.1.0".parse().unwrap(), "1.0.3.255".parse().unwrap());
        for row in ["16777472,16778239,CN", "16777472;16778239;\"CN\"", "1.0.1.0\t1.0.3.255\tCN"] {
            assert_eq!(tor_row(row), Some((span, "CN")));
        }
        assert_eq!(tor_row("\"16,777,472\",\"16,778,239\",CN"), None);
    }
}

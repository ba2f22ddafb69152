//! Tor's geoip files, whose rows are a first address, a last one and a country.

use std::path::Path;

use super::Span;
use crate::net::{Country, Family, canonical_span};
use crate::text::{Diagnostic, quoted};

pub fn parse(file: &Path, text: &str, found: &mut dyn FnMut(Country, Span)) -> Result<(), Diagnostic> {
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
        if let Some(country) = Country::from_code(if code == "UK" { "GB" } else { code }) {
            found(country, span);
        }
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
    let (first, last) = canonical_span((address()?, address()?));
    let code = fields.next().filter(|code| code.len() == 2)?;
    (first <= last && first.is_ipv4() == last.is_ipv4()).then_some(((first, last), code))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spreadsheets_separators_are_read_and_its_thousands_are_refused() {
        let span = ("1.0.1.0".parse().unwrap(), "1.0.3.255".parse().unwrap());
        for row in [
            "16777472,16778239,CN",
            "16777472;16778239;\"CN\"",
            "1.0.1.0\t1.0.3.255\tCN",
            "::ffff:1.0.1.0,::ffff:1.0.3.255,CN",
        ] {
            assert_eq!(tor_row(row), Some((span, "CN")));
        }
        assert_eq!(tor_row("\"16,777,472\",\"16,778,239\",CN"), None);
    }
}

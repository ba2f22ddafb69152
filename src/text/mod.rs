//! Text that people wrote: decoding it, pointing at its mistakes, and showing it safely.

mod buffer;
mod decode;
mod diagnostic;
mod link_name;
mod secrets;

use std::time::Duration;

pub use self::buffer::roomy;
pub use decode::{decode, encode_like, narrow, read, read_bytes, read_stream};
pub use diagnostic::Diagnostic;
pub use link_name::{link_name, link_name_in_kernel};
use secrets::without_secrets;

/// Escapes whatever a terminal or a log would act on, so that foreign text stays text.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '"' | '\'' | '\\' => shown.push(c),
            _ => shown.extend(c.escape_debug()),
        }
    }
    shown
}

/// A list for one line of a report.
pub fn abridged(items: Vec<String>) -> String {
    const SHOWN: usize = 6;
    match items.len().checked_sub(SHOWN) {
        Some(more @ 1..) => format!("{} and {more} more", items[..SHOWN].join(", ")),
        _ if items.is_empty() => "none".into(),
        _ => items.join(", "),
    }
}

/// Foreign text as an error message quotes it: escaped, with a URL's token masked, and cut short if it is long.
pub fn quoted(text: &str) -> String {
    const SHOWN: usize = 80;
    let text = &without_secrets(text);
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("\"{}…\"", printable(&text[..end])),
        None => format!("\"{}\"", printable(text)),
    }
}

/// The known word that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.to_lowercase().chars().take(64).collect();
    let likeness = |candidate: &str| strsim::jaro_winkler(&word, &candidate.to_lowercase());
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// Reads `500ms`, `90s` or `1h30m`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const LONGEST: Duration = Duration::from_secs(3650 * 86_400);
    // Lower case first: to `humantime` an `M` is a month.
    match humantime::parse_duration(&text.trim().to_lowercase()) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(format!("{} is longer than ten years", quoted(text))),
        Err(_) => Err(format!("{} is not a duration; write it like 500ms, 90s or 1h30m", quoted(text))),
    }
}

/// A duration for people, without the digits that nobody reads.
pub fn show_duration(duration: Duration) -> String {
    let rounded = match duration.as_millis() as u64 {
        millis @ ..1000 => Duration::from_millis(millis),
        millis => Duration::from_secs((millis + 500) / 1000),
    };
    humantime::format_duration(rounded).to_string().replace(' ', "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_and_direction_characters_are_escaped() {
        assert_eq!(printable("a\x1b[2J\n\u{202e}é\""), "a\\u{1b}[2J\\n\\u{202e}é\"");
    }

    #[test]
    fn durations_read_as_go_spells_them() {
        for (text, millis) in
            [("500ms", 500), ("1h30m", 5_400_000), (" 5M ", 300_000), ("1.5s", 1500), ("0", 0)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["30", "-1s", "", "soon", "99999999999999999999h", "100000d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}

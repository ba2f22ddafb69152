//! A list with an address, a prefix or a range on each line.

use std::path::Path;

use super::{MOST_ENTRIES, Span};
use crate::net::parse_span;
use crate::text::Diagnostic;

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

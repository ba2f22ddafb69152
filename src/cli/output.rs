//! Results go to standard output, as text or JSON; warnings and errors to standard error.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use serde::Serialize;

use super::Outcome;
use crate::state::Context;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// `text` ends with its own newline.
    pub fn report(self, value: &impl Serialize, text: impl Display) -> Outcome {
        if self.json {
            let json =
                serde_json::to_string_pretty(value).map_err(io::Error::from).cannot("encode the report")?;
            print(format_args!("{json}\n"))
        } else {
            print(text)
        }
    }
}

pub fn print(text: impl Display) -> Outcome {
    let mut out = BufWriter::new(io::stdout().lock());
    match write!(out, "{text}").and_then(|()| out.flush()) {
        // The reader has seen enough, as `head` does.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.cannot("write the output"),
    }
}

pub fn warn(warning: impl Display) {
    complain(format_args!("warning: {warning}"));
}

pub fn complain(message: impl Display) {
    remark(format_args!("dezhban: {message}"));
}

/// A line on standard error, as it is.
pub fn remark(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

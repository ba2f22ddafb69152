//! The one format for a mistake in a file: `file:line: cause`.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::{printable, without_secrets};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Diagnostic {
    #[serde(serialize_with = "lossy")]
    pub file: PathBuf,
    pub line: Option<usize>,
    pub message: String,
    /// The offending line, and under it a caret.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub excerpt: Option<String>,
}

impl Diagnostic {
    pub fn at(file: &Path, line: usize, message: impl Into<String>) -> Self {
        Self { file: file.into(), line: Some(line), message: message.into(), excerpt: None }
    }

    /// For a fault of the file as a whole.
    pub fn about(file: &Path, message: impl Into<String>) -> Self {
        Self { file: file.into(), line: None, message: message.into(), excerpt: None }
    }

    /// Adds `line` with a caret under the byte at `column`, counted from 1.
    pub fn pointing(self, line: &str, column: usize) -> Self {
        const AROUND: usize = 50;
        let line = &without_secrets(line);
        let (before, after) = line.split_at_checked(column - 1).unwrap_or((line, ""));
        let skipped = before.chars().count().saturating_sub(AROUND);
        let shown = |text: String| printable(&text.replace(['\t', '\r'], " "));
        let (before, after) =
            (shown(before.chars().skip(skipped).collect()), shown(after.chars().take(AROUND).collect()));
        Self {
            excerpt: Some(format!("    {before}{after}\n    {}^", " ".repeat(before.chars().count()))),
            ..self
        }
    }

    pub fn unreadable(file: &Path, error: &std::io::Error) -> Self {
        Self::about(file, format!("cannot be read: {error}"))
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&printable(&self.file.to_string_lossy()))?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}", self.message)?;
        if let Some(excerpt) = &self.excerpt {
            write!(f, "\n{excerpt}")?;
        }
        Ok(())
    }
}

fn lossy<S: serde::Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_string_lossy())
}

//! Why a command failed, with the exit code that says so. The control socket carries it as it is.

use std::io;

use serde::{Deserialize, Serialize};

use crate::text::Diagnostic;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub code: u8,
    pub message: String,
}

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self { code: 1, message: message.into() }
    }

    /// For a failure that has been reported already.
    pub fn silent(code: u8) -> Self {
        Self { code, message: String::new() }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self { code: 2, message: message.into() }
    }

    pub fn not_permitted(message: impl Into<String>) -> Self {
        Self { code: 77, message: message.into() }
    }

    pub fn bad_config(message: impl Into<String>) -> Self {
        Self { code: 78, message: message.into() }
    }
}

impl From<Diagnostic> for Failure {
    fn from(diagnostic: Diagnostic) -> Self {
        Self::bad_config(diagnostic.to_string())
    }
}

pub trait Context<T> {
    /// Says what could not be done: "cannot `action`: cause".
    fn cannot(self, action: &str) -> Result<T, Failure>;
}

impl<T> Context<T> for io::Result<T> {
    fn cannot(self, action: &str) -> Result<T, Failure> {
        self.map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => {
                Failure::not_permitted(format!("cannot {action}: {error}; run it as root"))
            }
            _ => Failure::new(format!("cannot {action}: {error}")),
        })
    }
}

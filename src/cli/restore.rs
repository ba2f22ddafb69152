//! Puts the config in force back into a file that was tried and not confirmed.

use std::path::PathBuf;

use crate::config::edit::Editor;
use crate::config::{Location, Source};
use crate::state::records::Unconfirmed;
use crate::state::{Context, Failure};
use crate::text::{self, printable};

/// Writes the earlier config into the file, and keeps the other beside it. Returns what it has done.
pub fn restore(location: &Location, unconfirmed: Unconfirmed) -> Result<String, Failure> {
    let file = printable(&location.path().to_string_lossy());
    let Some(Source { text, .. }) = unconfirmed.earlier else {
        return Err(Failure::new(format!("no file was in force before {file}; edit it, or remove it")));
    };
    let mut copy = location.path().as_os_str().to_owned();
    copy.push(".unconfirmed");
    let (editor, copy) = (Editor::open(location.path())?, PathBuf::from(copy));
    editor.copy_original(&copy).cannot(&format!("write {file}.unconfirmed"))?;
    let earlier = text::encode_like(editor.original().unwrap_or_default(), &text);
    editor.put_back(Some(&earlier)).cannot(&format!("write {file}"))?;
    Ok(format!("{file} has the config in force again; the one that was not confirmed is {file}.unconfirmed"))
}

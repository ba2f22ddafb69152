//! The ledger of bans loses nothing and bans no one wrongly, whoever writes to it.

mod journal;
mod lists;
mod mapped;
mod members;
mod reports;
mod requests;

use crate::prelude::*;

/// The addresses that `ban list` shows.
fn banned() -> Vec<String> {
    let rows = json_of("ban list");
    rows.as_array().unwrap().iter().map(|row| row["address"].as_str().unwrap().into()).collect()
}

#[track_caller]
fn json_of(arguments: &str) -> Value {
    let output = attempt(&format!("{arguments} --json"));
    assert!(output.status.success(), "{arguments}: {}", said(&output));
    serde_json::from_slice(&output.stdout).unwrap()
}

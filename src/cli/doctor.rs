//! `doctor` and `detect-firewalls`: prints what was found.

use std::fmt::Write;

use serde_json::json;

use super::output::Output;
use super::{Outcome, read_config};
use crate::advice::doctor::{self, Finding};
use crate::config::Location;
use crate::other_firewalls;
use crate::state::Failure;
use crate::text::printable;

pub fn detect_firewalls(out: Output) -> Outcome {
    let (found, mut text) = (other_firewalls::detect(), String::new());
    for observation in &found.observations {
        let aside = if observation.counts() { "" } else { " (alone, this does not count)" };
        let _ = writeln!(text, "  {:<13} {}{aside}", observation.display_name(), observation.detail);
    }
    for unread in &found.unread {
        let _ = writeln!(text, "  {:<13} {}", "unread", printable(&unread.detail));
    }
    out.report(&found, format_args!("{found}.\n{text}"))
}

pub async fn doctor(location: &Location, out: Output) -> Outcome {
    let (config, lists) = read_config::load_in_force(location)?;
    let findings = doctor::examine_with_what_is_in_force(location, &config, &lists).await?;
    let is_sound = !findings.iter().any(|finding| finding.severity.is_grave());
    out.report(&json!({ "ok": is_sound, "findings": findings }), described(&findings))?;
    if is_sound { Ok(()) } else { Err(Failure::silent(1)) }
}

pub fn described(findings: &[Finding]) -> String {
    let mut text = String::new();
    for Finding { severity, message, fix, .. } in findings {
        let label = ["LOCK-OUT", "LEAK", "warning", "note"][*severity as usize];
        let _ = writeln!(text, "{label:<9} {}\n{:<9} fix: {}", printable(message), "", printable(fix));
    }
    match findings.iter().filter(|finding| finding.severity.is_grave()).count() {
        0 => text + "No lock-out and no leak found.\n",
        grave => text + &format!("Lock-outs and leaks found: {grave}.\n"),
    }
}

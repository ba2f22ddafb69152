//! Hands a case to a sealed copy of this program, and takes its outcome back.

use std::time::Duration;

use crate::case::Case;
use crate::lab::seal::{again, sealed_program};
use crate::run::{self, Failure, Fault, Outcome};

const LONGEST_RUN: Duration = Duration::from_secs(600);

pub fn play(case: &Case) -> Outcome {
    let output =
        again().arg(serde_json::to_string(case).unwrap()).output().expect("cannot run unshare (util-linux)");
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| {
        let detail = format!("{}: {}", output.status, String::from_utf8_lossy(&output.stderr));
        let failure = Failure { fault: Fault::Aborted, steps: case.steps.len(), detail, log: String::new() };
        Outcome { failure: Some(failure), ..Outcome::default() }
    })
}

/// The `main` of the sealed copy.
pub fn main() {
    // A server or a tunnel whose thread had died in silence would pass for a guard that holds.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
    sealed_program(LONGEST_RUN * crate::lab::slowness(), || {
        let case = serde_json::from_str(&std::env::args().nth(1).unwrap()).unwrap();
        println!("{}", serde_json::to_string(&run::play(&case)).unwrap());
    });
}

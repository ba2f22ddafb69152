//! Cuts a failing case down to the few steps and settings that its fault needs.

use std::time::Instant;

use crate::case::Case;
use crate::case::simplify::{self, Edit};
use crate::run::Failure;
use crate::sealed;

pub struct Shrinker {
    pub case: Case,
    pub failure: Failure,
    pub jobs: usize,
    pub deadline: Instant,
}

impl Shrinker {
    /// Goes on until nothing more can be taken away, or until the deadline.
    pub fn shrink(&mut self) {
        self.case.steps.truncate(self.failure.steps);
        self.try_edits(&simplify::removals(&self.case, 4));
        loop {
            let before = self.case.clone();
            self.try_edits(&simplify::removals(&self.case, 1));
            self.try_edits(&simplify::plainer(&self.case));
            if self.case == before {
                return;
            }
        }
    }

    /// Tries each edit by itself, several at once. Those that keep the fault mostly do so together as well.
    fn try_edits(&mut self, edits: &[Edit]) {
        let useful: Vec<_> = edits.iter().filter(|edit| self.edited(&[edit]) != self.case).collect();
        for batch in useful.chunks(self.jobs) {
            let results: Vec<_> = std::thread::scope(|scope| {
                let this = &*self;
                let threads: Vec<_> =
                    batch.iter().map(|&edit| scope.spawn(move || this.attempt(&[edit]))).collect();
                threads.into_iter().map(|thread| thread.join().unwrap()).collect()
            });
            let kept = batch.iter().zip(&results).filter(|(_, result)| result.is_some());
            let harmless: Vec<_> = kept.map(|(&edit, _)| edit).collect();
            let together = if harmless.len() > 1 { self.attempt(&harmless) } else { None };
            if let Some((case, failure)) = together.or(results.into_iter().flatten().next()) {
                self.case = case;
                self.failure = failure;
            }
        }
        self.case.steps.truncate(self.failure.steps);
    }

    fn edited(&self, edits: &[&Edit]) -> Case {
        let mut case = self.case.clone();
        for edit in edits {
            edit(&mut case);
        }
        case
    }

    /// The edited case, if it fails in the same way.
    fn attempt(&self, edits: &[&Edit]) -> Option<(Case, Failure)> {
        if Instant::now() > self.deadline {
            return None;
        }
        let case = self.edited(edits);
        let failure = sealed::play(&case).failure.filter(|failure| failure.fault == self.failure.fault)?;
        Some((case, failure))
    }
}

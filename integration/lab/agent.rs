//! Copies of `integration/c/agent.c`, as programs that the product is to tell apart.

use std::path::Path;
use std::sync::LazyLock;

use super::emulation::is_emulated;
use super::{HOST, Process, WORK, eventually};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/integration/c/agent.c");
const BUILT: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/agent");

/// A guest is too slow to build it, so it must have been built before.
pub fn built() -> &'static str {
    static BUILDING: LazyLock<()> = LazyLock::new(|| {
        let changed = |file| Path::new(file).metadata().and_then(|found| found.modified()).ok();
        if !is_emulated() && changed(BUILT) < changed(SOURCE) {
            let script = format!(
                "d=$(mktemp '{BUILT}.XXXXXX'); cc -O1 -Wall -o \"$d\" '{SOURCE}'; mv \"$d\" '{BUILT}'"
            );
            assert!(std::process::Command::new("sh").args(["-ec", &script]).status().unwrap().success());
        }
    });
    LazyLock::force(&BUILDING);
    BUILT
}

/// Puts a new file there, as an upgrade does, and returns its whole path.
pub fn install(name: &str) -> String {
    let path = Path::new(WORK).join(name).to_str().unwrap().to_owned();
    HOST.sh(&format!("install -D -m 755 '{}' '{path}.new'; mv '{path}.new' '{path}'", built()));
    path
}

impl Process {
    /// Waits until the program has said this once more.
    #[track_caller]
    pub fn says_again(&self, word: &str) {
        let before = self.log().matches(word).count();
        eventually(&format!("it says {word}"), || self.log().matches(word).count() > before + 1);
    }

    #[track_caller]
    pub fn has_said(&self, word: &str) {
        eventually(&format!("it has said {word}"), || self.log().contains(word));
    }
}

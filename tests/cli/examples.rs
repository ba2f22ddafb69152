//! What the project shows of itself stays true.

use std::fs;
use std::path::PathBuf;

use crate::{Folder, ROOT, ran};

fn files_in(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(format!("{ROOT}/{folder}")).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

#[test]
fn the_example_rulesets_are_current_and_cover_every_mode() {
    let mut modes = std::collections::BTreeSet::new();
    for rules in files_in("nft-examples", "nft") {
        let stem = rules.with_extension("");
        let (config, mode) =
            (stem.with_extension("json"), stem.extension().unwrap().to_str().unwrap().to_owned());
        let arguments =
            ["print-rules", "--config-only", "--mode", &mode, "--config", config.to_str().unwrap()];
        let printed = ran(&mut Folder::with(&[]).command(&arguments));
        assert!(
            printed.out == fs::read_to_string(&rules).unwrap(),
            "{rules:?} is out of date; run `make examples`"
        );
        assert_eq!(printed.err, "");
        modes.insert(mode);
    }
    assert_eq!(Vec::from_iter(modes), ["fullblock", "guard", "legacy"]);
}

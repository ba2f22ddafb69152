//! What worked in a release still works: its configs, its command lines and its exit codes.

use std::fs;
use std::path::{Path, PathBuf};

use dezhban::test_hooks;

use crate::{Folder, ROOT};

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn releases() -> Vec<PathBuf> {
    let mut releases = entries(&Path::new(ROOT).join("tests/data/released"));
    releases.retain(|release| release.is_dir());
    assert!(!releases.is_empty());
    releases
}

fn with_configs(release: &Path) -> Folder {
    let folder = Folder::with(&[]);
    for file in entries(&release.join("configs")) {
        fs::copy(&file, folder.path().join(file.file_name().unwrap())).unwrap();
    }
    folder
}

#[test]
fn every_released_config_loads_and_makes_rules() {
    for release in releases() {
        let folder = with_configs(&release);
        let mut configs = entries(folder.path());
        configs.retain(|file| file.extension().is_some_and(|kind| kind == "json"));
        assert!(!configs.is_empty());
        for config in configs {
            for command in ["validate", "print-rules --config-only"] {
                let ran = folder.run(&format!("{command} --config {}", config.display()));
                assert_eq!(ran.code, 0, "{release:?}: {}", ran.err);
            }
        }
    }
}

#[test]
fn every_released_command_and_flag_parses() {
    for release in releases() {
        for line in fs::read_to_string(release.join("commands.txt")).unwrap().lines() {
            let words: Vec<_> = ["dezhban"].into_iter().chain(line.split(' ')).collect();
            assert_eq!(test_hooks::check_arguments(&words), Ok(()), "{release:?}: {line}");
        }
    }
}

#[test]
fn every_released_exit_code_holds() {
    for release in releases() {
        let folder = with_configs(&release);
        for line in fs::read_to_string(release.join("exit-codes.txt")).unwrap().lines() {
            let (code, arguments) = line.split_once(' ').unwrap();
            assert_eq!(folder.run(arguments).code.to_string(), code, "{release:?}: {arguments}");
        }
    }
}

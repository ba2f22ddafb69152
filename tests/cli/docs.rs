//! What the docs show is what the code takes, and what they claim of the tree holds.

use std::fs;
use std::path::{Path, PathBuf};

use dezhban::test_hooks;

use crate::ROOT;

pub fn files(folder: &Path, extension: &str) -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(Path::new(ROOT).join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.extension() {
        _ if path.is_dir() => files(&path, extension),
        Some(found) if found == extension => vec![(path.clone(), fs::read_to_string(path).unwrap())],
        _ => Vec::new(),
    };
    paths.flat_map(read).collect()
}

pub fn read(file: &str) -> String {
    fs::read_to_string(Path::new(ROOT).join(file)).unwrap()
}

fn pages() -> Vec<(PathBuf, String)> {
    [files("docs".as_ref(), "md"), vec![(Path::new(ROOT).join("README.md"), read("README.md"))]].concat()
}

/// Each fenced block with its language, and each span between backticks with none.
fn code() -> Vec<(String, String)> {
    let mut found = Vec::new();
    for (_, page) in pages() {
        for (n, part) in page.split("```").enumerate() {
            match part.split_once('\n').filter(|_| n % 2 == 1) {
                Some((language, block)) => found.push((language.into(), block.into())),
                None => {
                    found.extend(part.split('`').skip(1).step_by(2).map(|span| (String::new(), span.into())))
                }
            }
        }
    }
    found
}

#[test]
fn every_example_file_parses() {
    let mut parsed = 0;
    for (language, block) in code() {
        let parser = match language.as_str() {
            "" | "sh" | "text" => continue,
            "jsonc" => "config",
            parser => parser,
        };
        assert_eq!(test_hooks::exercise(parser, block.as_bytes()), None, "{block}");
        parsed += 1;
    }
    assert!(parsed >= 10);
}

#[test]
fn every_example_command_exists_and_takes_its_arguments() {
    let (makefile, mut checked) = (read("Makefile"), 0);
    for (_, block) in code().into_iter().filter(|(language, _)| matches!(language.as_str(), "" | "sh")) {
        for command in block.lines().flat_map(|line| line.split("&&")) {
            let words: Vec<_> = (command.split_whitespace())
                .skip_while(|word| *word == "sudo" || word.contains('='))
                .take_while(|word| !matches!(*word, "#" | "<"))
                .collect();
            match words[..] {
                ["make", target, ..] => assert!(makefile.contains(&format!("\n{target}:")), "{command}"),
                [.., "--help"] => continue,
                [program, _, ..] if program.ends_with("dezhban") => {
                    assert_eq!(test_hooks::check_arguments(&words), Ok(()), "{command}");
                }
                _ => continue,
            }
            checked += 1;
        }
    }
    assert!(checked >= 50);
}

#[test]
fn every_test_that_is_cited_exists() {
    let sources: String = ["integration", "src", "tests"]
        .iter()
        .flat_map(|folder| files(folder.as_ref(), "rs"))
        .map(|(_, text)| text)
        .collect();
    let security = read("docs/security.md");
    let is_name = |span: &&str| {
        span.matches('_').count() > 2
            && span.bytes().all(|b| b == b'_' || b.is_ascii_lowercase() || b.is_ascii_digit())
    };
    let cited: Vec<_> = security.split('`').skip(1).step_by(2).filter(is_name).collect();
    let missing: Vec<_> = cited.iter().filter(|name| !sources.contains(&format!("fn {name}("))).collect();
    assert!(cited.len() >= 40 && missing.is_empty(), "{missing:?}");
}

#[test]
fn every_link_leads_to_a_page_and_a_heading() {
    for (path, page) in pages() {
        let links = page.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(target.exists(), "{link} in {path:?}");
            let is_heading = |line: &str| {
                line.starts_with('#')
                    && line
                        .trim_start_matches(['#', ' '])
                        .to_lowercase()
                        .replace(' ', "-")
                        .replace(['`', ',', '\'', '.'], "")
                        == anchor
            };
            assert!(
                anchor.is_empty() || fs::read_to_string(target).unwrap().lines().any(is_heading),
                "{link} in {path:?}"
            );
        }
    }
}

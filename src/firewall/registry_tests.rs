//! Paths against a plain matcher, and which application counts.

use std::path::Path;

use super::*;

fn firewall(paths: &[&str]) -> Firewall {
    let app = |path: &&str| App {
        name: (*path).into(),
        owner: Owner::Program { program: Program::Paths(vec![path.parse().unwrap()]), children: true },
        action: Action::Allow,
        rule: None,
        route: Route::Usual,
        id: 0,
    };
    let mut apps: Vec<_> = paths.iter().map(app).collect();
    marks::assign_ids(&mut apps);
    Firewall { apps, ..Firewall::default() }
}

fn app_at<'a>(firewall: &'a Firewall, path: &str) -> Option<&'a str> {
    let found = firewall.app_at(Path::new(path), &Executables::default())?;
    firewall.app(&found.name).ok().map(|app| app.name.as_str())
}

/// Straight from the manual, by trying every way.
fn matches(pattern: &str, text: &str) -> bool {
    let ends = || text.char_indices().map(|(at, _)| at).chain([text.len()]);
    if let Some(rest) = pattern.strip_prefix("/**").filter(|rest| rest.starts_with('/')) {
        return ends().any(|end| (end == 0 || text.starts_with('/')) && matches(rest, &text[end..]));
    }
    if pattern.starts_with("**") {
        return ends().any(|end| matches(pattern.trim_start_matches('*'), &text[end..]));
    }
    let (mut wanted, mut found) = (pattern.chars(), text.chars());
    match (wanted.next(), found.next()) {
        (Some('*'), _) => {
            ends().any(|end| !text[..end].contains('/') && matches(wanted.as_str(), &text[end..]))
        }
        (Some('?'), Some(other)) => other != '/' && matches(wanted.as_str(), found.as_str()),
        (Some(one), Some(other)) => one == other && matches(wanted.as_str(), found.as_str()),
        (one, other) => one == other,
    }
}

#[test]
fn any_paths_match_as_each_would_alone() {
    let (mut random, mut hits) = (fastrand::Rng::with_seed(14), 0);
    let mut path = |pieces: &[&str]| {
        let name = |_| {
            format!(
                "/{}",
                (0..random.usize(1..3)).map(|_| pieces[random.usize(..pieces.len())]).collect::<String>()
            )
        };
        let names: Vec<_> = (0..3).map(name).collect();
        names[..random.usize(1..=3)].concat()
    };
    for _ in 0..300 {
        let patterns: Vec<_> = (0..3).map(|_| path(&["a", "é", "?", "*", "**"])).collect();
        let firewall = firewall(&patterns.iter().map(String::as_str).collect::<Vec<_>>());
        for text in (0..10).map(|_| path(&["a", "b", "é"])) {
            let precedence = |pattern: &&String| pattern.parse::<PathPattern>().unwrap().precedence();
            let expected = patterns.iter().filter(|pattern| matches(pattern, &text)).min_by_key(precedence);
            assert_eq!(app_at(&firewall, &text), expected.map(String::as_str), "{text} in {patterns:?}");
            hits += usize::from(expected.is_some());
        }
    }
    assert!((500..2900).contains(&hits), "{hits}");
}

#[test]
fn an_exact_path_counts_first_then_wildcards_then_the_longest_prefix() {
    let firewall = firewall(&["/opt/**", "/opt/a/**", "/opt/*/x?", "/opt/a/x1"]);
    let found =
        ["/opt/b/y", "/opt/a/y", "/opt/a/x2", "/opt/a/x1", "/opt"].map(|path| app_at(&firewall, path));
    assert_eq!(found, [Some("/opt/**"), Some("/opt/a/**"), Some("/opt/*/x?"), Some("/opt/a/x1"), None]);
}

#[test]
fn the_most_applications_fit_each_with_an_id_that_others_do_not_move() {
    let paths: Vec<_> = (0..1024).map(|n| format!("/opt/vendor-{n}/release-*/bin/**")).collect();
    let all = firewall(&paths.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(app_at(&all, "/opt/vendor-1000/release-2/bin/x"), Some(paths[1000].as_str()));
    let ids: std::collections::BTreeSet<_> = all.apps.iter().map(|app| app.id).collect();
    assert_eq!(ids.len(), 1024);
    assert_eq!(firewall(&["/a", "/b"]).apps[1].id, firewall(&["/b"]).apps[0].id);
}

#[test]
fn a_path_whose_states_explode_is_refused() {
    let firewall = firewall(&[&format!("/**a{}", "?".repeat(40))]);
    assert!(firewall.registry(&Executables::default(), None).is_err());
}

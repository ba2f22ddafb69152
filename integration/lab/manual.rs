//! The manual's recipes, so that tests run what its readers copy.

/// The fenced blocks in this language, under this heading of a page in `docs/`.
pub fn blocks(page: &str, heading: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(format!("{}/docs/{page}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let section = text.split("\n## ").find(|section| section.starts_with(&format!("{heading}\n"))).unwrap();
    let fenced = section.split("```").skip(1).step_by(2);
    let blocks: Vec<_> =
        fenced.filter_map(|block| block.strip_prefix(&format!("{language}\n"))).map(String::from).collect();
    assert!(!blocks.is_empty(), "{page} has no {language} under {heading}");
    blocks
}

//! Feeds the parser that `$PARSER` names.
#![no_main]

use std::sync::LazyLock;

static PARSER: LazyLock<String> = LazyLock::new(|| std::env::var("PARSER").expect("PARSER is not set"));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| drop(dezhban::test_hooks::exercise(&PARSER, bytes)));

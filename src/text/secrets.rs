//! Hides the parts of a URL that may hold a token. A mistyped or misplaced URL is just what an error quotes, so
//! this goes by looks and needs no valid one.

use std::ops::Range;

/// Masks the user info, the query and the fragment. Every other byte keeps its place, for a caret to point at.
pub fn without_secrets(text: &str) -> String {
    let secrets = [user_info(text), query(text)];
    let mut shown = String::with_capacity(text.len());
    for (at, c) in text.char_indices() {
        if secrets.iter().flatten().any(|secret| secret.contains(&at)) {
            shown.push_str(&"*".repeat(c.len_utf8()));
        } else {
            shown.push(c);
        }
    }
    shown
}

/// With no scheme and no password, `name@host` is as likely a systemd unit or a tcprules key.
fn user_info(text: &str) -> Option<Range<usize>> {
    let end = text.rfind('@')?;
    match text[..end].find("//") {
        Some(slashes) => Some(slashes + 2..end),
        None => text[..end].contains(':').then_some(0..end),
    }
}

/// It begins at a `?` or `#`, or at what was typed for one.
fn query(text: &str) -> Option<Range<usize>> {
    let is_url = text.contains("://");
    let begins_query = |&(at, mark): &(usize, &str)| {
        let (before, after) = (&text[..at], &text[at + 1..]);
        let follows_a_word = before.ends_with(|c: char| !c.is_whitespace());
        let has_a_value = after.split(' ').next().is_some_and(|word| word.contains('='));
        match mark {
            "?" => is_url || has_a_value || before.contains(['.', '/']),
            "=" => is_url,
            _ => follows_a_word && (is_url || has_a_value),
        }
    };
    let (start, _) = text.match_indices(['?', '#', '&', ';', '%', '=']).find(begins_query)?;
    Some(start + 1..text.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_masked_wherever_a_url_may_hold_one() {
        for (text, shown) in [
            ("geo.example/json?token=abc", "geo.example/json?*********"),
            ("geo.example?abc", "geo.example?***"),
            ("https://geo.example/#abc", "https://geo.example/#***"),
            ("geo.example&key=é", "geo.example&******"),
            ("https://me:a/b@c@geo.example/", "https://********@geo.example/"),
            ("me:abc@geo.example", "******@geo.example"),
        ] {
            assert_eq!(without_secrets(text), shown);
        }
    }

    #[test]
    fn other_text_is_left_alone() {
        for text in
            ["?", "getty@tty1.service", "192.0.2.1:=port() # why", "fe80::1%eth0", "udp://vpn.example:1"]
        {
            assert_eq!(without_secrets(text), text);
        }
    }
}

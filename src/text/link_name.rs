//! A link's name as text. The kernel takes nearly any bytes for one, but never a `/`, so `/e9` can stand for a
//! byte that is not UTF-8 and be read back without doubt.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

pub fn link_name(bytes: &[u8]) -> String {
    let mut name = String::new();
    for chunk in bytes.utf8_chunks() {
        name.push_str(chunk.valid());
        name.extend(chunk.invalid().iter().map(|byte| format!("/{byte:02x}")));
    }
    name
}

/// The bytes that `link_name` was given, as binding a socket to the link needs them.
pub fn link_name_in_kernel(name: &str) -> OsString {
    let mut parts = name.split('/');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let (digits, rest) = part.split_at_checked(2).unwrap_or(("", part));
        bytes.extend(u8::from_str_radix(digits, 16));
        bytes.extend(rest.bytes());
    }
    OsString::from_vec(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_reads_back_as_its_bytes() {
        assert_eq!(link_name(b"wg\xe9a"), "wg/e9a");
        for bytes in [b"wg0".as_slice(), "café".as_bytes(), b"\xff\xfe", b"wg\xe9e9\\xe9"] {
            assert_eq!(link_name_in_kernel(&link_name(bytes)).into_vec(), bytes);
        }
    }
}

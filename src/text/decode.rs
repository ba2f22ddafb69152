//! Reads a text file in whichever encoding an editor saved it, and saves it again in the same.

use std::fs::OpenOptions;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::fcntl::{FcntlArg, OFlag, fcntl};

/// Reads and decodes a file of at most `limit` bytes.
pub fn read(path: &Path, limit: u64) -> io::Result<String> {
    read_bytes(path, limit).map(decode)
}

pub fn read_bytes(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    // Opening a named pipe that has no writer would otherwise wait for ever.
    let file = OpenOptions::new().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    if file.metadata()?.len() > limit {
        return Err(too_large(limit));
    }
    read_stream(file, limit)
}

pub fn read_stream(source: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    const SMALL: u64 = 4 << 20;
    let (mut source, mut bytes) = (source.take(limit + 1), Vec::new());
    if source.by_ref().take(SMALL).read_to_end(&mut bytes)? as u64 == SMALL {
        let start = std::mem::replace(&mut bytes, super::roomy(32 << 20));
        bytes.extend(start);
        source.read_to_end(&mut bytes)?;
    }
    if bytes.len() as u64 > limit { Err(too_large(limit)) } else { Ok(bytes) }
}

fn too_large(limit: u64) -> io::Error {
    io::Error::new(io::ErrorKind::FileTooLarge, format!("it is over the limit of {} MiB", limit >> 20))
}

/// UTF-8, UTF-16 or else Latin-1, without a byte-order mark and with every line ended by LF.
pub fn decode(bytes: Vec<u8>) -> String {
    let text = String::from_utf8(narrow(bytes)).unwrap_or_else(|error| with_latin1(error.as_bytes()));
    if !text.contains(['\r', '\u{feff}']) {
        return text;
    }
    // Files that were joined with `cat` have marks in the middle too.
    text.replace('\u{feff}', "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

/// Saves `text` the way that `original` was saved.
pub fn encode_like(original: &[u8], text: &str) -> Vec<u8> {
    let narrowed = narrow(original.into());
    let mark = if narrowed.starts_with("\u{feff}".as_bytes()) { "\u{feff}" } else { "" };
    let newline = if narrowed.windows(2).any(|pair| pair == b"\r\n") { "\r\n" } else { "\n" };
    let text = format!("{mark}{}", text.replace('\n', newline));
    let latin1: Result<Vec<u8>, _> = text.chars().map(u8::try_from).collect();
    match (original, latin1) {
        ([0xfe | 0, ..], _) if narrowed != original => {
            text.encode_utf16().flat_map(u16::to_be_bytes).collect()
        }
        _ if narrowed != original => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        (_, Ok(latin1)) if std::str::from_utf8(original).is_err() => latin1,
        _ => text.into(),
    }
}

/// Turns UTF-16 into UTF-8, and leaves any other bytes as they are.
pub fn narrow(bytes: Vec<u8>) -> Vec<u8> {
    match bytes.as_slice() {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, _, 0, ..] => utf16(&bytes, u16::from_le_bytes).into(),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, _, ..] => utf16(&bytes, u16::from_be_bytes).into(),
        _ => bytes,
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

fn with_latin1(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_reads_alike() {
        let clean = "{ // café\n}\n";
        let saved = "\u{feff}{ // café\r\n}\r\n";
        let encodings: [Vec<u8>; 5] = [
            saved.into(),
            saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            clean.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            b"{ // caf\xe9\r}\r".to_vec(),
        ];
        for bytes in encodings {
            assert_eq!(decode(bytes), clean);
        }
    }

    #[test]
    fn an_endless_file_is_refused_at_the_limit() {
        let error = read(Path::new("/dev/zero"), 1 << 20).unwrap_err();
        assert_eq!(error.to_string(), "it is over the limit of 1 MiB");
    }
}

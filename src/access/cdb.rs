//! The constant database format: 256 table pointers, the records, and 256 hash tables. All numbers are 32 bits,
//! little-endian. It is written here because the bytes must be the same as `tcprules` writes, and every offset
//! of a foreign file must be checked.

use super::Record;

const HEADER: usize = 2048;

pub struct Cdb(Vec<u8>);

fn hash(key: &[u8]) -> u32 {
    key.iter().fold(5381u32, |hash, &byte| hash.wrapping_mul(33) ^ u32::from(byte))
}

fn pair(bytes: &[u8], at: usize) -> Option<(usize, usize)> {
    let both = u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?);
    Some((both as u32 as usize, (both >> 32) as usize))
}

fn pair_bytes(first: usize, second: usize) -> [u8; 8] {
    (first as u64 | (second as u64) << 32).to_le_bytes()
}

fn record(bytes: &[u8], offset: usize) -> Option<Record<'_>> {
    let (key_length, value_length) = pair(bytes, offset)?;
    let (key, rest) = bytes[offset + 8..].split_at_checked(key_length)?;
    Some(Record { key, value: rest.get(..value_length)?, offset: offset as u32 })
}

impl Cdb {
    /// Checks the whole file, so that damage is an error even where no lookup would meet it.
    pub fn open(bytes: Vec<u8>) -> Result<Self, &'static str> {
        const TRUNCATED: &str = "it is cut short, or is not a cdb";
        const CORRUPT: &str = "it is corrupt, or is not a cdb";
        let tables: Vec<_> = (0..256).map(|n| pair(&bytes, n * 8)).collect::<Option<_>>().ok_or(TRUNCATED)?;
        let records = bytes.get(..tables[0].0).filter(|records| records.len() >= HEADER).ok_or(TRUNCATED)?;
        let (mut end, mut filled) = (records.len(), 0);
        for (n, &(start, slots)) in tables.iter().enumerate() {
            if start != end {
                return Err(CORRUPT);
            }
            end = start.saturating_add(slots.saturating_mul(8));
            for slot in bytes.get(start..end).ok_or(TRUNCATED)?.chunks(8) {
                if let Some((stored, offset @ 1..)) = pair(slot, 0) {
                    let is_sound = |record: Record| hash(record.key) as usize == stored && stored % 256 == n;
                    record(records, offset)
                        .filter(|&record| offset >= HEADER && is_sound(record))
                        .ok_or(CORRUPT)?;
                    filled += 1;
                }
            }
        }
        let cdb = Self(bytes);
        if end == cdb.0.len() && cdb.records().count() == filled { Ok(cdb) } else { Err(CORRUPT) }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// In the order that they were written, repeated keys included.
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let records = &self.0[..pair(&self.0, 0).unwrap_or_default().0];
        let next =
            |last: &Record| record(records, last.offset as usize + 8 + last.key.len() + last.value.len());
        std::iter::successors(record(records, HEADER), next)
    }

    pub fn at(&self, offset: u32) -> Option<Record<'_>> {
        record(&self.0, offset as usize)
    }

    /// The first record with this key.
    pub fn get(&self, key: &[u8]) -> Option<Record<'_>> {
        let hash = hash(key) as usize;
        let (start, slots) = pair(&self.0, hash % 256 * 8)?;
        let probed = (0..slots)
            .map_while(|n| pair(&self.0, start + (hash / 256 + n) % slots * 8).filter(|slot| slot.1 != 0));
        probed
            .filter(|slot| slot.0 == hash)
            .filter_map(|(_, offset)| record(&self.0, offset))
            .find(|found| found.key == key)
    }
}

pub struct Writer {
    bytes: Vec<u8>,
    /// For each table, its records' hashes and offsets.
    tables: Vec<Vec<(u32, u32)>>,
}

impl Writer {
    /// `expected` is about how large the file will be.
    pub fn new(expected: usize) -> Self {
        let mut bytes = crate::text::roomy(expected);
        bytes.resize(HEADER, 0);
        Self { bytes, tables: vec![Vec::new(); 256] }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Returns the record's offset. The caller keeps the file under 4 GiB.
    pub fn add(&mut self, key: &[u8], value: &[u8]) -> u32 {
        let (hash, offset) = (hash(key), self.bytes.len() as u32);
        self.tables[hash as usize % 256].push((hash, offset));
        self.bytes.extend_from_slice(&pair_bytes(key.len(), value.len()));
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        offset
    }

    /// Also returns the offset of each record that repeats a key, with that of the first.
    pub fn finish(mut self) -> (Cdb, Vec<(u32, u32)>) {
        let mut repeats = Vec::new();
        self.bytes.reserve_exact(self.tables.iter().map(|table| table.len() * 16).sum());
        for (n, table) in self.tables.iter().enumerate() {
            let (mut slots, start) = (vec![(0, 0); table.len() * 2], self.bytes.len());
            // Where each home's latest record went. A key repeated many times would otherwise take square time.
            let mut latest = vec![0; slots.len()];
            let key = |offset: u32| record(&self.bytes, offset as usize).map(|record| record.key);
            for &(hash, offset) in table {
                let home = hash as usize / 256 % slots.len();
                let (mut at, mut is_repeat) = (home, false);
                while slots[at].1 != 0 {
                    if !is_repeat && slots[at].0 == hash && key(slots[at].1) == key(offset) {
                        repeats.push((offset, slots[at].1));
                        at = latest[home];
                        is_repeat = true;
                    }
                    at = if at + 1 == slots.len() { 0 } else { at + 1 };
                }
                slots[at] = (hash, offset);
                latest[home] = at;
            }
            self.bytes[n * 8..][..8].copy_from_slice(&pair_bytes(start, slots.len()));
            for &(hash, offset) in &slots {
                self.bytes.extend_from_slice(&pair_bytes(hash as usize, offset as usize));
            }
        }
        (Cdb(self.bytes), repeats)
    }
}

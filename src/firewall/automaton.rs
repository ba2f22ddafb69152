//! Many patterns as one table that is walked a byte at a time, with no going back, as the kernel can.

use std::collections::{BTreeMap, BTreeSet};

pub const MOST_STATES: usize = 200_000;
/// Of the patterns' positions that the states stand for, all together.
const MOST_POSITIONS: usize = 4_000_000;
const DEAD: u32 = 0;
const START: u32 = 1;
const TARGET_BITS: u32 = 24;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    Byte(u8),
    /// One of UTF-8's, but no slash.
    Character,
    /// Any text without a slash.
    Name,
    Anything,
    /// Any number of times.
    Repeated(Vec<Part>),
}

impl Part {
    pub fn folders() -> Self {
        Self::Repeated(vec![Self::Byte(b'/'), Self::Name])
    }
}

pub fn literal(bytes: impl AsRef<[u8]>) -> Vec<Part> {
    bytes.as_ref().iter().copied().map(Part::Byte).collect()
}

#[derive(Debug, PartialEq, Eq)]
pub struct TooManyStates;

/// A state is the place of its first edge. An edge has, in its top byte, the highest byte that takes it, and below
/// that the next state. The edge for the byte 0, which ends every text, has the result instead.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Automaton {
    pub edges: Vec<u32>,
}

/// Ranges of them.
type Bytes<'a> = &'a [(u8, u8)];

/// A position within one pattern.
#[derive(Default)]
struct Position {
    /// The first and the last byte, and where they lead.
    moves: Vec<(u8, u8, usize)>,
    skips: Vec<usize>,
    /// The pattern's number, at its end.
    ends: Option<usize>,
}

#[derive(Default)]
struct Positions(Vec<Position>);

impl Positions {
    fn add(&mut self) -> usize {
        self.0.push(Position::default());
        self.0.len() - 1
    }

    /// Returns the position after the parts.
    fn extend(&mut self, mut at: usize, parts: &[Part]) -> usize {
        for part in parts {
            let next = self.add();
            let (once, again): (Bytes, Bytes) = match part {
                Part::Byte(byte) => (&[(*byte, *byte)], &[]),
                Part::Character => (&[(1, b'/' - 1), (b'/' + 1, 0x7f), (0xc0, 0xff)], &[(0x80, 0xbf)]),
                Part::Name => (&[], &[(1, b'/' - 1), (b'/' + 1, 0xff)]),
                Part::Anything => (&[], &[(1, 0xff)]),
                Part::Repeated(parts) => {
                    let end = self.extend(next, parts);
                    self.0[end].skips.push(next);
                    (&[], &[])
                }
            };
            if once.is_empty() {
                self.0[at].skips.push(next);
            }
            self.0[at].moves.extend(once.iter().map(|&(first, last)| (first, last, next)));
            self.0[next].moves.extend(again.iter().map(|&(first, last)| (first, last, next)));
            at = next;
            // What follows must not lead back into the repetition.
            if matches!(part, Part::Repeated(_)) {
                at = self.add();
                self.0[next].skips.push(at);
            }
        }
        at
    }

    fn with_skips(&self, mut waiting: Vec<usize>) -> Vec<usize> {
        let mut reached = BTreeSet::new();
        while let Some(position) = waiting.pop() {
            if reached.insert(position) {
                waiting.extend(&self.0[position].skips);
            }
        }
        reached.into_iter().collect()
    }
}

impl Automaton {
    /// Each pattern comes with its result, which is not 0. Of several that match, the first counts, but the bits of
    /// `shared` count from all.
    pub fn of(patterns: &[(Vec<Part>, u32)], shared: u32) -> Result<Self, TooManyStates> {
        let (mut positions, mut starts) = (Positions::default(), Vec::new());
        for (number, (parts, _)) in patterns.iter().enumerate() {
            let start = positions.add();
            let end = positions.extend(start, parts);
            positions.0[end].ends = Some(number);
            starts.push(start);
            if positions.0.len() > 2 * MOST_STATES {
                return Err(TooManyStates);
            }
        }
        let mut states = vec![Vec::new(), positions.with_skips(starts)];
        let mut numbers: BTreeMap<_, _> = [(states[1].clone(), 1), (Vec::new(), 0)].into();
        // For each state but the dead one: its result, and each edge's highest byte and next state.
        let (mut rows, mut work) = (Vec::new(), 0);
        while let Some(state) = states.get_mut(rows.len() + 1).map(std::mem::take) {
            let here = || state.iter().map(|&position| &positions.0[position]);
            let moves = || here().flat_map(|position| &position.moves);
            let bounds: BTreeSet<u8> =
                moves().flat_map(|&(first, last, _)| [first - 1, last]).chain([0xff]).collect();
            let mut edges: Vec<(u8, usize)> = Vec::new();
            for byte in bounds.into_iter().filter(|&byte| byte != 0) {
                let taken = moves().filter(|(first, last, _)| (*first..=*last).contains(&byte));
                let next = positions.with_skips(taken.map(|&(.., to)| to).collect());
                work += next.len() + state.len() / 16;
                let number = *numbers.entry(next).or_insert_with_key(|next| {
                    states.push(next.clone());
                    states.len() - 1
                });
                edges.pop_if(|(_, earlier)| *earlier == number);
                edges.push((byte, number));
            }
            if states.len() > MOST_STATES || work > MOST_POSITIONS {
                return Err(TooManyStates);
            }
            let ending = || here().filter_map(|position| position.ends);
            let first = ending().min().map_or(0, |number| patterns[number].1);
            rows.push((ending().fold(first, |result, number| result | patterns[number].1 & shared), edges));
        }

        let mut places = vec![DEAD, START];
        for (_, edges) in &rows {
            places.push(places[places.len() - 1] + 1 + edges.len() as u32);
        }
        let mut table = vec![0xff << TARGET_BITS | DEAD];
        for (result, edges) in rows {
            table.push(result);
            table.extend(edges.into_iter().map(|(byte, next)| u32::from(byte) << TARGET_BITS | places[next]));
        }
        if table.len() >> TARGET_BITS == 0 { Ok(Self { edges: table }) } else { Err(TooManyStates) }
    }

    pub fn result(&self, text: &[u8]) -> Option<u32> {
        let step = |state: u32, &byte: &u8| {
            let edge =
                self.edges[state as usize..].iter().find(|&&edge| u32::from(byte) <= edge >> TARGET_BITS);
            edge.map_or(DEAD, |edge| edge & !(0xff << TARGET_BITS))
        };
        Some(text.iter().chain(&[0]).fold(START, step)).filter(|&result| result != 0)
    }
}

//! Compiles a rules file into a cdb.

use super::draft::{Draft, MOST_NOTES, Note, note};
use super::keys;
use super::line::{self, Address, Mistake, not_an_ipv6_address};
use super::{Rules, djb};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Dialect {
    /// Erwin Hoffmann's ucspi-tcp6, which knows CIDR prefixes
    #[default]
    #[value(name = "ucspi-tcp6")]
    UcspiTcp6,
    /// The `tcpserver` that Debian ships, which does not
    Djb,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub line: usize,
    pub text: Vec<u8>,
    pub mistake: Mistake,
}

fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let mut start = 0;
    let lines = memchr::memchr_iter(end, text)
        .chain([text.len()])
        .map(move |end| &text[std::mem::replace(&mut start, end + 1)..end])
        .map(|line| match line {
            [0xef, 0xbb, 0xbf, line @ ..] | line => line.trim_ascii(),
        });
    (1..).zip(lines).filter(|(_, line)| !matches!(line, [] | [b'#', ..]))
}

impl Rules {
    /// Returns the rules and their warnings.
    pub fn compile(text: &[u8], dialect: Dialect) -> Result<(Self, Vec<Note>), Fault> {
        let fault = |(line, mistake)| {
            let text = lines(text).find(|(number, _)| *number == line).unwrap_or_default().1;
            Fault { line, text: text.into(), mistake }
        };
        let mut draft = Draft::new(text, Vec::new());
        let (mut value, mut prefixes) = (Vec::new(), Vec::new());
        for (number, line) in lines(text) {
            let added = line::parse(line, &mut value).and_then(|address| {
                if let Address::Prefix(network) = address {
                    prefixes.push(djb::Prefix { network, value: value.clone(), line: number });
                }
                add(&mut draft, address, &value, number, dialect)
            });
            added.map_err(|mistake| fault((number, mistake)))?;
        }
        let Draft { writer, lines, mut notes } = draft;
        let (cdb, mut repeats) = writer.finish();
        let mut rules = Self { cdb, lines };

        repeats.sort_unstable();
        for (repeat, first) in repeats {
            let [repeat, first] = [repeat, first]
                .map(|at| rules.cdb.at(at).and_then(|record| rules.line_of(record)).unwrap_or(0));
            note(&mut notes, repeat, || format!("duplicate of the rule on line {first}, which wins"));
        }
        for prefix in &prefixes {
            if let Some(line) = rules.dotted_prefix_over(prefix.network) {
                note(&mut notes, prefix.line, || {
                    format!("can never match: the prefix on line {line} is looked up first")
                });
            }
        }
        if dialect == Dialect::Djb && !prefixes.is_empty() {
            let mut draft = Draft::new(text, notes);
            djb::expand(&rules, prefixes, &mut draft).map_err(fault)?;
            rules = Self { cdb: draft.writer.finish().0, lines: draft.lines };
            notes = draft.notes;
        }
        notes.sort();
        if notes.len() > MOST_NOTES {
            notes[MOST_NOTES] = Note { line: None, message: "more warnings are not shown".into() };
        }
        Ok((rules, notes))
    }
}

fn add(
    draft: &mut Draft,
    address: Address,
    value: &[u8],
    line: usize,
    dialect: Dialect,
) -> Result<(), Mistake> {
    match (address, dialect) {
        (Address::Typed(key), _) | (Address::Ipv6Text(key), Dialect::Djb) => {
            draft.add_checked(key, value, line)
        }
        (Address::Range(before, numbers, after), _) => {
            if numbers.is_empty() {
                draft.note(
                    line,
                    "can never match: the range is backwards; only one octet can be a range, like 10.0.0.5-9",
                );
            }
            numbers.into_iter().try_for_each(|n| {
                draft.add_checked(&[before, n.to_string().as_bytes(), after].concat(), value, line)
            })
        }
        (Address::Ipv6(user, address), Dialect::UcspiTcp6) => {
            draft.add_checked(&[user, &keys::long_form(address)].concat(), value, line)
        }
        (Address::Ipv6(user, address), Dialect::Djb) => {
            let key = [user, &keys::debian_form(address)].concat();
            if key.ends_with(b"::") && user.is_empty() {
                draft.note(
                    line,
                    "Debian's tcpserver also takes this for a prefix, and matches longer addresses with it",
                );
            }
            draft.add(&key, value, line)
        }
        (Address::Ipv6Text(_), Dialect::UcspiTcp6) => {
            Err(not_an_ipv6_address("write an IPv6 prefix like 2001:db8::/32"))
        }
        (Address::Prefix(network), Dialect::UcspiTcp6) => {
            draft.add_checked(&keys::prefix(network.addr(), network.prefix_len()), value, line)
        }
        (Address::Prefix(_), Dialect::Djb) => Ok(()),
    }
}

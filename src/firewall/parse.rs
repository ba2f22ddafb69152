//! Reads filter text.

use super::filter::{End, Filter, Line, Logging, Term, Test};
use super::values::{At, Function, Meaning};
use crate::text::quoted;

const DEEPEST_GROUP: usize = 7;

const EMPTY: &str = "this list or group is empty, so its line matches nothing; fill it, or remove the line";
const EMPTY_AND_NEGATED: &str = "this negated list or group is empty, so it excludes nothing, and alone it matches nothing; fill it or remove it";
const TRAILING_COLON: &str = "a colon at the end of a line does not join it to the next, which matches by itself; \
                              put both on one line, or remove the colon";

/// An error or a warning, with its place in the filter's text. Both count from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remark {
    pub line: usize,
    pub column: usize,
    pub message: String,
}

type Parsed<T> = Result<T, At<String>>;

struct Parser<'a> {
    text: &'a str,
    at: usize,
    line_starts: Vec<usize>,
    warnings: Vec<At<String>>,
}

impl Filter {
    /// Returns the filter and its warnings.
    pub fn parse(text: &str) -> Result<(Self, Vec<Remark>), Remark> {
        let line_starts = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        let mut parser = Parser { text, at: 0, line_starts, warnings: Vec::new() };
        let filter = parser.lines(0).and_then(|filter| match parser.peek() {
            Some(_) => parser.fail("this } closes no group"),
            None => Ok(filter),
        });
        let mut filter = filter.map_err(|fault| parser.remark(fault))?;
        filter.lines.iter_mut().for_each(Line::stay_unmatched);
        let mut warnings: Vec<_> =
            parser.warnings.iter().map(|warning| parser.remark(warning.clone())).collect();
        warnings.extend(filter.traps());
        Ok((filter, warnings))
    }
}

impl<'a> Parser<'a> {
    /// The column is in bytes: before a comment, whatever is not ASCII is itself the error.
    fn place(&self, at: usize) -> (usize, usize) {
        let line = self.line_starts.partition_point(|&start| start <= at);
        (line, at - self.line_starts[line - 1] + 1)
    }

    fn remark(&self, (at, message): At<String>) -> Remark {
        let (line, column) = self.place(at);
        Remark { line, column, message }
    }

    fn fail<T>(&self, message: impl Into<String>) -> Parsed<T> {
        Err((self.at, message.into()))
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = &self.text[self.at..];
        let taken = &rest[..rest.find(|c| !wanted(c)).unwrap_or(rest.len())];
        self.at += taken.len();
        taken
    }

    /// The next character after blanks and a comment. A `|` is given as the line break that it stands for.
    fn peek(&mut self) -> Option<char> {
        self.take_while(|c| c.is_whitespace() && c != '\n');
        if self.text[self.at..].starts_with('#') {
            self.take_while(|c| c != '\n');
        }
        self.text[self.at..].chars().next().map(|c| if c == '|' { '\n' } else { c })
    }

    fn eat(&mut self, wanted: char) -> bool {
        let found = self.peek() == Some(wanted);
        self.at += usize::from(found);
        found
    }

    fn lines(&mut self, depth: usize) -> Parsed<Filter> {
        let mut lines = Vec::new();
        loop {
            while self.eat('\n') {}
            if matches!(self.peek(), None | Some('}')) {
                return Ok(Filter { lines });
            }
            lines.extend(self.line(depth)?);
        }
    }

    /// `None` if it holds nothing but empty groups and lists. Such a line matches nothing even if they are
    /// negated, or commenting out the last address of `!( )` would match everything.
    fn line(&mut self, depth: usize) -> Parsed<Option<Line>> {
        let (start, (number, column)) = (self.at, self.place(self.at));
        let mut line =
            Line { number, column, text: String::new(), terms: Vec::new(), logging: Logging::Usual };
        let mut implied = Some(Function::Address(End::Remote));
        let (mut says_something, mut needs_empty_term) = (false, false);
        loop {
            let term_start = self.at;
            let (negated, meaning) = self.term(depth, &mut implied)?;
            says_something |= meaning.is_some();
            match meaning {
                Some(Meaning::Test(test)) => line.terms.push(Term { negated, test }),
                Some(Meaning::Logging(logging)) => line.logging = logging,
                None if negated => self.warnings.push((term_start, EMPTY_AND_NEGATED.into())),
                None => {
                    self.warnings.push((term_start, EMPTY.into()));
                    needs_empty_term = true;
                }
            }
            let mut last_colon = None;
            while self.eat(':') {
                last_colon = Some(self.at - 1);
            }
            if matches!(self.peek(), None | Some('\n' | '}')) {
                self.warnings.extend(last_colon.map(|at| (at, TRAILING_COLON.into())));
                break;
            }
        }
        if needs_empty_term {
            line.terms.push(Term { negated: false, test: Test::Group(Filter::default()) });
        }
        let words = self.text[start..self.at].lines().flat_map(|line| line.split('#').next());
        line.text = words.flat_map(|line| line.trim().chars().chain([' '])).take(100).collect();
        line.text.truncate(line.text.trim_end().len());
        Ok(says_something.then_some(line))
    }

    fn modifiers(&mut self, negated: &mut bool, equal: &mut bool) {
        loop {
            if self.eat('!') {
                *negated = !*negated;
            } else if self.eat('=') {
                *equal = true;
            } else {
                return;
            }
        }
    }

    /// `implied` is the function of a term that names none. It is updated for the next term. An empty list or
    /// group has no meaning.
    fn term(&mut self, depth: usize, implied: &mut Option<Function>) -> Parsed<(bool, Option<Meaning>)> {
        let (mut negated, mut equal) = (false, false);
        self.modifiers(&mut negated, &mut equal);
        let start = self.at;
        let named = match self.peek() {
            Some(c) if c.is_ascii_alphabetic() => {
                let name = self.take_while(|c| c.is_ascii_alphabetic() || c == '_');
                Some(Function::named(name).map_err(|cause| (start, cause))?)
            }
            _ => None,
        };
        self.modifiers(&mut negated, &mut equal);

        let port = Function::Port(End::Remote, None);
        let values = match self.peek() {
            Some('{') => {
                if named.is_some() || equal {
                    self.warnings.push((start, "a name or = before { has no effect".into()));
                }
                *implied = Some(port);
                let group = self.group(depth + 1)?;
                return Ok((negated, (!group.lines.is_empty()).then_some(Meaning::Test(Test::Group(group)))));
            }
            Some('(') => self.list()?,
            Some('0'..='9' | '[') => vec![self.value()?],
            None | Some('\n' | ':' | '}') if named.is_some() => Vec::new(),
            Some(c) if c.is_ascii_alphabetic() => {
                return self.fail("a second name in one term; a named value needs parentheses");
            }
            Some(',') => return self.fail("a list of values needs parentheses"),
            Some(':') => {
                return self.fail("a term must come before this colon; an IPv6 address needs brackets");
            }
            None | Some('\n') => return self.fail("a term must follow"),
            Some(c) => return self.fail(format!("{} does not belong here", quoted(&c.to_string()))),
        };

        let unnamed = || {
            (start, "this term needs a name: only a line's first (ip) and the one after an address (port) have a default".into())
        };
        let function = named.or(*implied).ok_or_else(unnamed)?;
        *implied = matches!(function, Function::Address(End::Remote) | Function::Area | Function::Zones)
            .then_some(port);
        if equal && !function.compares() {
            self.warnings.push((start, "= compares only addresses and ports, and has no effect here".into()));
        }
        if values.is_empty() && function != Function::Zones && !(equal && function.compares()) {
            return match named {
                Some(_) => Err((
                    start,
                    "this function needs a value; for every TCP or UDP port, write proto(tcp) or proto(udp)"
                        .into(),
                )),
                None => Ok((negated, None)),
            };
        }
        Ok((negated, Some(function.apply(&values, equal, &mut self.warnings)?)))
    }

    fn group(&mut self, depth: usize) -> Parsed<Filter> {
        let opened = self.at;
        if depth > DEEPEST_GROUP {
            return self.fail(format!("groups nest deeper than the limit of {DEEPEST_GROUP}"));
        }
        self.eat('{');
        let group = self.lines(depth)?;
        if self.eat('}') { Ok(group) } else { Err((opened, "this { is never closed".into())) }
    }

    fn list(&mut self) -> Parsed<Vec<At<&'a str>>> {
        let opened = self.at;
        self.eat('(');
        while self.eat('\n') {}
        let mut values = Vec::new();
        while !self.eat(')') {
            if self.peek().is_none() {
                return Err((opened, "this ( is never closed".into()));
            }
            values.push(self.value()?);
            match self.peek() {
                None | Some(')' | ',' | '\n') => while self.eat(',') || self.eat('\n') {},
                Some(':') => return self.fail("a colon inside a list; an IPv6 address needs brackets"),
                Some(_) => return self.fail("expected a comma or ) here"),
            }
        }
        // Fort lets surplus ones pass.
        while self.eat(')') {}
        Ok(values)
    }

    fn value(&mut self) -> Parsed<At<&'a str>> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-/".contains(c);
        let start = self.at;
        loop {
            self.take_while(is_plain);
            let opened = self.at;
            if !self.text[self.at..].starts_with('[') {
                break;
            }
            self.at += 1;
            self.take_while(|c| is_plain(c) || c == ':');
            if !self.text[self.at..].starts_with(']') {
                return Err((opened, "this [ is never closed".into()));
            }
            self.at += 1;
        }
        if self.at == start {
            self.fail("expected a value here")
        } else {
            Ok((start, &self.text[start..self.at]))
        }
    }
}

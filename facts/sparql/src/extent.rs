//! Reading a text within bounds. Oxigraph's parser and evaluator recurse and cannot be
//! interrupted, so a text is measured first, and gets a stack of the size that it may need.

use std::borrow::Cow;
use std::ops::Range;

use kc3_exchange::rdf::PREFIXES;
use kc3_lang::{Fault, FaultKind, Place, Source};
use spargebra::{SparqlParser, SparqlSyntaxError};

/// Brackets inside each other.
const DEEPEST: usize = 64;
/// Brackets and operators outside the data of an update, each of which may add a level to a tree.
const MOST_LINKS: usize = 50_000;
/// Bytes that the parser reads again, which takes it some tenths of a second.
const MOST_REREAD: u64 = 1 << 20;
const STACK_PER_LINK: usize = if cfg!(debug_assertions) { 48 << 10 } else { 8 << 10 };
const LEAST_STACK: usize = 512 << 10;

/// The stack that work on one text needs.
#[derive(Clone, Copy)]
pub(crate) struct Extent(usize);

impl Extent {
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        stacker::maybe_grow(self.0, self.0, work)
    }
}

/// The length of the string that `rest` starts with, if it ends.
fn string_length(rest: &[u8]) -> Option<usize> {
    let quotes = &rest[..if rest.starts_with(&[rest[0]; 3]) { 3 } else { 1 }];
    let mut at = quotes.len();
    while !rest.get(at..)?.starts_with(quotes) {
        at += if *rest.get(at)? == b'\\' { 2 } else { 1 };
    }
    Some(at + quotes.len())
}

fn iri_length(rest: &[u8]) -> Option<usize> {
    let end = 1 + rest[1..].iter().position(|it| *it <= b' ' || b"<>\"{}|^`".contains(it))?;
    (rest[end] == b'>').then_some(end + 1)
}

/// How much the parser reads more than once. It backtracks over the operand of `!`, and over the
/// arguments of a function that has two forms, so each of those doubles the work inside it.
#[derive(Default)]
struct Rereading {
    /// How often the inside of each open bracket is read.
    times: Vec<u64>,
    total: u64,
    /// The last token that is no space or comment.
    word: Range<usize>,
    is_negated: bool,
}

impl Rereading {
    fn pass(&mut self, text: &[u8], token: Range<usize>, is_comment: bool) {
        let times = self.times.last().copied().unwrap_or(1);
        let again = (times - 1).saturating_mul(1 + token.len() as u64 / 64);
        self.total = self.total.saturating_add(again);
        let byte = text[token.start];
        match byte {
            _ if is_comment || byte.is_ascii_whitespace() => return,
            b'(' | b'{' | b'[' => {
                let word = text[self.word.clone()].to_ascii_lowercase();
                let names: [&[u8]; 5] = [b"regex", b"substr", b"replace", b"group_concat", b">"];
                let has_forms = word.contains(&b':') || names.iter().any(|it| word.ends_with(it));
                let doublings = u32::from(has_forms && byte == b'(') + u32::from(self.is_negated);
                self.times.push(times << doublings);
            }
            b')' | b'}' | b']' => _ = self.times.pop(),
            b'!' => self.is_negated = text.get(token.end) != Some(&b'='),
            _ => {}
        }
        if b"(){}[]|&,".contains(&byte) {
            (self.word, self.is_negated) = (0..0, false);
        } else if self.word.end == token.start {
            self.word.end = token.end.min(text.len());
        } else {
            self.word = token.start..token.end.min(text.len());
        }
    }
}

fn measure(text: &str) -> Result<Extent, Fault> {
    let bytes = text.as_bytes();
    let (mut at, mut links, mut deepest): (usize, usize, usize) = (0, 0, 0);
    let (mut open, mut data_from): (Vec<u8>, Option<usize>) = (Vec::new(), None);
    // Up to here, quotes and `#` hide nothing: the parser may not see what they seem to be.
    let (mut bare_until, mut rereading) = (0, Rereading::default());
    while let Some(&byte) = bytes.get(at) {
        let (rest, before) = (&bytes[at..], || bytes[..at].trim_ascii_end());
        let mut length = 1;
        match byte {
            b'"' | b'\'' | b'#' | b'<' if at < bare_until => {}
            b'"' | b'\'' => match string_length(rest) {
                Some(whole) => length = whole,
                None => bare_until = usize::MAX,
            },
            b'#' => length = rest.iter().position(|it| b"\r\n".contains(it)).unwrap_or(rest.len()),
            b'\\' => length = 2,
            b'<' if let Some(whole) = iri_length(rest) => {
                let may_compare = open.last() == Some(&b'(') && data_from.is_none();
                match may_compare && before().last().is_some_and(|it| !b"(,=^".contains(it)) {
                    true if rest[..whole].contains(&b'\'') => bare_until = usize::MAX,
                    true => bare_until = at + whole,
                    false => length = whole,
                }
            }
            b'{' | b'(' | b'[' => {
                let word = before().rchunks(4).next().unwrap_or_default();
                if open.is_empty() && byte == b'{' && word.eq_ignore_ascii_case(b"data") {
                    let verb = before()[..before().len() - 4].trim_ascii_end().rchunks(6).next();
                    let is_verb = |it: &[u8]| {
                        it.eq_ignore_ascii_case(b"insert") || it.eq_ignore_ascii_case(b"delete")
                    };
                    data_from = verb.is_some_and(is_verb).then_some(at);
                }
                open.push(byte);
                deepest = deepest.max(open.len());
                links += usize::from(data_from.is_none());
            }
            b'}' | b')' | b']' if at >= bare_until || byte == b')' => {
                open.pop();
                data_from = data_from.filter(|_| !open.is_empty());
            }
            b'}' | b']' => _ = open.pop(),
            b'|' | b'/' | b'+' | b'-' | b'*' | b'!' | b'&' | b'^' | b'.' | b',' | b';' => {
                links += usize::from(data_from.is_none())
            }
            _ => {}
        }
        rereading.pass(bytes, at..at + length, byte == b'#' && at >= bare_until);
        let past = match () {
            () if deepest > DEEPEST => format!("{DEEPEST} brackets inside each other"),
            () if links > MOST_LINKS => format!("{MOST_LINKS} brackets and operators"),
            () if rereading.total > MOST_REREAD => {
                "only about 15 of `!`, REGEX, REPLACE, SUBSTR and named functions inside each other; \
                 take the expression apart with BIND"
                    .into()
            }
            () => {
                at += length;
                continue;
            }
        };
        let place = Place::new(&Source::new("sparql", text), at..at + 1);
        return Err(
            Fault::new(FaultKind::Limit, format!("SPARQL may have {past}")).at(Some(&place))
        );
    }
    Ok(Extent(LEAST_STACK + (links + 4 * deepest) * STACK_PER_LINK))
}

/// The standard allows `\u` anywhere, and the parser only in strings and IRIs.
fn unescaped(text: &str) -> Cow<'_, str> {
    let mut pieces = text.split('\\');
    let first = Cow::Borrowed(pieces.next().unwrap_or_default());
    pieces.fold(first, |mut all, piece| {
        let end = if piece.starts_with('u') { 5 } else { 9 };
        let digits = piece.get(1..end).filter(|_| piece.starts_with(['u', 'U']));
        match digits.and_then(|digits| char::from_u32(u32::from_str_radix(digits, 16).ok()?)) {
            Some(character) if character != '\\' => {
                all.to_mut().extend([character].into_iter().chain(piece[end..].chars()))
            }
            _ => all.to_mut().extend(["\\", piece]),
        }
        all
    })
}

/// The parser gives the place only in its message, as `error at 3:14: expected …`.
fn located(error: &SparqlSyntaxError, text: &str) -> Fault {
    const LONGEST_CAUSE: usize = 300;
    let message = error.to_string();
    let parts = || {
        let (position, cause) = message.strip_prefix("error at ")?.split_once(": ")?;
        let (line, column) = position.split_once(':')?;
        let lines = text.split_inclusive('\n').take(line.parse::<usize>().ok()?.checked_sub(1)?);
        let start: usize = lines.map(str::len).sum();
        let columns = text[start..].chars().take(column.parse::<usize>().ok()?.checked_sub(1)?);
        let at = start + columns.map(char::len_utf8).sum::<usize>();
        Some((Place::new(&Source::new("sparql", text), at..at), cause))
    };
    let (place, cause) = parts().map_or((None, &*message), |(place, cause)| (Some(place), cause));
    Fault::new(FaultKind::Syntax, &cause[..cause.floor_char_boundary(LONGEST_CAUSE)])
        .at(place.as_ref())
}

/// Parses, and has `check` look at the tree while its stack is there.
pub(crate) fn parse<T>(
    text: &str,
    parse: fn(SparqlParser, &str) -> Result<T, SparqlSyntaxError>,
    check: fn(&mut T) -> Result<(), Fault>,
) -> Result<(T, Extent), Fault> {
    let attempt = |text: &str| {
        let with_prefix =
            |parser: SparqlParser, (name, iri): &(&str, &str)| parser.with_prefix(*name, *iri);
        let parser =
            PREFIXES[..1].iter().try_fold(SparqlParser::new(), with_prefix).unwrap_or_default();
        let extent = measure(text)?;
        extent.run(|| {
            let mut tree = parse(parser, text).map_err(|error| located(&error, text))?;
            check(&mut tree).map(|()| (tree, extent))
        })
    };
    attempt(text).or_else(|fault: Fault| match unescaped(text) {
        Cow::Owned(plain) if fault.is(FaultKind::Syntax) => attempt(&plain).map_err(|_| fault),
        _ => Err(fault),
    })
}

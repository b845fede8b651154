//! The text form: a header, then entries such as `7 add {:a, :b, 1}`.

use std::io::{BufRead, Read};
use std::sync::Arc;

use kc3_lang::read::Reader;
use kc3_lang::{Fault, Place, Source, Value};

use super::{Changes, Flaw, Verb};
use crate::change::Write;

const MODULE: &str = "KC3.Facts.Dump";
/// How far into a file its header is looked for.
const HEADER_REACH: usize = 4096;

/// Whether the module's name stands near the start, in UTF-8 or UTF-16.
pub(super) fn is_text(file: &[u8]) -> bool {
    let start: Vec<u8> =
        file.iter().take(HEADER_REACH).copied().filter(u8::is_ascii_graphic).collect();
    matches!(start.first(), Some(b'%' | b'#'))
        && start.windows(MODULE.len()).any(|name| name == MODULE.as_bytes())
}

fn flaw(fault: &Fault) -> Flaw {
    let Some(place) = fault.place() else { return (0, fault.message().into()) };
    let (line, column) = place.line_and_column();
    (place.range().start, format!("line {line}, column {column}: {}", fault.message()))
}

/// The offset after the spaces and comments at `at`.
fn skip_blank(text: &str, mut at: usize) -> usize {
    loop {
        let rest = text[at..].trim_start();
        at = text.len() - rest.len();
        if !rest.starts_with('#') {
            return at;
        }
        at += rest.find('\n').unwrap_or(rest.len());
    }
}

/// An entry: what it does, and to which triple.
type Entry = (Verb, [Value; 3]);

struct Entries {
    reader: Reader,
    /// Where the header or the next entry starts.
    at: usize,
}

impl Entries {
    fn new(source: Arc<Source>) -> Self {
        Self { at: skip_blank(source.text(), 0), reader: Reader::new(source) }
    }

    fn rest(&self) -> &str {
        &self.reader.source().text()[self.at..]
    }

    fn placed(&self, fault: Fault, at: usize) -> Fault {
        fault.at(Some(&Place::new(self.reader.source(), at..at)))
    }

    fn complaint(&self, at: usize, message: &str) -> Fault {
        self.placed(Fault::raised(().into(), message), at)
    }

    /// Reads the value at `start`, and moves on past it.
    fn value(&mut self, start: usize) -> Result<Value, Fault> {
        self.reader.seek(start);
        let value = self.reader.data().map_err(|fault| self.placed(fault, start))?;
        self.at = skip_blank(self.reader.source().text(), self.reader.position());
        Ok(value)
    }

    fn header(&mut self) -> Result<(), Fault> {
        let start = self.at;
        match self.value(start)?.as_map().and_then(|header| header.field("version")?.as_int()) {
            Some(1) => Ok(()),
            Some(version) => Err(self.complaint(start, &format!("version {version} is not known"))),
            None => Err(self.complaint(start, "the header has no version")),
        }
    }

    fn entry(&mut self) -> Result<Entry, Fault> {
        let entry = self.rest().trim_start_matches(|c: char| c.is_ascii_digit()).trim_start();
        let rest = entry.trim_start_matches(char::is_alphabetic);
        let verb: Verb = match &entry[..entry.len() - rest.len()] {
            "add" => Write::Add,
            "remove" => Write::Remove,
            "replace" => Write::Replace,
            _ => return Err(self.complaint(self.at, "expected add, remove or replace")),
        };
        let text = self.reader.source().text();
        let start = skip_blank(text, text.len() - rest.len());
        match self.value(start)?.as_tuple() {
            Some([subject, predicate, object]) => {
                Ok((verb, [subject, predicate, object].map(Clone::clone)))
            }
            _ => Err(self.complaint(start, "expected {subject, predicate, object}")),
        }
    }
}

pub(super) fn read(file: &[u8], changes: &mut Changes) -> Result<(), Flaw> {
    let mut entries = Entries::new(Source::decode("", file).map_err(|fault| flaw(&fault))?);
    entries.header().map_err(|fault| flaw(&fault))?;
    while !entries.rest().is_empty() {
        let at = entries.at;
        let (verb, terms) = entries.entry().map_err(|fault| flaw(&fault))?;
        changes.push(at, verb, terms)?;
    }
    Ok(())
}

/// Hands over the changes of a dump in UTF-8, a piece of the text at a time.
pub(super) fn stream(
    mut input: impl BufRead,
    mut change: impl FnMut(Verb, [Value; 3]) -> Option<()>,
) -> Option<()> {
    const PIECE: u64 = 1 << 20;
    let (mut bytes, mut awaits_header): (Vec<u8>, bool) = (Vec::new(), true);
    loop {
        input.by_ref().take(PIECE).read_to_end(&mut bytes).ok()?;
        input.by_ref().take(PIECE).read_until(b'\n', &mut bytes).ok()?;
        let is_last = input.fill_buf().ok()?.is_empty();
        if !(is_last || bytes.ends_with(b"\n")) || bytes.len() as u64 > 8 * PIECE {
            return None;
        }
        let mut entries = Entries::new(Source::new("", std::str::from_utf8(&bytes).ok()?));
        if std::mem::take(&mut awaits_header) {
            entries.header().ok().filter(|()| is_text(&bytes))?;
        }
        while !entries.rest().is_empty() {
            match entries.entry() {
                Ok((verb, terms)) => change(verb, terms)?,
                Err(fault) if fault.wants_more_input() && !is_last => break,
                _ => return None,
            }
        }
        if is_last {
            return Some(());
        }
        bytes = entries.rest().into();
    }
}

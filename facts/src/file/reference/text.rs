//! The text form: a header, then entries such as `7 add {:a, :b, 1}`.

use kc3_lang::read::Reader;
use kc3_lang::{Fault, Place, Source};

use super::{Changes, Flaw};
use crate::Fact;
use crate::transaction::Write;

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

pub(super) fn read(file: &[u8], changes: &mut Changes) -> Result<(), Flaw> {
    let source = Source::decode("", file).map_err(|fault| flaw(&fault))?;
    let text = source.text();
    let mut reader = Reader::new(source.clone());
    let complain = |at: usize, message: &str| {
        flaw(&Fault::raised(().into(), message).at(Some(&Place::new(&source, at..at))))
    };
    let mut value_at = |at: usize| {
        reader.seek(at);
        let value =
            reader.data().map_err(|fault| flaw(&fault.at(Some(&Place::new(&source, at..at)))));
        value.map(|value| (value, skip_blank(text, reader.position())))
    };
    let start = skip_blank(text, 0);
    let (header, mut at) = value_at(start)?;
    match header.as_map().and_then(|header| header.field("version")?.as_int()) {
        Some(1) => {}
        Some(version) => return Err(complain(start, &format!("version {version} is not known"))),
        None => return Err(complain(start, "the header has no version")),
    }
    while at < text.len() {
        let entry = text[at..].trim_start_matches(|c: char| c.is_ascii_digit()).trim_start();
        let rest = entry.trim_start_matches(char::is_alphabetic);
        let write: fn(Fact) -> Write = match &entry[..entry.len() - rest.len()] {
            "add" => Write::Add,
            "remove" => Write::Remove,
            "replace" => Write::Replace,
            _ => return Err(complain(at, "expected add, remove or replace")),
        };
        let start = skip_blank(text, text.len() - rest.len());
        let (triple, next) = value_at(start)?;
        let Some([subject, predicate, object]) = triple.as_tuple() else {
            return Err(complain(start, "expected {subject, predicate, object}"));
        };
        changes.push(at, write, [subject, predicate, object].map(Clone::clone))?;
        at = next;
    }
    Ok(())
}

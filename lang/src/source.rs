//! Source text, and places in it.

use crate::{Fault, FaultKind};
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

/// A named text whose lines end in `\n`.
pub struct Source {
    name: String,
    text: String,
    first_line: usize,
    line_starts: OnceLock<Vec<usize>>,
}

impl Source {
    pub fn new(name: impl Into<String>, text: &str) -> Arc<Self> {
        Self::from_line(name, text, 1)
    }

    /// A piece of a longer input, which starts on line `first_line` of it.
    pub fn from_line(name: impl Into<String>, text: &str, first_line: usize) -> Arc<Self> {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        let text = if text.contains('\r') {
            text.replace("\r\n", "\n").replace('\r', "\n")
        } else {
            text.to_owned()
        };
        Arc::new(Self { name: name.into(), text, first_line, line_starts: OnceLock::new() })
    }

    /// Reads UTF-8, or UTF-16 with a byte-order mark.
    pub fn decode(name: &str, bytes: &[u8]) -> Result<Arc<Self>, Fault> {
        let (text, problem) = match bytes {
            [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes),
            [_, 0, _, 0, ..] | [0, _, 0, _, ..] => {
                (String::new(), Some("this looks like UTF-16 without a byte-order mark".to_owned()))
            }
            _ => match bytes.utf8_chunks().next() {
                Some(chunk) if !chunk.invalid().is_empty() => {
                    let problem =
                        format!("the byte 0x{:02X} is not valid UTF-8", chunk.invalid()[0]);
                    (chunk.valid().to_owned(), Some(problem))
                }
                chunk => return Ok(Self::new(name, chunk.map_or("", |chunk| chunk.valid()))),
            },
        };
        let Some(problem) = problem else {
            return Ok(Self::new(name, &text));
        };
        let source = Self::new(name, &format!("{text}\u{fffd}"));
        let end = source.text.len();
        let place = Place::new(&source, end - '\u{fffd}'.len_utf8()..end);
        Err(Fault::new(FaultKind::Syntax, problem)
            .with_hint("save the file as UTF-8")
            .at(Some(&place)))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The index and the start of the line that holds `offset`.
    fn line_of(&self, offset: usize) -> (usize, usize) {
        let starts = self.line_starts.get_or_init(|| {
            std::iter::once(0).chain(self.text.match_indices('\n').map(|(at, _)| at + 1)).collect()
        });
        let index = starts.partition_point(|&start| start <= offset) - 1;
        (index, starts[index])
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, Option<String>) {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().map(|&pair| unit(pair))) {
        match character {
            Ok(character) => text.push(character),
            Err(_) => {
                return (text, Some("half a surrogate pair is not valid UTF-16".to_owned()));
            }
        }
    }
    (
        text,
        (!odd.is_empty()).then(|| "the UTF-16 text ends in the middle of a character".to_owned()),
    )
}

/// A range of bytes in a source.
#[derive(Clone)]
pub struct Place {
    source: Arc<Source>,
    start: u32,
    end: u32,
}

impl Place {
    pub fn new(source: &Arc<Source>, range: Range<usize>) -> Self {
        let clamp = |at: usize| source.text.floor_char_boundary(at.min(u32::MAX as usize)) as u32;
        Self {
            source: source.clone(),
            start: clamp(range.start),
            end: clamp(range.end.max(range.start)),
        }
    }

    pub fn source(&self) -> &Arc<Source> {
        &self.source
    }

    pub fn range(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    /// Both count from 1; columns are characters.
    pub fn line_and_column(&self) -> (usize, usize) {
        let (index, start) = self.source.line_of(self.start as usize);
        let column = self.source.text[start..self.start as usize].chars().count() + 1;
        (index + self.source.first_line, column)
    }

    /// The first line of the place, and the part of that line that it covers.
    pub(crate) fn line_and_span(&self) -> (&str, Range<usize>) {
        let (_, start) = self.source.line_of(self.start as usize);
        let line = self.source.text[start..].split('\n').next().unwrap_or("");
        (line, self.start as usize - start..(self.end as usize - start).min(line.len()))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (line, column) = self.line_and_column();
        write!(out, "{}:{line}:{column}", self.source.name)
    }
}

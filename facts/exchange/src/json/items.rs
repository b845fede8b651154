//! Cutting a JSON text of any size into values that are parsed one at a time.

use std::io::BufRead;

use kc3_lang::{Fault, FaultKind, Value, limits};

use super::read::{Failure, Parsed, parse_exactly};
use crate::input::{RECORD_BYTES, is_blank};
use crate::message::{refusal, shown};

pub struct Item {
    pub line: u64,
    pub parsed: Parsed,
}

pub struct Items<R> {
    text: R,
    line: u64,
    /// The bytes before this one on its line.
    column: usize,
    piece: Vec<u8>,
}

impl<R: BufRead> Items<R> {
    /// Each buffer of `text` holds whole characters.
    pub fn new(text: R) -> Self {
        Self { text, line: 1, column: 0, piece: Vec::new() }
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    /// The next character that is not blank.
    pub fn peek(&mut self) -> Result<Option<char>, Fault> {
        loop {
            let buffer = self.text.fill_buf()?;
            let first = buffer[..buffer.len().min(4)].utf8_chunks().next();
            match first.and_then(|chunk| chunk.valid().chars().next()) {
                Some(blank) if is_blank(blank) => self.pass(blank),
                other => return Ok(other),
            }
        }
    }

    fn pass(&mut self, character: char) {
        self.text.consume(character.len_utf8());
        self.column += character.len_utf8();
        if character == '\n' {
            (self.line, self.column) = (self.line + 1, 0);
        }
    }

    pub fn eat(&mut self, wanted: char) -> Result<bool, Fault> {
        let found = self.peek()? == Some(wanted);
        if found {
            self.pass(wanted);
        }
        Ok(found)
    }

    pub fn expect(&mut self, wanted: char, what: &str) -> Result<(), Fault> {
        if self.eat(wanted)? { Ok(()) } else { Err(self.unexpected(what)) }
    }

    pub fn unexpected(&mut self, what: &str) -> Fault {
        let found = match self.peek() {
            Ok(Some(found)) => shown(&found.to_string()),
            Ok(None) => "the end of the file".into(),
            Err(fault) => return fault,
        };
        let column = self.column + 1;
        refusal(self.line, format!("bad JSON: expected {what}, found {found} at column {column}"))
    }

    /// Calls `member` at the start of each one of an array or object, whose opener has been read.
    pub fn members(
        &mut self,
        closer: char,
        mut member: impl FnMut(&mut Self) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let opened = self.line;
        let mut has_more = !self.eat(closer)?;
        while has_more {
            member(self)?;
            has_more = self.eat(',')?;
            if !has_more && !self.eat(closer)? {
                let fault = self.unexpected(&format!("`,` or `{closer}`"));
                return Err(
                    refusal(opened, "what opens here is not closed").with_hint(fault.message())
                );
            }
        }
        Ok(())
    }

    /// The key of a member of an object, and its colon.
    pub fn key(&mut self) -> Result<Value, Fault> {
        if self.peek()? != Some('"') {
            return Err(self.unexpected("a key in double quotes"));
        }
        let key = self.value()?.parsed.value;
        self.expect(':', "`:`").map(|()| key)
    }

    pub fn value(&mut self) -> Result<Item, Fault> {
        if matches!(self.peek()?, None | Some(',' | ':' | ']' | '}')) {
            return Err(self.unexpected("a value"));
        }
        let (line, column) = (self.line, self.column);
        self.cut()?;
        let (error, is_whole) = match parse_exactly(&self.piece) {
            Ok(parsed) if self.piece.len() <= RECORD_BYTES => return Ok(Item { line, parsed }),
            Err(Failure::TooDeep) => {
                return Err(limits::NESTING.exceeded().within(format_args!("line {line}")));
            }
            Err(Failure::Syntax(error)) => (Some(error), self.piece.len() <= RECORD_BYTES),
            Ok(_) => (None, false),
        };
        let Some(error) = error.filter(|error| is_whole || !error.is_eof()) else {
            let message =
                format!("line {line}: one JSON value may take {} MiB", RECORD_BYTES >> 20);
            return Err(Fault::new(FaultKind::Limit, message)
                .with_hint("--records KEY reads an array of any size from inside an object"));
        };
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        if error.is_eof() {
            return Err(refusal(
                line,
                format!("bad JSON: what starts here is cut short ({cause})"),
            ));
        }
        // An error at a line's end is placed at column 0 of the next.
        let below = (error.line() as u64).saturating_sub(1 + u64::from(error.column() == 0));
        let place = match error.column() {
            0 => "the end of the line".into(),
            at => {
                let text =
                    self.piece.split(|byte| *byte == b'\n').nth(below as usize).unwrap_or_default();
                let near = String::from_utf8_lossy(
                    text.get(at - 1..text.len().min(at + 20)).unwrap_or_default(),
                );
                format!(
                    "column {}, before {}",
                    at + if below == 0 { column } else { 0 },
                    shown(&near)
                )
            }
        };
        let fault = refusal(line + below, format!("bad JSON: {cause} at {place}"));
        Err(if below == 0 {
            fault
        } else {
            fault.with_hint(format!("the value starts on line {line}"))
        })
    }

    /// Moves the text of the next value to `piece`. Whether it is valid is left to the parser.
    fn cut(&mut self) -> Result<(), Fault> {
        self.piece.clear();
        let (mut depth, mut in_string, mut escaped, mut ended) = (0usize, false, false, false);
        while !ended && self.piece.len() <= RECORD_BYTES {
            let buffer = self.text.fill_buf()?;
            let mut taken = 0;
            ended = buffer.is_empty();
            for &byte in buffer {
                if depth == 0 && !in_string && b",:]} \t\n".contains(&byte) {
                    ended = true;
                    break;
                }
                taken += 1;
                self.column += 1;
                match byte {
                    b'\n' => (self.line, self.column, ended) = (self.line + 1, 0, in_string),
                    _ if std::mem::take(&mut escaped) => {}
                    b'"' => (ended, in_string) = (in_string && depth == 0, !in_string),
                    _ if in_string => escaped = byte == b'\\',
                    b'[' | b'{' => depth += 1,
                    b']' | b'}' => (depth, ended) = (depth - 1, depth == 1),
                    _ => {}
                }
                if ended {
                    break;
                }
            }
            self.piece.extend_from_slice(&buffer[..taken]);
            self.text.consume(taken);
        }
        Ok(())
    }
}

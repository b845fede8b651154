//! The rows of a table, with the lines on which they start.

use std::io::{self, BufRead, ErrorKind, Read};

use kc3_lang::Fault;

use crate::{RECORD_BYTES, trim};

pub struct Row {
    pub line: u64,
    /// Trimmed, and without the empty cells at the end.
    pub cells: Vec<String>,
    /// A blank line or an empty row comes just before it.
    pub after_gap: bool,
}

impl Row {
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }
}

/// The rows that are not empty. `text` starts on line `first_line`.
pub fn rows(
    text: impl BufRead,
    delimiter: u8,
    first_line: u64,
) -> impl Iterator<Item = Result<Row, Fault>> {
    let guard = Guard {
        text,
        delimiter,
        state: State::Start,
        line: first_line,
        opened: 0,
        row_bytes: 0,
        ended: false,
    };
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(guard);
    let (mut record, mut last_line) = (csv::StringRecord::new(), first_line - 1);
    std::iter::from_fn(move || {
        loop {
            match reader.read_record(&mut record) {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => return Some(Err(io::Error::other(error.to_string()).into())),
            }
            let mut cells: Vec<String> = record.iter().map(|cell| trim(cell).to_owned()).collect();
            while cells.pop_if(|cell| cell.is_empty()).is_some() {}
            if cells.is_empty() {
                continue;
            }
            // The guard ends every row with a line end, so the reader now stands on the next line.
            let end = reader.position().line() + first_line - 2;
            let line = end - record.as_slice().matches('\n').count() as u64;
            let after_gap = line > std::mem::replace(&mut last_line, end) + 1;
            return Some(Ok(Row { line, cells, after_gap }));
        }
    })
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Start,
    Bare,
    Quoted,
    /// After a quote inside a quoted cell, which closes it unless another follows.
    Closed,
}

/// The `csv` crate accepts anything: a quote that is never closed swallows the rest of the file.
/// This refuses such text first, and drops the spaces that people type before an opening quote.
struct Guard<R> {
    text: R,
    delimiter: u8,
    state: State,
    line: u64,
    opened: u64,
    row_bytes: usize,
    ended: bool,
}

impl<R: BufRead> Guard<R> {
    fn refuse(&self, problem: &str) -> io::Error {
        io::Error::new(ErrorKind::InvalidData, format!("line {}: {problem}", self.opened))
    }

    /// Whether to pass the byte on.
    fn accept(&mut self, byte: u8) -> io::Result<bool> {
        self.row_bytes += 1;
        if self.state == State::Start {
            self.opened = self.line;
        }
        if self.row_bytes > RECORD_BYTES {
            return Err(self.refuse(&format!("a row is longer than {RECORD_BYTES} bytes")));
        }
        self.line += u64::from(byte == b'\n');
        self.state = match (self.state, byte) {
            (State::Quoted, b'"') => State::Closed,
            (State::Quoted, _) | (State::Start | State::Closed, b'"') => State::Quoted,
            (_, b'\n') => {
                self.row_bytes = 0;
                State::Start
            }
            _ if byte == self.delimiter => State::Start,
            (State::Start | State::Closed, b' ' | b'\t' | 0x1a) => return Ok(false),
            (State::Closed, _) => {
                return Err(self
                    .refuse("text follows a quoted cell; a quote inside a cell is written twice"));
            }
            _ => State::Bare,
        };
        Ok(true)
    }
}

impl<R: BufRead> Read for Guard<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut kept = 0;
        while kept == 0 && !self.ended && !buffer.is_empty() {
            let mut count = self.text.read(buffer)?;
            if count == 0 {
                if self.state == State::Quoted {
                    return Err(self.refuse("a quote is opened and never closed"));
                }
                (buffer[0], count, self.ended) = (b'\n', 1, true);
            }
            for index in 0..count {
                if self.accept(buffer[index])? {
                    buffer[kept] = buffer[index];
                    kept += 1;
                }
            }
        }
        Ok(kept)
    }
}

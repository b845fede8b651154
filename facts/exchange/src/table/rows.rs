//! The rows of a table, with the lines on which they start.

use std::collections::BTreeMap;
use std::io::{self, BufRead, ErrorKind, Read};

use kc3_lang::Fault;

use crate::input::{RECORD_BYTES, trim};

/// Each cell takes memory, however short it is.
const MOST_CELLS: usize = 1 << 20;

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
    /// Whether quotes enclose cells, or are text.
    pub quotes: bool,
}

pub struct Row {
    pub line: u64,
    /// Trimmed, and without the empty cells at the end.
    pub cells: Vec<String>,
    /// The number of cells as written.
    pub width: usize,
    /// A blank line or an empty row comes just before it.
    pub after_gap: bool,
}

impl Row {
    /// The cells that are not empty, with their columns.
    pub fn filled(&self) -> impl Iterator<Item = (usize, &str)> {
        self.cells.iter().map(String::as_str).enumerate().filter(|(_, cell)| !cell.is_empty())
    }

    pub fn has(&self, column: usize) -> bool {
        self.cells.get(column).is_some_and(|cell| !cell.is_empty())
    }
}

/// The first rows: enough to judge a table by, and few if they are large.
pub fn sample(
    rows: impl Iterator<Item = Result<Row, Fault>>,
) -> impl Iterator<Item = Result<Row, Fault>> {
    const ROWS: usize = 200;
    let mut bytes = 0;
    rows.take(ROWS).enumerate().map_while(move |(index, row)| {
        let is_wanted = index < 3 || bytes < RECORD_BYTES;
        let cells = row.iter().flat_map(|row| &row.cells);
        bytes += cells.map(|cell| size_of::<String>() + cell.len()).sum::<usize>();
        is_wanted.then_some(row)
    })
}

/// The larger of two that are as common.
pub fn commonest(widths: impl Iterator<Item = usize>) -> Option<usize> {
    let mut counts: BTreeMap<usize, usize> = BTreeMap::new();
    widths.for_each(|width| *counts.entry(width).or_default() += 1);
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(width, _)| width)
}

/// The first row that is as wide as most that have several cells.
pub fn first_wide_row(rows: &[Row]) -> Option<usize> {
    let width = commonest(rows.iter().map(|row| row.cells.len()).filter(|width| *width > 1))?;
    let is_wide = |row: &Row| row.cells.len() >= width && row.filled().count() >= 2.min(width - 1);
    Some(rows.iter().position(is_wide).unwrap_or(0))
}

/// One that `is_exact` keeps the spaces before a cell, and takes any line end.
pub fn reader<R: BufRead>(
    text: R,
    dialect: Dialect,
    first_line: u64,
    is_exact: bool,
) -> csv::Reader<Guard<R>> {
    let mut is_mark = [false; 256];
    [dialect.delimiter, b'"', b'\n', b'\r'].iter().for_each(|it| is_mark[usize::from(*it)] = true);
    let guard = Guard {
        text,
        dialect,
        is_exact,
        is_mark,
        state: State::Start,
        after_cr: false,
        line: first_line,
        opened: 0,
        row_bytes: 0,
        row_cells: 0,
        ended: false,
        refusal: None,
    };
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(dialect.delimiter)
        .quoting(dialect.quotes)
        .from_reader(guard)
}

/// The rows that are not empty. `text` starts on line `first_line`.
pub fn rows(
    text: impl BufRead,
    dialect: Dialect,
    first_line: u64,
) -> impl Iterator<Item = Result<Row, Fault>> {
    let mut reader = reader(text, dialect, first_line, false);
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
            return Some(Ok(Row { line, cells, width: record.len(), after_gap }));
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
    /// In the spaces after a quoted cell.
    Ended,
}

/// The `csv` crate accepts anything: a quote that is never closed swallows the rest of the file.
/// This refuses such text first, and drops the spaces that people type before an opening quote.
pub struct Guard<R> {
    text: R,
    dialect: Dialect,
    is_exact: bool,
    /// The bytes that mean something inside a cell.
    is_mark: [bool; 256],
    state: State,
    after_cr: bool,
    line: u64,
    opened: u64,
    row_bytes: usize,
    row_cells: usize,
    ended: bool,
    /// It waits until the rows before it have been read.
    refusal: Option<io::Error>,
}

impl<R: BufRead> Guard<R> {
    fn refuse(&self, problem: &str) -> io::Error {
        io::Error::new(ErrorKind::InvalidData, format!("line {}: {problem}", self.opened))
    }

    /// The flag is named only to those who have one.
    fn refuse_quote(&self, problem: &str, flag: &str) -> io::Error {
        self.refuse(&format!("{problem}{}", if self.is_exact { "" } else { flag }))
    }

    /// The byte to pass on, if any. Every row ends in one `\n`.
    #[inline]
    fn pass(&mut self, byte: u8) -> io::Result<Option<u8>> {
        let is_outside = self.state != State::Quoted;
        match (std::mem::replace(&mut self.after_cr, is_outside && byte == b'\r'), byte) {
            (true, b'\n') => Ok(None),
            (_, b'\r') if is_outside => self.accept(b'\n').map(|_| Some(b'\n')),
            _ => Ok(self.accept(byte)?.then_some(byte)),
        }
    }

    /// Whether to pass the byte on.
    #[inline]
    fn accept(&mut self, byte: u8) -> io::Result<bool> {
        self.row_bytes += 1;
        if self.state == State::Start {
            self.opened = self.line;
        }
        if self.row_bytes > RECORD_BYTES || self.row_cells >= MOST_CELLS {
            let mib = RECORD_BYTES >> 20;
            return Err(self.refuse(&format!("a row may have {mib} MiB and {MOST_CELLS} cells")));
        }
        self.line += u64::from(byte == b'\n');
        self.state = match (self.state, byte) {
            (State::Quoted, b'"') => State::Closed,
            (State::Quoted, _) => State::Quoted,
            (State::Start | State::Closed, b'"') if self.dialect.quotes => State::Quoted,
            (_, b'\n') => {
                (self.row_bytes, self.row_cells) = (0, 0);
                State::Start
            }
            _ if byte == self.dialect.delimiter => {
                self.row_cells += 1;
                State::Start
            }
            (State::Start, b' ' | b'\t' | 0x1a) if !self.is_exact => return Ok(false),
            (State::Closed | State::Ended, b' ' | b'\t' | 0x1a) => {
                self.state = State::Ended;
                return Ok(false);
            }
            (State::Closed | State::Ended, _) => {
                return Err(self.refuse_quote(
                    "text follows a quoted cell; write a quote inside one twice",
                    ", or give --quotes off",
                ));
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
            self.refusal.take().map_or(Ok(()), Err)?;
            let mut count = self.text.read(buffer)?;
            if count == 0 {
                if self.state == State::Quoted {
                    return Err(self.refuse_quote(
                        "a quote is opened and never closed",
                        "; --quotes off reads it as text",
                    ));
                }
                (buffer[0], count, self.ended) = (b'\n', 1, true);
            }
            let mut index = 0;
            while index < count {
                match self.pass(buffer[index]) {
                    Ok(Some(byte)) => (buffer[kept], kept) = (byte, kept + 1),
                    Ok(None) => {}
                    Err(refusal) => {
                        (self.refusal, self.ended) = (Some(refusal), false);
                        break;
                    }
                }
                index += 1;
                if matches!(self.state, State::Bare | State::Quoted) {
                    let rest = buffer[index..count].iter();
                    let plain = rest.take_while(|byte| !self.is_mark[usize::from(**byte)]).count();
                    if kept < index {
                        buffer.copy_within(index..index + plain, kept);
                    }
                    (index, kept, self.row_bytes) =
                        (index + plain, kept + plain, self.row_bytes + plain);
                }
            }
        }
        Ok(kept)
    }
}

//! Finding the delimiter and the header in the start of a table.

use std::collections::BTreeMap;
use std::io::{BufRead, Read};

use kc3_lang::Fault;

use super::TableOptions;
use super::number::is_number;
use super::rows::{Row, rows};
use crate::{Input, refusal, trim};

const SAMPLE_BYTES: u64 = 256 << 10;
const SAMPLE_ROWS: usize = 200;
/// Of two that fit equally well, the earlier is less likely to occur inside cells.
const DELIMITERS: [u8; 4] = *b"\t;,|";

pub struct Shape {
    pub delimiter: u8,
    pub header: Row,
    /// What stands above the header.
    pub titles: Vec<Row>,
    /// Lines that are not part of the table at all.
    skipped_lines: u64,
}

impl Shape {
    /// `None` for a file without rows.
    pub fn find(input: &Input, options: &TableOptions) -> Result<Option<Self>, Fault> {
        let mut skipped_lines = options.header_line.map_or(0, |line| line.saturating_sub(1));
        let mut sample = Vec::new();
        open_after(input, skipped_lines)?.take(SAMPLE_BYTES).read_to_end(&mut sample)?;
        let mut delimiter = options.delimiter;
        // Spreadsheets name the delimiter in a first line of this form.
        let first_line = sample.split_inclusive(|byte| *byte == b'\n').next().unwrap_or(&[]);
        if let [b's', b'e', b'p', b'=', named, b'\n']
        | [b'"', b's', b'e', b'p', b'=', named, b'"', b'\n'] = *first_line
        {
            delimiter.get_or_insert(named);
            sample.drain(..first_line.len());
            skipped_lines += 1;
        }
        let delimiter = delimiter.unwrap_or_else(|| likeliest_delimiter(&sample));
        let start = rows(open_after(input, skipped_lines)?, delimiter, skipped_lines + 1);
        let mut titles = start.take(SAMPLE_ROWS).collect::<Result<Vec<_>, _>>()?;
        if titles.is_empty() {
            return Ok(None);
        }
        let position = if options.header_line.is_some() { 0 } else { header_position(&titles)? };
        let header = titles.drain(position..).next().expect("the header is one of the rows");
        Ok(Some(Self { delimiter, header, titles, skipped_lines }))
    }

    /// The rows below the header, without the repeats of it that joined files have.
    pub fn body(&self, input: &Input) -> Result<impl Iterator<Item = Result<Row, Fault>>, Fault> {
        let all =
            rows(open_after(input, self.skipped_lines)?, self.delimiter, self.skipped_lines + 1);
        let is_header = |row: &Row| row.line <= self.header.line || row.cells == self.header.cells;
        Ok(all.filter(move |row| !row.as_ref().is_ok_and(is_header)))
    }
}

fn open_after(input: &Input, lines: u64) -> Result<impl BufRead + use<>, Fault> {
    let mut text = input.open()?;
    for line in 0..lines {
        if text.skip_until(b'\n')? == 0 {
            return Err(refusal(line, "the file ends before the line given to --header-line"));
        }
    }
    Ok(text)
}

/// The commonest width of the rows that have several cells; the larger of two as common.
fn usual_width(rows: &[Row]) -> Option<usize> {
    let mut counts = BTreeMap::new();
    for row in rows.iter().filter(|row| row.cells.len() > 1) {
        *counts.entry(row.cells.len()).or_insert(0) += 1;
    }
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(width, _)| width)
}

/// The delimiter that the most lines hold outside quotes, then the one that makes them most alike.
fn likeliest_delimiter(sample: &[u8]) -> u8 {
    let merit = |delimiter: &u8| {
        let rows: Vec<Row> =
            rows(sample, *delimiter, 1).take(SAMPLE_ROWS).map_while(Result::ok).collect();
        let width = usual_width(&rows);
        let split = rows.iter().filter(|row| row.cells.len() > 1).count();
        let alike = rows.iter().filter(|row| Some(row.cells.len()) == width).count();
        // A title may hold any character, but says nothing of the rows below it.
        let has_header = first_wide_row(&rows)
            .is_some_and(|at| rows[at..].iter().all(|row| row.cells.len() <= rows[at].cells.len()));
        (has_header && 2 * split >= rows.len(), split + alike)
    };
    DELIMITERS.iter().rev().copied().max_by_key(merit).unwrap_or(b',')
}

fn first_wide_row(rows: &[Row]) -> Option<usize> {
    let width = usual_width(rows)?;
    let is_wide = |row: &Row| row.cells.len() >= width && row.filled() >= 2.min(width - 1);
    Some(rows.iter().position(is_wide).unwrap_or(0))
}

fn header_position(rows: &[Row]) -> Result<usize, Fault> {
    let Some(position) = first_wide_row(rows) else {
        return Err(refusal(
            rows.first().map_or(1, |row| row.line),
            "there is only one column, so there are no facts",
        )
        .with_hint("--delimiter names the character between cells"));
    };
    let header = &rows[position];
    let ambiguous = |line: u64, why: String| {
        Err(refusal(line, why)
            .with_hint("--header-line gives the number of the line that names the columns"))
    };
    if let Some(above) = rows[..position].last().filter(|row| row.filled() > 1 && !header.after_gap)
    {
        let cells = above.cells.len();
        return ambiguous(
            above.line,
            format!(
                "this may be a title or the header: it has {cells} cells, and the next row {}",
                header.cells.len()
            ),
        );
    }
    // Two cells, a gap and then more words: `Report, May` above a table of two columns.
    if let Some(next) =
        rows.get(position + 1).filter(|next| next.after_gap && header.cells.len() == 2)
        && !next.cells.iter().any(|cell| is_number(cell))
        && rows[position + 2..]
            .iter()
            .any(|row| !row.after_gap && row.cells.iter().any(|cell| is_number(cell)))
    {
        return ambiguous(
            header.line,
            format!("this may be the header, or a title above line {}", next.line),
        );
    }
    let is_year = |cell: &str| cell.parse().is_ok_and(|year: u32| (1800..2200).contains(&year));
    match header.cells.iter().find(|cell| is_number(trim(cell)) && !is_year(cell)) {
        Some(number) => ambiguous(
            header.line,
            format!("this looks like data and not a header, since it holds the number {number}"),
        ),
        None => Ok(position),
    }
}

//! Finding where a table starts, and how it is written.

use std::io::{BufRead, Read};

use kc3_lang::Fault;

use super::dialect;
use super::number::{boolean, is_missing, is_number};
use super::options::TableOptions;
use super::rows::{Dialect, Row, first_wide_row, rows, sample};
use crate::input::Input;
use crate::message::{refusal, shown};
use crate::sink::Sink;

const SAMPLE_BYTES: u64 = 256 << 10;

pub struct Shape {
    pub dialect: Dialect,
    pub header: Row,
    /// Lines that are not part of the table at all.
    skipped_lines: u64,
}

impl Shape {
    /// `None` for a file without rows.
    pub fn find(
        input: &Input,
        options: &TableOptions,
        sink: &mut dyn Sink,
    ) -> Result<Option<Self>, Fault> {
        let mut skipped_lines = options.header_line.map_or(0, |line| line.saturating_sub(1));
        let mut start = Vec::new();
        open_after(input, skipped_lines)?.take(SAMPLE_BYTES).read_to_end(&mut start)?;
        let mut delimiter = options.delimiter;
        // Spreadsheets name the delimiter in a first line of this form.
        if let [b's', b'e', b'p', b'=', named, b'\n', ..]
        | [b'"', b's', b'e', b'p', b'=', named, b'"', b'\n', ..] = start[..]
            && !b"\"\n".contains(&named)
        {
            delimiter.get_or_insert(named);
            skipped_lines += 1;
        }
        let (delimiter, doubt) =
            delimiter.map_or_else(|| dialect::delimiter(&start, options), |it| (it, None));
        doubt.into_iter().for_each(|notice| sink.notice(notice));
        let open = || open_after(input, skipped_lines);
        let mut dialect = Dialect { delimiter, quotes: options.quotes.unwrap_or(true) };
        if delimiter == b'\t'
            && options.quotes.is_none()
            && let Some(line) = dialect::line_with_text_quote(open, skipped_lines + 1)?
        {
            sink.notice(format!(
                "line {line}: a quote encloses no cell, so all quotes are text; --quotes on reads them as in CSV"
            ));
            dialect.quotes = false;
        }
        let mut rows =
            sample(rows(open()?, dialect, skipped_lines + 1)).collect::<Result<Vec<_>, _>>()?;
        if rows.is_empty() {
            return Ok(None);
        }
        if options.header_line == Some(0) {
            return Ok(Some(Self { dialect, header: numbered_header(&rows), skipped_lines }));
        }
        let mut position = 0;
        if options.header_line.is_none() {
            position = header_position(&rows)?;
            doubts(&rows, position).into_iter().for_each(|doubt| {
                sink.notice(format!(
                    "line {} is the header; {doubt}; --header-line names another",
                    rows[position].line
                ))
            });
            if let Some(cell) = cell_like_data(&rows[position..]) {
                sink.notice(format!(
                    "line {} is the header, though {} looks like the cells below it; \
                     --header-line 0 reads a table that has none",
                    rows[position].line,
                    shown(cell)
                ));
            }
        }
        if rows.len() == position + 1 {
            sink.notice(format!(
                "there are no rows below the header on line {}",
                rows[position].line
            ));
        }
        Ok(Some(Self { dialect, header: rows.swap_remove(position), skipped_lines }))
    }

    /// The rows below the header.
    pub fn body(&self, input: &Input) -> Result<impl Iterator<Item = Result<Row, Fault>>, Fault> {
        let all =
            rows(open_after(input, self.skipped_lines)?, self.dialect, self.skipped_lines + 1);
        Ok(all.skip_while(|row| row.as_ref().is_ok_and(|row| row.line <= self.header.line)))
    }
}

fn open_after(input: &Input, lines: u64) -> Result<impl BufRead + use<>, Fault> {
    let mut text = input.text()?;
    for line in 0..lines {
        if text.skip_until(b'\n')? == 0 {
            return Err(refusal(line, "the file ends before the line given to --header-line"));
        }
    }
    Ok(text)
}

/// Stands above the first line, and names as many columns as the widest of `rows` has.
fn numbered_header(rows: &[Row]) -> Row {
    let width = rows.iter().map(|row| row.width).max().unwrap_or(0);
    let cells = (1..=width).map(|number| format!("column_{number}")).collect();
    Row { line: 0, cells, width, after_gap: false }
}

/// What the dates, the amounts, the codes or the addresses of one column have in common.
/// `None` for mere words, which names are too.
fn pattern(cell: &str) -> Option<String> {
    let pattern = match cell {
        _ if boolean(cell).is_some() => "true".into(),
        // A header may be a year, but hardly above other years.
        _ if is_year(cell) => "1999".into(),
        _ if cell.contains("://") => "://".into(),
        _ if cell.trim_start_matches('@').contains('@') => "@".into(),
        _ if cell.contains(|it: char| it.is_ascii_digit()) => {
            cell.replace(|it: char| it.is_ascii_digit() || ".,".contains(it), "")
        }
        _ => return None,
    };
    Some(pattern)
}

/// A cell of the first row that comes again in its column, or has the pattern of all that.
fn cell_like_data(rows: &[Row]) -> Option<&str> {
    let (first, below) = rows.split_first()?;
    let is_like_data = |&(at, name): &(usize, &str)| {
        let rows = below.iter().filter(|row| row.has(at) && row.cells != first.cells);
        let (mut cells, wanted) = (rows.map(|row| &row.cells[at]).peekable(), pattern(name));
        match wanted {
            Some(_) => cells.peek().is_some() && cells.all(|cell| pattern(cell) == wanted),
            None => cells.any(|cell| cell == name),
        }
    };
    first.filled().find(is_like_data).map(|(_, name)| name)
}

fn is_year(cell: &str) -> bool {
    cell.parse().is_ok_and(|year: u32| (1800..2200).contains(&year))
}

pub fn is_comment(row: &Row) -> bool {
    let first = &row.cells[0];
    first.len() > 1 && first.starts_with('#') || first.starts_with("//")
}

/// Whether the first of the rows has only words, and one of them above a column of numbers.
fn is_like_header(rows: &[Row]) -> bool {
    let [first, below @ ..] = rows else { return false };
    let tops_numbers = |at: usize| {
        let mut cells = below.iter().filter(|row| row.has(at)).map(|row| &row.cells[at]).peekable();
        cells.peek().is_some() && cells.all(|cell| is_number(cell))
    };
    !first.filled().any(|(_, cell)| is_number(cell))
        && first.filled().any(|(at, cell)| !is_missing(cell) && tops_numbers(at))
}

/// What speaks against the row at `position` as the header.
fn doubts(rows: &[Row], position: usize) -> Vec<String> {
    let (header, below) = (&rows[position], &rows[position + 1..]);
    let doubts = [
        (position > 0)
            .then(|| format!("{} above it was left out", shown(&rows[0].cells.join(" ")))),
        is_comment(header).then(|| "it may be a comment".into()),
        is_like_header(below).then(|| format!("line {} looks like one too", below[0].line)),
    ];
    doubts.into_iter().flatten().collect()
}

fn header_position(rows: &[Row]) -> Result<usize, Fault> {
    let Some(position) = first_wide_row(rows) else {
        return Err(refusal(
            rows.first().map_or(1, |row| row.line),
            "there is only one column, so there are no facts",
        )
        .with_hint("--delimiter names the character between cells"));
    };
    // A comment may be as wide as the table, and a header may be written as a comment.
    let comments = rows.iter().take_while(|row| is_comment(row)).count();
    if comments > position && is_like_header(&rows[comments..]) {
        return Ok(comments);
    }
    let header = &rows[position];
    let ambiguous = |line: u64, why: String| {
        Err(refusal(line, why).with_hint(
            "--header-line gives the number of the line that names the columns, or 0 if none does",
        ))
    };
    if let Some(above) = rows[..position]
        .last()
        .filter(|row| row.filled().count() > 1 && !header.after_gap && !is_comment(row))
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
    match header.cells.iter().find(|cell| is_number(cell) && !is_year(cell)) {
        Some(number) => ambiguous(
            header.line,
            format!(
                "this looks like data and not a header, since it holds the number {}",
                shown(number)
            ),
        ),
        None => Ok(position),
    }
}

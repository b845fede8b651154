//! CSV and TSV: a row is a subject, a column a predicate. A first pass over the file settles what
//! each column holds, and a second makes the facts.

mod column;
mod number;
mod rows;
mod shape;
mod subjects;

use std::collections::{BTreeMap, BTreeSet};

use kc3_lang::{Fault, FaultKind, Sym, Value, print};

use crate::{Facts, Input, Output, Sink, refusal};
use column::{Kind, Survey};
use rows::Row;
use shape::Shape;
use subjects::Subjects;

/// What is `None` or empty is found from the file.
#[derive(Clone, Default)]
pub struct TableOptions {
    pub delimiter: Option<u8>,
    /// `.` or `,`.
    pub decimal: Option<char>,
    pub header_line: Option<u64>,
    /// The column of the subjects; the first by default.
    pub subject: Option<String>,
    /// The subjects are 1, 2, 3 and so on, and every column is a predicate.
    pub number_rows: bool,
    /// Columns whose cells stay text.
    pub text: Vec<String>,
}

pub fn read_table(input: &Input, options: &TableOptions, sink: &mut dyn Sink) -> Result<(), Fault> {
    let Some(shape) = Shape::find(input, options)? else { return Ok(()) };
    if let Some(title) = shape.titles.first() {
        let (line, text) = (shape.header.line, title.cells.join(" "));
        sink.notice(format!(
            "line {line} is the header; {} above it was left out",
            print::brief(&text.into())
        ));
    }
    let subject_column = match &options.subject {
        Some(name) => Some(column_named(&shape.header, name)?),
        None if options.number_rows => None,
        // A table may stand away from the left edge of its sheet.
        None => Some(first_used_column(input, &shape)?),
    };
    let kinds = survey(input, &shape, subject_column, options, sink)?;
    let names = shape.header.cells.iter().map(|name| without_formula_guard(name));
    let predicates: Vec<Value> = names.map(|name| Sym::new(name).into()).collect();
    for (number, row) in (1i64..).zip(shape.body(input)?) {
        let row = row?;
        check_row(&row, &shape.header, subject_column)?;
        let subject = subject_column.map_or(number.into(), |at| kinds[at].value(&row.cells[at]));
        for (at, cell) in row.cells.iter().enumerate() {
            if !cell.is_empty() && Some(at) != subject_column {
                sink.fact([subject.clone(), predicates[at].clone(), kinds[at].value(cell)])?;
            }
        }
    }
    Ok(())
}

fn first_used_column(input: &Input, shape: &Shape) -> Result<usize, Fault> {
    let first_filled = |row: &Row| row.cells.iter().position(|cell| !cell.is_empty()).unwrap_or(0);
    let first_row = shape.body(input)?.next().transpose()?;
    Ok(first_row.iter().chain([&shape.header]).map(first_filled).min().unwrap_or(0))
}

fn column_named(header: &Row, name: &str) -> Result<usize, Fault> {
    header.cells.iter().position(|cell| cell == name).ok_or_else(|| {
        Fault::new(FaultKind::Type, format!("there is no column {name:?}"))
            .with_hint(format!("the columns are {}", header.cells.join(", ")))
    })
}

fn check_row(row: &Row, header: &Row, subject_column: Option<usize>) -> Result<(), Fault> {
    let is_named = |at: usize| {
        Some(at) == subject_column || header.cells.get(at).is_some_and(|name| !name.is_empty())
    };
    if let Some(at) = (0..row.cells.len()).find(|at| !row.cells[*at].is_empty() && !is_named(*at)) {
        let message = format!(
            "cell {}, {:?}, has no name in the header on line {}",
            at + 1,
            row.cells[at],
            header.line
        );
        return Err(refusal(row.line, message).with_hint(
            "quote a cell that holds the delimiter; --delimiter and --header-line settle the layout",
        ));
    }
    if subject_column.is_some_and(|at| row.cells.get(at).is_none_or(String::is_empty)) {
        return Err(refusal(row.line, "the subject's cell is empty")
            .with_hint("--subject names another column; --number-rows needs none"));
    }
    Ok(())
}

fn survey(
    input: &Input,
    shape: &Shape,
    subject_column: Option<usize>,
    options: &TableOptions,
    sink: &mut dyn Sink,
) -> Result<Vec<Kind>, Fault> {
    let header = &shape.header;
    let text = options
        .text
        .iter()
        .map(|name| column_named(header, name))
        .collect::<Result<Vec<_>, _>>()?;
    let mut surveys = vec![Survey::default(); header.cells.len()];
    let mut subjects = Subjects::default();
    for row in shape.body(input)? {
        let row = row?;
        check_row(&row, header, subject_column)?;
        if subject_column.is_some_and(|at| !subjects.add(&row, at)) {
            continue;
        }
        for (at, cell) in
            row.cells.iter().enumerate().filter(|(at, cell)| !cell.is_empty() && !text.contains(at))
        {
            surveys[at].add(row.line, cell);
        }
    }
    subjects.notices().for_each(|notice| sink.notice(notice));
    let marks: BTreeSet<char> = surveys.iter().filter_map(Survey::decimal).collect();
    let elsewhere = marks.first().copied().filter(|_| marks.len() == 1);
    let mut kinds = Vec::new();
    for (survey, name) in surveys.iter().zip(&header.cells) {
        let kind = survey.kind(name, options.decimal, elsewhere, shape.delimiter)?;
        if let Some((line, cell)) = survey.first_word.as_ref().filter(|_| survey.looks_numeric()) {
            sink.notice(format!(
                "line {line}: {cell:?} in column {name:?} is no plain number, and stays text"
            ));
        }
        kinds.push(kind);
    }
    Ok(kinds)
}

/// Whether a spreadsheet would compute the text, once the guards before it were gone.
fn is_like_formula(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

fn without_formula_guard(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|rest| is_like_formula(rest)).unwrap_or(cell)
}

/// The text of a cell, not yet quoted. An apostrophe goes before what would be a formula.
pub fn csv_cell(value: &Value) -> Result<String, Fault> {
    let is_simple = value.is_real()
        || value.as_str().is_some()
        || value.as_sym().is_some()
        || value.as_char().is_some();
    let text = if is_simple {
        String::from_utf8_lossy(&print::text(value)?).into_owned()
    } else {
        format!("{value:#}")
    };
    let is_number = value.is_real() && text.parse::<f64>().is_ok_and(f64::is_finite);
    Ok(if is_like_formula(&text) && !is_number { format!("'{text}") } else { text })
}

/// `predicates` are all those of `facts`. A subject with several objects for one predicate takes
/// several rows.
pub fn write_table(
    predicates: &BTreeSet<Value>,
    facts: Facts<'_>,
    delimiter: u8,
    out: Output<'_>,
) -> Result<(), Fault> {
    // Every text is quoted, since a spreadsheet may split bare cells at another delimiter.
    let mut builder = csv::WriterBuilder::new();
    let mut writer =
        builder.delimiter(delimiter).quote_style(csv::QuoteStyle::NonNumeric).from_writer(out);
    let mut write_row = |first: &Value, rest: Vec<Option<&Value>>| -> Result<(), Fault> {
        let cells = [Some(first)]
            .into_iter()
            .chain(rest)
            .map(|cell| cell.map_or(Ok(String::new()), csv_cell));
        writer.write_record(cells.collect::<Result<Vec<_>, _>>()?).map_err(|error| {
            match error.into_kind() {
                csv::ErrorKind::Io(error) => error.into(),
                other => Fault::new(FaultKind::Io, format!("{other:?}")),
            }
        })
    };
    write_row(&"subject".into(), predicates.iter().map(Some).collect())?;
    let mut facts = facts.peekable();
    while let Some(subject) = facts.peek().map(|[subject, ..]| subject.clone()) {
        let mut objects: BTreeMap<Value, Vec<Value>> = BTreeMap::new();
        while let Some([_, predicate, object]) = facts.next_if(|[next, ..]| *next == subject) {
            objects.entry(predicate).or_default().push(object);
        }
        for row in 0..objects.values().map(Vec::len).max().unwrap_or(0) {
            write_row(&subject, predicates.iter().map(|it| objects.get(it)?.get(row)).collect())?;
        }
    }
    Ok(writer.flush()?)
}

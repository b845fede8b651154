//! The passes over a table.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use kc3_lang::{Fault, FaultKind, Sym, Value};

use super::column::{Kind, Marks, Survey};
use super::formula::without_guard;
use super::oddities::Oddities;
use super::options::TableOptions;
use super::rows::Row;
use super::shape::Shape;
use crate::input::Input;
use crate::message::{refusal, shown};
use crate::sink::Sink;
use crate::subjects::{Subject, Subjects};

/// Past this many notices about columns, the rest are counted.
const MOST_NOTICES: usize = 50;

pub fn read_table(input: &Input, options: &TableOptions, sink: &mut dyn Sink) -> Result<(), Fault> {
    let input = &input.in_any_encoding(sink)?;
    let Some(shape) = Shape::find(input, options, sink)? else { return Ok(()) };
    let subject_column = match &options.subject {
        Subject::Named(name) => Some(column_named(&shape.header, name)?),
        Subject::Numbered => None,
        // A table may stand away from the left edge of its sheet.
        Subject::Usual => Some(first_used_column(input, &shape)?),
    };
    let table = Table { input, shape, subject_column };
    let kinds = table.survey(options, sink)?;
    let names = table.shape.header.cells.iter().map(|name| without_guard(name));
    let predicates: Vec<Value> = names.map(|name| Sym::new(name).into()).collect();
    let mut subjects = Subjects::default();
    for row in table.data()? {
        let row = row?;
        let own = subject_column.map(|at| kinds[at].value(&row.cells[at]));
        let subject = subjects.next(row.line, own, table.is_bare(&row), sink);
        for (at, cell) in row.filled().filter(|(at, _)| Some(*at) != subject_column) {
            sink.fact([subject.clone(), predicates[at].clone(), kinds[at].value(cell)])
                .map_err(|fault| fault.within(format_args!("line {}", row.line)))?;
        }
    }
    subjects.report(sink);
    Ok(())
}

fn first_used_column(input: &Input, shape: &Shape) -> Result<usize, Fault> {
    let first_row = shape.body(input)?.next().transpose()?;
    let first_filled = |row: &Row| Some(row.filled().next()?.0);
    Ok(first_row.iter().chain([&shape.header]).filter_map(first_filled).min().unwrap_or(0))
}

fn column_named(header: &Row, name: &str) -> Result<usize, Fault> {
    header.cells.iter().position(|cell| cell == name).ok_or_else(|| {
        let names: Vec<String> =
            header.filled().take(MOST_NOTICES).map(|(_, it)| shown(it)).collect();
        Fault::new(FaultKind::Type, format!("there is no column {}", shown(name)))
            .with_hint(format!("line {} names {}", header.line, names.join(", ")))
    })
}

struct Table<'a> {
    input: &'a Input,
    shape: Shape,
    subject_column: Option<usize>,
}

impl Table<'_> {
    /// The rows of the body, without the repeats of the header that joined files have.
    fn data(&self) -> Result<impl Iterator<Item = Result<Row, Fault>>, Fault> {
        let is_header = |row: &Row| row.cells == self.shape.header.cells;
        let rows =
            self.shape.body(self.input)?.filter(move |row| !row.as_ref().is_ok_and(is_header));
        Ok(rows.map(|row| row.and_then(|row| self.check(&row).map(|()| row))))
    }

    fn is_bare(&self, row: &Row) -> bool {
        self.subject_column.is_some() && row.filled().count() == 1
    }

    fn check(&self, row: &Row) -> Result<(), Fault> {
        let header = &self.shape.header;
        let is_named = |at: usize| Some(at) == self.subject_column || header.has(at);
        if let Some((at, cell)) = row.filled().find(|(at, _)| !is_named(*at)) {
            let (number, cell, line) = (at + 1, shown(cell), header.line);
            let message =
                format!("cell {number}, {cell}, has no name in the header on line {line}");
            return Err(refusal(row.line, message).with_hint(
                "quote a cell that holds the delimiter; --delimiter and --header-line settle the layout",
            ));
        }
        if self.subject_column.is_some_and(|at| !row.has(at)) {
            return Err(refusal(row.line, "the subject's cell is empty")
                .with_hint("--subject names another column; --number-rows needs none"));
        }
        Ok(())
    }

    /// What each column holds.
    fn survey(&self, options: &TableOptions, sink: &mut dyn Sink) -> Result<Vec<Kind>, Fault> {
        let header = &self.shape.header;
        let mut surveys: Vec<Option<Survey>> = vec![Some(Survey::default()); header.cells.len()];
        for name in &options.text {
            column_named(header, name)?;
            header.filled().filter(|(_, it)| it == name).for_each(|(at, _)| surveys[at] = None);
        }
        let mut oddities = Oddities::new(&self.shape, self.subject_column);
        for row in self.shape.body(self.input)? {
            let row = row?;
            oddities.add(&row);
            if row.cells != header.cells && !self.check(&row).map(|()| self.is_bare(&row))? {
                for (at, cell) in row.filled() {
                    surveys[at].iter_mut().for_each(|survey| survey.add(row.line, cell));
                }
            }
        }
        oddities.report(sink);
        let proven: BTreeSet<char> = surveys.iter().flatten().filter_map(Survey::decimal).collect();
        let marks = Marks {
            given: options.decimal,
            elsewhere: proven.first().copied().filter(|_| proven.len() == 1),
            delimiter: self.shape.dialect.delimiter,
        };
        let (mut kinds, mut notices): (Vec<Kind>, Vec<String>) = (Vec::new(), Vec::new());
        for (at, (survey, name)) in surveys.iter().zip(&header.cells).enumerate() {
            let mut kind = Kind::Text;
            if let Some(survey) = survey {
                kind = survey.kind(name, marks)?;
                let may_merge = Some(at) == self.subject_column && survey.has_respelt_values(kind);
                match may_merge.then(|| self.merged_subjects(at, kind)).transpose()?.flatten() {
                    Some(notice) => {
                        notices.push(notice);
                        kind = Kind::Text;
                    }
                    None => notices.extend(survey.notices(name, kind, marks)),
                }
            }
            kinds.push(kind);
        }
        let untold = notices.len().saturating_sub(MOST_NOTICES);
        notices.truncate(MOST_NOTICES);
        notices.extend((untold > 0).then(|| format!("and {untold} more notices about columns")));
        notices.into_iter().for_each(|notice| sink.notice(notice));
        Ok(kinds)
    }

    /// A notice if two subjects that are written apart, as `3.1` and `3.10`, would be one value.
    fn merged_subjects(&self, column: usize, kind: Kind) -> Result<Option<String>, Fault> {
        let hasher = RandomState::default();
        let mut spellings: HashMap<u64, u64> = HashMap::default();
        for row in self.data()? {
            let row = row?;
            let (cell, spelling) = (&row.cells[column], hasher.hash_one(&row.cells[column]));
            if *spellings.entry(kind.value(cell).hash64()).or_insert(spelling) != spelling {
                let (line, cell) = (row.line, shown(cell));
                return Ok(Some(format!(
                    "line {line}: {cell} has the value of an earlier subject, so the subjects stay text"
                )));
            }
        }
        Ok(None)
    }
}

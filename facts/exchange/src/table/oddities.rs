//! Rows that are imported, but may not be what their author meant.

use foldhash::HashSet;

use super::rows::Row;
use super::shape::{Shape, is_comment};
use crate::message::{Remark, shown};
use crate::sink::Sink;

pub struct Oddities<'a> {
    shape: &'a Shape,
    subject_column: Option<usize>,
    header_again: Remark,
    short: Remark,
    swallowed: Remark,
    comment: Remark,
    /// About the last row so far.
    total: Remark,
}

impl<'a> Oddities<'a> {
    pub fn new(shape: &'a Shape, subject_column: Option<usize>) -> Self {
        let [header_again, short, swallowed, comment, total] = Default::default();
        Self { shape, subject_column, header_again, short, swallowed, comment, total }
    }

    pub fn add(&mut self, row: &Row) {
        let (line, header) = (row.line, &self.shape.header);
        if row.cells == header.cells {
            return self.header_again.add(line, || "a repeat of the header is left out".into());
        }
        let (cells, wanted) = (row.width, header.cells.len());
        let is_bare = self.subject_column.is_some() && row.filled().count() == 1;
        if cells < wanted && !is_bare {
            self.short.add(line, || {
                format!("the row has {cells} of the header's {wanted} cells, and may be cut short")
            });
        }
        let delimiter = char::from(self.shape.dialect.delimiter);
        let holds_rows = |cell: &str| {
            let breaks = cell.matches('\n').count();
            breaks > 0 && cell.matches(delimiter).count() == breaks * (wanted - 1)
        };
        if row.filled().any(|(_, cell)| holds_rows(cell)) {
            self.swallowed.add(line, || {
                "a quoted cell holds lines that look like rows; --quotes off reads them as such"
                    .into()
            });
        }
        if is_comment(row) && row.cells[0].contains(' ') && !is_bare {
            self.comment.add(line, || {
                format!("{} looks like a comment, but is imported as a row", shown(&row.cells[0]))
            });
        }
        if !is_bare {
            self.total = Remark::default();
            let subject =
                row.cells.get(self.subject_column.unwrap_or(0)).map_or("", String::as_str);
            let is_subject = |word: &&str| subject.trim_end_matches(':').eq_ignore_ascii_case(word);
            if ["total", "totals", "grand total", "sum"].iter().any(is_subject) {
                self.total.add(line, || {
                    format!("the row {} is imported like the others", shown(subject))
                });
            }
        }
    }

    pub fn report(self, sink: &mut dyn Sink) {
        let (header, mut twice) = (&self.shape.header, Remark::default());
        let mut names: HashSet<&str> = HashSet::default();
        for (_, name) in
            header.filled().filter(|(at, it)| Some(*at) != self.subject_column && !names.insert(it))
        {
            twice.add(header.line, || {
                format!("the columns named {} give one predicate", shown(name))
            });
        }
        sink.remarks([
            twice,
            self.header_again,
            self.short,
            self.swallowed,
            self.comment,
            self.total,
        ]);
    }
}

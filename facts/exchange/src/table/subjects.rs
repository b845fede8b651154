//! What a user would want to know about the subjects of a table.

use std::collections::HashSet;

use super::rows::Row;

/// Repeats are looked for among this many rows, which bounds the memory.
const REMEMBERED: usize = 10_000;

#[derive(Default)]
pub struct Subjects {
    seen: HashSet<String>,
    bare: Option<String>,
    repeat: Option<String>,
    /// About the last row so far.
    total: Option<String>,
}

impl Subjects {
    /// Whether the row gives facts. Its subject is in `column`.
    pub fn add(&mut self, row: &Row, column: usize) -> bool {
        let (line, subject) = (row.line, &row.cells[column]);
        if row.filled() == 1 {
            self.bare.get_or_insert_with(|| {
                format!("line {line}: rows with only a subject, such as {subject:?}, give no facts")
            });
            return false;
        }
        if self.repeat.is_none()
            && self.seen.len() < REMEMBERED
            && !self.seen.insert(subject.clone())
        {
            self.repeat = Some(format!(
                "line {line}: the subject {subject:?} comes again, so its rows are merged; --subject or --number-rows keeps them apart"
            ));
        }
        let is_total = ["total", "totals", "grand total", "sum"]
            .iter()
            .any(|word| subject.trim_end_matches(':').eq_ignore_ascii_case(word));
        self.total = is_total
            .then(|| format!("line {line}: the row {subject:?} is imported like the others"));
        true
    }

    pub fn notices(self) -> impl Iterator<Item = String> {
        [self.bare, self.repeat, self.total].into_iter().flatten()
    }
}

//! The subjects of rows and records, and what a user would want to know about them.

use foldhash::HashSet;
use kc3_lang::{Value, print};

use crate::message::Remark;
use crate::sink::Sink;

/// Where the subject of a row or a record comes from.
#[derive(Clone, Default, PartialEq)]
pub enum Subject {
    /// A table's first column; a record's `id`, or else its first key.
    #[default]
    Usual,
    Named(String),
    /// 1, 2, 3 and so on.
    Numbered,
}

#[derive(Default)]
pub struct Subjects {
    /// Hashes, since the subjects of a large file would take much memory.
    seen: HashSet<u64>,
    rows: i64,
    bare: Remark,
    repeat: Remark,
    taken: Remark,
}

impl Subjects {
    /// The subject of the next row, which is its number unless it has its `own`.
    pub fn next(&mut self, line: u64, own: Option<Value>, is_bare: bool, sink: &dyn Sink) -> Value {
        self.rows += 1;
        let is_numbered = own.is_none();
        let subject = own.unwrap_or(self.rows.into());
        let shown = || print::brief(&subject);
        if is_bare {
            self.bare.add(line, || format!("{} has nothing but a subject, so no facts", shown()));
        } else if is_numbered && sink.had(&subject) {
            self.taken.add(line, || {
                format!("the database has {} already, so --number-rows adds to it", shown())
            });
        } else if !is_numbered && !self.seen.insert(subject.hash64()) {
            self.repeat.add(line, || {
                let remedy = "--subject or --number-rows keeps them apart";
                format!("the subject {} comes again, so its rows are merged; {remedy}", shown())
            });
        }
        subject
    }

    pub fn count(&self) -> i64 {
        self.rows
    }

    pub fn report(self, sink: &mut dyn Sink) {
        sink.remarks([self.bare, self.repeat, self.taken]);
    }
}

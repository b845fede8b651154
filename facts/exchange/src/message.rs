//! The parts of errors and notices.

use std::fmt::Display;

use kc3_lang::{Fault, FaultKind, print};

pub fn refusal(line: u64, message: impl Display) -> Fault {
    Fault::new(FaultKind::Syntax, format!("line {line}: {message}"))
}

/// A user's text in quotes, on one short line.
pub fn shown(text: &str) -> String {
    print::brief(&text[..text.floor_char_boundary(100)].into())
}

/// A notice that is given once, for the first of the lines that call for it.
#[derive(Default)]
pub struct Remark {
    first: Option<String>,
    count: u64,
}

impl Remark {
    pub fn add(&mut self, line: u64, text: impl FnOnce() -> String) {
        self.first.get_or_insert_with(|| format!("line {line}: {}", text()));
        self.count += 1;
    }

    pub fn into_notice(self) -> Option<String> {
        let first = self.first?;
        Some(if self.count > 1 { format!("{first} ({} in all)", self.count) } else { first })
    }
}

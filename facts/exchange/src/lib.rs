//! Facts to and from the formats of other tools, and JSON for the library.
//!
//! Invariants:
//! - Readers and writers stream: memory follows the longest record, not the file.
//! - All input passes through [`Input::open`], the one place that knows marks, encodings and line ends.
//! - What a file leaves ambiguous is an error that names the line and the flag that settles it.
//!   What a reader passes over or decides by itself is a notice.

mod graphviz;
mod input;
pub mod json;
mod json_lines;
mod ntriples;
mod table;

use std::io::Write;

use kc3_lang::{Fault, FaultKind, Value};

pub use graphviz::write_graphviz;
pub use input::Input;
pub use json_lines::{read_json_lines, write_json_lines};
pub use ntriples::{read_ntriples, write_ntriples};
pub use table::{TableOptions, csv_cell, read_table, write_table};

/// The longest line or table row that is read.
pub const RECORD_BYTES: usize = 64 << 20;

pub type Triple = [Value; 3];

/// Where a reader puts what it finds.
pub trait Sink {
    fn fact(&mut self, fact: Triple) -> Result<(), Fault>;
    fn notice(&mut self, text: String);
}

/// The facts to write, in order of subject, predicate and object.
pub type Facts<'a> = &'a mut dyn Iterator<Item = Triple>;
pub type Output<'a> = &'a mut dyn Write;

fn refusal(line: u64, message: impl std::fmt::Display) -> Fault {
    Fault::new(FaultKind::Syntax, format!("line {line}: {message}"))
}

/// The source form of a value on one line, from which `read_data` makes it again.
fn source_of(value: &Value) -> Result<String, Fault> {
    let style = kc3_lang::print::Style { one_line: true, integer_casts: true };
    kc3_lang::print::inspect_with(value, style)
}

/// Without the blanks that typing and joining of files leave around a text.
fn trim(text: &str) -> &str {
    text.trim_matches(|it: char| {
        it.is_whitespace() || matches!(it, '\u{feff}' | '\u{200b}' | '\u{1a}')
    })
}

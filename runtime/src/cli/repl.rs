//! Reading expressions line by line, from a terminal or a pipe.

use super::TopLevel;
use kc3_lang::read::Reader;
use kc3_lang::{Fault, Source};
use rustyline::error::ReadlineError;
use std::io::BufRead;

/// Lines that do not make a whole expression yet.
struct Pending {
    text: String,
    first_line: usize,
}

impl Pending {
    fn new() -> Self {
        Self { text: String::new(), first_line: 1 }
    }

    /// Evaluates what is whole, and keeps the rest.
    fn evaluate(&mut self, top: &mut TopLevel, is_whole: bool) {
        let source = Source::from_line("stdin", &self.text, self.first_line);
        let used = top
            .show_each(&mut Reader::new(source.clone()), is_whole)
            .unwrap_or(source.text().len());
        self.first_line += source.text()[..used].matches('\n').count();
        self.text = source.text()[used..].to_owned();
    }
}

pub(super) fn run(top: &mut TopLevel) {
    let Ok(mut editor) = rustyline::DefaultEditor::new() else { return run_piped(top) };
    let mut pending = Pending::new();
    loop {
        match editor.readline(if pending.text.is_empty() { "ikc3> " } else { "  ... " }) {
            Ok(line) => {
                // A history that cannot be kept is no reason to stop.
                let _ = editor.add_history_entry(&line);
                pending.text += &(line + "\n");
                pending.evaluate(top, false);
            }
            Err(ReadlineError::Interrupted) => pending.text.clear(),
            Err(_) => return,
        }
    }
}

pub(super) fn run_piped(top: &mut TopLevel) {
    let (mut input, mut pending) = (std::io::stdin().lock(), Pending::new());
    let mut bytes: Vec<u8> = Vec::new();
    loop {
        // All the lines that have come are taken at once, so a long expression is not read over and over.
        let chunk = match input.fill_buf() {
            Ok(chunk) => chunk,
            Err(error) => return top.report(&Fault::from(error).within("standard input")),
        };
        let (len, at_end) = (chunk.len(), chunk.is_empty());
        bytes.extend_from_slice(chunk);
        input.consume(len);
        let is_utf16 = bytes.starts_with(&[0xff, 0xfe]) || bytes.starts_with(&[0xfe, 0xff]);
        let whole = if at_end {
            bytes.len()
        } else {
            bytes.iter().rposition(|&byte| byte == b'\n' && !is_utf16).map_or(0, |at| at + 1)
        };
        match Source::decode("stdin", bytes.drain(..whole).as_slice()) {
            Ok(source) => pending.text += source.text(),
            Err(fault) => return top.report(&fault),
        }
        pending.evaluate(top, at_end);
        if at_end {
            return;
        }
    }
}

//! Reading expressions from a pipe, each evaluated as soon as it is whole.

use super::{Piece, TopLevel};
use kc3_lang::{Fault, Source};
use std::io::BufRead;

/// Gives whether every expression succeeded.
pub(super) fn run(top: &dyn TopLevel) -> Result<bool, Fault> {
    let mut input = std::io::stdin().lock();
    let (mut bytes, mut pending) = (Vec::new(), String::new());
    let (mut first_line, mut succeeded) = (1, true);
    loop {
        // All the lines that have come are taken at once, so a long expression is not read over and over.
        let chunk =
            input.fill_buf().map_err(|error| Fault::from(error).within("standard input"))?;
        let (len, at_end) = (chunk.len(), chunk.is_empty());
        bytes.extend_from_slice(chunk);
        input.consume(len);
        let is_utf16 = bytes.starts_with(&[0xff, 0xfe]) || bytes.starts_with(&[0xfe, 0xff]);
        let last_line_end = || bytes.iter().rposition(|&byte| byte == b'\n').filter(|_| !is_utf16);
        let whole = if at_end { bytes.len() } else { last_line_end().map_or(0, |at| at + 1) };
        pending += Source::decode("stdin", bytes.drain(..whole).as_slice())?.text();
        let progress =
            top.evaluate(Piece { name: "stdin", first_line, text: &pending, is_whole: at_end })?;
        first_line += pending
            .drain(..pending.floor_char_boundary(progress.used))
            .filter(|it| *it == '\n')
            .count();
        succeeded &= progress.succeeded;
        if at_end {
            return Ok(succeeded);
        }
    }
}

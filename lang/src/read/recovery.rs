//! Reading on after a syntax error, by the indentation, for tools that want them all.

use super::{Read, Reader};
use crate::{Fault, FaultKind};
use std::ops::Range;

/// Each may cost a reading of the rest of the text.
const MOST_ERRORS: usize = 100;

/// A syntax error, and the text that was left out because of it.
pub struct Skipped {
    pub fault: Fault,
    pub range: Range<usize>,
}

impl Reader {
    /// From now on a statement with an error is left out of its block. [`Self::statement`] fails
    /// only when it gives up on the text.
    pub fn tolerant(self) -> Self {
        Self { skipped: Some(Vec::new()), ..self }
    }

    pub fn take_skipped(&mut self) -> Vec<Skipped> {
        self.skipped.take().unwrap_or_default()
    }

    /// Takes the end of the text as the end of the open block.
    pub(super) fn close_at_end(&mut self, fault: Fault) -> Read<()> {
        let (is_at_end, at) = (self.rest().is_empty(), self.at);
        let Some(skipped) = self.skipped.as_mut().filter(|_| is_at_end) else { return Err(fault) };
        if skipped.last().is_none_or(|last| last.range.end < at) {
            skipped.push(Skipped { fault, range: at..at });
        }
        Ok(())
    }

    /// Moves past the statement at `start`, or leaves its error to the one around it.
    pub(super) fn skip_statement(&mut self, start: usize, fault: Fault) -> Read<()> {
        let source = self.source.clone();
        let text = source.text();
        let has_room = self.skipped.as_ref().is_some_and(|it| it.len() < MOST_ERRORS);
        if !has_room || !fault.is(FaultKind::Syntax) {
            return Err(fault);
        }
        let line_start = |at: usize| text[..at].rfind('\n').map_or(0, |end| end + 1);
        let line_after = |at: usize| text[at..].find('\n').map_or(text.len(), |end| at + end + 1);
        let starts_line = |at: usize| text[line_start(at)..at].trim().is_empty();
        if self.depth > 0 && (self.in_string || !starts_line(start)) {
            return Err(fault);
        }
        let fault = self.with_habit(fault);
        let indent = start - line_start(start);
        let failed = if fault.wants_more_input() { start } else { self.at.max(start) };
        let mut has_body = line_start(failed) > start;
        let mut line =
            if has_body && starts_line(failed) { line_start(failed) } else { line_after(failed) };
        while line < text.len() {
            self.at = line;
            self.skip(false);
            let (depth, is_blank) = (self.at - line, matches!(self.peek(), None | Some('\n')));
            let closes_it = depth == indent && (has_body || self.depth == 0) && self.at_closer();
            if !is_blank && depth <= indent && !closes_it {
                break;
            }
            has_body |= !is_blank && depth > indent;
            line = line_after(line);
        }
        (self.at, self.in_string) = (line, false);
        self.skipped.get_or_insert_default().push(Skipped { fault, range: start..line });
        Ok(())
    }
}

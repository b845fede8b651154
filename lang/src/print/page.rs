//! The text being printed, with its column and its bound.

use super::Style;
use crate::Value;

const WIDTH: usize = 80;
/// Past this column lines are no longer broken: deep nesting would print mostly indentation.
const DEEPEST_INDENT: usize = 240;

/// The text has reached its bound.
pub(super) struct Full;

pub(super) type Printed = Result<(), Full>;

pub(super) struct Page {
    text: String,
    max_bytes: usize,
    pub column: usize,
    /// The indentation of the statements of the innermost block.
    pub margin: usize,
    pub style: Style,
    /// While trying to fit something on one line: the column that it must not pass.
    trial_end: Option<usize>,
    /// The cells being printed, which may hold themselves.
    pub open_cells: foldhash::HashSet<usize>,
}

impl Page {
    pub fn new(style: Style, max_bytes: usize) -> Self {
        Self {
            text: String::new(),
            max_bytes,
            column: 0,
            margin: 0,
            style,
            trial_end: None,
            open_cells: Default::default(),
        }
    }

    pub fn into_text(self) -> String {
        self.text
    }

    pub fn room(&self) -> usize {
        self.max_bytes - self.text.len()
    }

    pub fn put(&mut self, piece: &str) -> Printed {
        if piece.len() > self.room() {
            self.text.push_str(&piece[..piece.floor_char_boundary(self.room())]);
            return Err(Full);
        }
        self.text.push_str(piece);
        self.column += piece.chars().count();
        if self.trial_end.is_some_and(|end| self.column > end) { Err(Full) } else { Ok(()) }
    }

    pub fn new_line(&mut self, indent: usize) -> Printed {
        if self.trial_end.is_some() {
            return Err(Full);
        }
        self.put("\n")?;
        self.column = 0;
        self.put(&" ".repeat(indent.min(DEEPEST_INDENT)))
    }

    /// A comma, then a new line at `indent` if there is one and the style allows.
    pub fn comma(&mut self, indent: Option<usize>) -> Printed {
        match indent.filter(|&indent| !self.style.one_line && indent <= DEEPEST_INDENT) {
            Some(indent) => self.put(",").and_then(|()| self.new_line(indent)),
            None => self.put(", "),
        }
    }

    /// Prints on one line if that fits, and else with `print(page, true)`.
    pub fn flat_or_broken(&mut self, print: impl Fn(&mut Self, bool) -> Printed) -> Printed {
        if self.trial_end.is_some() || self.style.one_line || self.column > DEEPEST_INDENT {
            return print(self, false);
        }
        let (len, column, margin) = (self.text.len(), self.column, self.margin);
        self.trial_end = Some(WIDTH);
        let flat = print(self, false);
        self.trial_end = None;
        flat.or_else(|Full| {
            self.text.truncate(len);
            (self.column, self.margin) = (column, margin);
            print(self, true)
        })
    }

    pub fn separated<'a>(
        &mut self,
        items: impl IntoIterator<Item = &'a Value>,
        indent: Option<usize>,
    ) -> Printed {
        for (index, item) in items.into_iter().enumerate() {
            if index > 0 {
                self.comma(indent)?;
            }
            self.value(item)?;
        }
        Ok(())
    }
}

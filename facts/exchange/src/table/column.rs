//! What a column holds, judged from all its cells.

use kc3_lang::{Fault, Value};

use super::number::{boolean, is_amount, is_code, number};
use super::without_formula_guard;
use crate::refusal;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Boolean,
    /// With this decimal mark.
    Number(char),
}

impl Kind {
    /// A cell that is not of its column's kind stays text.
    pub fn value(self, cell: &str) -> Value {
        let typed = match self {
            Self::Text => None,
            Self::Boolean => boolean(cell).map(Value::from),
            Self::Number(decimal) => number(cell, decimal),
        };
        typed.unwrap_or_else(|| without_formula_guard(cell).into())
    }
}

/// A cell and its line.
type Example = Option<(u64, String)>;

#[derive(Clone, Default)]
pub struct Survey {
    cells: u64,
    numbers: u64,
    booleans: u64,
    amounts: u64,
    has_code: bool,
    point_only: Example,
    comma_only: Example,
    /// A number either way, but not the same one: `1,234`.
    either: Example,
    pub first_word: Example,
}

impl Survey {
    pub fn add(&mut self, line: u64, cell: &str) {
        self.cells += 1;
        let point = number(cell, '.');
        let comma = if cell.contains(['.', ',']) { number(cell, ',') } else { point.clone() };
        self.numbers += u64::from(point.is_some() || comma.is_some());
        let example = match (point, comma) {
            (Some(point), Some(comma)) if point == comma => return,
            (Some(_), Some(_)) => &mut self.either,
            (Some(_), None) => &mut self.point_only,
            (None, Some(_)) => &mut self.comma_only,
            (None, None) => {
                self.booleans += u64::from(boolean(cell).is_some());
                self.amounts += u64::from(is_amount(cell));
                // Dotted runs such as `10.0.0.1` mark addresses and versions, of which some would
                // pass for numbers in groups.
                self.has_code |= is_code(cell)
                    || cell.split('.').filter(|it| it.parse::<u32>().is_ok()).count() > 2;
                &mut self.first_word
            }
        };
        example.get_or_insert_with(|| (line, cell.to_owned()));
    }

    fn is_numeric(&self) -> bool {
        2 * self.numbers >= self.cells.max(1) && !self.has_code
    }

    /// Whether a reader would take the column for numbers, with or without units.
    pub fn looks_numeric(&self) -> bool {
        2 * (self.numbers + self.amounts) >= self.cells.max(1) && !self.has_code
    }

    /// The decimal mark that this column proves.
    pub fn decimal(&self) -> Option<char> {
        match (&self.point_only, &self.comma_only) {
            (Some(_), None) if self.is_numeric() => Some('.'),
            (None, Some(_)) if self.is_numeric() => Some(','),
            _ => None,
        }
    }

    /// `given` is the mark from the command line, `elsewhere` the one that other columns prove.
    pub fn kind(
        &self,
        name: &str,
        given: Option<char>,
        elsewhere: Option<char>,
        delimiter: u8,
    ) -> Result<Kind, Fault> {
        if !self.is_numeric() {
            return Ok(if 2 * self.booleans > self.cells { Kind::Boolean } else { Kind::Text });
        }
        let hint = format!(
            "--decimal point or --decimal comma settles it; --text {name:?} keeps the column as text"
        );
        let against = match given {
            Some('.') => &self.comma_only,
            Some(_) => &self.point_only,
            None => &None,
        };
        if let Some((line, cell)) = against {
            return Err(refusal(
                *line,
                format!("{cell} in column {name:?} goes against --decimal"),
            )
            .with_hint(hint));
        }
        if let (Some((line, point)), Some((other, comma))) = (&self.point_only, &self.comma_only) {
            let message = format!("column {name:?} has {point} here and {comma} on line {other}");
            return Err(refusal(*line, message)
                .with_hint(format!("mend one of them; --text {name:?} keeps the column as text")));
        }
        match (given.or(self.decimal()).or(elsewhere), &self.either) {
            (Some(decimal), _) => Ok(Kind::Number(decimal)),
            // Where the comma is the decimal mark, spreadsheets put semicolons between cells.
            (None, Some((line, cell))) if cell.contains(',') || delimiter == b';' => {
                let message =
                    format!("{cell} in column {name:?} may have three decimals or be in thousands");
                Err(refusal(*line, message).with_hint(hint))
            }
            (None, _) => Ok(Kind::Number('.')),
        }
    }
}

//! What a column holds, judged from all its cells.

use kc3_lang::print::brief;
use kc3_lang::{Fault, Value, View};

use super::formula::without_guard;
use super::number::{boolean, is_code, is_dressed, is_like_number, is_missing, number};
use crate::message::{refusal, shown};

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
        typed.unwrap_or_else(|| without_guard(cell).into())
    }
}

/// What is known of the decimal mark from outside a column.
#[derive(Clone, Copy)]
pub struct Marks {
    /// From the command line.
    pub given: Option<char>,
    /// The one that the file's columns prove.
    pub elsewhere: Option<char>,
    /// Where the comma is the decimal mark, spreadsheets put semicolons between cells.
    pub delimiter: u8,
}

/// The line and the start of the first cell of some sort.
#[derive(Clone, Default)]
struct Example(Option<Box<(u64, String)>>);

impl Example {
    fn offer(&mut self, line: u64, cell: &str) {
        self.0
            .get_or_insert_with(|| Box::new((line, cell[..cell.floor_char_boundary(500)].into())));
    }

    fn get(&self) -> Option<(u64, &str)> {
        self.0.as_deref().map(|(line, cell)| (*line, &**cell))
    }
}

#[derive(Clone, Default)]
pub struct Survey {
    /// Without those that say a value is missing.
    cells: u64,
    missing: u64,
    numbers: u64,
    plain_integers: u64,
    booleans: u64,
    /// Not numbers, though a reader may take them for such: `$5`, `+1`, `1e5`.
    near_numbers: u64,
    code: Example,
    point_only: Example,
    comma_only: Example,
    /// A number either way, but not the same one: `1,234`.
    either: Example,
    dressed: Example,
    exact: Example,
    not_number: Example,
    not_boolean: Example,
}

impl Survey {
    pub fn add(&mut self, line: u64, cell: &str) {
        if boolean(cell).is_some() {
            self.booleans += 1;
        } else {
            self.not_boolean.offer(line, cell);
        }
        let point = number(cell, '.');
        let comma = if cell.contains(['.', ',']) { number(cell, ',') } else { point.clone() };
        let Some(value) = point.as_ref().or(comma.as_ref()) else {
            *(if is_missing(cell) { &mut self.missing } else { &mut self.cells }) += 1;
            self.near_numbers += u64::from(is_like_number(cell));
            if is_code(cell) {
                self.code.offer(line, cell);
            }
            return self.not_number.offer(line, cell);
        };
        (self.cells, self.numbers) = (self.cells + 1, self.numbers + 1);
        self.plain_integers += u64::from(crate::decimal::all_digits(cell));
        if let View::Ratio(_) = value.view() {
            self.exact.offer(line, cell);
        }
        match (&point, &comma) {
            (Some(point), Some(comma)) if point == comma => {}
            (Some(_), Some(_)) => return self.either.offer(line, cell),
            (Some(_), None) => self.point_only.offer(line, cell),
            (None, _) => self.comma_only.offer(line, cell),
        }
        if is_dressed(cell, value) {
            self.dressed.offer(line, cell);
        }
    }

    fn is_numeric(&self) -> bool {
        2 * self.numbers >= self.cells.max(1) && self.code.get().is_none()
    }

    /// Whether two cells that differ may have one value.
    pub fn has_respelt_values(&self, kind: Kind) -> bool {
        kind == Kind::Boolean || kind != Kind::Text && self.plain_integers < self.numbers
    }

    /// The decimal mark that this column proves.
    pub fn decimal(&self) -> Option<char> {
        match (self.point_only.get(), self.comma_only.get()) {
            (Some(_), None) if self.is_numeric() => Some('.'),
            (None, Some(_)) if self.is_numeric() => Some(','),
            _ => None,
        }
    }

    pub fn kind(&self, name: &str, marks: Marks) -> Result<Kind, Fault> {
        if !self.is_numeric() {
            return Ok(if 2 * self.booleans > self.cells { Kind::Boolean } else { Kind::Text });
        }
        let name = shown(name);
        let refuse = |(line, cell): (u64, &str), problem: &str, remedy: &str| {
            Err(refusal(line, format!("{} in column {name} {problem}", shown(cell)))
                .with_hint(format!("{remedy}; --text {name} keeps the column as text")))
        };
        let settle = "--decimal point or --decimal comma settles it";
        match (marks.given, self.point_only.get(), self.comma_only.get()) {
            (Some('.'), _, Some(cell)) | (Some(','), Some(cell), _) => {
                return refuse(cell, "goes against --decimal", settle);
            }
            (_, Some(point), Some((line, comma))) => {
                let problem = format!("goes against {} on line {line}", shown(comma));
                return refuse(point, &problem, "mend one of them");
            }
            _ => {}
        }
        let has_semicolons = marks.delimiter == b';';
        match (marks.given.or(self.decimal()), self.either.get()) {
            (Some(decimal), _) => Ok(Kind::Number(decimal)),
            (None, None) => Ok(Kind::Number('.')),
            (None, Some(cell)) => match marks.elsewhere {
                // Without semicolons, `3,4` in another column may as well be a list.
                Some(mark) if mark == '.' || has_semicolons || cell.1.contains(',') => {
                    Ok(Kind::Number(mark))
                }
                None if !has_semicolons && !cell.1.contains(',') => Ok(Kind::Number('.')),
                _ => refuse(cell, "may have three decimals or be in thousands", settle),
            },
        }
    }

    /// What was guessed, or kept as text, in reading the column as `kind`.
    pub fn notices(&self, name: &str, kind: Kind, marks: Marks) -> Vec<String> {
        let about = |(line, cell): (u64, &str), outcome: &str| {
            format!("line {line}: {} in column {} {outcome}", shown(cell), shown(name))
        };
        let stays_text = |cell: (u64, &str), what: &str, typed: u64| {
            let count = self.cells + self.missing - typed;
            let others = if count > 1 { format!(" ({count} in all)") } else { String::new() };
            about(cell, &format!("is no {what}, and stays text{others}"))
        };
        let Kind::Number(decimal) = kind else {
            let is_like_numbers = 4 * (self.numbers + self.near_numbers) >= self.cells.max(1);
            let notice = match kind {
                Kind::Boolean => {
                    self.not_boolean.get().map(|it| stays_text(it, "boolean", self.booleans))
                }
                _ => (self.code.get().or(self.not_number.get()).filter(|_| is_like_numbers))
                    .map(|cell| about(cell, "is no plain number, so the whole column stays text")),
            };
            return Vec::from_iter(notice);
        };
        let is_guess = marks.given.is_none();
        let is_usual = decimal == if marks.delimiter == b';' { ',' } else { '.' };
        // Among commas, `1.250` is as programs write a number.
        let is_plain =
            |cell: &str| marks.delimiter == b',' && decimal == '.' && !cell.contains(',');
        let is_proven = self.decimal().is_some() && is_usual;
        let unsure_mark = (self.either.get().filter(|(_, cell)| !is_proven && !is_plain(cell)))
            .or(self.comma_only.get().filter(|_| !is_usual));
        let read_as = |remedy: &'static str| {
            move |cell: (u64, &str)| {
                let value = kind.value(cell.1);
                let value =
                    value.as_f64().map_or_else(|| brief(&value), |float| format!("{float:?}"));
                about(cell, &format!("is read as {value}; {remedy} reads it another way"))
            }
        };
        let notices = [
            unsure_mark.filter(|_| is_guess).map(read_as("--decimal or --text")),
            self.dressed.get().filter(|_| is_guess).map(read_as("--text")),
            self.exact
                .get()
                .map(|cell| about(cell, "has more digits than a float, so it is a ratio")),
            self.not_number.get().map(|cell| stays_text(cell, "plain number", self.numbers)),
        ];
        notices.into_iter().flatten().collect()
    }
}

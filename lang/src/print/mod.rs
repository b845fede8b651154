//! Values as text. Data prints so that reading it back gives an equal value.

mod code;
mod data;
mod literal;
mod page;

use crate::number::Decimal;
use crate::{Fault, Value, View, limits};
use page::Page;
use std::fmt;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static BOOL_POINTERS: AtomicBool = AtomicBool::new(false);

/// From now on pointers print as 0 or 1, so that output is the same on each run.
pub fn hide_addresses() {
    BOOL_POINTERS.store(true, Relaxed);
}

#[derive(Clone, Copy, Default)]
pub struct Style {
    /// No line breaks in data, as in a text file of facts.
    pub one_line: bool,
    /// Shows the cast of an integer whose type is not that of its literal.
    pub integer_casts: bool,
}

/// The source form of a value, and whether all of it fit in `max_bytes`.
pub fn inspect_up_to(value: &Value, style: Style, max_bytes: usize) -> (String, bool) {
    let mut page = Page::new(style, max_bytes);
    let whole = page.value(value).is_ok();
    (page.into_text(), whole)
}

pub fn inspect_with(value: &Value, style: Style) -> Result<String, Fault> {
    match inspect_up_to(value, style, limits::BYTES.get()) {
        (text, true) => Ok(text),
        _ => Err(limits::BYTES.exceeded()),
    }
}

/// The source form of a value.
pub fn inspect(value: &Value) -> Result<String, Fault> {
    inspect_with(value, Style::default())
}

/// A short form on one line, for messages.
pub fn brief(value: &Value) -> String {
    const LONGEST: usize = 72;
    let (text, whole) = inspect_up_to(value, Style { one_line: true, ..Style::default() }, LONGEST);
    let first_line = text.lines().next().unwrap_or_default();
    if whole && first_line.len() == text.len() { text } else { format!("{first_line}…") }
}

/// Whether it is a string, a symbol, a character, a truth value or a real number.
pub fn is_plain(value: &Value) -> bool {
    use crate::View::{Bool, Char, Str, Sym};
    matches!(value.view(), Str(_) | Sym(_) | Char(_) | Bool(_)) || value.is_real()
}

/// What `"#{x}"` gives.
pub fn text(value: &Value) -> Result<Vec<u8>, Fault> {
    let mut bytes = Vec::new();
    write_text(value, &mut bytes)?;
    Ok(bytes)
}

/// Adds what `"#{x}"` gives to `out`.
#[inline]
pub fn write_text(value: &Value, out: &mut Vec<u8>) -> Result<(), Fault> {
    if let Some(bytes) = value.as_bytes() {
        limits::BYTES.check(out.len() + bytes.len())?;
        out.extend_from_slice(bytes);
    } else if let Some(integer) = value.as_int() {
        out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
    } else {
        write_other_text(value, out)?;
    }
    Ok(())
}

fn write_other_text(value: &Value, out: &mut Vec<u8>) -> Result<(), Fault> {
    match value.view() {
        View::Void => {}
        View::Sym(sym) => out.extend_from_slice(sym.as_bytes()),
        View::Char(character) => write!(out, "{character}")?,
        _ => match Decimal::of(value) {
            Some(decimal) => out.extend_from_slice(decimal.plain().as_bytes()),
            None => out.extend_from_slice(inspect(value)?.as_bytes()),
        },
    }
    limits::BYTES.check(out.len())
}

/// The source form. With `{:#}` it takes one line.
impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let style = Style { one_line: out.alternate(), ..Style::default() };
        let (text, whole) = inspect_up_to(self, style, limits::BYTES.get());
        write!(out, "{text}{}", if whole { "" } else { "…" })
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(
            &inspect_up_to(self, Style { one_line: true, integer_casts: true }, 1 << 16).0,
        )
    }
}

//! Tables for spreadsheets.

use std::collections::{BTreeMap, BTreeSet};

use kc3_lang::{Fault, Value, View, print};

use super::formula::is_like_formula;
use crate::decimal::digits_of;
use crate::sink::{Facts, Output};

/// Only numbers are bare: a spreadsheet may split other bare text, or take it for a number.
fn cell(value: &Value) -> Result<String, Fault> {
    let text = match value.view() {
        View::Ratio(ratio) => digits_of(ratio),
        View::Str(_) | View::Sym(_) | View::Char(_) => String::from_utf8(print::text(value)?).ok(),
        _ if value.is_real() => String::from_utf8(print::text(value)?).ok(),
        _ => None,
    };
    let text = text.unwrap_or_else(|| format!("{value:#}"));
    if value.is_real() && text.ends_with(|last: char| last.is_ascii_digit()) && !text.contains('/')
    {
        return Ok(text);
    }
    let guard = if is_like_formula(&text) { "'" } else { "" };
    Ok(format!("\"{guard}{}\"", text.replace('"', "\"\"")))
}

/// `None` is an empty cell.
pub fn write_row<'a>(
    cells: impl IntoIterator<Item = Option<&'a Value>>,
    delimiter: char,
    out: Output<'_>,
) -> Result<(), Fault> {
    for (index, value) in cells.into_iter().enumerate() {
        if index > 0 {
            write!(out, "{delimiter}")?;
        }
        out.write_all(value.map_or(Ok("\"\"".into()), cell)?.as_bytes())?;
    }
    Ok(writeln!(out)?)
}

/// `predicates` are all those of `facts`. A subject with several objects for one predicate takes
/// several rows.
pub fn write_table(
    predicates: &BTreeSet<Value>,
    facts: Facts<'_>,
    delimiter: char,
    out: Output<'_>,
) -> Result<(), Fault> {
    write_row([&"subject".into()].into_iter().chain(predicates).map(Some), delimiter, out)?;
    let mut facts = facts.peekable();
    while let Some(subject) = facts.peek().map(|[subject, ..]| subject.clone()) {
        let mut objects: BTreeMap<Value, Vec<Value>> = BTreeMap::new();
        while let Some([_, predicate, object]) = facts.next_if(|[next, ..]| *next == subject) {
            objects.entry(predicate).or_default().push(object);
        }
        for row in 0..objects.values().map(Vec::len).max().unwrap_or(0) {
            let cells = predicates.iter().map(|predicate| objects.get(predicate)?.get(row));
            write_row([Some(&subject)].into_iter().chain(cells), delimiter, out)?;
        }
    }
    Ok(())
}

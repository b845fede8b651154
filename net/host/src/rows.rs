//! The rows of a query, as JSON and as CSV.

use kc3_exchange::json::write_term;
use kc3_exchange::write_row;
use kc3_facts::select::{Answer, Explained, Query};
use kc3_lang::{Fault, Value};
use std::io::Write;

/// `{"columns": […], "rows": [[…], …]}`.
pub(crate) fn write_json(query: &Query, answer: &Answer, out: &mut dyn Write) -> Result<(), Fault> {
    let are_predicates = query.predicate_columns();
    write!(out, r#"{{"columns": {}, "rows": ["#, serde_json::Value::from(query.header()))?;
    for (number, row) in answer.rows().enumerate() {
        out.write_all(if number == 0 { b"[" } else { b",\n[" })?;
        for (place, (value, is_predicate)) in row.iter().zip(&are_predicates).enumerate() {
            write!(
                out,
                "{}{}",
                if place == 0 { "" } else { ", " },
                write_term(value, *is_predicate)?
            )?;
        }
        out.write_all(b"]")?;
    }
    Ok(out.write_all(b"]}\n")?)
}

pub fn write_csv<R: AsRef<[Value]>>(
    header: &[String],
    mut rows: impl Iterator<Item = R>,
    out: &mut dyn Write,
) -> Result<(), Fault> {
    let is_word = |name: &String| {
        name.starts_with(char::is_alphabetic)
            && name.chars().all(|it| it.is_alphanumeric() || "_-?!()".contains(it))
    };
    if header.iter().all(is_word) {
        writeln!(out, "{}", header.join(","))?;
    } else {
        let names: Vec<Value> = header.iter().map(|name| name.as_str().into()).collect();
        write_row(names.iter().map(Some), ',', out)?;
    }
    rows.try_for_each(|row| write_row(row.as_ref().iter().map(Some), ',', out))
}

/// A plan in the layout of an answer.
pub(crate) fn plan(steps: Vec<Explained>) -> serde_json::Value {
    let rows = steps.into_iter().map(|it| serde_json::json!([it.step, it.rows]));
    serde_json::json!({"columns": ["step", "rows"], "rows": serde_json::Value::from_iter(rows)})
}

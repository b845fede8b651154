//! Facts as JSON Lines.

use kc3_lang::{Fault, Value, View, deep};

use super::escape::{escape, is_escape};
use super::write::{Layout, write};
use crate::sink::{Facts, Output};

/// With its line's own object, this is as deep as a reader goes by default.
const DEEPEST: usize = 999;

/// Whether JSON gives this value back as it is, within `room` levels of nesting.
fn is_plain(value: &Value, room: usize) -> bool {
    let inner = |item: &Value| deep(|| is_plain(item, room - 1));
    match value.view() {
        View::Void | View::Bool(_) | View::Int(_) | View::BigInt(_) => true,
        View::F64(float) => float.is_finite(),
        View::Str(_) => value.as_str().is_some(),
        View::Nil | View::Cons(..) if room > 0 => {
            let mut items = value.items();
            items.all(inner) && items.rest().is_nil()
        }
        View::Map(map) if room > 0 && !is_escape(map) => {
            map.entries().iter().all(|(key, value)| key.as_str().is_some() && inner(value))
        }
        _ => false,
    }
}

/// Writes lines that `read_json` reads back to equal facts.
pub fn write_json_lines(facts: Facts<'_>, out: Output<'_>) -> Result<(), Fault> {
    let text = |value: &Value, is_plain: bool| match is_plain {
        true => write(value, Layout::OneLine),
        false => write(&escape(value)?, Layout::OneLine),
    };
    for [subject, predicate, object] in facts {
        let is_name =
            predicate.as_sym().is_some_and(|name| str::from_utf8(name.as_bytes()).is_ok());
        let predicate = text(&predicate, is_name)?;
        let subject = text(&subject, is_plain(&subject, DEEPEST))?;
        let object = text(&object, is_plain(&object, DEEPEST))?;
        writeln!(out, r#"{{"subject": {subject}, "predicate": {predicate}, "object": {object}}}"#)?;
    }
    Ok(())
}

//! One term of a fact as JSON, so that it reads back as it was.

use kc3_lang::print::brief;
use kc3_lang::{Fault, FaultKind, Sym, Value, View, deep};

use super::escape::{escape, is_escape, unescape};
use super::read::{Failure, Parsed, parse_exactly};
use super::write::{Layout, write};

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

/// As a predicate a symbol is a string. What else JSON has no form for is `{"$kc3": source}`.
pub fn write_term(value: &Value, is_predicate: bool) -> Result<String, Fault> {
    let is_name = || value.as_sym().is_some_and(|name| str::from_utf8(name.as_bytes()).is_ok());
    match if is_predicate { is_name() } else { is_plain(value, DEEPEST) } {
        true => write(value, Layout::OneLine),
        false => write(&escape(value)?, Layout::OneLine),
    }
}

/// An array of three, in which `None` is `null`.
pub fn write_fact([subject, predicate, object]: [Option<&Value>; 3]) -> Result<String, Fault> {
    let term = |it: Option<&Value>, is_predicate| {
        it.map_or(Ok("null".into()), |it| write_term(it, is_predicate))
    };
    Ok(format!("[{}, {}, {}]", term(subject, false)?, term(predicate, true)?, term(object, false)?))
}

/// The term that parsed JSON stands for.
pub fn read_term(parsed: &Value, is_predicate: bool) -> Result<Value, Fault> {
    match parsed.as_bytes().filter(|_| is_predicate) {
        Some(name) => Ok(Sym::from_bytes(name).into()),
        None => unescape(parsed),
    }
}

/// As [`parse`](super::parse), but no number loses a digit, and no key may come twice.
pub fn parse_terms(text: &[u8]) -> Result<Value, Fault> {
    let cause = match parse_exactly(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)) {
        Ok(Parsed { repeated_key: Some(key), .. }) => {
            format!("an object has {} twice", brief(&key))
        }
        Ok(parsed) => return Ok(parsed.value),
        Err(Failure::Syntax(error)) => error.to_string(),
        Err(Failure::TooDeep) => "it is nested too deeply".into(),
    };
    Err(Fault::new(FaultKind::Syntax, format!("bad JSON: {cause}")))
}

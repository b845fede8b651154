//! Values that a format has no form for travel as their source.

use kc3_lang::codec::Encoder;
use kc3_lang::print::{Style, inspect_with};
use kc3_lang::read::{ENCODED, read_data};
use kc3_lang::{Fault, Value, View};

const STYLE: Style = Style { one_line: true, integer_casts: true };

/// One line from which `read_data` makes an equal value, also inside a tuple. Some code, and what
/// is nested to the limit, has no such source and is written in its binary form.
pub fn source_of(value: &Value) -> Result<String, Fault> {
    let source = inspect_with(value, STYLE)?;
    let is_literal = value.is_real() || matches!(value.view(), View::Str(_) | View::Bool(_));
    let reads_back = || {
        let read = read_data("", &format!("{{{source}, 0}}"));
        read.is_ok_and(|pair| matches!(pair.as_tuple(), Some([first, _]) if first == value))
    };
    if is_literal || value.as_sym().is_some() || !source.contains('\n') && reads_back() {
        return Ok(source);
    }
    let mut encoder = Encoder::default();
    encoder.value(value)?;
    Ok(format!("({ENCODED}) {}", inspect_with(&Value::from_bytes(encoder.bytes()), STYLE)?))
}

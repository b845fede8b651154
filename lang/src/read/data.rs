//! Literals as the values that they spell, with nothing evaluated.

use super::Reader;
use crate::codec::Decoder;
use crate::value::Form;
use crate::{Fault, FaultKind, Source, Sym, Value, View, cast, deep, number, sym};

/// In data, `(Encoded) "…"` is the value that has this binary form.
pub const ENCODED: &str = "Encoded";

impl Reader {
    /// The next value of a data file: `#{` in its strings is plain text.
    pub fn data(&mut self) -> Result<Value, Fault> {
        self.interpolates = false;
        let code = self.first_expression();
        self.interpolates = true;
        to_data(&code?)
    }
}

/// The one value that `text` spells.
pub fn read_data(name: &str, text: &str) -> Result<Value, Fault> {
    let mut reader = Reader::new(Source::new(name, text));
    let value = reader.data()?;
    reader.skip_blank();
    if reader.rest().is_empty() { Ok(value) } else { Err(reader.expected("the end of the value")) }
}

/// Turns the maps, structs, arrays and complex numbers written in `code` into values. Names and
/// calls stay code, and a struct has just the fields written.
pub fn to_data(code: &Value) -> Result<Value, Fault> {
    to_data_where(code, &|_| true)
}

/// The same, but a struct stays code unless `is_whole` accepts it.
pub fn to_data_where(code: &Value, is_whole: &dyn Fn(&Value) -> bool) -> Result<Value, Fault> {
    let to_data = |code: &Value| to_data_where(code, is_whole);
    let Some(node) = code.as_code() else { return inside(code, &to_data) };
    let all = |items: &[Value]| {
        items.iter().map(|item| deep(|| to_data(item))).collect::<Result<Vec<Value>, Fault>>()
    };
    let converted = match (node.form, &*node.items) {
        (Form::Map, items) => Ok(map_of(all(items)?, false)),
        (Form::Struct, [module, old, items @ ..]) if old.is_nil() => {
            structure(module, &all(items)?)
                .map(|record| if is_whole(&record) { record } else { code.clone() })
        }
        (Form::Cast, [type_name, operand]) => {
            match (type_name.as_sym(), deep(|| to_data(operand))?) {
                (Some(type_name), ref operand)
                    if let (ENCODED, Some(bytes)) = (type_name.as_str(), operand.as_bytes()) =>
                {
                    decode(bytes)
                }
                (Some(type_name), operand)
                    if is_literal_cast(type_name) && operand.as_code().is_none() =>
                {
                    cast::cast(type_name, operand)
                }
                _ => Ok(code.clone()),
            }
        }
        _ => match node.as_operation(Form::Operator) {
            Some((name, [re, im])) if name == sym!("+i") && re.is_real() && im.is_real() => {
                number::plus_i(re, im)
            }
            _ => Ok(code.clone()),
        },
    };
    converted.map_err(|fault| fault.at(node.place.as_ref()))
}

fn decode(bytes: &[u8]) -> Result<Value, Fault> {
    let mut decoder = Decoder::new(bytes);
    let cause = match decoder.value() {
        Ok(value) if decoder.is_at_end() => return Ok(value),
        Ok(_) => "bytes follow the value".into(),
        Err(malformed) => malformed.to_string(),
    };
    Err(Fault::new(FaultKind::Syntax, format!("this is no encoded value: {cause}")))
}

fn is_literal_cast(type_name: Sym) -> bool {
    type_name.as_str().ends_with("[]") || matches!(type_name.as_str(), "Ptr" | "PtrFree")
}

fn structure(module: &Value, items: &[Value]) -> Result<Value, Fault> {
    let module = module.as_sym().ok_or_else(|| Fault::expected("a module", module))?;
    let mut fields: Vec<(Sym, Value)> = Vec::new();
    let mut seen: foldhash::HashSet<Sym> = Default::default();
    for [key, value] in items.as_chunks::<2>().0 {
        let name = key.as_sym().filter(|&name| seen.insert(name));
        fields.push((
            name.ok_or_else(|| Fault::expected("a field that is named once", key))?,
            value.clone(),
        ));
    }
    if module != sym!("Time") {
        return Ok(Value::structure(module, fields));
    }
    let mut time = Value::time(0, 0);
    fields.into_iter().try_for_each(|(name, value)| time.put_field(&name.into(), value))?;
    Ok(time)
}

fn map_of(items: Vec<Value>, sorted: bool) -> Value {
    let mut entries: Vec<(Value, Value)> =
        items.as_chunks::<2>().0.iter().map(|[k, v]| (k.clone(), v.clone())).collect();
    if sorted {
        entries.sort_by(|a, b| a.0.cmp(&b.0));
    }
    Value::map(entries)
}

/// Converts the items of a list or a tuple.
fn inside(code: &Value, convert: &dyn Fn(&Value) -> Result<Value, Fault>) -> Result<Value, Fault> {
    match code.view() {
        View::Tuple(items) => {
            deep(|| Ok(Value::tuple(items.iter().map(convert).collect::<Result<Vec<_>, _>>()?)))
        }
        View::Cons(..) => deep(|| {
            let mut items = code.items();
            let converted = items.by_ref().map(convert).collect::<Result<Vec<_>, _>>()?;
            Ok(Value::list_with_tail(converted, convert(items.rest())?))
        }),
        _ => Ok(code.clone()),
    }
}

/// Turns the map literals that no call encloses into maps of code, which patterns and `Map` can take
/// apart. With `sorted` their keys lose the written order.
pub fn expose_maps(code: &Value, sorted: bool) -> Value {
    match code.as_form(Form::Map) {
        Some(items) => {
            deep(|| map_of(items.iter().map(|item| expose_maps(item, sorted)).collect(), sorted))
        }
        None => inside(code, &|item| Ok(expose_maps(item, sorted))).unwrap_or_default(),
    }
}

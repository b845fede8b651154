//! `(Type) x`.

use crate::number::{self, Decimal, IntType};
use crate::value::{Array, Kind, Pointer};
use crate::{Fault, FaultKind, Sym, Value, View, deep, print};
use num_traits::ToPrimitive;
use rustc_apfloat::ieee::Quad;

pub fn cast(type_name: Sym, value: Value) -> Result<Value, Fault> {
    if let Some(int_type) = IntType::from_name(type_name) {
        return to_integer(int_type, &value).ok_or_else(|| refusal(type_name, &value));
    }
    let name = type_name.as_str();
    let converted = match name {
        "Tag" => return Ok(value),
        "Void" => Some(Value::VOID),
        "Bool" => Some(value.is_true().into()),
        "Str" if value.as_bytes().is_some() => return Ok(value),
        "Str" => Some(Value::from_bytes(&print::text(&value)?)),
        "Sym" if value.as_bytes().is_some() => {
            value.as_bytes().map(|bytes| Sym::from_bytes(bytes).into())
        }
        "Character" if value.is_integer() => {
            value.as_int().and_then(|code| char::from_u32(code.try_into().ok()?)).map(Value::from)
        }
        "F32" => to_float::<f32>(&value, number::to_f32),
        "F64" | "F80" => to_float::<f64>(&value, number::to_f64),
        "F128" => to_float::<Quad>(&value, number::to_f128),
        "Ratio" => number::to_ratio(&value).map(Value::from),
        "Complex" if value.is_real() => Some(Value::complex(value.clone(), 0.into())),
        "Fn" | "Cfn" if value.as_function().is_some() => return Ok(value),
        "Struct" if value.as_struct().is_some() => return Ok(value),
        _ if value.type_name() == type_name => return Ok(value),
        _ if name == "Ptr" || name == "PtrFree" || name.ends_with('*') => match value.view() {
            View::Pointer(pointer) => Some(pointer.address),
            View::Handle(_) => return Ok(value),
            _ => number::to_big(&value).and_then(|address| address.to_usize()),
        }
        .map(|address| Pointer { type_name, address }.into()),
        _ => match name.strip_suffix("[]") {
            Some(item_type) => return to_array(Sym::new(item_type), &value),
            None if let Some((item_type, dimensions)) = sized_array(name) => {
                return to_sized_array(Sym::new(item_type), &dimensions, &value);
            }
            None => None,
        },
    };
    let overflows =
        |float: &Value| Decimal::of(float).is_some() && number::to_ratio(float).is_none();
    if number::size_in_bits(&value) > 64 && converted.as_ref().is_some_and(overflows) {
        return Err(number::too_large(&value));
    }
    converted.ok_or_else(|| refusal(type_name, &value))
}

/// Whether a typed variable takes this value in a query. Integers go by value, as facts match.
pub fn has_type(value: &Value, type_name: Sym) -> bool {
    match IntType::from_name(type_name) {
        Some(int_type) => {
            value.is_integer() && to_integer(int_type, value).is_some_and(|it| it == *value)
        }
        None => type_name == crate::sym!("Tag") || value.type_name() == type_name,
    }
}

fn refusal(type_name: Sym, value: &Value) -> Fault {
    Fault::new(FaultKind::Type, format!("cannot cast {} to {type_name}", print::brief(value)))
}

fn to_integer(int_type: IntType, value: &Value) -> Option<Value> {
    Some(match value.view() {
        View::Int(integer) => int_type.wrap(integer.into()),
        View::BigInt(integer) => int_type.wrap_big(integer),
        View::F64(float) if float.abs() < 1e30 => int_type.wrap(float as i128),
        View::Void => int_type.wrap(0),
        View::Bool(truth) => int_type.wrap(truth.into()),
        View::Char(character) => int_type.wrap(u32::from(character).into()),
        View::Pointer(pointer) => int_type.wrap(pointer.address as i128),
        View::Str(text) => {
            let text = text.trim_ascii_start();
            let sign = usize::from(matches!(text.first(), Some(b'-' | b'+')));
            let len = sign + text[sign..].iter().take_while(|byte| byte.is_ascii_digit()).count();
            number::parse_integer(&text[..len], 10)
                .map(|integer| int_type.wrap_big(&integer))
                .into()
        }
        _ => int_type.wrap_big(&number::to_ratio(value)?.to_integer()),
    })
}

fn to_float<F>(value: &Value, convert: fn(&Value) -> Option<F>) -> Option<Value>
where
    F: std::str::FromStr + Into<Value>,
{
    let float = match value.view() {
        View::Bool(truth) => convert(&i64::from(truth).into()),
        View::Str(_) => value.as_str()?.trim().parse().ok(),
        _ => convert(value),
    };
    float.map(Into::into)
}

/// A float literal under a cast, read again at the precision of that type.
pub(crate) fn reread_float(type_name: Sym, literal: &Value, written: &str) -> Option<Value> {
    Decimal::of(literal)?;
    matches!(type_name.as_str(), "F32" | "F128")
        .then(|| cast(type_name, written.replace('_', "").into()).ok())?
}

/// The item type and the dimensions in a name such as `U8[2][3]`.
pub fn sized_array(name: &str) -> Option<(&str, Vec<usize>)> {
    let (item_type, sizes) = name.strip_suffix(']')?.split_once('[')?;
    Some((item_type, sizes.split("][").map(|size| size.parse().ok()).collect::<Option<_>>()?))
}

/// `{}` stands for all zeros.
fn to_sized_array(item_type: Sym, dimensions: &[usize], value: &Value) -> Result<Value, Fault> {
    if value.as_tuple().is_some_and(<[Value]>::is_empty) {
        let count = dimensions.iter().fold(1, |count: usize, &size| count.saturating_mul(size));
        crate::limits::BYTES.check(count.saturating_mul(size_of::<Value>()))?;
        let items = vec![cast(item_type, 0.into())?; count].into();
        return Ok(Array { item_type, dimensions: dimensions.into(), items }.into());
    }
    let array = to_array(item_type, value)?;
    let fits = array.as_array().is_some_and(|array| *array.dimensions == *dimensions);
    let wanted = || Fault::expected(&format!("an array of the dimensions {dimensions:?}"), value);
    fits.then_some(array).ok_or_else(wanted)
}

/// Nested tuples give the dimensions; a list gives one.
fn to_array(item_type: Sym, value: &Value) -> Result<Value, Fault> {
    let (mut dimensions, mut items): (Vec<usize>, Vec<Value>) = (Vec::new(), Vec::new());
    match value.view() {
        View::Array(array) => {
            (dimensions, items) = (array.dimensions.to_vec(), array.items.to_vec())
        }
        View::Nil | View::Cons(..) => {
            items = value.clone().into_vec()?;
            dimensions.push(items.len());
        }
        View::Tuple(outer) => {
            dimensions.push(outer.len());
            let nests = !matches!(item_type.as_str(), "Tuple" | "Tag");
            let mut row = outer;
            while let Some(inner) = row.first().and_then(Value::as_tuple).filter(|_| nests) {
                dimensions.push(inner.len());
                crate::limits::NESTING.check(dimensions.len())?;
                row = inner;
            }
            let count =
                dimensions.iter().fold(size_of::<Value>(), |bytes, &n| bytes.saturating_mul(n));
            crate::limits::BYTES.check(count)?;
            flatten(value, &dimensions, &mut items)?;
        }
        _ => return Err(refusal(Sym::new(&format!("{item_type}[]")), value)),
    }
    let convert = |item: Value| match item.kind() {
        Kind::Void if IntType::from_name(item_type).is_some() => Err(refusal(item_type, &item)),
        _ => deep(|| cast(item_type, item)),
    };
    let items = items.into_iter().map(convert).collect::<Result<_, _>>()?;
    Ok(Array { item_type, dimensions: dimensions.into(), items }.into())
}

fn flatten(value: &Value, dimensions: &[usize], items: &mut Vec<Value>) -> Result<(), Fault> {
    let Some((&len, inner)) = dimensions.split_first() else {
        items.push(value.clone());
        return Ok(());
    };
    let row = value.as_tuple().filter(|row| row.len() == len);
    let row =
        row.ok_or_else(|| Fault::expected(&format!("a row of {len} items in the array"), value))?;
    row.iter().try_for_each(|item| deep(|| flatten(item, inner, items)))
}

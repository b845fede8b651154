//! The tests by which the dispatch loop knows a common case.

use kc3_lang::bytecode::StructSite;
use kc3_lang::value::Kind;
use kc3_lang::{Sym, Value};
use std::sync::atomic::Ordering::Relaxed;

#[inline(always)]
pub(super) fn is_var(value: &Value) -> bool {
    value.kind() == Kind::Var
}

/// An `F64` and an integer as floats, unless that would change the integer.
#[inline(always)]
pub(super) fn mixed(a: &Value, b: &Value) -> Option<(f64, f64)> {
    let widen = |value: &Value| {
        value.as_int().filter(|it| it.unsigned_abs() <= 1 << 53).map(|it| it as f64)
    };
    a.as_f64().zip(widen(b)).or_else(|| widen(a).zip(b.as_f64()))
}

/// Changes the fields of a struct, if the site's hints are right and no field converts its value.
#[inline(always)]
pub(super) fn fill_struct(
    record: &mut Value,
    site: &StructSite,
    values: &mut [Value],
) -> Option<()> {
    let shape = record.as_record().filter(|record| record.module() == Some(site.module))?.shape;
    // A byte a field. Hints are read once, since another core may change them meanwhile.
    let mut positions: u64 = 0;
    for index in (0..values.len()).rev() {
        let (key, hint) = site.keys.get(index)?;
        let position = usize::from(hint.0.load(Relaxed));
        let is_as_cast = |to: Sym| values[index].as_f64().is_some() && to == kc3_lang::sym!("F64");
        let fits = shape.keys().get(position)? == key
            && shape.fields().get(position)?.cast.is_none_or(is_as_cast);
        positions =
            (fits && position < 256 && index < 8).then_some(positions << 8 | position as u64)?;
    }
    let fields = record.record_values_mut();
    for value in values {
        fields[(positions & 0xff) as usize] = value.take();
        positions >>= 8;
    }
    Some(())
}

/// A number as a value that needs no dropping.
#[inline(always)]
pub(super) fn scalar(number: impl Into<Value>) -> std::mem::ManuallyDrop<Value> {
    std::mem::ManuallyDrop::new(number.into())
}

#[inline(always)]
pub(super) fn as_pair(value: &Value) -> Option<(&Value, &Value)> {
    match value.as_tuple()? {
        [first, second] => Some((first, second)),
        _ => None,
    }
}

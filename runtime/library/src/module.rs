//! What each subject of the library builds its modules from.

use kc3_lang::compile::Variables;
use kc3_lang::value::{Field, Shape};
use kc3_lang::{Fault, Sym, Value, cast};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;

/// A module, or a part of one.
pub(crate) struct Module {
    pub name: &'static str,
    pub builtins: &'static [Builtin],
    pub source: &'static str,
}

pub(crate) fn variables_of(map: &Value) -> Result<Variables, Fault> {
    let mut variables = Variables::default();
    map.keyed()?
        .for_each(|key, value| variables.extend(key.as_sym().map(|name| (name, value.clone()))));
    Ok(variables)
}

/// The struct with all its defaults. Its shape is pinned, since all cores share it.
pub(crate) fn struct_defaults(module: Sym, fields: Vec<(Sym, Field)>) -> Value {
    let defaults: Vec<Value> = fields.iter().map(|(_, field)| field.default.clone()).collect();
    let shape = Value::from(Shape::of_struct(module, fields));
    let record = Value::record(&shape, |index| defaults[index].clone());
    record.pin();
    shape.pin();
    record
}

/// A field of a built-in struct, which keeps the type `cast` if it has one.
pub(crate) fn field(name: &str, default: impl Into<Value>, cast: Option<&str>) -> (Sym, Field) {
    let (default, cast) = (default.into(), cast.map(Sym::new));
    let default = cast.and_then(|to| cast::cast(to, default.clone()).ok()).unwrap_or(default);
    (Sym::new(name), Field { default, cast })
}

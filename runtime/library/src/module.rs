//! What each subject of the library builds its modules from.

use kc3_lang::compile::Variables;
use kc3_lang::value::{Field, Map, Shape};
use kc3_lang::{Fault, Sym, Value, cast};
use kc3_vm::Builtin;
use kc3_vm::arguments::{Argument, check_options};
use std::sync::LazyLock;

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

/// An option as `read` takes it, with its name in any error.
pub(crate) fn option<'a, T>(
    options: Map<'a>,
    name: &str,
    read: impl FnOnce(&'a Value) -> Result<T, Fault>,
) -> Result<Option<T>, Fault> {
    let given = (!options.is_empty()).then(|| options.field(name)).flatten();
    given.map(read).transpose().map_err(|fault| fault.within(name))
}

pub(crate) fn flag(options: Map<'_>, name: &str, default: bool) -> Result<bool, Fault> {
    let read =
        |value: &Value| value.as_bool().ok_or_else(|| Fault::expected("true or false", value));
    Ok(option(options, name, read)?.unwrap_or(default))
}

/// The options that a call may end in, all of them among `known`.
pub(crate) fn options<'a>(given: Option<&'a Value>, known: &[&str]) -> Result<Map<'a>, Fault> {
    static NONE: LazyLock<Value> = LazyLock::new(|| Value::map([]));
    check_options(given.unwrap_or(&NONE), known)
}

/// The shape of the maps with these keys, for all cores to share.
pub(crate) fn pinned_shape<const N: usize>(keys: [&str; N]) -> Value {
    let shape = Value::from(Shape::of_map(keys.map(Sym::new)));
    shape.pin();
    shape
}

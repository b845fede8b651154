//! Maps and structs.

use crate::module::Module;
use kc3_lang::number::IntType;
use kc3_lang::{Fault, Value};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Shortcut};

pub(crate) static MAP: Module = Module {
    name: "Map",
    builtins: &[
        Builtin::keyed("put(map, key, value)", "The map with that key added or replaced.", |a| {
            a[0].keyed()?;
            let mut map = a[0].take();
            map.map_put(a[1].take(), a[2].take());
            Ok(map)
        }),
        Builtin::finding("get(map, key[, default])", "The value of the key; else `default`, or `void`.", |a| {
            Ok(a[0].keyed()?.get(&a[1]).or(a.get(2)).cloned().into())
        })
        .with_shortcut(Shortcut::Entry),
        Builtin::finding("has?(map, key)", "Whether the map has the key.", |a| Ok(a[0].keyed()?.get(&a[1]).is_some().into()))
            .with_shortcut(Shortcut::HasEntry),
        Builtin::keyed("delete(map, key)", "The map without that key.", |a| {
            a[0].keyed()?;
            let mut map = a[0].take();
            map.map_delete(&a[1]);
            Ok(map)
        }),
        Builtin::reading("count(map)", "The number of keys.", |a| Ok(a[0].keyed()?.len().into())),
        Builtin::heavy("keys(map)", "The keys, in order.", |a| listed(&a[0], |key, _| key)),
        Builtin::heavy("values(map)", "The values, in the order of their keys.", |a| listed(&a[0], |_, value| value)),
        Builtin::heavy("to_list(map)", "`{key, value}` pairs, in order.", |a| listed(&a[0], |key, value| Value::tuple([key, value]))),
        Builtin::heavy("from_list(pairs)", "A map of `{key, value}` pairs. Of equal keys, the last gives the value.", from_list),
        Builtin::native("merge(a, b)", "The keys of both maps. Where both have one, `b` gives the value.", |cx, a| {
            let (cost, mut maps) = (64 * a[1].keyed()?.len(), [a[0].take(), a[1].take()]);
            kc3_vm::offload_above(cx, cost, move || merge(&mut maps))
        }),
    ],
    source: "
## map_to_list(map, f)
## The list of `f(key, value)`, in key order.
def map_to_list = fn (map, f) { List.map(to_list(map), fn ({key, value}) { f(key, value) }) }

## update(map, key, default, f)
## The map with the key's value changed by `f`, or set to `default` if the key is new.
def update = fn (map, key, default, f) { put(map, key, if has?(map, key) do f(map[key]) else default end) }
",
};

pub(crate) static STRUCT: Module = Module {
    name: "Struct",
    builtins: &[
        Builtin::pure("put(struct, field, value)", "The struct with one field changed.", |a| {
            let (mut record, value) = (a[0].take(), a[2].take());
            record.put_field(&a[1], value).map(|()| record)
        }),
        Builtin::pure("to_map(struct)", "A map of the fields.", |a| {
            let record = a[0].as_struct().ok_or_else(|| Fault::expected("a struct", &a[0]))?;
            Ok(Value::map(record.entries().map(|(key, value)| (key.into(), value.clone()))))
        }),
        Builtin::native(
            "offset(struct, field)",
            "The field's offset in bytes, as a C compiler lays the struct out.",
            |cx, a| {
                Ok(IntType::Uw.wrap(kc3_ffi::field_offset(&a[0], &a[1], &|module| {
                    cx.world().struct_shape(module)
                })? as i128))
            },
        ),
    ],
    source: "",
};

fn listed(map: &Value, item: fn(Value, Value) -> Value) -> Result<Value, Fault> {
    Ok(Value::list(map.keyed()?.entries().into_iter().map(|(key, value)| item(key, value.clone()))))
}

pub(crate) fn from_list(arguments: &mut [Value]) -> Result<Value, Fault> {
    let mut map = Value::map([]);
    for pair in arguments[0].all_items()? {
        let Some([key, value]) = pair.as_tuple() else {
            return Err(Fault::expected("a `{key, value}` pair", pair));
        };
        map.map_put(key.clone(), value.clone());
    }
    Ok(map)
}

fn merge([first, second]: &mut [Value; 2]) -> Result<Value, Fault> {
    first.keyed()?;
    second.keyed()?.for_each(|key, value| first.map_put(key.clone(), value.clone()));
    if first.as_record().is_none() {
        return Ok(first.take());
    }
    Ok(Value::map(first.keyed()?.entries().into_iter().map(|(key, value)| (key, value.clone()))))
}

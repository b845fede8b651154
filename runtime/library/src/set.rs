//! Sets, as a struct around a map whose keys are the members.

use crate::module::{Module, field, struct_defaults};
use kc3_lang::value::Map;
use kc3_lang::{Fault, Value, sym};
use kc3_vm::Builtin;
use std::sync::LazyLock;

static EMPTY: LazyLock<Value> =
    LazyLock::new(|| struct_defaults(sym!("Set"), vec![field("members", Value::map([]), None)]));

pub(crate) static SET: Module = Module {
    name: "Set",
    builtins: &[
        Builtin::constant("%struct", "", || EMPTY.clone()),
        Builtin::heavy(
            "new([list])",
            "A set of the items. Sets with equal members are equal.",
            |a| Ok(of(a.first_mut().map_or(Ok(Vec::new()), |list| list.take().into_vec())?)),
        ),
        Builtin::keyed("put(set, x)", "With `x` in it.", |a| {
            let member = a[1].take();
            changed(a[0].take(), |members| members.map_put(member, true.into()))
        }),
        Builtin::keyed("delete(set, x)", "Without `x`.", |a| {
            changed(a[0].take(), |members| members.map_delete(&a[1]))
        }),
        Builtin::keyed("has?(set, x)", "Whether `x` is in it.", |a| {
            Ok(members(&a[0])?.get(&a[1]).is_some().into())
        }),
        Builtin::pure("count(set)", "The number of members.", |a| Ok(members(&a[0])?.len().into())),
        Builtin::heavy("to_list(set)", "The members, in order.", |a| {
            Ok(Value::list(members(&a[0])?.entries().into_iter().map(|(member, _)| member)))
        }),
        Builtin::heavy("union(a, b)", "What is in either.", |a| {
            if members(&a[0])?.len() < members(&a[1])?.len() {
                a.swap(0, 1);
            }
            let (larger, smaller) = (a[0].take(), members(&a[1])?);
            changed(larger, |all| {
                smaller.for_each(|member, _| all.map_put(member.clone(), true.into()))
            })
        }),
        Builtin::heavy("intersection(a, b)", "What is in both.", |a| sifted(a, true).map(of)),
        Builtin::heavy("difference(a, b)", "What is in `a` and not in `b`.", |a| {
            sifted(a, false).map(of)
        }),
        Builtin::heavy("subset?(a, b)", "Whether all of `a` is in `b`.", |a| {
            Ok(sifted(a, false)?.is_empty().into())
        }),
    ],
    source: "",
};

fn members(set: &Value) -> Result<Map<'_>, Fault> {
    let record = set.as_struct().filter(|record| record.module() == Some(sym!("Set")));
    let members =
        record.filter(|record| record.values.len() == 1).and_then(|it| it.get(sym!("members")));
    members.and_then(Value::as_map).ok_or_else(|| Fault::expected("a set", set))
}

/// In place, if nobody else holds it.
fn changed(mut set: Value, change: impl FnOnce(&mut Value)) -> Result<Value, Fault> {
    members(&set)?;
    change(&mut set.record_values_mut()[0]);
    Ok(set)
}

fn of(members: Vec<Value>) -> Value {
    let mut set = EMPTY.clone();
    set.record_values_mut()[0] =
        Value::map(members.into_iter().map(|member| (member, true.into())));
    set
}

/// The members of the first that are in the second, or that are not.
fn sifted(sets: &[Value], are_in_second: bool) -> Result<Vec<Value>, Fault> {
    let (second, mut kept): (Map<'_>, Vec<Value>) = (members(&sets[1])?, Vec::new());
    members(&sets[0])?.for_each(|member, _| {
        kept.extend((second.get(member).is_some() == are_in_second).then(|| member.clone()))
    });
    Ok(kept)
}

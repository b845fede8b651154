//! Random numbers. Each actor has its own generator, so a seed gives the same run every time.

use super::arguments::{Argument, out_of_range};
use super::{Builtin, Module};
use crate::vm::{Context, offload_above};
use fastrand::Rng;
use kc3_lang::{Fault, Value};

pub(super) static RANDOM: Module = Module {
    name: "Random",
    builtins: &[
        Builtin::native(
            "seed(n)",
            "Makes this actor's numbers from now on depend on `n` alone. They are not fit for secrets. Gives `void`.",
            |cx, a| {
                generator(cx).seed(a[0].int()? as u64);
                Ok(Value::VOID)
            },
        ),
        Builtin::native(
            "uniform([n])",
            "An integer from 1 to `n`; without `n`, a float from 0 up to, and without, 1.",
            |cx, a| match a.first() {
                Some(n) => Ok(between(cx, 1, n.int()?)?),
                None => Ok(generator(cx).f64().into()),
            },
        ),
        Builtin::native(
            "integer(low, high)",
            "An integer from `low` to `high`, both included.",
            |cx, a| Ok(between(cx, a[0].int()?, a[1].int()?)?),
        ),
    ],
    source: "",
};

pub(super) static LIST: Module = Module {
    name: "List",
    builtins: &[
        Builtin::native(
            "random(list)",
            "One of the items, by the generator of `Random`.",
            |cx, a| {
                let (list, mut generator) = (a[0].take(), generator(cx).fork());
                offload_above(cx, super::builtin::weight(&list), move || {
                    generator
                        .choice(list.into_vec()?)
                        .ok_or_else(|| out_of_range("the list is empty"))
                })
            },
        ),
        Builtin::native("shuffle(list)", "The items in a random order.", |cx, a| {
            let (list, mut generator) = (a[0].take(), generator(cx).fork());
            offload_above(cx, super::builtin::weight(&list), move || {
                let mut items = list.into_vec()?;
                generator.shuffle(&mut items);
                Ok(Value::list(items))
            })
        }),
    ],
    source: "",
};

/// Until it is seeded, it starts from the clock and the thread.
fn generator<'a>(cx: &'a mut Context<'_, '_>) -> &'a mut Rng {
    cx.state.owned()
}

fn between(cx: &mut Context<'_, '_>, low: i64, high: i64) -> Result<Value, Fault> {
    match low <= high {
        true => Ok(generator(cx).i64(low..=high).into()),
        false => Err(out_of_range(format!("there is no integer from {low} to {high}"))),
    }
}

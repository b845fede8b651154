//! Random numbers. Each actor has its own generator, so a seed gives the same run every time.

use crate::module::Module;
use fastrand::Rng;
use kc3_lang::{Fault, Value};
use kc3_vm::arguments::{Argument, out_of_range};
use kc3_vm::{Builtin, Context, Owned, offload_above};

pub(crate) static UUID: Module = Module {
    name: "UUID",
    builtins: &[
        Builtin::pure("v4()", "A random one, as 36 characters. It is fit for a secret.", |_| {
            Ok(uuid::Uuid::new_v4().to_string().into())
        }),
        Builtin::pure(
            "v7()",
            "One that starts with the time, so that those of a process sort as they were made.",
            |_| Ok(uuid::Uuid::now_v7().to_string().into()),
        ),
    ],
    source: "",
};

pub(crate) static RANDOM: Module = Module {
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

pub(crate) static LIST: Module = Module {
    name: "List",
    builtins: &[
        Builtin::native(
            "random(list)",
            "One of the items, by the generator of `Random`.",
            |cx, a| {
                let (list, mut generator) = (a[0].take(), generator(cx).fork());
                offload_above(cx, kc3_vm::weight(&list), move || {
                    generator
                        .choice(list.into_vec()?)
                        .ok_or_else(|| out_of_range("the list is empty"))
                })
            },
        ),
        Builtin::native("shuffle(list)", "The items in a random order.", |cx, a| {
            let (list, mut generator) = (a[0].take(), generator(cx).fork());
            offload_above(cx, kc3_vm::weight(&list), move || {
                let mut items = list.into_vec()?;
                generator.shuffle(&mut items);
                Ok(Value::list(items))
            })
        }),
    ],
    source: "",
};

/// Until it is seeded, it starts from the clock and the thread.
#[derive(Default)]
struct Generator(Rng);

impl Owned for Generator {}

fn generator<'a>(cx: &'a mut Context<'_, '_>) -> &'a mut Rng {
    &mut cx.state.owned::<Generator>().0
}

fn between(cx: &mut Context<'_, '_>, low: i64, high: i64) -> Result<Value, Fault> {
    match low <= high {
        true => Ok(generator(cx).i64(low..=high).into()),
        false => Err(out_of_range(format!("there is no integer from {low} to {high}"))),
    }
}

//! Lists and arrays. What calls a function for each item is in `list.kc3`.

use crate::module::Module;
use kc3_lang::number::{Arithmetic, IntType};
use kc3_lang::value::ListBuilder;
use kc3_lang::{Fault, Value, cast, limits, print};
use kc3_vm::arguments::{Argument, out_of_range};
use kc3_vm::{Builtin, Context, Outcome, Shortcut, Stop, offload_above};

/// How many cells are handled between looks at the turn's budget.
const STRIDE: usize = 8192;

pub(crate) static LIST: Module = Module {
    name: "List",
    builtins: &[
        Builtin::native(
            "at(list, index[, default])",
            "The item at that index, counted from 0, or from the end if it is negative; else the default or `void`.",
            at,
        ),
        Builtin::reading("first(list)", "The first item. The list is not empty.", |a| {
            parts(&a[0]).map(|(head, _)| head.clone())
        })
        .with_shortcut(Shortcut::Head),
        Builtin::reading("next(list)", "The list without its first item.", |a| {
            parts(&a[0]).map(|(_, tail)| tail.clone())
        })
        .with_shortcut(Shortcut::Tail),
        Builtin::native("last(list)", "The last item; `void` for `[]`.", |cx, a| {
            walk(cx, a[0].take(), |_, last| last.cloned().into())
        }),
        Builtin::native("length(list)", "The number of items.", |cx, a| {
            walk(cx, a[0].take(), |count, _| count.into())
        }),
        Builtin::native("reverse(list)", "The items from last to first.", reverse),
        Builtin::native("count(n)", "`[1, 2, …, n]`.", |cx, a| range(cx, 1, a[0].int()?)),
        Builtin::native(
            "range(first, last)",
            "The integers from `first` to `last`, both included.",
            |cx, a| range(cx, a[0].int()?, a[1].int()?),
        ),
        Builtin::native("duplicate(x, n)", "A list of `n` times `x`.", |cx, a| {
            let (count, item) = (checked_length(a[1].count()?)?, a[0].take());
            offload_above(cx, count.saturating_mul(8), move || {
                Ok(Value::list(std::iter::repeat_n(item, count)))
            })
        }),
        Builtin::native("append(a, b)", "The items of `a`, then those of `b`.", |cx, a| {
            a.iter().try_for_each(|list| list.listed().map(drop))?;
            kc3_vm::arithmetic(cx, Arithmetic::Add, a)
        }),
        Builtin::heavy("append_one(list, x)", "The list with `x` as a new last item.", |a| {
            Ok(Value::list_with_tail(a[0].take().into_vec()?, Value::list([a[1].take()])))
        }),
        Builtin::heavy("has?(list, x)", "Whether an item equals `x`.", |a| {
            Ok(a[0].listed()?.items().any(|item| *item == a[1]).into())
        }),
        Builtin::heavy(
            "join(list[, separator])",
            "The text of the items, with the separator between them.",
            join,
        ),
        Builtin::native(
            "slice(list, start, end)",
            "The items from `start` up to but not including `end`, counted from 0.",
            |cx, a| {
                let (start, end) = (a[1].int()?.max(0) as usize, a[2].int()?.max(0) as usize);
                piece(cx, a[0].take(), start, Some(end.saturating_sub(start)))
            },
        ),
        Builtin::native(
            "take(list, n)",
            "The first `n` items; with a negative `n`, the last.",
            |cx, a| match a[1].int()? {
                count @ 0.. => piece(cx, a[0].take(), 0, Some(count as usize)),
                count => piece(
                    cx,
                    a[0].clone(),
                    a[0].items().count().saturating_sub(count.unsigned_abs() as usize),
                    None,
                ),
            },
        ),
        Builtin::native(
            "drop(list, n)",
            "The list without its first `n` items; with a negative `n`, its last.",
            |cx, a| match a[1].int()? {
                count @ 0.. => piece(cx, a[0].take(), count as usize, None),
                count => piece(
                    cx,
                    a[0].clone(),
                    0,
                    Some(a[0].items().count().saturating_sub(count.unsigned_abs() as usize)),
                ),
            },
        ),
        Builtin::heavy("sort(list)", "The items in ascending order. Equal ones keep theirs.", sort),
        Builtin::heavy("sort_on_keys(pairs)", "", |a| {
            let mut pairs: Vec<(Value, Value)> =
                a[0].take().into_vec()?.into_iter().map(Value::into_pair).collect();
            pairs.sort_by(|a, b| a.0.cmp(&b.0));
            Ok(Value::list(pairs.into_iter().map(|(_, item)| item)))
        }),
        Builtin::heavy("unique(list)", "The first of each set of equal items, in order.", |a| {
            let mut seen: foldhash::HashSet<&Value> = Default::default();
            Ok(a[0].listed()?.items().filter(|&item| seen.insert(item)).cloned().collect())
        }),
        Builtin::heavy(
            "count_items(list[, counts])",
            "A map from each item to how often it occurs, added to `counts`.",
            count_items,
        ),
        Builtin::heavy("sum(list)", "The sum of the items; 0 for `[]`.", |a| {
            a[0].listed()?
                .items()
                .try_fold(Value::from(0), |sum, item| Arithmetic::Add.apply(sum, item))
        }),
        Builtin::heavy("min(list)", "The least item; `void` for `[]`.", |a| {
            Ok(a[0].listed()?.items().min().cloned().into())
        }),
        Builtin::heavy("max(list)", "The greatest item; `void` for `[]`.", |a| {
            Ok(a[0]
                .listed()?
                .items()
                .reduce(|best, item| if item > best { item } else { best })
                .cloned()
                .into())
        }),
        Builtin::heavy(
            "zip(a, b)",
            "Pairs of the items at each position, for as long as both lists last.",
            |a| {
                Ok(a[0]
                    .listed()?
                    .items()
                    .zip(a[1].listed()?.items())
                    .map(|(a, b)| Value::tuple([a.clone(), b.clone()]))
                    .collect())
            },
        ),
        Builtin::heavy("with_index(list)", "Pairs of each item and its position, from 0.", |a| {
            Ok(a[0]
                .listed()?
                .items()
                .enumerate()
                .map(|(index, item)| Value::tuple([item.clone(), index.into()]))
                .collect())
        }),
        Builtin::heavy(
            "flatten(list)",
            "The items of the list and of the lists in it, at any depth.",
            flatten,
        ),
        Builtin::heavy("to_tuple(list)", "A tuple of the items.", |a| {
            a[0].take().into_vec().map(Value::tuple)
        }),
        Builtin::heavy("from_tuple(tuple)", "A list of the items.", |a| {
            Ok(Value::list(
                a[0].as_tuple().ok_or_else(|| Fault::expected("a tuple", &a[0]))?.iter().cloned(),
            ))
        }),
        Builtin::heavy(
            "to_array(list, type)",
            "An array of one dimension; the type is written as `U8[]`.",
            |a| {
                let type_name = a[1].as_sym().filter(|name| name.as_str().ends_with("[]"));
                cast::cast(
                    type_name
                        .ok_or_else(|| Fault::expected("an array type such as U8[]", &a[1]))?,
                    a[0].listed()?.clone(),
                )
            },
        )
        .with_signature("Array", &["List", "Sym", "Result"]),
        Builtin::form(
            "do(list, pattern, block)",
            "Runs the block, in the caller's scope, for each item that matches. Gives its last value.",
        ),
        Builtin::form(
            "map_join(list, pattern, separator, block)",
            "As `List.do`, joining the text of the block's values.",
        ),
        Builtin::form(
            "map_filter(list, pattern, block)",
            "As `List.do`, listing the block's values that are not `void`.",
        ),
    ],
    source: include_str!("list.kc3"),
};

pub(crate) static ALIST: Module = Module {
    name: "AList",
    builtins: &[Builtin::heavy(
        "to_map(pairs)",
        "The same as `Map.from_list`.",
        crate::map::from_list,
    )],
    source: "",
};

pub(crate) static ARRAY: Module = Module {
    name: "Array",
    builtins: &[
        Builtin::reading(
            "dimension(array, n)",
            "The extent of dimension `n`, counted from 0.",
            |a| {
                let array = a[0].as_array().ok_or_else(|| Fault::expected("an array", &a[0]))?;
                let extent = array.dimensions.get(a[1].count()?);
                let extent = extent.ok_or_else(|| {
                    out_of_range(format!("the array has {} dimensions", array.dimensions.len()))
                })?;
                Ok(IntType::Uw.wrap(*extent as i128))
            },
        ),
        Builtin::native(
            "put(array, index, x)",
            "With `x`, cast to the items' type, at that index or list of indexes. It changes in place if nobody else holds it.",
            put_item,
        ),
        Builtin::heavy("to_list(array)", "All the items, the last index running fastest.", |a| {
            Ok(Value::list(
                a[0].as_array()
                    .ok_or_else(|| Fault::expected("an array", &a[0]))?
                    .items
                    .iter()
                    .cloned(),
            ))
        }),
    ],
    source: "",
};

fn at(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let index = match &arguments[1] {
        huge if huge.is_integer() && huge.as_int().is_none() => i64::MAX,
        index => index.int()?,
    };
    let (list, default) = (arguments[0].listed()?.clone(), arguments.get(2).cloned());
    let passed = usize::try_from(index).unwrap_or(usize::MAX).min(kc3_vm::LONG_WORK / 4 + 1);
    offload_above(cx, 4 * list.items().take(passed).count(), move || {
        let from_end = || list.items().count().checked_sub(index.unsigned_abs() as usize);
        let found =
            usize::try_from(index).ok().or_else(from_end).and_then(|it| list.items().nth(it));
        Ok(found.cloned().or(default).into())
    })
}

fn put_item(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let [whole, index, item] = [0, 1, 2].map(|at| arguments[at].take());
    let array = whole.as_array().ok_or_else(|| Fault::expected("an array", &whole))?;
    let indexes: smallvec::SmallVec<[&Value; 4]> =
        if index.is_list() { index.items().collect() } else { smallvec::smallvec![&index] };
    if indexes.len() != array.dimensions.len().max(1) {
        return Err(Fault::expected(&format!("{} indexes", array.dimensions.len()), &index).into());
    }
    let mut offset = 0;
    for (given, &extent) in indexes.into_iter().zip(array.dimensions.iter().chain(&[0])) {
        let inside = usize::try_from(given.int()?).ok().filter(|index| *index < extent);
        let outside =
            || out_of_range(format!("the index {given} is outside an extent of {extent}"));
        offset = offset * extent + inside.ok_or_else(outside)?;
    }
    let item = match item {
        void if void.is_void() && IntType::from_name(array.item_type).is_some() => {
            Err(Fault::expected("a number", &void))
        }
        item => cast::cast(array.item_type, item),
    }?;
    let (copying, mut whole) = (if whole.is_unique() { 0 } else { 4 * array.items.len() }, whole);
    offload_above(cx, copying, move || {
        if let Some(array) = whole.array_mut() {
            array.items[offset] = item;
        }
        Ok(whole)
    })
}

fn parts(list: &Value) -> Result<(&Value, &Value), Fault> {
    list.listed()?
        .as_cons()
        .ok_or_else(|| Fault::new(kc3_lang::FaultKind::NoClause, "the list is empty"))
}

fn checked_length(count: usize) -> Result<usize, Fault> {
    limits::BYTES.check(count.saturating_mul(limits::LIST_CELL_BYTES)).map(|()| count)
}

/// Repeats `stride` until it gives a value, letting other actors run in between.
#[inline]
fn in_strides(
    cx: &mut Context<'_, '_>,
    mut stride: impl FnMut() -> Result<Option<Value>, Fault> + Send + 'static,
) -> Outcome {
    cx.charge(8);
    stride()?.ok_or(()).map_err(|()| {
        Stop::poll(move |cx| {
            loop {
                cx.charge(STRIDE / 2);
                cx.check_budget()?;
                if let Some(result) = stride()? {
                    return Ok(result);
                }
            }
        })
    })
}

/// Gives `finish` the length and the last item.
fn walk(
    cx: &mut Context<'_, '_>,
    list: Value,
    finish: fn(usize, Option<&Value>) -> Value,
) -> Outcome {
    let (mut rest, mut count) = (list.listed()?.clone(), 0);
    drop(list);
    let mut passed = 0;
    let first = rest.items().take(STRIDE).inspect(|_| passed += 1).last();
    if passed < STRIDE {
        cx.charge(passed / 4);
        return Ok(finish(passed, first));
    }
    in_strides(cx, move || {
        let mut items = rest.items();
        let last = items.by_ref().take(STRIDE).inspect(|_| count += 1).last();
        if items.rest().as_cons().is_none() {
            return Ok(Some(finish(count, last)));
        }
        rest = items.rest().clone();
        Ok(None)
    })
}

pub(crate) fn reverse(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (mut list, mut reversed) = (arguments[0].take(), Value::NIL);
    in_strides(cx, move || {
        list.reverse_onto(&mut reversed, STRIDE);
        Ok(list.listed()?.is_nil().then(|| reversed.take()))
    })
}

fn range(cx: &mut Context<'_, '_>, first: i64, last: i64) -> Outcome {
    let mut left = checked_length(
        (i128::from(last) - i128::from(first) + 1).clamp(0, usize::MAX as i128) as usize,
    )?;
    let mut list = Value::NIL;
    cx.charge(left.min(STRIDE));
    in_strides(cx, move || {
        for _ in 0..left.min(STRIDE) {
            left -= 1;
            list = Value::cons((first + left as i64).into(), list.take());
        }
        Ok((left == 0).then(|| list.take()))
    })
}

/// Skips some items, then gives `count` more, or else all the rest.
fn piece(cx: &mut Context<'_, '_>, list: Value, skip: usize, count: Option<usize>) -> Outcome {
    let cost = 8 * list
        .listed()?
        .items()
        .take(skip.saturating_add(count.unwrap_or(0)).min(4 * STRIDE))
        .count();
    offload_above(cx, cost, move || {
        let mut items = list.items();
        items.by_ref().take(skip).for_each(drop);
        Ok(count.map_or_else(
            || items.rest().clone(),
            |count| items.clone().take(count).cloned().collect(),
        ))
    })
}

pub(crate) fn join(arguments: &mut [Value]) -> Result<Value, Fault> {
    let separator = arguments.get(1).map(print::text).transpose()?.unwrap_or_default();
    let mut text: Vec<u8> = Vec::with_capacity(1024);
    for (index, item) in arguments[0].listed()?.items().enumerate() {
        if index > 0 {
            text.extend_from_slice(&separator);
        }
        print::write_text(item, &mut text)?;
        limits::BYTES.check(text.len())?;
    }
    Ok(Value::from_bytes(&text))
}

fn sort(arguments: &mut [Value]) -> Result<Value, Fault> {
    let mut list = arguments[0].take();
    // Plain integers cannot be told apart, so they need no stable sort and no comparison of values.
    let plain = |item: &Value| item.as_int().filter(|_| IntType::cast_of(item).is_none());
    match list.listed()?.items().map(plain).collect::<Option<Vec<i64>>>() {
        Some(mut integers) => {
            integers.sort_unstable();
            list.refill(integers.into_iter().map(Value::from));
        }
        None => {
            let mut items: Vec<Value> = list.items().cloned().collect();
            items.sort();
            list.refill(items);
        }
    }
    Ok(list)
}

pub(crate) fn count_items(arguments: &mut [Value]) -> Result<Value, Fault> {
    let mut counts = arguments.get_mut(1).map_or_else(|| Value::map([]), Value::take);
    counts.keyed()?;
    for item in arguments[0].listed()?.items() {
        let count = counts.keyed()?.get(item).cloned().unwrap_or(0.into());
        counts.map_put(item.clone(), Arithmetic::Add.apply(count, &1.into())?);
    }
    Ok(counts)
}

fn flatten(arguments: &mut [Value]) -> Result<Value, Fault> {
    let (mut flat, mut count) = (ListBuilder::default(), 0);
    let mut open = vec![arguments[0].listed()?.items()];
    while let Some(items) = open.last_mut() {
        count = checked_length(count + 1)?;
        match items.next() {
            Some(item) if item.is_list() => open.push(item.items()),
            Some(item) => flat.push(item.clone()),
            None => drop(open.pop()),
        }
    }
    Ok(flat.finish())
}

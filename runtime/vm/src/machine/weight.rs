//! Telling quick work from what should leave the worker.

use kc3_lang::{Value, View, number};

/// About how many nanoseconds a pass over the value takes, counted no further than matters.
#[inline]
pub fn weight(value: &Value) -> usize {
    const ENOUGH: usize = 200_000;
    const DEEPEST: usize = 32;
    fn add(value: &Value, total: &mut usize, depth: usize) {
        let mut each = |item: &Value| {
            *total += 16;
            if item.is_heap() {
                add(item, total, depth + 1);
            }
            *total < ENOUGH
        };
        match value.view() {
            _ if depth > DEEPEST => *total += ENOUGH,
            View::Cons(..) => _ = value.items().all(each),
            View::Tuple(items) => _ = items.iter().all(each),
            View::Struct(record) => _ = record.values.iter().all(each),
            View::Array(array) => _ = array.items.iter().all(each),
            View::Map(map) if map.len() > ENOUGH / 64 => *total += ENOUGH,
            View::Map(map) => map.for_each(|key, value| _ = each(key) && each(value)),
            View::Str(bytes) => *total += bytes.len(),
            _ => {
                *total += (number::size_in_bits(value) as usize / 64).saturating_pow(2).min(ENOUGH)
            }
        }
    }
    let mut total = 16;
    if value.is_heap() {
        add(value, &mut total, 0);
    }
    total
}

/// The work of hashing a key, and of comparing it with the one that is found.
#[inline]
pub fn hashing_work(key: &Value) -> usize {
    match key.as_bytes() {
        _ if !key.is_heap() || key.as_flat_tuple().is_some() => 0,
        Some(bytes) => bytes.len() / 32,
        None => weight(key),
    }
}

//! `x.key` and `x[key]`. What is missing is `void`.

use super::State;
use kc3_lang::{Fault, FaultKind, Sym, Value, View, print};
use std::borrow::Cow;
use std::sync::LazyLock;

pub fn field(container: &Value, key: Sym) -> Result<Value, Fault> {
    item_of(container, &key.into())
}

pub(super) fn item_of(container: &Value, key: &Value) -> Result<Value, Fault> {
    Ok(item(container, key, &mut 0)?.into_owned())
}

/// Follows the keys, and adds the list cells and bytes that it passed to `steps`.
pub fn path(
    container: &Value,
    keys: &[Value],
    state: &State,
    steps: &mut usize,
) -> Result<Value, Fault> {
    let (mut current, mut keys) = (Cow::Borrowed(container), keys);
    while let Some(key) = keys.first() {
        if current.is_cell() {
            current = Cow::Owned(state.read_through(current.into_owned()));
        }
        let used = current.as_array().map_or(1, |array| array.dimensions.len().max(1));
        current = match current {
            _ if current.as_array().is_some() => Cow::Owned(array_item(&current, keys)?),
            Cow::Borrowed(container) => item(container, key, steps)?,
            Cow::Owned(container) => Cow::Owned(item(&container, key, steps)?.into_owned()),
        };
        keys = keys.get(used..).unwrap_or_default();
    }
    Ok(state.resolve(current.into_owned()))
}

/// The fields of a fact by name.
#[inline(never)]
pub fn fact_field(fact: &Value, key: Sym) -> Option<&Value> {
    static NAMES: LazyLock<[Sym; 4]> =
        LazyLock::new(|| ["subject", "predicate", "object", "id"].map(Sym::new));
    fact.as_fact()?.get(NAMES.iter().position(|&name| name == key)?)
}

fn item<'a>(container: &'a Value, key: &Value, steps: &mut usize) -> Result<Cow<'a, Value>, Fault> {
    let index = key.as_int().map(|index| usize::try_from(index).unwrap_or(usize::MAX));
    let found = match (container.view(), index) {
        (View::Map(map), _) => map.get(key),
        (View::Struct(record), _) => key.as_sym().and_then(|key| record.get(key)),
        (View::Tuple(items), Some(index)) => items.get(index),
        (View::Tuple(_), None) => key.as_sym().and_then(|key| fact_field(container, key)),
        (View::Cons(..), Some(index)) => container.items().inspect(|_| *steps += 1).nth(index),
        (View::Cons(..), None) => {
            container.items().inspect(|_| *steps += 1).find_map(|pair| match pair.as_tuple()? {
                [other, value] if other == key => Some(value),
                _ => None,
            })
        }
        (View::Nil | View::Void, _) => None,
        (View::Str(bytes), Some(index)) => {
            *steps += index.min(bytes.len()) / 16;
            return Ok(Cow::Owned(character_at(bytes, index).into()));
        }
        _ => {
            let message =
                format!("cannot look up {} in {}", print::brief(key), print::brief(container));
            return Err(Fault::new(FaultKind::Type, message));
        }
    };
    Ok(found.map_or(Cow::Owned(Value::VOID), Cow::Borrowed))
}

fn character_at(bytes: &[u8], index: usize) -> Option<char> {
    match bytes.get(..=index.min(usize::MAX - 1))? {
        ascii if ascii.is_ascii() => Some(ascii[index].into()),
        _ => characters(bytes).nth(index),
    }
}

fn array_item(array: &Value, keys: &[Value]) -> Result<Value, Fault> {
    let Some(array) = array.as_array() else { return Ok(Value::VOID) };
    if keys.len() < array.dimensions.len() {
        let message = format!(
            "an array of {0} dimensions takes {0} indexes, not {1}",
            array.dimensions.len(),
            keys.len()
        );
        return Err(Fault::new(FaultKind::Type, message));
    }
    let mut offset = 0;
    for (&extent, key) in array.dimensions.iter().zip(keys) {
        if !key.is_integer() {
            return Err(Fault::expected("an integer index", key));
        }
        match key
            .as_int()
            .and_then(|index| usize::try_from(index).ok())
            .filter(|&index| index < extent)
        {
            Some(index) => offset = offset * extent + index,
            None => return Ok(Value::VOID),
        }
    }
    Ok(array.items.get(offset).cloned().unwrap_or_default())
}

/// Each run of bytes that is not UTF-8 counts as one U+FFFD.
pub fn characters(bytes: &[u8]) -> impl Iterator<Item = char> {
    bytes.utf8_chunks().flat_map(|chunk| {
        chunk.valid().chars().chain((!chunk.invalid().is_empty()).then_some('\u{fffd}'))
    })
}

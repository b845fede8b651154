//! Testing and binding the patterns that are too deep for one instruction.

use super::{LONG_WORK, State, access};
use kc3_lang::bytecode::Pattern;
use kc3_lang::value::Kind;
use kc3_lang::{Value, cast, deep};

/// Says whether two values are equal, where finding that out would take long.
type Decide<'a> = &'a dyn Fn(&Value, &Value) -> bool;

/// `frame` holds the values of pins.
#[inline]
pub(super) fn matches(
    pattern: &Pattern,
    value: &Value,
    frame: &[Value],
    state: &State,
    decide: Decide<'_>,
) -> bool {
    let matcher = Matcher { frame, state, decide };
    match (pattern, value.as_tuple()) {
        (Pattern::Tuple(patterns), Some(items)) => matcher.test_items(patterns, items, 1),
        _ => matcher.test(pattern, value, 1),
    }
}

struct Matcher<'a> {
    frame: &'a [Value],
    state: &'a State,
    decide: Decide<'a>,
}

/// Patterns are mostly shallow, so the stack is checked only now and then.
#[inline(always)]
fn deeper<T>(depth: u32, level: impl FnOnce() -> T) -> T {
    if depth.is_multiple_of(16) { deep(level) } else { level() }
}

fn entry<'v>(container: &'v Value, key: &Pattern, frame: &[Value]) -> Option<&'v Value> {
    let key = match key {
        Pattern::Equal(key) => key,
        Pattern::EqualTo(register) => &frame[register.index()],
        _ => return None,
    };
    match container.as_record() {
        Some(record) => record.get(key.as_sym()?),
        None => container
            .as_map()
            .map_or_else(|| access::fact_field(container, key.as_sym()?), |map| map.get(key)),
    }
}

impl Matcher<'_> {
    #[inline(always)]
    fn test(&self, pattern: &Pattern, value: &Value, depth: u32) -> bool {
        match pattern {
            Pattern::Any | Pattern::Bind(_) => true,
            Pattern::Equal(wanted) if !value.is_cell() => wanted == value,
            _ => deeper(depth, || self.test_inside(pattern, value, depth + 1)),
        }
    }

    #[inline(always)]
    fn test_items(&self, patterns: &[Pattern], items: &[Value], depth: u32) -> bool {
        items.len() == patterns.len()
            && patterns.iter().zip(items).all(|(pattern, item)| self.test(pattern, item, depth))
    }

    fn test_inside(&self, pattern: &Pattern, value: &Value, depth: u32) -> bool {
        if let Some(bound) = self.state.binding(value) {
            return self.test(pattern, bound, depth);
        }
        match pattern {
            Pattern::Any | Pattern::Bind(_) => true,
            Pattern::Equal(wanted) => *wanted == self.state.read_through(value.clone()),
            Pattern::EqualTo(register) => match &self.frame[register.index()] {
                pinned
                    if pinned.is_heap() && value.is_heap() && pinned.words() != value.words() =>
                {
                    pinned
                        .cmp_within(value, LONG_WORK)
                        .map_or_else(|| (self.decide)(pinned, value), |(order, _)| order.is_eq())
                }
                pinned => pinned == value,
            },
            Pattern::OfType(type_name) => cast::has_type(value, *type_name),
            Pattern::Both(both) => both.iter().all(|pattern| self.test(pattern, value, depth)),
            Pattern::Tuple(patterns) => {
                value.as_tuple().is_some_and(|items| self.test_items(patterns, items, depth))
            }
            Pattern::List(patterns) => patterns.split_last().is_some_and(|(rest, firsts)| {
                let mut items = value.items();
                firsts
                    .iter()
                    .all(|pattern| items.next().is_some_and(|item| self.test(pattern, item, depth)))
                    && self.test(rest, items.rest(), depth)
            }),
            Pattern::Keyed(module, entries) => {
                let is_keyed = match module {
                    Some(_) => value.as_struct().is_some_and(|record| record.module() == *module),
                    None => {
                        matches!(value.kind(), Kind::Record | Kind::Trie)
                            || value.as_fact().is_some()
                    }
                };
                is_keyed
                    && entries.iter().all(|(key, pattern)| {
                        entry(value, key, self.frame)
                            .is_some_and(|it| self.test(pattern, it, depth))
                    })
            }
        }
    }
}

/// `value` matches. Its parts are moved out if nobody else holds it.
#[inline]
pub(super) fn bind(pattern: &Pattern, value: Value, frame: &mut [Value], state: &State) {
    bind_at(pattern, value, frame, state, 1);
}

#[inline(always)]
fn bind_at(pattern: &Pattern, value: Value, frame: &mut [Value], state: &State, depth: u32) {
    match pattern {
        Pattern::Bind(register) => frame[register.index()] = value,
        Pattern::Any | Pattern::Equal(_) | Pattern::EqualTo(_) | Pattern::OfType(_) => {}
        _ => deeper(depth, || bind_inside(pattern, state.resolve(value), frame, state, depth + 1)),
    }
}

fn bind_inside(
    pattern: &Pattern,
    mut value: Value,
    frame: &mut [Value],
    state: &State,
    depth: u32,
) {
    match pattern {
        Pattern::Tuple(patterns) => value.unpack(patterns.len(), |index, item| {
            bind_at(&patterns[index], item, frame, state, depth)
        }),
        Pattern::List(patterns) => {
            let Some((rest, firsts)) = patterns.split_last() else { return };
            firsts.iter().for_each(|pattern| {
                bind_at(pattern, value.pop_front().unwrap_or_default(), frame, state, depth)
            });
            bind_at(rest, value, frame, state, depth);
        }
        Pattern::Keyed(_, entries) => {
            for (key, pattern) in entries {
                bind_at(
                    pattern,
                    entry(&value, key, frame).cloned().unwrap_or_default(),
                    frame,
                    state,
                    depth,
                );
            }
        }
        Pattern::Both(both) => {
            both.iter().for_each(|pattern| bind_at(pattern, value.clone(), frame, state, depth))
        }
        _ => {}
    }
}

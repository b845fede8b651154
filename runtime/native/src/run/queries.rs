//! Small functions that machine code calls with values in registers. None fails, waits or takes long:
//! where the instruction might, it gives an unset value, and the interpreter takes over.
//! Arguments and results are lent, unless a note says otherwise.

use super::{Run, Words};
use kc3_lang::bytecode::Global;
use kc3_lang::value::{Kind, raw};
use kc3_lang::{Value, cast};
use kc3_vm::{access, concat_short, hashing_work};

const REFUSED: Words = Words(Kind::Unset as u64, 0);
/// Work that is too little to count against the turn.
pub const QUICK_WORK: usize = 256;
/// What [`compare`] gives in place of an order.
pub const UNCOMPARED: i64 = 2;

pub extern "C" fn compare(a: Words, b: Words) -> i64 {
    let (a, b) = (a.lent(), b.lent());
    if a.is_cell() || b.is_cell() {
        UNCOMPARED
    } else if !a.is_heap() && !b.is_heap() {
        a.cmp_inline(&b) as i64
    } else {
        a.cmp_within(&b, QUICK_WORK).map_or(UNCOMPARED, |(order, _)| order as i64)
    }
}

#[inline(always)]
fn search(map: Words, key: Words, answer: impl FnOnce(Option<&Value>) -> Words) -> Words {
    let (map, key) = (map.lent(), key.lent());
    let map = map.as_map().filter(|_| !key.is_cell() && hashing_work(&key) < QUICK_WORK);
    map.map_or(REFUSED, |map| answer(map.get(&key)))
}

/// The value under a key of a map, or else the default.
pub extern "C" fn look_up(map: Words, key: Words, default: Words) -> Words {
    search(map, key, |found| found.map_or(default, Words::of))
}

pub extern "C" fn has_key(map: Words, key: Words) -> Words {
    search(map, key, |found| Words::of(&found.is_some().into()))
}

/// The text of the first values in the buffer, with a reference.
pub extern "C" fn concat(run: &mut Run, count: usize) -> Words {
    // SAFETY: the code has put that many there.
    let parts = unsafe { std::slice::from_raw_parts(run.values().cast::<Value>(), count) };
    concat_short(parts).map_or(REFUSED, Words::giving)
}

/// What a pattern finds under a key of a record, a map or a fact.
pub extern "C" fn entry(container: Words, key: Words) -> Words {
    let (container, key) = (container.lent(), key.lent());
    let found = match (container.as_record(), container.as_map()) {
        (Some(record), _) => key.as_sym().and_then(|key| record.get(key)),
        (_, Some(map)) => map.get(&key),
        _ => key.as_sym().and_then(|key| access::fact_field(&container, key)),
    };
    found.map_or(REFUSED, Words::of)
}

/// Whether it is a struct of that module; for `void`, whether it has keys at all.
pub extern "C" fn is_keyed(value: Words, module: Words) -> u64 {
    let value = value.lent();
    u64::from(match module.lent().as_sym() {
        Some(module) => value.as_struct().is_some_and(|record| record.module() == Some(module)),
        None => matches!(value.kind(), Kind::Record | Kind::Trie) || value.as_fact().is_some(),
    })
}

pub extern "C" fn has_type(value: Words, name: Words) -> u64 {
    name.lent().as_sym().is_some_and(|name| cast::has_type(&value.lent(), name)).into()
}

/// What a variable is set to, or else itself. The result lasts until the next built-in.
pub extern "C" fn follow(run: &mut Run, value: Words) -> Words {
    let (value, state) = (value.lent(), &*run.host.context().state);
    let found = std::iter::successors(Some(&*value), |it| state.binding(it)).last().map(Words::of);
    found.filter(|_| run.is_current()).unwrap_or(REFUSED)
}

/// The value of a global that seldom changes. It lasts for the whole run.
pub extern "C" fn read_global(run: &mut Run, global: &'static Global) -> Words {
    if let Some((_, value)) = run.globals.iter().find(|(other, _)| std::ptr::eq(*other, global)) {
        return Words::of(value);
    }
    let is_watched = global.watch();
    let value = fetch_global(run, global);
    if is_watched && value.0 != REFUSED.0 {
        run.globals.push((global, value.owned()));
        return value;
    }
    drop(value.owned());
    REFUSED
}

/// The value of any global, with a reference.
pub extern "C" fn fetch_global(run: &mut Run, global: &'static Global) -> Words {
    let value = global.get().filter(|value| value.kind() != Kind::Var && run.is_current());
    value.map_or(REFUSED, Words::giving)
}

/// The next message that has not been skipped.
pub extern "C" fn peek(run: &mut Run) -> Words {
    if run.host.context().is_in_transaction() {
        return REFUSED;
    }
    let message = peeked(run);
    if run.is_current() { message } else { REFUSED }
}

pub extern "C" fn peeked(run: &mut Run) -> Words {
    run.host.context().turn.peek().map_or(REFUSED, Words::of)
}

/// The peeked message, with its reference.
pub extern "C" fn take_message(run: &mut Run) -> Words {
    Words::giving(run.host.context().turn.take().unwrap_or_default())
}

/// Adds a reference.
pub extern "C" fn retain(value: Words) {
    std::mem::forget(Value::clone(&value.lent()));
}

/// Gives up a reference.
pub extern "C" fn release(value: Words) {
    drop(value.owned());
}

pub extern "C" fn refill(len: usize) {
    raw::refill(len);
}

/// Frees a slab whose values have been moved out.
pub extern "C" fn give(block: usize, len: usize) {
    // SAFETY: the code held the only reference.
    unsafe { raw::give(std::ptr::with_exposed_provenance_mut(block), len) }
}

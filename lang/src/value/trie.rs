//! Large maps: a persistent hash trie that is updated in place where nobody else holds it.
//!
//! A node is a slab: a bitmap of the branches in use, then two slots for each. These are a key and
//! its value, or `UNSET` and a node. Once the hash is used up, a node is a plain list of entries.

use super::{Kind, Value};

const BITS: u32 = 5;

pub(super) fn empty() -> Value {
    Value::slab(Kind::Trie, 0, 1, |_| 0.into())
}

enum Spot {
    /// The index of the branch's first slot.
    Taken(usize),
    /// Where the branch would go, and the bitmap with it.
    Free(usize, u64),
}

#[inline(always)]
fn branch_bit(hash: u64, shift: u32) -> u64 {
    hash.checked_shr(shift).map_or(0, |rest| 1 << (rest & 31))
}

/// The first x86-64 has no instruction for it, so the compiler would use a dozen others.
#[inline(always)]
#[allow(unsafe_code)]
fn count_ones(bits: u64) -> usize {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("popcnt") {
        let count: usize;
        // SAFETY: the processor has the instruction.
        unsafe {
            std::arch::asm!("popcnt {0}, {0}", inout(reg) bits as usize => count, options(pure, nomem, nostack))
        };
        return count;
    }
    bits.count_ones() as usize
}

#[inline(always)]
fn locate(slots: &[Value], hash: u64, shift: u32, key: &Value) -> Spot {
    if shift >= u64::BITS {
        let found = (1..slots.len()).step_by(2).find(|&at| slots[at] == *key);
        return found.map_or(Spot::Free(slots.len(), 0), Spot::Taken);
    }
    let (bitmap, bit) = (slots[0].bits(), branch_bit(hash, shift));
    // The top of a large trie is full.
    if bitmap == u32::MAX.into() {
        return Spot::Taken(1 + 2 * (hash >> shift & 31) as usize);
    }
    let at = 1 + 2 * count_ones(bitmap & (bit - 1));
    if bitmap & bit == 0 { Spot::Free(at, bitmap | bit) } else { Spot::Taken(at) }
}

#[inline]
pub(super) fn get<'a>(mut node: &'a Value, key: &Value) -> Option<&'a Value> {
    let (hash, mut shift) = (key.hash64(), 0);
    loop {
        let slots = node.slots();
        let Spot::Taken(at) = locate(slots, hash, shift, key) else {
            return None;
        };
        if slots[at].kind() != Kind::Unset {
            return (slots[at] == *key).then(|| &slots[at + 1]);
        }
        (node, shift) = (&slots[at + 1], shift + BITS);
    }
}

/// Tells whether the key is new.
#[inline]
pub(super) fn insert(node: &mut Value, key: Value, value: Value) -> bool {
    insert_at(node, key.hash64(), 0, key, value)
}

fn insert_at(mut node: &mut Value, hash: u64, mut shift: u32, key: Value, value: Value) -> bool {
    loop {
        let at = match locate(node.slots(), hash, shift, &key) {
            Spot::Taken(at) => at,
            Spot::Free(at, bitmap) => {
                splice(node, bitmap, at, 0, [key, value]);
                return true;
            }
        };
        let slots = node.slots_mut();
        shift += BITS;
        if slots[at].kind() != Kind::Unset {
            if slots[at] == key {
                slots[at + 1] = value;
                return false;
            }
            let other_key = std::mem::replace(&mut slots[at], Value::UNSET);
            let other_value = std::mem::replace(&mut slots[at + 1], empty());
            insert_at(&mut slots[at + 1], other_key.hash64(), shift, other_key, other_value);
        }
        node = &mut slots[at + 1];
    }
}

/// The key is in the trie.
pub(super) fn remove(node: &mut Value, hash: u64, shift: u32, key: &Value) {
    let Spot::Taken(at) = locate(node.slots(), hash, shift, key) else {
        return;
    };
    if node.slots()[at].kind() == Kind::Unset {
        let child = &mut node.slots_mut()[at + 1];
        remove(child, hash, shift + BITS, key);
        if child.slots().len() > 1 {
            return;
        }
    }
    let bitmap = node.slots()[0].bits() & !branch_bit(hash, shift);
    splice(node, bitmap, at, 2, []);
}

/// Rebuilds a node with `added` in place of the `removed` slots from `at`.
fn splice<const N: usize>(
    node: &mut Value,
    bitmap: u64,
    at: usize,
    removed: usize,
    added: [Value; N],
) {
    node.splice_slots(at..at + removed, added);
    node.slots_mut()[0] = (bitmap as i64).into();
}

/// In no particular order.
pub(super) fn for_each<'a>(node: &'a Value, visit: &mut impl FnMut(&'a Value, &'a Value)) {
    for [key, value] in node.slots()[1..].as_chunks::<2>().0 {
        if key.kind() == Kind::Unset { for_each(value, visit) } else { visit(key, value) }
    }
}

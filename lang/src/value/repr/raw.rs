//! The layout of values, for machine code that makes and reads them without the types of this crate.

pub use super::count::IMMORTAL;
pub use crate::value::spare::{CLASSES, Class, classes, give, refill};

use super::{Header, Value, boxed};
use crate::bytecode::{Entries, Proto};
use std::mem::{ManuallyDrop, offset_of};

/// An object starts with its count and then its length, of 32 bits each. A slab's values follow.
pub const LENGTH: usize = offset_of!(Header, len);
pub const SLOTS: usize = size_of::<Header>();
const _: () = assert!(offset_of!(Header, count) == 0 && LENGTH == 4);

/// Where [`Entries::by_arity`] lies in the object that a closure's first slot holds.
pub const CALL_ENTRIES: usize =
    boxed::PROTO_OFFSET + offset_of!(Proto, machine_code) + offset_of!(Entries, by_arity);

/// The value with these [`Value::words`], without counting a reference.
///
/// # Safety
/// They are those of a value that outlives the result, or whose reference the caller takes over.
#[inline(always)]
pub unsafe fn value(head: u64, bits: u64) -> ManuallyDrop<Value> {
    ManuallyDrop::new(Value { head, bits })
}

/// The values in a slab; none for other kinds.
#[inline(always)]
pub fn slots(value: &Value) -> &[Value] {
    value.slots()
}

/// A slab of one of the kinds whose `head` this is.
///
/// # Safety
/// The slots are what that kind holds.
#[inline]
pub unsafe fn slab(head: u64, len: usize, slot: impl FnMut(usize) -> Value) -> Value {
    // SAFETY: only the kind and the size are read.
    let model = unsafe { value(head, 0) };
    Value::slab(model.kind(), model.size(), len, slot)
}

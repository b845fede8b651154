//! Counting references, and freeing what has none.

use super::boxed::free_box;
use super::{Header, Kind, Value, layout, surplus};
use crate::value::{Garbage, spare};
use std::sync::atomic::{Ordering, fence};
use std::{alloc, slice};

/// From this count on an object is never freed and its count is no longer written, so that
/// cores can share it without contention. A count that would overflow lands here too.
pub const IMMORTAL: u32 = 1 << 31;

impl Value {
    /// Whether this is the only reference to a heap object.
    #[doc(hidden)]
    #[inline(always)]
    pub fn is_unique(&self) -> bool {
        // SAFETY: a heap value holds a reference to its object.
        self.is_heap() && unsafe { (*self.address()).count.load(Ordering::Acquire) } == 1
    }

    /// Whether copies of this value cost nothing and outlive everything.
    #[doc(hidden)]
    pub fn is_pinned(&self) -> bool {
        self.header().is_none_or(|header| header.count.load(Ordering::Relaxed) >= IMMORTAL)
    }

    /// Makes the object immortal. What it refers to lives on with it.
    #[doc(hidden)]
    pub fn pin(&self) {
        if let Some(header) = self.header().filter(|_| !self.is_pinned()) {
            // Half way up the immortal range, where racing updates cannot carry it out again.
            header.count.store(IMMORTAL + IMMORTAL / 2, Ordering::Relaxed);
        }
    }
}

impl Clone for Value {
    #[inline(always)]
    fn clone(&self) -> Self {
        if self.is_heap() {
            // SAFETY: a heap value holds a reference to its object.
            let count = unsafe { &(*self.address()).count };
            if count.load(Ordering::Relaxed) < IMMORTAL
                && !(self.kind() == Kind::Handle && surplus::take(self.address()))
            {
                count.fetch_add(1, Ordering::Relaxed);
            }
        }
        Self { head: self.head, bits: self.bits }
    }
}

impl Drop for Value {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_heap() {
            // SAFETY: this reference ends here.
            unsafe { release(self.kind(), self.address()) }
        }
    }
}

/// Gives up one reference, and tells whether it was the last.
#[inline(always)]
fn was_last(header: &Header) -> bool {
    // Nobody can copy the only reference while we drop it, so that case needs no atomic write.
    match header.count.load(Ordering::Acquire) {
        1 => true,
        IMMORTAL.. => false,
        _ => {
            let last = header.count.fetch_sub(1, Ordering::Release) == 1;
            fence(Ordering::Acquire);
            last
        }
    }
}

/// # Safety
/// The caller owns a reference to the object and does not use it again.
#[inline(never)]
unsafe fn release(kind: Kind, address: *mut Header) {
    // SAFETY: the reference keeps the object alive until `was_last` gives it up.
    unsafe {
        if !(kind == Kind::Handle && surplus::keep(address)) && was_last(&*address) {
            free(kind, address, 1, &mut { FREED_AT_ONCE });
        }
    }
}

/// Gives up several references to a handle.
///
/// # Safety
/// The caller owns that many, at least one, and does not use them again.
pub(super) unsafe fn release_handle(address: *mut Header, references: u32) {
    // SAFETY: the last of the references keeps the object alive until `was_last` gives it up.
    unsafe {
        if references > 1 && (*address).count.load(Ordering::Relaxed) < IMMORTAL {
            (*address).count.fetch_sub(references - 1, Ordering::Release);
        }
        if was_last(&*address) {
            free(Kind::Handle, address, 1, &mut { FREED_AT_ONCE });
        }
    }
}

/// Objects that one drop frees before it leaves the rest to [`Garbage`]: a fraction of a millisecond.
const FREED_AT_ONCE: i64 = 8192;

/// Whether the object was put off until later. If not, nothing more in this drop will be.
///
/// # Safety
/// Nothing refers to the object any more.
#[cold]
unsafe fn postpone(kind: Kind, address: *mut Header, budget: &mut i64) -> bool {
    let is_postponed = Garbage::accept(|| Remains(kind, address));
    if !is_postponed {
        *budget = i64::MAX;
    }
    is_postponed
}

/// An object that nothing refers to, and that is freed when this is dropped.
pub(in crate::value) struct Remains(Kind, *mut Header);

// SAFETY: it is the only way to the object, and values may be dropped on any thread.
unsafe impl Send for Remains {}

impl Drop for Remains {
    fn drop(&mut self) {
        // SAFETY: nothing else refers to the object.
        unsafe { free(self.0, self.1, 1, &mut { FREED_AT_ONCE }) }
    }
}

/// Frees an object and all that only it refers to. The last slot is a loop, so lists use no stack.
///
/// # Safety
/// Nothing refers to the object any more.
#[inline(never)]
unsafe fn free(mut kind: Kind, mut address: *mut Header, depth: u32, budget: &mut i64) {
    const STACK_CHECK_PERIOD: u32 = 32;
    // SAFETY: the object has the layout of its kind, and each of its slots is a reference we own.
    unsafe {
        while kind < Kind::Str {
            *budget -= 1;
            if *budget < 0 && postpone(kind, address, budget) {
                return;
            }
            let slots =
                slice::from_raw_parts(address.add(1).cast::<Value>(), (*address).len as usize);
            let mut pending: Option<(Kind, *mut Header)> = None;
            for slot in slots {
                if slot.header().is_some_and(was_last)
                    && let Some((kind, address)) = pending.replace((slot.kind(), slot.address()))
                {
                    if depth.is_multiple_of(STACK_CHECK_PERIOD) {
                        crate::deep(|| free(kind, address, depth + 1, budget));
                    } else {
                        free(kind, address, depth + 1, budget);
                    }
                }
            }
            spare::give(address.cast(), slots.len());
            let Some(next) = pending else { return };
            (kind, address) = next;
        }
        match kind {
            Kind::Str => alloc::dealloc(address.cast(), layout((*address).len as usize)),
            Kind::BigInt | Kind::Ratio | Kind::F128 | Kind::Pointer => free_box(kind, address),
            _ => crate::deep(|| free_box(kind, address)),
        }
    }
}

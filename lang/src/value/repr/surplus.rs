//! References to handles that this thread has dropped during a turn, kept for its next copies.
//!
//! Actors on all cores pass the same database to call after call. Counting each copy in the handle
//! would move its cache line between the cores every time.

use super::Header;
use super::count::release_handle;
use std::cell::Cell;
use std::sync::atomic::Ordering;

const HANDLES: usize = 2;

struct Surplus {
    is_open: Cell<bool>,
    /// Each handle, with the number of references that this thread owns here.
    kept: [Cell<(*mut Header, u32)>; HANDLES],
}

const NONE: (*mut Header, u32) = (std::ptr::null_mut(), 0);

thread_local! {
    static SURPLUS: Surplus = const { Surplus { is_open: Cell::new(false), kept: [const { Cell::new(NONE) }; HANDLES] } };
}

#[inline]
pub(in crate::value) fn open() {
    SURPLUS.with(|surplus| surplus.is_open.set(true));
}

/// Gives up all that was kept.
#[inline]
pub(in crate::value) fn close() {
    SURPLUS.with(|surplus| {
        surplus.is_open.set(false);
        for slot in &surplus.kept {
            if let (address, references @ 1..) = slot.replace(NONE) {
                // SAFETY: the slot owned them.
                unsafe { release_handle(address, references) };
            }
        }
    });
}

/// Hands out a kept reference, if there is one. Cold, so that copies of other values save no registers for it.
#[cold]
#[inline(never)]
pub(super) fn take(address: *mut Header) -> bool {
    SURPLUS.with(|surplus| {
        let slot = surplus.kept.iter().find(|slot| slot.get().0 == address && slot.get().1 > 0);
        slot.map(|slot| slot.set((address, slot.get().1 - 1))).is_some()
    })
}

/// Takes over a reference, unless it tells false. The last one still frees the handle at once.
///
/// # Safety
/// The caller owns a reference to the handle.
#[inline]
pub(super) unsafe fn keep(address: *mut Header) -> bool {
    SURPLUS.with(|surplus| {
        let own = surplus.kept.iter().find(|slot| slot.get().0 == address);
        let free = || surplus.kept.iter().find(|slot| slot.get().1 == 0);
        let Some(slot) = own.or_else(free).filter(|_| surplus.is_open.get()) else { return false };
        let references = slot.get().1 + 1;
        // SAFETY: the caller's reference keeps the object alive, and the slot owns the others.
        unsafe {
            if (*address).count.load(Ordering::Acquire) == references {
                slot.set(NONE);
                release_handle(address, references);
            } else {
                slot.set((address, references));
            }
        }
        true
    })
}

//! The memory of small slabs that this thread has just freed, kept for the next ones. Most tuples,
//! list cells and closures live briefly, and this spares them both trips to the allocator.
#![allow(unsafe_code)]

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::cell::Cell;

/// Slabs of fewer values than this are kept.
pub const CLASSES: usize = 10;
/// A thread keeps at most this much of each size.
const KEPT_BYTES: usize = 1 << 20;

/// Free blocks, each of which starts with the address of the next.
#[repr(C)]
pub struct Class {
    pub first: Cell<*mut u8>,
    /// How many more it takes.
    pub room: Cell<usize>,
}

struct Keeper;

thread_local! {
    // Without a destructor, so that reaching it costs nothing. It has no room until `Keeper` exists.
    static SPARE: [Class; CLASSES] = const { [const { Class { first: Cell::new(std::ptr::null_mut()), room: Cell::new(0) } }; CLASSES] };
    static KEEPER: Keeper = {
        SPARE.with(|classes| classes.iter().enumerate().for_each(|(len, class)| class.room.set(KEPT_BYTES / layout(len).size())));
        Keeper
    };
}

/// From now on this thread keeps spare memory, until it ends.
#[doc(hidden)]
#[inline]
pub fn keep_spare_memory() {
    KEEPER.with(|_| ());
}

/// Gives this thread's spare memory back to the allocator.
#[doc(hidden)]
pub fn free_spare_memory() {
    for len in 0..CLASSES {
        while let Some(block) = take(len) {
            // SAFETY: `give` got it with this layout.
            unsafe { dealloc(block, layout(len)) };
        }
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        free_spare_memory();
        SPARE.with(|classes| classes.iter().for_each(|class| class.room.set(0)));
    }
}

/// This thread's classes, by the length of their slabs.
#[inline]
pub fn classes() -> *const [Class; CLASSES] {
    SPARE.try_with(std::ptr::from_ref).expect("they have no destructor")
}

/// Fills an empty class with a few new blocks, to be taken in the order of their allocation.
pub fn refill(len: usize) {
    const BATCH: usize = 32;
    keep_spare_memory();
    // SAFETY: the layout is never empty.
    let blocks: [*mut u8; BATCH] = std::array::from_fn(|_| unsafe { alloc(layout(len)) });
    for block in blocks.into_iter().rev() {
        if block.is_null() {
            handle_alloc_error(layout(len));
        }
        // SAFETY: it was allocated just now.
        unsafe { give(block, len) };
    }
}

/// A header and `len` values.
#[inline(always)]
pub(super) fn layout(len: usize) -> Layout {
    // SAFETY: slabs have at most 2^32 values, far from overflow.
    unsafe { Layout::from_size_align_unchecked(8 + 16 * len, 8) }
}

/// As `SPARE.with`, which is not always inlined.
#[inline(always)]
fn with_classes<T>(work: impl FnOnce(&[Class; CLASSES]) -> T) -> T {
    // SAFETY: they have no destructor, and so last as long as this thread.
    work(unsafe { &*classes() })
}

#[inline(always)]
pub(super) fn take(len: usize) -> Option<*mut u8> {
    with_classes(|classes| {
        let class = classes.get(len).filter(|class| !class.first.get().is_null())?;
        class.room.set(class.room.get() + 1);
        // SAFETY: `give` wrote the next address at the start of the block.
        Some(class.first.replace(unsafe { class.first.get().cast::<*mut u8>().read() }))
    })
}

/// # Safety
/// `block` was allocated with `layout(len)`, and nothing uses it any more.
#[inline(always)]
pub unsafe fn give(block: *mut u8, len: usize) {
    // SAFETY: the caller's promise; a block holds at least one address.
    with_classes(|classes| unsafe {
        match classes.get(len).filter(|class| class.room.get() > 0) {
            Some(class) => {
                class.room.set(class.room.get() - 1);
                block.cast::<*mut u8>().write(class.first.replace(block));
            }
            None => dealloc(block, layout(len)),
        }
    });
}

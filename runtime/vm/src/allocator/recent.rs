//! The blocks that a thread which runs actors has just freed, kept for its next allocations.
//!
//! mimalloc hands out all of a page before it reuses a block. Short-lived objects of many sizes
//! then walk through more memory than the processor's cache holds.
#![allow(unsafe_code)]

use libmimalloc_sys::mi_free;
use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::{NonNull, null_mut};

const WORD: usize = size_of::<usize>();
const LARGEST: usize = 16 << 10;
const CLASSES: usize = Class::of_size(LARGEST).0 + 1;
/// What a thread keeps of each class, at most.
const KEPT_BYTES: usize = 64 << 10;
const KEPT_BLOCKS: usize = 256;

/// Sizes that share their blocks. As in mimalloc, there are four for each doubling.
#[derive(Clone, Copy)]
pub struct Class(usize);

/// Free blocks, each of which starts with the address of the next.
struct List {
    first: Cell<*mut u8>,
    room: Cell<usize>,
}

struct Keeper;

thread_local! {
    // Without a destructor, so that reaching it allocates nothing. It has no room until `Keeper` exists.
    static LISTS: [List; CLASSES] = const { [const { List { first: Cell::new(null_mut()), room: Cell::new(0) } }; CLASSES] };
    static KEEPER: Keeper = {
        kc3_lang::value::keep_spare_memory();
        set_rooms(|class| (KEPT_BYTES / class.size()).min(KEPT_BLOCKS));
        Keeper
    };
}

/// From now on this thread keeps freed memory, until it ends.
#[inline]
pub fn keep_freed_memory() {
    KEEPER.with(|_| ());
}

fn set_rooms(room: impl Fn(Class) -> usize) {
    LISTS.with(|lists| (0..CLASSES).for_each(|at| lists[at].room.set(room(Class(at)))));
}

impl Drop for Keeper {
    fn drop(&mut self) {
        for class in (0..CLASSES).map(Class) {
            while let Some(block) = class.take() {
                // SAFETY: `keep` got it from mimalloc.
                unsafe { mi_free(block.as_ptr().cast()) };
            }
        }
        set_rooms(|_| 0);
    }
}

impl Class {
    #[inline(always)]
    pub fn of(layout: Layout) -> Option<Self> {
        (layout.align() <= WORD && layout.size() <= LARGEST).then(|| Self::of_size(layout.size()))
    }

    #[inline(always)]
    const fn of_size(bytes: usize) -> Self {
        let last_word = bytes.saturating_sub(1) / WORD;
        let step = (last_word | 4).ilog2() as usize - 2;
        Self(4 * step + (last_word >> step))
    }

    /// The largest of its sizes, which all its blocks have.
    #[inline(always)]
    pub fn size(self) -> usize {
        let step = (self.0 / 4).saturating_sub(1);
        ((self.0 - 4 * step + 1) << step) * WORD
    }

    #[inline(always)]
    pub fn take(self) -> Option<NonNull<u8>> {
        LISTS.with(|lists| {
            let list = lists.get(self.0)?;
            let block = NonNull::new(list.first.get())?;
            // SAFETY: `keep` wrote the next address at the start of the block.
            list.first.set(unsafe { block.cast().read() });
            list.room.set(list.room.get() + 1);
            Some(block)
        })
    }

    /// False if there is no room for it.
    ///
    /// # Safety
    /// mimalloc gave the block, for this class's size, and nothing uses it any more.
    #[inline(always)]
    pub unsafe fn keep(self, block: *mut u8) -> bool {
        LISTS.with(|lists| {
            let Some(list) = lists.get(self.0).filter(|it| it.room.get() > 0) else { return false };
            list.room.set(list.room.get() - 1);
            // SAFETY: the caller's promise; a block holds at least one address.
            unsafe { block.cast::<*mut u8>().write(list.first.replace(block)) };
            true
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_has_the_smallest_class_that_holds_it_and_wastes_no_more_than_mimalloc() {
        for bytes in 1..=LARGEST {
            let class = Class::of_size(bytes);
            assert!(class.0 < CLASSES && class.size() >= bytes, "{bytes}");
            assert!(class.0 == 0 || Class(class.0 - 1).size() < bytes, "{bytes}");
            // SAFETY: it only calculates.
            assert!(class.size() <= unsafe { libmimalloc_sys::mi_good_size(bytes) }, "{bytes}");
        }
    }
}

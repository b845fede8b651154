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
    /// The room when it is empty.
    capacity: Cell<usize>,
}

struct Keeper;

thread_local! {
    // Without a destructor, so that reaching it allocates nothing. It has no capacity until `Keeper` exists.
    static LISTS: [List; CLASSES] = const { [const { List { first: Cell::new(null_mut()), room: Cell::new(0), capacity: Cell::new(0) } }; CLASSES] };
    static KEEPER: Keeper = {
        kc3_lang::value::keep_spare_memory();
        set_capacities(|class| (KEPT_BYTES / class.size()).min(KEPT_BLOCKS));
        Keeper
    };
}

/// From now on this thread keeps freed memory, until it ends.
#[inline]
pub fn keep_freed_memory() {
    KEEPER.with(|_| ());
}

fn set_capacities(of: impl Fn(Class) -> usize) {
    LISTS.with(|lists| {
        for (at, list) in lists.iter().enumerate() {
            list.close();
            list.capacity.set(of(Class(at)));
        }
    });
}

impl List {
    /// Frees all, and keeps none until its class is next wanted. So the scattered blocks of a
    /// large value that is dropped do not keep their pages from the system.
    #[cold]
    fn close(&self) {
        self.room.set(0);
        while let Some(block) = NonNull::new(self.first.get()) {
            // SAFETY: `keep` got it from mimalloc, and wrote the next address at its start.
            unsafe {
                self.first.set(block.cast().read());
                mi_free(block.as_ptr().cast());
            }
        }
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        set_capacities(|_| 0);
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
            let Some(block) = NonNull::new(list.first.get()) else {
                list.room.set(list.capacity.get());
                return None;
            };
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
            let Some(list) = lists.get(self.0) else { return false };
            if list.room.get() == 0 {
                if !list.first.get().is_null() {
                    list.close();
                }
                return false;
            }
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
    use crate::Allocator;
    use std::alloc::GlobalAlloc;

    #[test]
    fn blocks_keep_their_bytes_and_fit_any_size_of_their_class() {
        keep_freed_memory();
        let (mut random, mut held) = (fastrand::Rng::with_seed(1), Vec::new());
        let bytes = |block, size| unsafe { std::slice::from_raw_parts_mut(block, size) };
        for _ in 0..20_000 {
            let (most, align) = (1 << random.u32(..16), 1 << random.u32(..6));
            let mut layout = Layout::from_size_align(random.usize(1..=most), align).unwrap();
            let old = (held.len() > 50).then(|| held.swap_remove(random.usize(..held.len())));
            let block = match (old, random.bool()) {
                (None, true) => unsafe { Allocator.alloc(layout) },
                (None, false) => {
                    let block = unsafe { Allocator.alloc_zeroed(layout) };
                    assert_eq!(bytes(block, layout.size()), vec![0; layout.size()]);
                    block
                }
                (Some((block, old, _)), true) => {
                    unsafe { Allocator.dealloc(block, old) };
                    continue;
                }
                (Some((block, old, mark)), false) => {
                    let block = unsafe { Allocator.realloc(block, old, layout.size()) };
                    layout = Layout::from_size_align(layout.size(), old.align()).unwrap();
                    let kept = layout.size().min(old.size());
                    assert_eq!(bytes(block, kept), vec![mark; kept]);
                    block
                }
            };
            let usable = unsafe { libmimalloc_sys::mi_usable_size(block.cast()) };
            assert!(usable >= Class::of(layout).map_or(layout.size(), Class::size));
            assert!(block.addr().is_multiple_of(layout.align()));
            let mark = random.u8(1..);
            bytes(block, layout.size()).fill(mark);
            held.push((block, layout, mark));
        }
    }

    #[test]
    fn a_freed_block_is_used_next_but_none_of_very_many_is_kept() {
        keep_freed_memory();
        let layout = Layout::new::<[u64; 5]>();
        let left_of = |count: usize| {
            let blocks = Vec::from_iter((0..count).map(|_| unsafe { Allocator.alloc(layout) }));
            blocks.iter().for_each(|&block| unsafe { Allocator.dealloc(block, layout) });
            Class::of(layout).unwrap().take().map(|next| next.as_ptr() == blocks[count - 1])
        };
        assert_eq!([3, KEPT_BLOCKS + 10, 3].map(left_of), [Some(true), None, Some(true)]);
    }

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

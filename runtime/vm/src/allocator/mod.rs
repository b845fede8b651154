//! The commands' allocator: mimalloc, behind each thread's recently freed blocks.
#![allow(unsafe_code)]

#[cfg(target_os = "linux")]
mod huge_pages;
mod recent;

pub(crate) use recent::keep_freed_memory;

use libmimalloc_sys::{
    mi_free, mi_malloc, mi_malloc_aligned, mi_realloc_aligned, mi_zalloc_aligned,
};
use libmimalloc_sys::{mi_option_get, mi_option_set, mi_option_t};
use parking_lot::Mutex;
use recent::Class;
use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_long;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

pub struct Allocator;

impl Allocator {
    /// Comes before the first allocation, and is followed by [`Self::start_small`].
    #[cfg(target_os = "linux")]
    pub extern "C" fn before_main() {
        huge_pages::hold_back();
        // SAFETY: the option is one word, which mimalloc reads for each new arena.
        unsafe {
            USUAL_ARENA_KIB.store(mi_option_get(ARENA_RESERVE), Relaxed);
            mi_option_set(ARENA_RESERVE, mi_option_get(ARENA_RESERVE).min(FIRST_ARENA_KIB));
        }
    }

    /// Keeps the heap in small pages until it has grown, and spares tidying it at the exit.
    pub fn start_small() {
        // SAFETY: the option is one word, which mimalloc reads at the exit.
        unsafe { mi_option_set(DESTROY_ON_EXIT, LEAVE_TO_SYSTEM) };
        #[cfg(target_os = "linux")]
        {
            huge_pages::start_small();
            if let usual @ 1.. = USUAL_ARENA_KIB.load(Relaxed) {
                // SAFETY: as in `before_main`.
                unsafe { mi_option_set(ARENA_RESERVE, usual) };
            }
        }
    }
}

/// The bytes to ask of mimalloc, so that the block can later serve any size of its class.
#[inline(always)]
fn full_size(layout: Layout) -> usize {
    Class::of(layout).map_or(layout.size(), Class::size)
}

// SAFETY: every block is mimalloc's, is aligned at least to a word, and has its layout's full size.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if let Some(block) = Class::of(layout).and_then(Class::take) {
            return block.as_ptr();
        }
        let is_plain = layout.align() <= size_of::<usize>();
        unsafe {
            if is_plain {
                mi_malloc(full_size(layout))
            } else {
                mi_malloc_aligned(layout.size(), layout.align())
            }
        }
        .cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe {
            let Some(block) = Class::of(layout).and_then(Class::take) else {
                return mi_zalloc_aligned(full_size(layout), layout.align()).cast();
            };
            block.write_bytes(0, layout.size());
            block.as_ptr()
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe {
            if !Class::of(layout).is_some_and(|class| class.keep(block)) {
                mi_free(block.cast());
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            if full_size(wanted) == full_size(layout) {
                return block;
            }
            let Some(moved) = Class::of(wanted).and_then(Class::take) else {
                return mi_realloc_aligned(block.cast(), full_size(wanted), layout.align()).cast();
            };
            moved.as_ptr().copy_from_nonoverlapping(block, size.min(layout.size()));
            self.dealloc(block, layout);
            moved.as_ptr()
        }
    }
}

// Options of the pinned version of mimalloc, whose bindings do not name them.
const DESTROY_ON_EXIT: mi_option_t = 22;
const LEAVE_TO_SYSTEM: c_long = 2;
const ARENA_RESERVE: mi_option_t = 23;
/// The tables of an arena are written at once, and grow with its size.
const FIRST_ARENA_KIB: c_long = 64 << 10;
const PURGE_DELAY: mi_option_t = 15;
const BUSY_PURGE_DELAY_MS: c_long = 10_000;

static USUAL_ARENA_KIB: AtomicI64 = AtomicI64::new(0);

/// How many [`LongWork`]s there are, and the delay to go back to.
static LONG_WORKS: Mutex<(usize, c_long)> = Mutex::new((0, 0));

/// While one lives, freed memory is given back to the system later. Work on huge values frees and
/// takes large buffers over and over, and giving each back stalls every thread of the process.
pub(crate) struct LongWork(());

impl LongWork {
    pub fn begin() -> Self {
        let mut works = LONG_WORKS.lock();
        if works.0 == 0 {
            // SAFETY: the option is one word, which mimalloc reads anew at each use.
            unsafe {
                works.1 = mi_option_get(PURGE_DELAY);
                mi_option_set(
                    PURGE_DELAY,
                    if works.1 > 0 { works.1.max(BUSY_PURGE_DELAY_MS) } else { works.1 },
                );
            }
        }
        works.0 += 1;
        Self(())
    }
}

impl Drop for LongWork {
    fn drop(&mut self) {
        let mut works = LONG_WORKS.lock();
        works.0 -= 1;
        if works.0 == 0 {
            // SAFETY: as in `begin`.
            unsafe { mi_option_set(PURGE_DELAY, works.1) }
        }
    }
}

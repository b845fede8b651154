//! The commands' allocator: mimalloc, by its quickest entry where no special alignment is asked.
#![allow(unsafe_code)]

use libmimalloc_sys::{
    mi_free, mi_malloc, mi_malloc_aligned, mi_realloc_aligned, mi_zalloc_aligned,
};
use libmimalloc_sys::{mi_option_get, mi_option_set, mi_option_t};
use parking_lot::Mutex;
use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_long;

pub struct Allocator;

impl Allocator {
    #[cfg(target_os = "linux")]
    pub const BEFORE_MAIN: extern "C" fn() = crate::huge_pages::hold_back;

    /// Keeps the heap in small pages until it has grown, and spares tidying it at the exit.
    pub fn start_small() {
        // SAFETY: the option is one word, which mimalloc reads at the exit.
        unsafe { mi_option_set(DESTROY_ON_EXIT, LEAVE_TO_SYSTEM) };
        #[cfg(target_os = "linux")]
        crate::huge_pages::start_small();
    }
}

// SAFETY: each call passes on to mimalloc, all of whose blocks are aligned to a word.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let is_plain = layout.align() <= size_of::<usize>();
        unsafe {
            if is_plain {
                mi_malloc(layout.size())
            } else {
                mi_malloc_aligned(layout.size(), layout.align())
            }
        }
        .cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { mi_zalloc_aligned(layout.size(), layout.align()) }.cast()
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _layout: Layout) {
        unsafe { mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { mi_realloc_aligned(block.cast(), size, layout.align()) }.cast()
    }
}

// Options of the pinned version of mimalloc, whose bindings do not name them.
const DESTROY_ON_EXIT: mi_option_t = 22;
const LEAVE_TO_SYSTEM: c_long = 2;
const PURGE_DELAY: mi_option_t = 15;
const BUSY_PURGE_DELAY_MS: c_long = 10_000;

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

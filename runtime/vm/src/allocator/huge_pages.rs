//! Small pages for a small program, and huge ones as soon as its heap is large.
//!
//! Each thread spreads its first objects over megabytes, and huge pages would have all of those
//! cleared, and resident. But with small ones a database misses the TLB at every step.
#![allow(unsafe_code)]

use libc::{MADV_HUGEPAGE, MADV_NOHUGEPAGE, c_int, c_ulong, c_ulonglong, c_void};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

const HUGE_PAGE: usize = 2 << 20;
const SMALLEST_PAGE: usize = 4 << 10;
/// Huge pages' worth of the heap's start that begins in small ones.
const REGIONS: usize = 16;
/// Linux 6.1 and later. Before, the kernel does the same in its own time.
const MADV_COLLAPSE: c_int = 25;
const NONE: c_ulong = 0;

/// The regions that have become huge pages.
static ENLARGED: AtomicU32 = AtomicU32::new(0);

fn advise(start: *mut c_void, regions: usize, advice: c_int) {
    // SAFETY: no such advice changes any content, and it fails where nothing is mapped.
    unsafe { libc::madvise(start, regions * HUGE_PAGE, advice) };
}

/// Whether [`hold_back`] has turned huge pages off.
static ARE_HELD_BACK: AtomicBool = AtomicBool::new(false);

fn turn_off(is_off: bool) -> bool {
    // SAFETY: it only changes a setting of the process.
    unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, c_ulong::from(is_off), NONE, NONE, NONE) == 0 }
}

/// Until [`start_small`]. mimalloc maps the heap and writes to it in one go, which would clear two huge pages.
pub fn hold_back() {
    // SAFETY: it only reads a setting of the process.
    let are_on = unsafe { libc::prctl(libc::PR_GET_THP_DISABLE, NONE, NONE, NONE, NONE) } == 0;
    ARE_HELD_BACK.store(are_on && turn_off(true), Relaxed);
}

pub fn start_small() {
    let first = std::hint::black_box(Box::new(0u8));
    let start = std::ptr::from_ref(&*first).map_addr(|address| address & !(HUGE_PAGE - 1));
    advise(start.cast_mut().cast(), REGIONS, MADV_NOHUGEPAGE);
    if ARE_HELD_BACK.load(Relaxed) {
        turn_off(false);
    }
    // SAFETY: the function allocates nothing, and may run on any thread.
    unsafe { libmimalloc_sys::mi_register_deferred_free(Some(enlarge), start.cast_mut().cast()) };
}

/// mimalloc calls this after every few megabytes that a thread has allocated.
extern "C" fn enlarge(_: bool, heartbeat: c_ulonglong, start: *mut c_void) {
    const EAGER_BEATS: c_ulonglong = 32;
    let enlarged = ENLARGED.load(Relaxed);
    let mut resident = [0u8; REGIONS * HUGE_PAGE / SMALLEST_PAGE];
    // SAFETY: there is a byte for each page.
    if enlarged.count_ones() as usize == REGIONS
        || (heartbeat > EAGER_BEATS && !heartbeat.is_multiple_of(EAGER_BEATS))
        || unsafe { libc::mincore(start, REGIONS * HUGE_PAGE, resident.as_mut_ptr()) } != 0
    {
        return;
    }
    // SAFETY: it only reads a setting.
    let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let regions = resident.chunks(HUGE_PAGE / page_size).take(REGIONS);
    let shares =
        regions.map(|pages| 4 * pages.iter().filter(|page| *page & 1 == 1).count() / pages.len());
    for (region, _) in
        shares.enumerate().filter(|(at, quarters)| *quarters >= 2 && enlarged >> at & 1 == 0)
    {
        let is_growing = ENLARGED.fetch_or(1 << region, Relaxed).count_ones() >= 3;
        let place = start.wrapping_byte_add(region * HUGE_PAGE);
        // A heap that has filled several regions goes on in the next.
        advise(place, if is_growing { REGIONS - region } else { 1 }, MADV_HUGEPAGE);
        advise(place, 1, MADV_COLLAPSE);
    }
}

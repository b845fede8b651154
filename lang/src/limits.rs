//! The limits of the language. Each is process-wide and can be raised by the flag it names.

use crate::{Fault, FaultKind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

pub struct Limit {
    value: AtomicUsize,
    ceiling: usize,
    what: &'static str,
    flag: &'static str,
}

/// Nesting in source, JSON, and new values for files and peers.
pub static NESTING: Limit = Limit::new(1_000, usize::MAX, "levels of nesting", "--max-nesting");
/// Calls in progress in one actor.
pub static CALLS: Limit = Limit::new(2_000_000, 1 << 27, "calls in progress", "--max-calls");
/// The size of one integer.
pub static INTEGER_BITS: Limit =
    Limit::new(1 << 30, 1 << 40, "bits in one integer", "--max-integer-bits");
/// The size of one string, list or array made by a single call. A string keeps its length in 32 bits.
pub static BYTES: Limit =
    Limit::new(1 << 31, u32::MAX as usize, "bytes in one string, list or array", "--max-bytes");

/// What one item of a list counts for against [`BYTES`].
pub const LIST_CELL_BYTES: usize = 40;

static HAS_FLAGS: AtomicBool = AtomicBool::new(true);

/// For a command that has none of the flags, so that no error advises one.
pub fn advise_no_flags() {
    HAS_FLAGS.store(false, Relaxed);
}

impl Limit {
    const fn new(value: usize, ceiling: usize, what: &'static str, flag: &'static str) -> Self {
        Self { value: AtomicUsize::new(value), ceiling, what, flag }
    }

    #[inline]
    pub fn get(&self) -> usize {
        self.value.load(Relaxed)
    }

    pub fn set(&self, value: usize) -> Result<(), Fault> {
        if value == 0 || value > self.ceiling {
            let message = format!("{} takes a number from 1 to {}", self.flag, self.ceiling);
            return Err(Fault::new(FaultKind::Limit, message));
        }
        self.value.store(value, Relaxed);
        Ok(())
    }

    #[inline]
    pub fn check(&self, amount: usize) -> Result<(), Fault> {
        if amount <= self.get() { Ok(()) } else { Err(self.exceeded()) }
    }

    #[cold]
    pub fn exceeded(&self) -> Fault {
        let message = format!("past the limit of {} {}", self.get(), self.what);
        let fault = Fault::new(FaultKind::Limit, message);
        if HAS_FLAGS.load(Relaxed) {
            fault.with_hint(format!("{} raises it", self.flag))
        } else {
            fault
        }
    }
}

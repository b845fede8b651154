//! What a function keeps for a compiler to machine code, and when that compiler's assumptions end.

use std::any::Any;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

/// Where machine code takes over a function. The numbers mean something only to the compiler, and 0 is none.
#[derive(Default)]
pub struct Entries {
    /// For calls from machine code, by the number of arguments.
    pub by_arity: [AtomicUsize; Self::ARITIES],
    /// For the interpreter, by instruction.
    pub by_instruction: OnceLock<Box<[AtomicUsize]>>,
    /// The compiler's own data, which is dropped with the function.
    pub attachment: OnceLock<Box<dyn Any + Send + Sync>>,
}

impl Entries {
    pub const ARITIES: usize = 8;

    #[inline(always)]
    pub fn at(&self, instruction: usize) -> usize {
        let entry = self.by_instruction.get().and_then(|entries| entries.get(instruction));
        entry.map_or(0, |entry| entry.load(Ordering::Acquire))
    }
}

static EPOCH: AtomicU64 = AtomicU64::new(0);

/// Grows whenever something changes that machine code may have taken as fixed.
#[inline(always)]
pub fn epoch() -> u64 {
    EPOCH.load(Ordering::SeqCst)
}

pub(crate) fn end_epoch() {
    EPOCH.fetch_add(1, Ordering::SeqCst);
}

//! What a function keeps for a compiler to machine code, and when that compiler's assumptions end.

use super::Op;
use std::any::Any;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU16, AtomicU64, AtomicUsize, Ordering};

/// Where machine code takes over a function. The numbers mean something only to the compiler, and 0 is none.
#[derive(Default)]
pub struct Entries {
    /// For calls from machine code, by the number of arguments.
    pub by_arity: [AtomicUsize; Self::ARITIES],
    /// For the interpreter.
    by_instruction: OnceLock<Offers>,
    /// The compiler's own data, which is dropped with the function.
    pub attachment: OnceLock<Box<dyn Any + Send + Sync>>,
}

struct Offers {
    /// The address of the first instruction.
    start: usize,
    entries: Box<[AtomicUsize]>,
}

/// How many instructions have an entry, among those whose addresses end as this one does.
#[inline(always)]
fn offered_like(address: usize) -> &'static AtomicU16 {
    static OFFERED: [AtomicU16; 1 << 13] = [const { AtomicU16::new(0) }; _];
    &OFFERED[address / size_of::<Op>() % OFFERED.len()]
}

impl Offers {
    fn set(&self, instruction: usize, entry: usize) {
        let count = offered_like(self.start + instruction * size_of::<Op>());
        match (self.entries[instruction].swap(entry, Ordering::AcqRel), entry) {
            (0, 1..) => _ = count.fetch_add(1, Ordering::Relaxed),
            (1.., 0) => _ = count.fetch_sub(1, Ordering::Relaxed),
            _ => {}
        }
    }
}

impl Drop for Offers {
    fn drop(&mut self) {
        (0..self.entries.len()).for_each(|instruction| self.set(instruction, 0));
    }
}

impl Entries {
    pub const ARITIES: usize = 8;

    /// False for most instructions without an entry, and far quicker than finding their function's.
    #[inline(always)]
    pub fn may_include(op: *const Op) -> bool {
        offered_like(op.addr()).load(Ordering::Relaxed) != 0
    }

    /// `code` is that of the function which has these entries.
    pub fn set(&self, code: &[Op], instruction: usize, entry: usize) {
        let offers = self.by_instruction.get_or_init(|| Offers {
            start: code.as_ptr().addr(),
            entries: code.iter().map(|_| AtomicUsize::new(0)).collect(),
        });
        offers.set(instruction, entry);
    }

    #[inline(always)]
    pub fn at(&self, instruction: usize) -> usize {
        let entry = self.by_instruction.get().and_then(|offers| offers.entries.get(instruction));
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

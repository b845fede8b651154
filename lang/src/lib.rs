//! KC3 values, numbers, reader, printer and compiler.
//!
//! Invariants:
//! - No I/O and no threads.
//! - No input panics or overflows the stack: each recursion goes through [`deep`] or is bounded by
//!   [`limits::NESTING`].
//! - `Eq`, `Ord` and `Hash` of [`Value`] agree, and the order is total.

pub mod bytecode;
pub mod cast;
pub mod codec;
pub mod compile;
mod fault;
pub mod grammar;
pub mod habits;
pub mod limits;
pub mod number;
pub mod print;
pub mod read;
mod source;
mod sym;
pub mod syntax;
pub mod value;

pub use fault::{Fault, FaultKind};
pub use source::{Place, Source};
pub use sym::Sym;
pub use value::{Value, View};

/// Runs one level of a recursion over user data, on a fresh piece of stack if this one runs low.
#[inline]
pub fn deep<R>(level: impl FnOnce() -> R) -> R {
    const RED_ZONE: usize = 96 * 1024;
    const SEGMENT: usize = 2 * 1024 * 1024;
    stacker::maybe_grow(RED_ZONE, SEGMENT, level)
}

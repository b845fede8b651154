//! The instructions. This table is their specification.
//!
//! `to` is a jump, counted in instructions from this one. With `take`, the operand is not used
//! again, so it is moved and not copied. A run of registers from `first` is always moved. An
//! operand that holds a set variable reads as that variable's value. Arithmetic, jumps and `Field`
//! may get an unset register, which reads as its global: see `Proto::fallback`.

use super::{Global, Kept, Pattern, Reg, StructSite};
use crate::number::{Bitwise, Divisor};
use crate::{Sym, Value};
use std::sync::atomic::AtomicU16;

const _: () = assert!(size_of::<Op>() == 16);

/// Where a field was found the last time.
#[derive(Default)]
pub struct Hint(pub AtomicU16);

/// What an `Enter` does when the actor unwinds past it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// Stops an error: puts its tuple in `slot` and jumps.
    Try,
    /// Puts the unwinding in `slot` and jumps to the clean-up, which ends with `Continue`.
    Protect,
    /// Stops a `return_from` with the name in `slot`: puts its value there and jumps.
    Block,
    /// Rolls back on an error. A conflict goes to `retry`. A jump out of it is put in `slot` and
    /// goes to `to`, which commits, with the guard still in place.
    Transaction,
}

#[rustfmt::skip]
#[repr(u8)]
pub enum Op {
    Move { take: bool, dst: Reg, src: Reg },
    /// As `Move`, but reads `global` if `src` is unset.
    MoveOrGlobal { take: bool, dst: Reg, src: Reg, global: &'static Global },
    Int { dst: Reg, value: i64 },
    Const { dst: Reg, value: Kept<Value> },
    Void { dst: Reg },
    Unset { dst: Reg },
    Global { dst: Reg, global: &'static Global },
    Capture { dst: Reg, index: u16 },
    /// The running function.
    Myself { dst: Reg },
    /// A top-level variable, or unset.
    Import { dst: Reg, name: Sym },
    /// Stores a top-level variable, unless `src` is unset.
    Export { src: Reg, name: Sym },

    Add { take: bool, dst: Reg, a: Reg, b: Reg },
    Subtract { take: bool, dst: Reg, a: Reg, b: Reg },
    Multiply { take: bool, dst: Reg, a: Reg, b: Reg },
    Divide { take: bool, dst: Reg, a: Reg, b: Reg },
    Modulo { take: bool, dst: Reg, a: Reg, b: Reg },
    AddInt { take: bool, dst: Reg, a: Reg, b: i64 },
    SubtractInt { take: bool, dst: Reg, a: Reg, b: i64 },
    MultiplyInt { take: bool, dst: Reg, a: Reg, b: i64 },
    DivideInt { take: bool, dst: Reg, a: Reg, b: Kept<Divisor> },
    ModuloInt { take: bool, dst: Reg, a: Reg, b: Kept<Divisor> },
    AddFloat { dst: Reg, a: Reg, b: f64 },
    SubtractFloat { dst: Reg, a: Reg, b: f64 },
    MultiplyFloat { dst: Reg, a: Reg, b: f64 },
    DivideFloat { dst: Reg, a: Reg, b: f64 },
    Float { dst: Reg, value: f64 },
    Bits { operation: Bitwise, dst: Reg, a: Reg, b: Reg },
    BitsInt { operation: Bitwise, dst: Reg, a: Reg, b: i64 },
    Negate { dst: Reg, src: Reg },
    Cast { take: bool, dst: Reg, src: Reg, type_name: Sym },

    Jump { to: i32 },
    JumpIf { src: Reg, to: i32 },
    JumpUnless { src: Reg, to: i32 },
    JumpLess { a: Reg, b: Reg, to: i32 },
    JumpLessOrEqual { a: Reg, b: Reg, to: i32 },
    JumpEqual { a: Reg, b: Reg, to: i32 },
    JumpNotEqual { a: Reg, b: Reg, to: i32 },
    JumpLessInt { a: Reg, to: i32, b: i64 },
    JumpLessOrEqualInt { a: Reg, to: i32, b: i64 },
    JumpGreaterInt { a: Reg, to: i32, b: i64 },
    JumpGreaterOrEqualInt { a: Reg, to: i32, b: i64 },
    JumpEqualInt { a: Reg, to: i32, b: i64 },
    JumpNotEqualInt { a: Reg, to: i32, b: i64 },
    /// Jumps if whether `a < b` is `when`.
    JumpLessFloat { when: bool, a: Reg, to: i32, b: f64 },
    JumpGreaterFloat { when: bool, a: Reg, to: i32, b: f64 },
    /// Jumps if whether `a` equals `b` is `when`. `b` has one representation: a symbol, `[]`, ….
    JumpSame { when: bool, a: Reg, to: i32, b: Kept<Value> },

    /// Takes a list apart, or jumps and changes nothing.
    MatchCons { take: bool, src: Reg, head: Reg, tail: Reg, to: i32 },
    /// If the list in `src` has a first item, moves that to `head` and jumps.
    NextItem { src: Reg, head: Reg, to: i32 },
    /// As `MatchCons`, for a tuple of two.
    MatchPair { take: bool, src: Reg, left: Reg, right: Reg, to: i32 },
    /// Jumps unless `src` matches.
    Test { src: Reg, to: i32, pattern: Kept<Pattern> },
    /// Binds the names of a pattern that `src` matches.
    Bind { take: bool, src: Reg, pattern: Kept<Pattern> },
    /// Fails, since no clause takes the `count` arguments.
    NoClause { count: u16 },
    /// Warns that no pattern fitted `src`, while nothing looks at the outcome.
    Unmatched { src: Reg },

    Tuple { dst: Reg, first: Reg, count: u16 },
    Cons { take: bool, take_tail: bool, dst: Reg, head: Reg, tail: Reg },
    /// The last of the run is the tail.
    List { dst: Reg, first: Reg, count: u16 },
    Record { dst: Reg, first: Reg, shape: Kept<Value> },
    /// The run is keys and values in turn.
    Map { dst: Reg, first: Reg, count: u16 },
    /// The run is a value for each key of the site, after the struct to change if it is an `update`.
    Struct { update: bool, dst: Reg, first: Reg, site: Kept<StructSite> },
    /// The text of the run.
    Concat { dst: Reg, first: Reg, count: u16 },
    Closure { dst: Reg, first: Reg, count: u16, proto: Kept<Value> },
    /// `?`.
    Var { dst: Reg, type_name: Option<Sym> },
    Field { dst: Reg, src: Reg, hint: Hint, key: Sym },
    Index { dst: Reg, src: Reg, key: Reg },
    /// Follows a run of keys.
    Path { dst: Reg, src: Reg, first: Reg, count: u16 },

    /// Calls the function in `base`, and leaves the result there.
    Call { base: Reg, count: u16 },
    /// The same for a function that stays in `src`, which spares counting a reference.
    CallLocal { base: Reg, count: u16, src: Reg },
    CallCapture { base: Reg, count: u16, index: u16 },
    CallGlobal { base: Reg, count: u16, global: &'static Global },
    /// Reuses the frame, of which `used` registers need clearing. A built-in is called as by `Call`,
    /// so a `Return` follows.
    TailCall { base: Reg, count: u16, used: u16 },
    TailCallGlobal { base: Reg, count: u16, used: u16, global: &'static Global },
    /// A tail call that keeps the variables for its callee. The first of a chain is a `Call`. Later
    /// ones add their variables to a map, in the register before the first's `base`, and reuse the frame.
    TailCallExposing { base: Reg, count: u16, used: u16 },
    Return { src: Reg, used: u16 },

    Enter { guard: Guard, slot: Reg, to: i32, retry: i32 },
    /// Removes the innermost guard.
    Leave,
    /// Unwinds that many guards, then jumps.
    Escape { guards: u16, to: i32 },
    /// Goes on with the unwinding in `slot`, if there is one.
    Continue { slot: Reg },
    ReturnFrom { name: Reg, src: Reg },
    /// The whole code of a built-in that waits or calls back: gives it its next step.
    Resume,

    /// Waits for a message that has not been skipped.
    Peek,
    /// The same, but jumps once the milliseconds in `limit` have passed.
    PeekUntil { limit: Reg, to: i32 },
    /// Jumps unless the peeked message matches.
    TestMessage { to: i32, pattern: Kept<Pattern> },
    TakeMessage { dst: Reg },
    /// Leaves the peeked message in the mailbox, and jumps.
    SkipMessage { to: i32 },
}

/// What an operand is to its instruction. Runs of registers and the insides of patterns are left out.
pub(crate) enum Role<'a> {
    Read(Reg),
    /// A read that may become a move.
    Take(Reg, &'a mut bool),
    /// Happens only if the instruction does not jump.
    Write(Reg),
    Jump(&'a mut i32),
}

impl Op {
    #[rustfmt::skip]
    pub(crate) fn roles<'a>(&'a mut self) -> smallvec::SmallVec<[Role<'a>; 4]> {
        use Op::*;
        use Role::{Jump as To, Read, Take, Write};
        use smallvec::smallvec as roles;
        match self {
            Move { take, dst, src } | MoveOrGlobal { take, dst, src, .. } | Cast { take, dst, src, .. }
            | AddInt { take, dst, a: src, .. } | SubtractInt { take, dst, a: src, .. }
            | MultiplyInt { take, dst, a: src, .. } | DivideInt { take, dst, a: src, .. }
            | ModuloInt { take, dst, a: src, .. } => roles![Take(*src, take), Write(*dst)],
            Int { dst, .. } | Float { dst, .. } | Const { dst, .. } | Void { dst } | Unset { dst }
            | Global { dst, .. } | Capture { dst, .. } | Myself { dst } | Import { dst, .. }
            | Tuple { dst, .. } | List { dst, .. } | Record { dst, .. } | Map { dst, .. }
            | Struct { dst, .. } | Concat { dst, .. } | Closure { dst, .. } | Var { dst, .. }
            | TakeMessage { dst } => roles![Write(*dst)],
            Add { take, dst, a, b } | Subtract { take, dst, a, b } | Multiply { take, dst, a, b }
            | Divide { take, dst, a, b } | Modulo { take, dst, a, b } => roles![Take(*a, take), Read(*b), Write(*dst)],
            AddFloat { dst, a: src, .. } | SubtractFloat { dst, a: src, .. } | DivideFloat { dst, a: src, .. }
            | MultiplyFloat { dst, a: src, .. } | BitsInt { dst, a: src, .. }
            | Negate { dst, src } | Field { dst, src, .. } | Path { dst, src, .. } => roles![Read(*src), Write(*dst)],
            Bits { dst, a, b, .. } | Index { dst, src: a, key: b } => roles![Read(*a), Read(*b), Write(*dst)],
            Jump { to } | Escape { to, .. } | TestMessage { to, .. } | SkipMessage { to } => roles![To(to)],
            JumpIf { src: a, to } | JumpUnless { src: a, to } | JumpLessInt { a, to, .. }
            | JumpLessOrEqualInt { a, to, .. } | JumpGreaterInt { a, to, .. }
            | JumpGreaterOrEqualInt { a, to, .. } | JumpEqualInt { a, to, .. } | JumpNotEqualInt { a, to, .. }
            | JumpLessFloat { a, to, .. } | JumpGreaterFloat { a, to, .. } | NextItem { src: a, to, .. }
            | JumpSame { a, to, .. } | Test { src: a, to, .. } | PeekUntil { limit: a, to } => roles![Read(*a), To(to)],
            JumpLess { a, b, to } | JumpLessOrEqual { a, b, to } | JumpEqual { a, b, to }
            | JumpNotEqual { a, b, to } => roles![Read(*a), Read(*b), To(to)],
            MatchCons { take, src, head: a, tail: b, to } | MatchPair { take, src, left: a, right: b, to } => {
                roles![Take(*src, take), Write(*a), Write(*b), To(to)]
            }
            Bind { take, src, .. } => roles![Take(*src, take)],
            Cons { take, take_tail, dst, head, tail } => roles![Take(*head, take), Take(*tail, take_tail), Write(*dst)],
            NoClause { count } => (0..usize::from(*count)).map(|at| Read(Reg::new(Reg::ARGUMENTS + at))).collect(),
            Unmatched { src } | Export { src, .. } | CallLocal { src, .. } | Return { src, .. } => roles![Read(*src)],
            ReturnFrom { name, src } => roles![Read(*name), Read(*src)],
            Enter { to, retry, .. } => roles![To(to), To(retry)],
            Call { .. } | CallCapture { .. } | CallGlobal { .. } | TailCall { .. } | TailCallGlobal { .. }
            | TailCallExposing { .. } | Leave | Continue { .. } | Resume | Peek => roles![],
        }
    }

    /// Whether the next instruction can run after this one.
    pub fn falls_through(&self) -> bool {
        use Op::*;
        !matches!(
            self,
            Jump { .. }
                | Return { .. }
                | NoClause { .. }
                | Escape { .. }
                | ReturnFrom { .. }
                | SkipMessage { .. }
        )
    }
}

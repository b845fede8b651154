//! The dispatch loop: the common cases of the common instructions, without bounds checks.
//!
//! Each arm calls a method of [`Cursor`] that does the instruction, or changes nothing and gives a
//! [`Detour`]. All of them are inlined, so the cursor stays in the processor's registers.

mod calls;
mod cursor;
mod data;
mod numbers;

pub(super) use data::as_pair;

use super::frame::{self, kept};
use super::{Machine, Stop};
use cursor::{Cursor, Detour};
use kc3_lang::Value;
use kc3_lang::bytecode::Op;
use kc3_lang::number::Arithmetic::*;
use kc3_lang::number::Comparison::*;
use kc3_lang::value::Var;
use numbers::scalar;

impl Machine<'_, '_> {
    /// Runs until the process cannot go on. `pc` is then the instruction that stopped it.
    #[inline(always)]
    pub(super) fn run(&mut self) -> Stop {
        loop {
            if let Some(tier) = self.interested_tier()
                && let Err(stop) = self.run_tier(tier)
            {
                return stop;
            }
            let is_shown = self.tiering.to_show > 0;
            if let Err(stop) = if is_shown { self.run_one() } else { self.run_fast() } {
                return stop;
            }
        }
    }

    /// Runs up to machine code, or up to and through an instruction that needs `step` or starts a routine.
    #[inline(never)]
    fn run_fast(&mut self) -> Result<(), Stop> {
        let mut cursor = Cursor::new(self, true);
        let detour = loop {
            if let Err(detour) = cursor.dispatch() {
                break detour;
            }
            cursor.pc = cursor.pc.offset(1);
        };
        cursor.take(detour)
    }

    #[inline(never)]
    pub(super) fn run_one(&mut self) -> Result<(), Stop> {
        let mut cursor = Cursor::new(self, false);
        let start = cursor.pc;
        loop {
            if let Err(detour) = cursor.dispatch() {
                return cursor.take(detour);
            }
            cursor.pc = cursor.pc.offset(1);
            // An instruction may free what it overwrites, and then start again.
            if cursor.pc != start || cursor.budget != cursor.machine.cx.budget {
                cursor.save();
                return Ok(());
            }
        }
    }
}

impl Cursor<'_, '_, '_> {
    #[inline(always)]
    fn take(mut self, detour: Detour) -> Result<(), Stop> {
        if detour != Detour::Stopped {
            self.save();
        }
        match detour {
            Detour::Slow => self.machine.step(),
            Detour::Yield => Err(Stop::Yield),
            Detour::Wait => Err(Stop::Wait),
            Detour::MachineCode => Ok(()),
            Detour::Stopped => self.machine.stopped.take().map_or(Ok(()), Err),
        }
    }

    #[inline(always)]
    #[rustfmt::skip]
    fn dispatch(&mut self) -> Result<(), Detour> {
        match *self.pc.op() {
            Op::Move { take, dst, src } => self.copy(take, dst, src),
            Op::MoveOrGlobal { take, dst, src, .. } => self.copy_if_set(take, dst, src),
            Op::Int { dst, value } => self.set(dst, value.into()),
            Op::Float { dst, value } => self.set(dst, value.into()),
            Op::Const { dst, ref value } => self.set(dst, kept(value).clone()),
            Op::Void { dst } => self.set(dst, Value::VOID),
            Op::Unset { dst } => self.set(dst, Value::UNSET),
            Op::Global { dst, global } => self.global(dst, global),
            Op::Capture { dst, index } => self.capture(dst, index),
            Op::Myself { dst } => self.set(dst, Value::clone(&frame::function_value(self.registers.get()))),

            Op::Add { dst, a, b, .. } => self.arithmetic(Add, dst, a, self.get(b)),
            Op::Subtract { dst, a, b, .. } => self.arithmetic(Subtract, dst, a, self.get(b)),
            Op::Multiply { dst, a, b, .. } => self.arithmetic(Multiply, dst, a, self.get(b)),
            Op::Divide { dst, a, b, .. } => self.arithmetic(Divide, dst, a, self.get(b)),
            Op::Modulo { dst, a, b, .. } => self.arithmetic(Modulo, dst, a, self.get(b)),
            Op::AddInt { dst, a, b, .. } => self.arithmetic(Add, dst, a, &scalar(b)),
            Op::SubtractInt { dst, a, b, .. } => self.arithmetic(Subtract, dst, a, &scalar(b)),
            Op::MultiplyInt { dst, a, b, .. } => self.arithmetic(Multiply, dst, a, &scalar(b)),
            Op::DivideInt { dst, a, ref b, .. } => self.divide(Divide, dst, a, kept(b)),
            Op::ModuloInt { dst, a, ref b, .. } => self.divide(Modulo, dst, a, kept(b)),
            Op::AddFloat { dst, a, b } => self.arithmetic(Add, dst, a, &scalar(b)),
            Op::SubtractFloat { dst, a, b } => self.arithmetic(Subtract, dst, a, &scalar(b)),
            Op::MultiplyFloat { dst, a, b } => self.arithmetic(Multiply, dst, a, &scalar(b)),
            Op::DivideFloat { dst, a, b } => self.arithmetic(Divide, dst, a, &scalar(b)),
            Op::Bits { operation, dst, a, b } => self.bits(operation, dst, a, self.get(b).as_int()),
            Op::BitsInt { operation, dst, a, b } => self.bits(operation, dst, a, Some(b)),
            Op::Negate { dst, src } => self.negate(dst, src),

            Op::Jump { to } => self.jump_if(true, to),
            Op::JumpIf { src, to } => self.jump_if(self.plain(src)?.is_true(), to),
            Op::JumpUnless { src, to } => self.jump_if(!self.plain(src)?.is_true(), to),
            Op::JumpLess { a, b, to } => self.compare(Less, a, self.get(b), to),
            Op::JumpLessOrEqual { a, b, to } => self.compare(LessOrEqual, a, self.get(b), to),
            Op::JumpEqual { a, b, to } => self.compare(Equal, a, self.get(b), to),
            Op::JumpNotEqual { a, b, to } => self.compare(NotEqual, a, self.get(b), to),
            Op::JumpLessInt { a, to, b } => self.compare(Less, a, &scalar(b), to),
            Op::JumpLessOrEqualInt { a, to, b } => self.compare(LessOrEqual, a, &scalar(b), to),
            Op::JumpGreaterInt { a, to, b } => self.compare(Greater, a, &scalar(b), to),
            Op::JumpGreaterOrEqualInt { a, to, b } => self.compare(GreaterOrEqual, a, &scalar(b), to),
            Op::JumpEqualInt { a, to, b } => self.compare(Equal, a, &scalar(b), to),
            Op::JumpNotEqualInt { a, to, b } => self.compare(NotEqual, a, &scalar(b), to),
            Op::JumpLessFloat { when, a, to, b } => self.compare_float(a, b, |a| (a < b) == when, to),
            Op::JumpGreaterFloat { when, a, to, b } => self.compare_float(a, b, |a| (a > b || a.is_nan()) == when, to),
            Op::JumpSame { when, a, to, ref b } => self.jump_if((self.plain(a)?.words() == kept(b).words()) == when, to),

            Op::NextItem { src, head, to } => self.next_item(src, head, to),
            Op::MatchCons { take, src, head, tail, to } => self.unpack(Value::as_cons, take, src, [head, tail], to),
            Op::MatchPair { take, src, left, right, to } => self.unpack(as_pair, take, src, [left, right], to),
            Op::Test { src, to, ref pattern } => self.test(src, kept(pattern), to),
            Op::Bind { take, src, ref pattern } => self.bind(take, src, kept(pattern)),

            Op::Tuple { dst, first, count } => self.set(dst, Value::tuple((0..count.into()).map(self.taking(first)))),
            Op::Cons { take, take_tail, dst, head, tail } => self.cons(dst, (head, take), (tail, take_tail)),
            Op::Record { dst, first, ref shape } => self.set(dst, Value::record(kept(shape), self.taking(first))),
            Op::Struct { update, dst, first, ref site } => self.structure(update, dst, first, kept(site)),
            Op::Var { dst, type_name } => self.set(dst, Var::new(type_name).into()),
            Op::Closure { dst, first, count, ref proto } => self.set(dst, Value::closure(kept(proto), count.into(), self.taking(first))),
            Op::Field { dst, src, ref hint, key } => self.field(dst, src, hint, key),
            Op::Index { dst, src, key } => self.index(dst, src, key),

            Op::CallGlobal { base, count, global } => self.call_global(global, base, count),
            Op::Call { base, count } => self.call(self.get(base), true, base, count),
            Op::CallLocal { base, count, src } => self.call(self.get(src), false, base, count),
            Op::CallCapture { base, count, index } => self.call_capture(index, base, count),
            Op::TailCallGlobal { base, count, used, global } => self.tail_call_global(global, base, count, used),
            Op::TailCall { base, count, used } => self.tail_call(base, count, used),
            Op::Return { src, used } => self.leave_frame(src, used),

            Op::Peek => self.peek(),
            Op::TestMessage { to, ref pattern } => self.test_message(kept(pattern), to),
            Op::TakeMessage { dst } => self.take_message(dst),

            // Named one by one, so that the dispatch needs no range check.
            Op::Import { .. } | Op::Export { .. } | Op::Cast { .. } | Op::NoClause { .. }
            | Op::List { .. } | Op::Map { .. } | Op::Concat { .. } | Op::Path { .. }
            | Op::Enter { .. } | Op::Leave | Op::Escape { .. } | Op::Continue { .. }
            | Op::TailCallExposing { .. } | Op::ReturnFrom { .. } | Op::Resume
            | Op::Unmatched { .. } | Op::PeekUntil { .. } | Op::SkipMessage { .. } => Err(Detour::Slow),
        }
    }
}

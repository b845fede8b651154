//! From an instruction to the method that does it.

use super::cursor::{Cursor, Detour, Done};
use super::data::as_pair;
use super::numbers::scalar;
use crate::machine::frame::{self, kept};
use kc3_lang::Value;
use kc3_lang::bytecode::Op;
use kc3_lang::number::Arithmetic::*;
use kc3_lang::number::Comparison::*;
use kc3_lang::value::Var;
use std::arch::asm;

/// The paths through some instructions, which meet before they meet the others.
///
/// The loop is faster if each path ends in a jump of its own to the next instruction. LLVM
/// copies that jump backwards only from where at most 16 paths meet, and so needs two such steps.
#[derive(Clone, Copy)]
enum Family {
    Moves,
    Names,
    Sums,
    Products,
    Remainders,
    Floats,
    Jumps,
    Compares,
    IntCompares,
    Matches,
    Objects,
    Calls,
    Returns,
    Messages,
}

use Family::*;

impl Family {
    #[inline(always)]
    fn after(self, instruction: Done) -> Done<Self> {
        instruction.map(|()| self)
    }

    #[inline(always)]
    fn meet(self) {
        match self {
            Moves => mark::<0>(),
            Names => mark::<1>(),
            Sums => mark::<2>(),
            Products => mark::<3>(),
            Remainders => mark::<4>(),
            Floats => mark::<5>(),
            Jumps => mark::<6>(),
            Compares => mark::<7>(),
            IntCompares => mark::<8>(),
            Matches => mark::<9>(),
            Objects => mark::<10>(),
            Calls => mark::<11>(),
            Returns => mark::<12>(),
            Messages => mark::<13>(),
        }
    }
}

/// No code, but the optimiser neither merges it with another number's nor finds it too small to keep.
#[inline(always)]
#[allow(unsafe_code)]
fn mark<const NUMBER: u8>() {
    // SAFETY: they are only comments.
    unsafe {
        asm!("/* {} */", const NUMBER, options(nomem, nostack, preserves_flags));
        asm!("/* {} */", const NUMBER, options(nomem, nostack, preserves_flags));
    }
}

impl Cursor<'_, '_, '_> {
    /// Does the current instruction, and moves on to the next.
    #[inline(always)]
    #[rustfmt::skip]
    pub fn dispatch(&mut self) -> Done {
        let family = match *self.pc.op() {
            Op::Move { take, dst, src } => Moves.after(self.copy(take, dst, src))?,
            Op::MoveOrGlobal { take, dst, src, .. } => Moves.after(self.copy_if_set(take, dst, src))?,
            Op::Int { dst, value } => Moves.after(self.set(dst, value.into()))?,
            Op::Float { dst, value } => Moves.after(self.set(dst, value.into()))?,
            Op::Const { dst, ref value } => Moves.after(self.set(dst, kept(value).clone()))?,
            Op::Void { dst } => Moves.after(self.set(dst, Value::VOID))?,
            Op::Unset { dst } => Moves.after(self.set(dst, Value::UNSET))?,

            Op::Global { dst, global } => Names.after(self.global(dst, global))?,
            Op::Capture { dst, index } => Names.after(self.capture(dst, index))?,
            Op::Myself { dst } => Names.after(self.set(dst, Value::clone(&frame::function_value(self.registers.get()))))?,
            Op::Field { dst, src, ref hint, key } => Names.after(self.field(dst, src, hint, key))?,
            Op::Index { dst, src, key } => Names.after(self.index(dst, src, key))?,

            Op::Add { dst, a, b, .. } => Sums.after(self.arithmetic(Add, dst, a, self.get(b)))?,
            Op::Subtract { dst, a, b, .. } => Sums.after(self.arithmetic(Subtract, dst, a, self.get(b)))?,
            Op::AddInt { dst, a, b, .. } => Sums.after(self.arithmetic(Add, dst, a, &scalar(b)))?,
            Op::SubtractInt { dst, a, b, .. } => Sums.after(self.arithmetic(Subtract, dst, a, &scalar(b)))?,

            Op::Multiply { dst, a, b, .. } => Products.after(self.arithmetic(Multiply, dst, a, self.get(b)))?,
            Op::MultiplyInt { dst, a, b, .. } => Products.after(self.arithmetic(Multiply, dst, a, &scalar(b)))?,
            Op::Divide { dst, a, b, .. } => Products.after(self.arithmetic(Divide, dst, a, self.get(b)))?,
            Op::DivideInt { dst, a, ref b, .. } => Products.after(self.divide(Divide, dst, a, kept(b)))?,

            Op::Modulo { dst, a, b, .. } => Remainders.after(self.arithmetic(Modulo, dst, a, self.get(b)))?,
            Op::ModuloInt { dst, a, ref b, .. } => Remainders.after(self.divide(Modulo, dst, a, kept(b)))?,
            Op::Bits { operation, dst, a, b } => Remainders.after(self.bits(operation, dst, a, self.get(b).as_int()))?,
            Op::BitsInt { operation, dst, a, b } => Remainders.after(self.bits(operation, dst, a, Some(b)))?,
            Op::Negate { dst, src } => Remainders.after(self.negate(dst, src))?,

            Op::AddFloat { dst, a, b } => Floats.after(self.arithmetic(Add, dst, a, &scalar(b)))?,
            Op::SubtractFloat { dst, a, b } => Floats.after(self.arithmetic(Subtract, dst, a, &scalar(b)))?,
            Op::MultiplyFloat { dst, a, b } => Floats.after(self.arithmetic(Multiply, dst, a, &scalar(b)))?,
            Op::DivideFloat { dst, a, b } => Floats.after(self.arithmetic(Divide, dst, a, &scalar(b)))?,

            Op::Jump { to } => Jumps.after(self.jump_if(true, to))?,
            Op::JumpIf { src, to } => Jumps.after(self.jump_if(self.plain(src)?.is_true(), to))?,
            Op::JumpUnless { src, to } => Jumps.after(self.jump_if(!self.plain(src)?.is_true(), to))?,
            Op::JumpSame { when, a, to, ref b } => Jumps.after(self.jump_if((self.plain(a)?.words() == kept(b).words()) == when, to))?,

            Op::JumpLess { a, b, to } => Compares.after(self.compare(Less, a, self.get(b), to))?,
            Op::JumpLessOrEqual { a, b, to } => Compares.after(self.compare(LessOrEqual, a, self.get(b), to))?,
            Op::JumpEqual { a, b, to } => Compares.after(self.compare(Equal, a, self.get(b), to))?,
            Op::JumpNotEqual { a, b, to } => Compares.after(self.compare(NotEqual, a, self.get(b), to))?,
            Op::JumpLessFloat { when, a, to, b } => Compares.after(self.compare_float(a, b, |a| (a < b) == when, to))?,
            Op::JumpGreaterFloat { when, a, to, b } => Compares.after(self.compare_float(a, b, |a| (a > b || a.is_nan()) == when, to))?,

            Op::JumpLessInt { a, to, b } => IntCompares.after(self.compare(Less, a, &scalar(b), to))?,
            Op::JumpLessOrEqualInt { a, to, b } => IntCompares.after(self.compare(LessOrEqual, a, &scalar(b), to))?,
            Op::JumpGreaterInt { a, to, b } => IntCompares.after(self.compare(Greater, a, &scalar(b), to))?,
            Op::JumpGreaterOrEqualInt { a, to, b } => IntCompares.after(self.compare(GreaterOrEqual, a, &scalar(b), to))?,
            Op::JumpEqualInt { a, to, b } => IntCompares.after(self.compare(Equal, a, &scalar(b), to))?,
            Op::JumpNotEqualInt { a, to, b } => IntCompares.after(self.compare(NotEqual, a, &scalar(b), to))?,

            Op::NextItem { src, head, to } => Matches.after(self.next_item(src, head, to))?,
            Op::MatchCons { take, src, head, tail, to } => Matches.after(self.unpack(Value::as_cons, take, src, [head, tail], to))?,
            Op::MatchPair { take, src, left, right, to } => Matches.after(self.unpack(as_pair, take, src, [left, right], to))?,
            Op::Test { src, to, ref pattern } => Matches.after(self.test(src, kept(pattern), to))?,
            Op::Bind { take, src, ref pattern } => Matches.after(self.bind(take, src, kept(pattern)))?,

            Op::Tuple { dst, first, count } => Objects.after(self.set(dst, Value::tuple((0..count.into()).map(self.taking(first)))))?,
            Op::Cons { take, take_tail, dst, head, tail } => Objects.after(self.cons(dst, (head, take), (tail, take_tail)))?,
            Op::Record { dst, first, ref shape } => Objects.after(self.set(dst, Value::record(kept(shape), self.taking(first))))?,
            Op::Struct { update, dst, first, ref site } => Objects.after(self.structure(update, dst, first, kept(site)))?,
            Op::Var { dst, type_name } => Objects.after(self.set(dst, Var::new(type_name).into()))?,
            Op::Closure { dst, first, count, ref proto } => Objects.after(self.set(dst, Value::closure(kept(proto), count.into(), self.taking(first))))?,

            Op::CallGlobal { base, count, global } => Calls.after(self.call_global(global, base, count))?,
            Op::Call { base, count } => Calls.after(self.call(self.get(base), true, base, count))?,
            Op::CallLocal { base, count, src } => Calls.after(self.call(self.get(src), false, base, count))?,
            Op::CallCapture { base, count, index } => Calls.after(self.call_capture(index, base, count))?,

            Op::TailCallGlobal { base, count, used, global } => Returns.after(self.tail_call_global(global, base, count, used))?,
            Op::TailCall { base, count, used } => Returns.after(self.tail_call(base, count, used))?,
            Op::Return { src, used } => Returns.after(self.leave_frame(src, used))?,

            Op::Peek => Messages.after(self.peek())?,
            Op::TestMessage { to, ref pattern } => Messages.after(self.test_message(kept(pattern), to))?,
            Op::TakeMessage { dst } => Messages.after(self.take_message(dst))?,

            // Named one by one, so that the dispatch needs no range check.
            Op::Import { .. } | Op::Export { .. } | Op::Cast { .. } | Op::NoClause { .. }
            | Op::List { .. } | Op::Map { .. } | Op::Concat { .. } | Op::Path { .. }
            | Op::Enter { .. } | Op::Leave | Op::Escape { .. } | Op::Continue { .. }
            | Op::TailCallExposing { .. } | Op::ReturnFrom { .. } | Op::Resume
            | Op::Unmatched { .. } | Op::PeekUntil { .. } | Op::SkipMessage { .. } => return Err(Detour::Slow),
        };
        family.meet();
        mark::<{ u8::MAX }>();
        self.pc = self.pc.offset(1);
        Ok(())
    }
}

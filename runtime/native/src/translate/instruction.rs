//! Which translation each instruction gets.

use super::Translator;
use super::numbers::Operand::{self, In};
use super::state::Val;
use kc3_lang::Value;
use kc3_lang::bytecode::Op;
use kc3_lang::number::Arithmetic::*;
use kc3_lang::number::Comparison::*;
use kc3_lang::value::Kind;
use kc3_vm::kept;

fn is(number: impl Into<Value>) -> Operand {
    Operand::Is(Val::constant(&number.into()))
}

impl Translator<'_> {
    /// Makes the current attempt. False if there is no such attempt, and the interpreter is to be called.
    #[rustfmt::skip]
    pub(super) fn instruction(&mut self) -> bool {
        let is_first = self.attempt.number == 0;
        match *self.op() {
            Op::Add { dst, a, b, .. } => self.arithmetic(Add, dst, a, In(b)),
            Op::Subtract { dst, a, b, .. } => self.arithmetic(Subtract, dst, a, In(b)),
            Op::Multiply { dst, a, b, .. } => self.arithmetic(Multiply, dst, a, In(b)),
            Op::Divide { dst, a, b, .. } => self.arithmetic(Divide, dst, a, In(b)),
            Op::Modulo { dst, a, b, .. } => self.arithmetic(Modulo, dst, a, In(b)),
            Op::AddInt { dst, a, b, .. } => self.arithmetic(Add, dst, a, is(b)),
            Op::SubtractInt { dst, a, b, .. } => self.arithmetic(Subtract, dst, a, is(b)),
            Op::MultiplyInt { dst, a, b, .. } => self.arithmetic(Multiply, dst, a, is(b)),
            Op::DivideInt { dst, a, ref b, .. } => self.arithmetic(Divide, dst, a, is(kept(b).value)),
            Op::ModuloInt { dst, a, ref b, .. } => self.arithmetic(Modulo, dst, a, is(kept(b).value)),
            Op::AddFloat { dst, a, b } => self.arithmetic(Add, dst, a, is(b)),
            Op::SubtractFloat { dst, a, b } => self.arithmetic(Subtract, dst, a, is(b)),
            Op::MultiplyFloat { dst, a, b } => self.arithmetic(Multiply, dst, a, is(b)),
            Op::DivideFloat { dst, a, b } => self.arithmetic(Divide, dst, a, is(b)),

            Op::JumpLess { a, b, to } => self.compare(Less, a, In(b), to),
            Op::JumpLessOrEqual { a, b, to } => self.compare(LessOrEqual, a, In(b), to),
            Op::JumpEqual { a, b, to } => self.compare(Equal, a, In(b), to),
            Op::JumpNotEqual { a, b, to } => self.compare(NotEqual, a, In(b), to),
            Op::JumpLessInt { a, to, b } => self.compare(Less, a, is(b), to),
            Op::JumpLessOrEqualInt { a, to, b } => self.compare(LessOrEqual, a, is(b), to),
            Op::JumpGreaterInt { a, to, b } => self.compare(Greater, a, is(b), to),
            Op::JumpGreaterOrEqualInt { a, to, b } => self.compare(GreaterOrEqual, a, is(b), to),
            Op::JumpEqualInt { a, to, b } => self.compare(Equal, a, is(b), to),
            Op::JumpNotEqualInt { a, to, b } => self.compare(NotEqual, a, is(b), to),
            Op::JumpLessFloat { when, a, to, b } => self.compare(if when { Less } else { GreaterOrEqual }, a, is(b), to),
            Op::JumpGreaterFloat { when, a, to, b } => self.compare(if when { Greater } else { LessOrEqual }, a, is(b), to),

            Op::Call { base, count } | Op::CallLocal { base, count, .. } | Op::CallCapture { base, count, .. }
            | Op::CallGlobal { base, count, .. } => self.call(base, count, false),
            Op::TailCall { base, count, .. } | Op::TailCallGlobal { base, count, .. } => self.call(base, count, true),
            Op::Index { dst, src, key } => self.index(dst, src, key),
            _ if !is_first => false,

            Op::Move { take, dst, src } => self.copy(take, dst, src, false),
            Op::MoveOrGlobal { take, dst, src, .. } => self.copy(take, dst, src, true),
            Op::Int { dst, value } => self.finish(dst, Val::constant(&value.into())),
            Op::Float { dst, value } => self.finish(dst, Val::constant(&value.into())),
            Op::Const { dst, ref value } => self.finish(dst, Val::constant(kept(value))),
            Op::Void { dst } => self.finish(dst, Val::constant(&Value::VOID)),
            Op::Unset { dst } => self.finish(dst, Val::constant(&Value::UNSET)),
            Op::Myself { dst } => self.finish(dst, self.state.borrow(self.scope().base)),
            Op::Global { dst, global } => { let val = self.global(global); self.finish(dst, val) }
            Op::Capture { dst, index } => { let val = self.capture(index); self.finish(dst, val) }

            Op::Bits { operation, dst, a, b } => self.bits(operation, dst, a, In(b)),
            Op::BitsInt { operation, dst, a, b } => self.bits(operation, dst, a, is(b)),
            Op::Negate { dst, src } => self.negate(dst, src),
            Op::Cast { dst, src, type_name, .. } => type_name.as_str() == "F64" && self.cast_to_float(dst, src),

            Op::Jump { to } => { self.jump(to); true }
            Op::JumpIf { src, to } => self.jump_by_truth(src, true, to),
            Op::JumpUnless { src, to } => self.jump_by_truth(src, false, to),
            Op::JumpSame { when, a, to, ref b } => self.jump_if_same(when, a, kept(b), to),

            Op::NextItem { src, head, to } => self.next_item(src, head, to),
            Op::MatchCons { take, src, head, tail, to } => self.match_pair(Kind::Cons, take, src, [head, tail], to),
            Op::MatchPair { take, src, left, right, to } => self.match_pair(Kind::Tuple, take, src, [left, right], to),
            Op::Test { src, to, ref pattern } => self.test(Some(src), kept(pattern), to),
            Op::TestMessage { to, ref pattern } => self.test(None, kept(pattern), to),
            Op::Bind { take, src, ref pattern } => self.bind(take, src, kept(pattern)),

            Op::Tuple { dst, first, count } => self.slab(Kind::Tuple, dst, None, first, count.into()),
            Op::Closure { dst, first, count, ref proto } => self.slab(Kind::Closure, dst, Some(kept(proto)), first, count.into()),
            Op::Record { dst, first, ref shape } => self.record(dst, first, kept(shape)),
            Op::Struct { update, dst, first, ref site } => self.structure(update, dst, first, kept(site)),
            Op::Cons { take, take_tail, dst, head, tail } => self.cons(dst, (head, take), (tail, take_tail)),
            Op::List { dst, first, count } => self.list(dst, first, count.into()),
            Op::Concat { dst, first, count } => self.concat(dst, first, count.into()),
            Op::Field { dst, src, key, .. } => self.read_field(dst, src, key),

            Op::Return { src, .. } => self.leave_frame(src),
            Op::Peek => self.peek_message(),
            Op::TakeMessage { dst } => self.take_message(dst),

            Op::NoClause { .. } | Op::TailCallExposing { .. } | Op::Escape { .. } | Op::ReturnFrom { .. }
            | Op::Unmatched { .. } | Op::Resume => { self.bail(); true }
            Op::Import { .. } | Op::Export { .. } | Op::Map { .. } | Op::Path { .. }
            | Op::Var { .. } | Op::Enter { .. } | Op::Leave | Op::Continue { .. } | Op::PeekUntil { .. }
            | Op::SkipMessage { .. } => false,
        }
    }
}

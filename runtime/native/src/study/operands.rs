//! The registers that each instruction uses, runs and patterns included.

use kc3_lang::bytecode::{Guard, Op, Pattern, Reg};
use kc3_vm::kept;
use smallvec::SmallVec;

type Registers = SmallVec<[usize; 4]>;

#[derive(Default)]
pub struct Operands {
    /// All that it needs, in the order of the instruction's fields.
    pub reads: Registers,
    /// Those of the reads that it may empty.
    pub takes: Registers,
    /// What it writes if it does not jump. `NextItem` alone writes if it does.
    pub writes: Registers,
    pub jump: Option<i32>,
    /// Where the frame may go on after an unwinding.
    pub landings: SmallVec<[i32; 2]>,
}

impl Operands {
    #[rustfmt::skip]
    pub fn of(op: &Op) -> Self {
        use Op::*;
        let it = Self::default();
        match *op {
            Move { take, dst, src } | MoveOrGlobal { take, dst, src, .. } | Cast { take, dst, src, .. }
            | AddInt { take, dst, a: src, .. } | SubtractInt { take, dst, a: src, .. }
            | MultiplyInt { take, dst, a: src, .. } | DivideInt { take, dst, a: src, .. }
            | ModuloInt { take, dst, a: src, .. } => it.fetch(src, take).write(dst),
            Int { dst, .. } | Float { dst, .. } | Const { dst, .. } | Void { dst } | Unset { dst }
            | Global { dst, .. } | Capture { dst, .. } | Myself { dst } | Import { dst, .. }
            | Var { dst, .. } | TakeMessage { dst } => it.write(dst),
            Add { take, dst, a, b } | Subtract { take, dst, a, b } | Multiply { take, dst, a, b }
            | Divide { take, dst, a, b } | Modulo { take, dst, a, b } => it.fetch(a, take).read(b).write(dst),
            AddFloat { dst, a: src, .. } | SubtractFloat { dst, a: src, .. } | DivideFloat { dst, a: src, .. }
            | MultiplyFloat { dst, a: src, .. } | BitsInt { dst, a: src, .. } | Negate { dst, src }
            | Field { dst, src, .. } => it.read(src).write(dst),
            Bits { dst, a, b, .. } | Index { dst, src: a, key: b } => it.read(a).read(b).write(dst),
            Path { dst, src, first, count } => it.read(src).run(first.index(), count.into()).write(dst),

            Jump { to } | SkipMessage { to } => it.jump(to),
            JumpIf { src: a, to } | JumpUnless { src: a, to } | JumpLessInt { a, to, .. }
            | JumpLessOrEqualInt { a, to, .. } | JumpGreaterInt { a, to, .. }
            | JumpGreaterOrEqualInt { a, to, .. } | JumpEqualInt { a, to, .. } | JumpNotEqualInt { a, to, .. }
            | JumpLessFloat { a, to, .. } | JumpGreaterFloat { a, to, .. } | JumpSame { a, to, .. }
            | PeekUntil { limit: a, to } => it.read(a).jump(to),
            JumpLess { a, b, to } | JumpLessOrEqual { a, b, to } | JumpEqual { a, b, to }
            | JumpNotEqual { a, b, to } => it.read(a).read(b).jump(to),

            MatchCons { take, src, head: a, tail: b, to } | MatchPair { take, src, left: a, right: b, to } => {
                it.fetch(src, take).write(a).write(b).jump(to)
            }
            NextItem { src, head, to } => it.fetch(src, true).write(head).jump(to),
            Test { src, to, ref pattern } => it.read(src).pattern(kept(pattern), false).jump(to),
            TestMessage { to, ref pattern } => it.pattern(kept(pattern), false).jump(to),
            Bind { take, src, ref pattern } => it.fetch(src, take).pattern(kept(pattern), true),
            NoClause { count } => it.run(Reg::ARGUMENTS, count.into()),
            Unmatched { src } | Export { src, .. } => it.read(src),

            Cons { take, take_tail, dst, head, tail } => it.fetch(head, take).fetch(tail, take_tail).write(dst),
            Tuple { dst, first, count } | List { dst, first, count } | Map { dst, first, count }
            | Concat { dst, first, count } | Closure { dst, first, count, .. } => it.run(first.index(), count.into()).write(dst),
            Record { dst, first, ref shape } => {
                it.run(first.index(), kept(shape).as_shape().map_or(0, |shape| shape.keys().len())).write(dst)
            }
            Struct { update, dst, first, ref site } => {
                it.run(first.index(), kept(site).keys.len() + usize::from(update)).write(dst)
            }

            Call { base, count } | TailCall { base, count, .. } | TailCallExposing { base, count, .. } => {
                it.call(base, count).fetch(base, true)
            }
            CallLocal { base, count, src } => it.call(base, count).read(src),
            CallCapture { base, count, .. } | CallGlobal { base, count, .. }
            | TailCallGlobal { base, count, .. } => it.call(base, count),
            Return { src, .. } => it.fetch(src, true),

            Enter { guard: Guard::Block, slot, to, retry } => it.fetch(slot, true).land(to).land(retry),
            Enter { to, retry, .. } => it.land(to).land(retry),
            Escape { to, .. } => it.land(to),
            Continue { slot } => it.fetch(slot, true),
            ReturnFrom { name, src } => it.read(name).read(src),
            Leave | Resume | Peek => it,
        }
    }

    fn read(self, register: Reg) -> Self {
        self.fetch(register, false)
    }

    fn fetch(mut self, register: Reg, take: bool) -> Self {
        self.reads.push(register.index());
        self.takes.extend(take.then_some(register.index()));
        self
    }

    fn run(mut self, first: usize, count: usize) -> Self {
        self.reads.extend(first..first + count);
        self.takes.extend(first..first + count);
        self
    }

    fn write(mut self, register: Reg) -> Self {
        self.writes.push(register.index());
        self
    }

    fn call(self, base: Reg, count: u16) -> Self {
        self.run(base.index() + Reg::ARGUMENTS, count.into()).write(base)
    }

    fn pattern(mut self, pattern: &Pattern, binds: bool) -> Self {
        pattern.registers(&mut |register, is_written| match is_written {
            true => self.writes.extend(binds.then_some(register.index())),
            false => self.reads.push(register.index()),
        });
        self
    }

    fn jump(self, to: i32) -> Self {
        Self { jump: Some(to), ..self }
    }

    fn land(mut self, to: i32) -> Self {
        self.landings.push(to);
        self
    }
}

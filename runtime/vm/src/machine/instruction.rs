//! The whole meaning of each instruction, in safe code.

use super::fast::as_pair;
use super::frame::{self, kept};
use super::unwind::Unwind;
use super::{Machine, Stop, access};
use crate::arguments::Argument;
use kc3_lang::bytecode::{Global, Op, Reg, StructSite};
use kc3_lang::number::{self, Arithmetic::*};
use kc3_lang::value::Kind;
use kc3_lang::{Fault, FaultKind, Value, print};
use std::cmp::Ordering;
use std::sync::atomic::Ordering::Relaxed;

impl Machine<'_, '_> {
    #[inline]
    pub(super) fn register(&mut self, register: Reg) -> &mut Value {
        &mut self.stack[self.cx.base + register.index()]
    }

    #[inline]
    fn run_of(&mut self, first: Reg, count: usize) -> &mut [Value] {
        &mut self.stack[self.cx.base + first.index()..][..count]
    }

    /// The value in a register, read through a variable that is set.
    #[inline]
    pub(super) fn fetch(&mut self, register: Reg, take: bool) -> Value {
        let value =
            if take { self.register(register).take() } else { self.register(register).clone() };
        self.cx.state.resolve(value)
    }

    /// An operand as operators see it: read through variables and cows, or the global if it is unset.
    pub(super) fn operand(&mut self, operand: Operand<'_>, take: bool) -> Result<Value, Fault> {
        let value = match operand {
            Operand::Is(value) => value.clone(),
            Operand::In(register) if self.register(register).kind() == Kind::Unset => {
                self.tiering.need_frames()?;
                let global = frame::frames(self.stack, self.pc, self.cx.base)
                    .next()
                    .and_then(|frame| frame.fallback(register));
                global.map_or(Ok(Value::VOID), |global| self.global(global))?
            }
            Operand::In(register) => self.fetch(register, take),
        };
        Ok(self.cx.state.read_through(value))
    }

    /// Looks at two operands, without copying them if it can.
    #[inline]
    pub(super) fn with_operands<T>(
        &mut self,
        a: Reg,
        b: Operand<'_>,
        look: impl FnOnce(&Value, &Value) -> T,
    ) -> Result<T, Fault> {
        let first = &self.stack[self.cx.base + a.index()];
        let second = match b {
            Operand::In(register) => &self.stack[self.cx.base + register.index()],
            Operand::Is(value) => value,
        };
        if first.is_cell() || second.is_cell() {
            return Ok(look(&self.operand(Operand::In(a), false)?, &self.operand(b, false)?));
        }
        Ok(look(first, second))
    }

    /// Jumps if the order of the operands passes the test.
    fn compare(
        &mut self,
        a: Reg,
        b: Operand<'_>,
        test: impl FnOnce(Ordering) -> bool,
        to: i32,
    ) -> Result<(), Stop> {
        let order = self.order(a, b)?;
        self.jump_if(test(order), to)
    }

    fn branch(&mut self, src: Reg, when: bool, to: i32) -> Result<(), Stop> {
        let truth = self.operand(Operand::In(src), false)?.is_true();
        self.jump_if(truth == when, to)
    }

    /// Runs the instruction at `pc`. If it stops, `pc` still points to it.
    #[inline(never)]
    pub(super) fn step(&mut self) -> Result<(), Stop> {
        use Operand::{In, Is};
        let (dst, value) = match *self.pc.op() {
            Op::Move { take, dst, src } => (dst, self.fetch(src, take)),
            Op::MoveOrGlobal { take, dst, src, global } => match self.register(src).kind() {
                Kind::Unset => (dst, self.global(global)?),
                _ => (dst, self.fetch(src, take)),
            },
            Op::Global { dst, global } => (dst, self.global(global)?),
            Op::Import { dst, name } => {
                (dst, self.cx.state.variables().get(&name).cloned().unwrap_or(Value::UNSET))
            }
            Op::Export { src, name } => {
                let value = self.register(src).clone();
                if value.kind() != Kind::Unset {
                    self.cx.state.variables().insert(name, value);
                }
                return self.next();
            }

            Op::Add { take, dst, a, b } => (dst, self.operate(Add, take, dst, a, In(b))?),
            Op::Subtract { take, dst, a, b } => (dst, self.operate(Subtract, take, dst, a, In(b))?),
            Op::Multiply { take, dst, a, b } => (dst, self.operate(Multiply, take, dst, a, In(b))?),
            Op::Divide { take, dst, a, b } => (dst, self.operate(Divide, take, dst, a, In(b))?),
            Op::Modulo { take, dst, a, b } => (dst, self.operate(Modulo, take, dst, a, In(b))?),
            Op::AddInt { take, dst, a, b } => {
                (dst, self.operate(Add, take, dst, a, Is(&b.into()))?)
            }
            Op::SubtractInt { take, dst, a, b } => {
                (dst, self.operate(Subtract, take, dst, a, Is(&b.into()))?)
            }
            Op::MultiplyInt { take, dst, a, b } => {
                (dst, self.operate(Multiply, take, dst, a, Is(&b.into()))?)
            }
            Op::DivideInt { take, dst, a, ref b } => {
                (dst, self.operate(Divide, take, dst, a, Is(&kept(b).value.into()))?)
            }
            Op::ModuloInt { take, dst, a, ref b } => {
                (dst, self.operate(Modulo, take, dst, a, Is(&kept(b).value.into()))?)
            }
            Op::AddFloat { dst, a, b } => (dst, self.operate(Add, false, dst, a, Is(&b.into()))?),
            Op::SubtractFloat { dst, a, b } => {
                (dst, self.operate(Subtract, false, dst, a, Is(&b.into()))?)
            }
            Op::DivideFloat { dst, a, b } => {
                (dst, self.operate(Divide, false, dst, a, Is(&b.into()))?)
            }
            Op::MultiplyFloat { dst, a, b } => {
                (dst, self.operate(Multiply, false, dst, a, Is(&b.into()))?)
            }
            Op::Bits { operation, dst, a, b } => (dst, self.bits(operation, a, In(b))?),
            Op::BitsInt { operation, dst, a, b } => (dst, self.bits(operation, a, Is(&b.into()))?),
            Op::Negate { dst, src } => (dst, number::negate(&self.operand(In(src), false)?)?),
            Op::Cast { take, dst, src, type_name } => (dst, self.cast(type_name, src, take)?),

            Op::JumpIf { src, to } => return self.branch(src, true, to),
            Op::JumpUnless { src, to } => return self.branch(src, false, to),
            Op::JumpLess { a, b, to } => return self.compare(a, In(b), Ordering::is_lt, to),
            Op::JumpLessOrEqual { a, b, to } => return self.compare(a, In(b), Ordering::is_le, to),
            Op::JumpEqual { a, b, to } => return self.compare(a, In(b), Ordering::is_eq, to),
            Op::JumpNotEqual { a, b, to } => return self.compare(a, In(b), Ordering::is_ne, to),
            Op::JumpLessInt { a, to, b } => {
                return self.compare(a, Is(&b.into()), Ordering::is_lt, to);
            }
            Op::JumpLessOrEqualInt { a, to, b } => {
                return self.compare(a, Is(&b.into()), Ordering::is_le, to);
            }
            Op::JumpGreaterInt { a, to, b } => {
                return self.compare(a, Is(&b.into()), Ordering::is_gt, to);
            }
            Op::JumpGreaterOrEqualInt { a, to, b } => {
                return self.compare(a, Is(&b.into()), Ordering::is_ge, to);
            }
            Op::JumpEqualInt { a, to, b } => {
                return self.compare(a, Is(&b.into()), Ordering::is_eq, to);
            }
            Op::JumpNotEqualInt { a, to, b } => {
                return self.compare(a, Is(&b.into()), Ordering::is_ne, to);
            }
            Op::JumpLessFloat { when, a, to, b } => {
                return self.compare(a, Is(&b.into()), |it| it.is_lt() == when, to);
            }
            Op::JumpGreaterFloat { when, a, to, b } => {
                return self.compare(a, Is(&b.into()), |it| it.is_gt() == when, to);
            }
            Op::JumpSame { when, a, to, ref b } => {
                return self.compare(a, Is(kept(b)), |it| it.is_eq() == when, to);
            }
            Op::NextItem { src, head, to } => {
                let mut list = self.fetch(src, true);
                let first = list.pop_front();
                let found = first.map(|first| *self.register(head) = first).is_some();
                *self.register(src) = list;
                return self.jump_if(found, to);
            }
            Op::MatchCons { src, head, tail, to, .. } => {
                return self.unpack(src, Value::as_cons, [head, tail], to);
            }
            Op::MatchPair { src, left, right, to, .. } => {
                return self.unpack(src, as_pair, [left, right], to);
            }
            Op::Test { src, to, ref pattern } => {
                let subject = self.register(src).clone();
                let fits = self.test_slowly(kept(pattern), &subject)?;
                return self.jump_if(!fits, to);
            }
            Op::TestMessage { to, ref pattern } => {
                let message = self.cx.turn.peek().cloned().unwrap_or_default();
                let fits = self.test_slowly(kept(pattern), &message)?;
                return self.jump_if(!fits, to);
            }
            Op::Unmatched { src } => {
                let value = self.fetch(src, false);
                self.warn(|| {
                    let message = format!("{} does not match, and nothing looks at that", print::brief(&value));
                    Fault::new(FaultKind::NoClause, message).with_hint(
                        "the names keep their old values; write `if pattern = value do … end`, or add a clause `_ -> …`",
                    )
                })?;
                return self.next();
            }
            Op::NoClause { count } => {
                let proto = frame::function_of(&self.stack[self.cx.base]).proto;
                return Err(super::call::no_clause(
                    proto,
                    self.run_of(Reg::new(Reg::ARGUMENTS), count.into()),
                )
                .into());
            }

            Op::Cons { take, take_tail, dst, head, tail } => {
                (dst, Value::cons(self.fetch(head, take), self.fetch(tail, take_tail)))
            }
            Op::List { dst, first, count } => {
                let items = self.run_of(first, count.into()).iter_mut().map(Value::take);
                (
                    dst,
                    items.rev().reduce(|tail, head| Value::cons(head, tail)).unwrap_or(Value::NIL),
                )
            }
            Op::Map { dst, first, count } => (dst, self.map(first, count)?),
            Op::Struct { update, dst, first, ref site } => {
                (dst, self.structure(kept(site), update, first)?)
            }
            Op::Concat { dst, first, count } => (dst, self.concat(first, count)?),
            Op::Field { dst, src, ref hint, key } => {
                if let Some(position) =
                    self.register(src).as_record().and_then(|record| record.shape.position(key))
                {
                    hint.0.store(position as u16, Relaxed);
                }
                self.check_field(src, &key.into())?;
                let field = self.with_operands(src, Is(&Value::VOID), |record, _| {
                    access::field(record, key)
                })??;
                (dst, self.cx.state.resolve(field))
            }
            Op::Index { dst, src, key } => (dst, self.look_up(src, key)?),
            Op::Path { dst, src, first, count } => {
                let keys: smallvec::SmallVec<[Value; 4]> =
                    self.run_of(first, count.into()).iter_mut().map(Value::take).collect();
                (dst, self.path(src, &keys)?)
            }

            Op::Call { base, count } => return self.call_at(base, count, None),
            Op::TailCall { base, count, used } => return self.call_at(base, count, Some(used)),
            Op::CallLocal { base, count, src } => {
                *self.register(base) = self.fetch(src, false);
                return self.call_at(base, count, None);
            }
            Op::CallCapture { base, count, index } => {
                *self.register(base) =
                    self.cx.state.captured(frame::function_of(&self.stack[self.cx.base]), index);
                return self.call_at(base, count, None);
            }
            Op::CallGlobal { base, count, global } => {
                *self.register(base) = self.global(global)?;
                return self.call_at(base, count, None);
            }
            Op::TailCallGlobal { base, count, used, global } => {
                *self.register(base) = self.global(global)?;
                return self.call_at(base, count, Some(used));
            }
            Op::TailCallExposing { base, count, used } => {
                return self.tail_call_exposing(base, count, used);
            }
            Op::Return { src, .. } => {
                let result = self.fetch(src, true);
                self.pop_frame(result);
                return Ok(());
            }
            Op::Resume => return self.resume(),

            Op::Enter { guard, slot, to, retry } => {
                self.enter(guard, slot, to, retry);
                return self.next();
            }
            Op::Leave => {
                self.cx.state.leave();
                return self.next();
            }
            Op::Escape { guards, to } => return Err(self.escape(guards, to).into()),
            Op::Continue { slot } => {
                return Unwind::from_slot(self.register(slot).take())
                    .map_or_else(|| self.next(), |it| Err(it.into()));
            }
            Op::ReturnFrom { name, src } => {
                let (name, value) = (self.fetch(name, false), self.fetch(src, false));
                return Err(self.return_from(&name, value)?.into());
            }

            Op::Peek => {
                self.cx.secure()?;
                return if self.cx.turn.peek().is_some() { self.next() } else { Err(Stop::Wait) };
            }
            Op::PeekUntil { limit, to } => {
                self.cx.secure()?;
                let limit =
                    self.register(limit).time_limit().map_err(|fault| fault.within("after"))?;
                return match self.cx.turn.peek().is_some() {
                    true => self.next(),
                    false if limit.is_some_and(|limit| self.cx.turn.timed_out(limit)) => {
                        self.jump_if(true, to)
                    }
                    false => Err(Stop::Wait),
                };
            }
            Op::SkipMessage { to } => {
                self.cx.turn.skip();
                return self.jump_if(true, to);
            }
            _ => unreachable!("`fast` runs the other instructions whole"),
        };
        *self.register(dst) = value;
        self.next()
    }

    #[inline]
    fn next(&mut self) -> Result<(), Stop> {
        self.pc = self.pc.offset(1);
        Ok(())
    }

    fn jump_if(&mut self, condition: bool, to: i32) -> Result<(), Stop> {
        self.pc = self.pc.offset(if condition { to } else { 1 });
        self.cx.charge(2);
        self.cx.check_budget()
    }

    fn global(&mut self, global: &'static Global) -> Result<Value, Fault> {
        global
            .get()
            .map(|value| self.cx.state.resolve(value))
            .map_or_else(|| self.missing(global), Ok)
    }

    fn unpack(
        &mut self,
        src: Reg,
        parts: fn(&Value) -> Option<(&Value, &Value)>,
        targets: [Reg; 2],
        to: i32,
    ) -> Result<(), Stop> {
        let subject = self.fetch(src, false);
        let Some((first, second)) = parts(&subject) else { return self.jump_if(true, to) };
        *self.register(targets[0]) = first.clone();
        *self.register(targets[1]) = second.clone();
        self.next()
    }

    /// Warns if `src` holds a struct that has no such field.
    pub(super) fn check_field(&mut self, src: Reg, key: &Value) -> Result<(), Fault> {
        let lacks_it = |record: &Value, _: &Value| {
            let has_it =
                key.as_sym().and_then(|key| record.as_struct()?.shape.position(key)).is_some();
            (record.as_struct().is_some() && !has_it).then(|| record.clone())
        };
        let record = self.with_operands(src, Operand::Is(&Value::VOID), lacks_it)?;
        match record.as_ref().and_then(Value::as_struct) {
            Some(record) => self.warn(|| record.shape.no_field(key)),
            None => Ok(()),
        }
    }

    pub(super) fn path(&mut self, src: Reg, keys: &[Value]) -> Result<Value, Fault> {
        let mut steps = 0;
        self.cx.expect_keys(keys);
        let found =
            access::path(&self.stack[self.cx.base + src.index()], keys, self.cx.state, &mut steps);
        self.cx.charge(steps / 4);
        found
    }

    fn structure(&mut self, site: &StructSite, update: bool, first: Reg) -> Result<Value, Fault> {
        let mut record =
            if update { self.register(first).take() } else { self.global(site.defaults)? };
        if update && record.as_struct().and_then(|record| record.module()) != Some(site.module) {
            return Err(Fault::expected(&format!("a %{}{{}} to change", site.module), &record));
        }
        let values =
            &mut self.run_of(first, site.keys.len() + usize::from(update))[usize::from(update)..];
        for ((key, hint), value) in site.keys.iter().zip(values) {
            record.put_field(&(*key).into(), value.take())?;
            let position =
                record.as_record().and_then(|record| record.shape.position(*key)).unwrap_or(0)
                    as u16;
            // A write that changes nothing would still take the line from the other cores.
            if hint.0.load(Relaxed) != position {
                hint.0.store(position, Relaxed);
            }
        }
        Ok(record)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Operand<'a> {
    In(Reg),
    Is(&'a Value),
}

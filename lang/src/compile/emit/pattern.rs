//! Assignment, `match` and `receive`.

use super::condition::{compare_with_int, is_canonical};
use super::{Emitted, Emitter, Label, Target};
use crate::bytecode::{Op, Pattern, Reg};
use crate::compile::bits::Bits;
use crate::compile::tree::{Arm, Expr, Shape, VarId};
use crate::number::Comparison;
use crate::{Value, deep};

/// A pattern whose pins have been evaluated, with the variables that it binds.
type Prepared = (Pattern, Vec<VarId>);

impl<'a> Emitter<'a> {
    fn prepare(&mut self, shape: &'a Shape) -> Emitted<Prepared> {
        let mut bound: Vec<VarId> = Vec::new();
        Ok((self.pattern(shape, &mut bound)?, bound))
    }

    fn pattern(&mut self, shape: &'a Shape, bound: &mut Vec<VarId>) -> Emitted<Pattern> {
        let mut all = |this: &mut Self, shapes: &'a [Shape]| -> Emitted<Box<[Pattern]>> {
            shapes.iter().map(|shape| deep(|| this.pattern(shape, bound))).collect()
        };
        Ok(match shape {
            Shape::Any => Pattern::Any,
            Shape::OfType(type_name) => Pattern::OfType(*type_name),
            Shape::Equal(expr) => self.equal_to(expr)?,
            Shape::Tuple(items) => Pattern::Tuple(all(self, items)?),
            Shape::List(items) => Pattern::List(all(self, items)?),
            Shape::Both(both) => Pattern::Both(Box::new([
                self.pattern(&both[0], bound)?,
                deep(|| self.pattern(&both[1], bound))?,
            ])),
            Shape::Keyed(module, entries) => {
                let entry = |(key, shape): &'a (Expr, Shape)| {
                    Ok((self.equal_to(key)?, deep(|| self.pattern(shape, bound))?))
                };
                Pattern::Keyed(*module, entries.iter().map(entry).collect::<Emitted<_>>()?)
            }
            Shape::Bind(id) => {
                bound.push(*id);
                Pattern::Bind(self.register_to_assign(*id))
            }
        })
    }

    fn equal_to(&mut self, expr: &'a Expr) -> Emitted<Pattern> {
        match expr.constant() {
            Some(value) => Ok(Pattern::Equal(value.clone())),
            None => self.fresh(expr).map(Pattern::EqualTo),
        }
    }

    /// Matches each register against its shape. If one fails, jumps and binds nothing. With
    /// `keeps`, the registers still hold their values afterwards.
    pub(super) fn match_all(
        &mut self,
        subjects: &[(Reg, &'a Shape)],
        keeps: bool,
        no_match: Label,
    ) -> Emitted {
        let prepared = subjects.iter().map(|&(src, shape)| Ok((src, self.prepare(shape)?)));
        let mut prepared: Vec<(Reg, Prepared)> = prepared.collect::<Emitted<_>>()?;
        // The last test may bind as it goes.
        let fused = prepared.iter().rposition(|(_, (pattern, _))| flat_pair(pattern).is_some());
        let fused = fused.map(|at| prepared.remove(at));
        prepared.iter().for_each(|(src, (pattern, _))| self.test(*src, pattern, no_match));
        if let Some((src, (pattern, bound))) = fused {
            let (take, to) = (!keeps && self.is_temporary(src), no_match);
            let mut registers = flat_pair(&pattern).unwrap_or_default().into_iter();
            let mut next = || registers.next().flatten().map_or_else(|| self.temporary(), Ok);
            let (first, second) = (next()?, next()?);
            self.emit(match pattern {
                Pattern::List(_) => Op::MatchCons { take, src, head: first, tail: second, to },
                _ => Op::MatchPair { take, src, left: first, right: second, to },
            });
            bound.into_iter().for_each(|id| self.mark_assigned(id));
        }
        prepared.into_iter().for_each(|(src, prepared)| self.bind_names(src, prepared, keeps));
        Ok(())
    }

    fn test(&mut self, src: Reg, pattern: &Pattern, to: Label) {
        let op = match pattern {
            Pattern::Any | Pattern::Bind(_) => return,
            Pattern::Equal(value) if let Some(b) = value.as_int() => {
                compare_with_int(Comparison::NotEqual, src, b, to)
            }
            Pattern::Equal(value) if is_canonical(value) => {
                Op::JumpSame { when: false, a: src, to, b: self.writer().kept.value(value.clone()) }
            }
            _ => Op::Test { src, to, pattern: self.writer().kept.pattern(pattern.clone()) },
        };
        self.emit(op);
    }

    fn bind_names(&mut self, src: Reg, (pattern, bound): Prepared, keeps: bool) {
        let take = !keeps && self.is_temporary(src);
        if let Pattern::Bind(dst) = pattern {
            self.emit(Op::Move { take, dst, src });
        } else if pattern.binds() {
            let mut written: Vec<Reg> = Vec::new();
            pattern.registers(&mut |register, is_written| {
                written.extend(is_written.then_some(register))
            });
            let pattern = self.writer().kept.pattern(pattern);
            self.emit_binding(Op::Bind { take, src, pattern }, written);
        }
        bound.into_iter().for_each(|id| self.mark_assigned(id));
    }

    /// With `must_fit`, a failure that nothing looks at gets a warning.
    pub(super) fn assign(
        &mut self,
        shape: &'a Shape,
        value: &'a Expr,
        target: Target,
        must_fit: bool,
    ) -> Emitted {
        if let Shape::Bind(id) = *shape {
            let register = self.register_of(id);
            self.expr(value, Target::Register(register))?;
            self.register_to_assign(id);
            self.mark_assigned(id);
            self.deliver(register, target);
            return Ok(());
        }
        if let Some(pairs) = parallel_assignment(shape, value).filter(|_| target == Target::Nowhere)
        {
            let (first, _) = self.run(pairs.1)?;
            let subjects: Vec<(Reg, &Shape)> =
                (first.index()..).map(Reg::new).zip(pairs.0).collect();
            let cannot_fail = self.new_label();
            self.match_all(&subjects, false, cannot_fail)?;
            self.bind(cannot_fail);
            return Ok(());
        }
        let is_wanted = target != Target::Nowhere;
        let src = if is_wanted { self.fresh(value)? } else { self.operand(value)? };
        let (no_match, end, before) =
            (self.new_label(), self.new_label(), self.clause().assigned.clone());
        self.match_all(&[(src, shape)], is_wanted, no_match)?;
        if is_wanted {
            self.emit(Op::Jump { to: end });
            self.bind(no_match);
            self.emit(Op::Void { dst: src });
        } else {
            let start = self.writer().lines.len();
            self.bind(no_match);
            if must_fit {
                self.emit(Op::Unmatched { src });
            }
            self.emit(Op::Jump { to: end });
            let writer = self.writer();
            writer.cold_lines.extend(writer.lines.drain(start..));
        }
        self.bind(end);
        self.clause().assigned = before;
        self.deliver(src, target);
        Ok(())
    }

    /// Emits the body of one of several arms, and notes what is assigned after it.
    fn arm_body(
        &mut self,
        body: Option<&'a Expr>,
        target: Target,
        end: Label,
        after: &mut Bits,
    ) -> Emitted {
        match body {
            Some(body) => self.expr(body, target)?,
            None => self.deliver_constant(&Value::VOID, target)?,
        }
        if target != Target::Return {
            self.emit(Op::Jump { to: end });
        }
        after.keep_common(&self.clause().assigned);
        Ok(())
    }

    pub(super) fn match_arms(
        &mut self,
        subject: &'a Expr,
        arms: &'a [Arm],
        target: Target,
        must_fit: bool,
    ) -> Emitted {
        let (src, end) = (self.operand(subject)?, self.new_label());
        let (before, top) = (self.clause().assigned.clone(), self.clause().top);
        let mut after = before.clone();
        after.fill();
        let mut is_exhaustive = false;
        for Arm { shape, guard, body } in arms {
            let next = self.new_label();
            self.match_all(&[(src, shape)], guard.is_some(), next)?;
            guard.iter().try_for_each(|test| self.branch(test, false, next))?;
            self.clause().top = top;
            self.arm_body(Some(body), target, end, &mut after)?;
            self.clause().assigned = before.clone();
            self.bind(next);
            is_exhaustive |= guard.is_none() && matches!(shape, Shape::Any | Shape::Bind(_));
        }
        if !is_exhaustive {
            if must_fit && target == Target::Nowhere {
                self.emit(Op::Unmatched { src });
            }
            self.arm_body(None, target, end, &mut after)?;
        }
        self.clause().assigned = after;
        self.bind(end);
        Ok(())
    }

    /// The test may wait, fail or receive, so the place in the mailbox is held while it runs.
    fn take_message_if(&mut self, prepared: Prepared, test: &'a Expr, next: Label) -> Emitted {
        let (pattern, refused, taken) =
            (self.writer().kept.pattern(prepared.0.clone()), self.new_label(), self.new_label());
        let (held, message) = (self.temporary()?, self.temporary()?);
        self.emit(Op::TestMessage { to: next, pattern });
        self.primitive_into("hold_message", None, held)?;
        self.primitive_into("held_message", Some(held), message)?;
        self.bind_names(message, prepared, false);
        self.branch(test, false, refused)?;
        self.primitive("return_to_message", Some(held))?;
        self.emit(Op::Jump { to: taken });
        self.bind(refused);
        self.primitive("return_to_message", Some(held))?;
        self.emit(Op::Jump { to: next });
        self.bind(taken);
        self.emit(Op::TakeMessage { dst: message });
        [held, message].into_iter().for_each(|dst| self.emit(Op::Void { dst }));
        Ok(())
    }

    /// The result of a call is in the first of the registers that it had.
    fn primitive_into(&mut self, name: &str, argument: Option<Reg>, dst: Reg) -> Emitted {
        self.primitive(name, argument)?;
        let src = Reg::new(self.clause().top);
        self.emit(Op::Move { take: true, dst, src });
        Ok(())
    }

    pub(super) fn receive(
        &mut self,
        arms: &'a [Arm],
        timeout: Option<&'a (Expr, Expr)>,
        target: Target,
    ) -> Emitted {
        let limit = timeout.map(|(limit, _)| self.fresh(limit)).transpose()?;
        let patterns: Vec<Prepared> =
            arms.iter().map(|arm| self.prepare(&arm.shape)).collect::<Emitted<_>>()?;
        let (again, timed_out, end) = (self.new_label(), self.new_label(), self.new_label());
        let (before, top) = (self.clause().assigned.clone(), self.clause().top);
        let mut after = before.clone();
        after.fill();
        self.bind(again);
        self.emit(limit.map_or(Op::Peek, |limit| Op::PeekUntil { limit, to: timed_out }));
        for (prepared, Arm { guard, body, .. }) in patterns.into_iter().zip(arms) {
            let next = self.new_label();
            if let Some(test) = guard {
                self.take_message_if(prepared, test, next)?;
            } else if let Pattern::Bind(dst) = prepared.0 {
                self.emit(Op::TakeMessage { dst });
                prepared.1.into_iter().for_each(|id| self.mark_assigned(id));
            } else {
                let (pattern, message) =
                    (self.writer().kept.pattern(prepared.0.clone()), self.temporary()?);
                self.emit(Op::TestMessage { to: next, pattern });
                self.emit(Op::TakeMessage { dst: message });
                self.bind_names(message, prepared, false);
            }
            self.clause().top = top;
            self.arm_body(Some(body), target, end, &mut after)?;
            self.clause().assigned = before.clone();
            self.bind(next);
        }
        self.emit(Op::SkipMessage { to: again });
        self.bind(timed_out);
        if let Some((_, body)) = timeout {
            self.arm_body(Some(body), target, end, &mut after)?;
        }
        self.clause().assigned = after;
        self.bind(end);
        Ok(())
    }
}

/// The registers of `[a | b]` or `{a, b}`, with `None` for a `_`.
fn flat_pair(pattern: &Pattern) -> Option<[Option<Reg>; 2]> {
    let register = |pattern: &Pattern| match pattern {
        Pattern::Bind(register) => Some(Some(*register)),
        Pattern::Any => Some(None),
        _ => None,
    };
    match pattern {
        Pattern::List(items) | Pattern::Tuple(items) if let [a, b] = &items[..] => {
            Some([register(a)?, register(b)?])
        }
        _ => None,
    }
}

/// The sides of `{a, b} = {x, y}`, which needs no tuple.
fn parallel_assignment<'a>(shape: &'a Shape, value: &'a Expr) -> Option<(&'a [Shape], &'a [Expr])> {
    let (Shape::Tuple(shapes), crate::compile::tree::Kind::Tuple(values)) = (shape, &*value.kind)
    else {
        return None;
    };
    let always_matches = shapes.iter().all(|shape| matches!(shape, Shape::Any | Shape::Bind(_)));
    (always_matches && shapes.len() == values.len()).then_some((shapes, values))
}

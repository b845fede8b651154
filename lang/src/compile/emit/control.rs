//! Sequences, loops, exits and guards.

use super::{Emitted, Emitter, Exit, Label, Line, Target};
use crate::Value;
use crate::bytecode::{Guard, Op, Reg};
use crate::compile::tree::{Clause, ExitId, Expr, Kind, RETURN, VarId};

impl<'a> Emitter<'a> {
    pub(super) fn control(&mut self, expr: &'a Expr, target: Target) -> Emitted {
        match &*expr.kind {
            Kind::Const(value) => self.deliver_constant(value, target),
            Kind::Sequence(steps) => {
                let Some((last, first)) = steps.split_last() else {
                    return self.deliver_constant(&Value::VOID, target);
                };
                first.iter().try_for_each(|step| self.expr(step, Target::Nowhere))?;
                self.expr(last, target)
            }
            Kind::If(test, then, otherwise) => self.either(test, target, |this, truth| {
                this.expr(if truth { then } else { otherwise }, target)
            }),
            Kind::Not(_) | Kind::Compare(..) => self
                .either(expr, target, |this, truth| this.deliver_constant(&truth.into(), target)),
            Kind::And(left, right) => self.logical(true, left, right, target),
            Kind::Or(left, right) => self.logical(false, left, right, target),
            Kind::Call(callee, arguments) => self.call(callee, arguments, target),
            Kind::Assign(shape, value) => self.assign(shape, value, target, true),
            Kind::Useless(warning, inner) => match &*inner.kind {
                Kind::Assign(shape, value) if target == Target::Nowhere => {
                    self.setting.host.warn(warning.clone())?;
                    self.assign(shape, value, target, false)
                }
                _ => self.expr(inner, target),
            },
            Kind::Seed(id, value) => {
                let src = self.operand(value)?;
                let dst = self.register_to_assign(*id);
                self.deliver(src, Target::Register(dst));
                self.deliver_constant(&Value::VOID, target)
            }
            Kind::Let(map, variables, body) => self.let_body(*map, variables, body, target),
            Kind::Match(subject, arms) => self.match_arms(subject, arms, target, true),
            Kind::Select(subject, arms) => self.match_arms(subject, arms, target, false),
            Kind::Receive(arms, after) => self.receive(arms, after.as_ref(), target),
            Kind::While { test, body, stop, next, assigned } => {
                self.repeat(test, body, (*stop, *next), assigned, target)
            }
            Kind::Block { exit, name, body } => self.block(*exit, name.as_ref(), body, target),
            Kind::Exit(id, value) => self.exit(*id, value),
            Kind::ReturnFrom(name, value) => {
                let (name, src) = self.operands(name, value)?;
                self.emit(Op::ReturnFrom { name, src });
                Ok(())
            }
            Kind::Try(body) => self.attempt(body, target),
            Kind::Protect(body, cleanup) => self.protect(body, cleanup, target),
            Kind::Transaction { database, body, assigned } => {
                self.transaction(database, body, assigned, target)
            }
            Kind::Guarded(enter, body) => {
                let result = self.temporary()?;
                self.expr(enter, Target::Nowhere)?;
                self.guarded(&[], |this| this.expr(body, inner_target(target, result)))?;
                self.deliver(result, target);
                Ok(())
            }
            Kind::Synced(call) => {
                self.export();
                let result = self.fresh(call)?;
                self.shared_variables()
                    .into_iter()
                    .for_each(|(name, dst, _)| self.emit(Op::Import { dst, name }));
                self.deliver(result, target);
                Ok(())
            }
            Kind::Export => {
                self.export();
                self.deliver_constant(&Value::VOID, target)
            }
            _ => self.simple(expr, target),
        }
    }

    fn export(&mut self) {
        let assigned = self.shared_variables().into_iter().filter(|&(.., is_assigned)| is_assigned);
        assigned.for_each(|(name, src, _)| self.emit(Op::Export { src, name }));
    }

    pub(super) fn function_body(&mut self, clause: &'a Clause) -> Emitted {
        // The value of a `return` waits here while clean-ups run.
        let slot = clause.returns_early.then(|| self.temporary()).transpose()?;
        let (body, label) = (&clause.body, self.new_label());
        self.clause().exits.push(Exit {
            id: RETURN,
            label,
            target: slot.map_or(Target::Return, Target::Register),
            guards: 0,
        });
        self.expr(body, Target::Return)?;
        if let Some(slot) = slot {
            self.bind(label);
            self.clause().used = self.writer().frame_size;
            self.deliver(slot, Target::Return);
        }
        Ok(())
    }

    fn exit(&mut self, id: ExitId, value: &'a Expr) -> Emitted {
        let open = self.clause().guards.len();
        let exit = self
            .clause()
            .exits
            .iter()
            .rev()
            .find(|exit| exit.id == id)
            .expect("an exit is inside its form");
        let (to, target, guards) = (exit.label, exit.target, (open - exit.guards) as u16);
        if id == RETURN && guards == 0 {
            return self.expr(value, Target::Return);
        }
        self.expr(value, target)?;
        self.emit(if guards == 0 { Op::Jump { to } } else { Op::Escape { guards, to } });
        self.clause().assigned.fill();
        Ok(())
    }

    fn open_exit(&mut self, id: ExitId, target: Target) -> Label {
        let (label, guards) = (self.new_label(), self.clause().guards.len());
        self.clause().exits.push(Exit { id, label, target, guards });
        label
    }

    /// The test comes after the body, so that each pass takes one jump.
    fn repeat(
        &mut self,
        test: &'a Expr,
        body: &'a Expr,
        exits: (ExitId, ExitId),
        assigned: &[VarId],
        target: Target,
    ) -> Emitted {
        let result = if target == Target::Nowhere { None } else { Some(self.temporary()?) };
        let pass_target = result.map_or(Target::Nowhere, Target::Register);
        self.deliver_constant(&Value::VOID, pass_target)?;
        for &id in assigned {
            self.register_to_assign(id);
        }
        let (stop, next, again) = (
            self.open_exit(exits.0, pass_target),
            self.open_exit(exits.1, pass_target),
            self.new_label(),
        );
        let before = self.clause().assigned.clone();
        self.clause().open_loops += 1;
        self.emit(Op::Jump { to: next });
        let start = self.writer().lines.len();
        self.bind(next);
        self.branch(test, true, again)?;
        let test_lines: Vec<Line> = self.writer().lines.split_off(start);
        self.bind(again);
        self.expr(body, pass_target)?;
        self.writer().lines.extend(test_lines);
        self.bind(stop);
        let clause = self.clause();
        clause.open_loops -= 1;
        clause.exits.truncate(clause.exits.len() - 2);
        clause.assigned = before;
        result.into_iter().for_each(|result| self.deliver(result, target));
        Ok(())
    }

    /// Emits `body` inside a guard that has been entered, and then leaves the guard.
    fn guarded(&mut self, landings: &[Label], body: impl FnOnce(&mut Self) -> Emitted) -> Emitted {
        self.clause().guards.push(landings.into());
        body(self)?;
        self.clause().guards.pop();
        self.emit(Op::Leave);
        Ok(())
    }

    fn block(
        &mut self,
        id: ExitId,
        name: Option<&'a Expr>,
        body: &'a Expr,
        target: Target,
    ) -> Emitted {
        let slot = match name {
            Some(name) => self.fresh(name)?,
            None => self.temporary()?,
        };
        let (end, before) =
            (self.open_exit(id, Target::Register(slot)), self.clause().assigned.clone());
        if name.is_some() {
            self.emit(Op::Enter { guard: Guard::Block, slot, to: end, retry: end });
            self.guarded(&[end], |this| this.expr(body, inner_target(target, slot)))?;
        } else {
            self.expr(body, Target::Register(slot))?;
        }
        self.clause().exits.pop();
        self.clause().assigned = before;
        self.bind(end);
        self.deliver(slot, target);
        Ok(())
    }

    fn attempt(&mut self, body: &'a Expr, target: Target) -> Emitted {
        let (slot, end, before) =
            (self.temporaries(2)?, self.new_label(), self.clause().assigned.clone());
        self.emit(Op::Enter { guard: Guard::Try, slot, to: end, retry: end });
        self.guarded(&[end], |this| this.expr(body, Target::Register(Reg::new(slot.index() + 1))))?;
        self.constant(&crate::sym!("ok").into(), slot);
        self.emit(Op::Tuple { dst: slot, first: slot, count: 2 });
        self.clause().assigned = before;
        self.bind(end);
        self.deliver(slot, target);
        Ok(())
    }

    fn protect(&mut self, body: &'a Expr, cleanup: &'a Expr, target: Target) -> Emitted {
        let (slot, result, landing) = (self.temporary()?, self.temporary()?, self.new_label());
        let before = self.clause().assigned.clone();
        self.emit(Op::Enter { guard: Guard::Protect, slot, to: landing, retry: landing });
        self.guarded(&[landing], |this| this.expr(body, inner_target(target, result)))?;
        self.emit(Op::Void { dst: slot });
        let after_body = std::mem::replace(&mut self.clause().assigned, before);
        self.bind(landing);
        self.expr(cleanup, Target::Nowhere)?;
        self.emit(Op::Continue { slot });
        self.clause().assigned.add_all(&after_body);
        self.deliver(result, target);
        Ok(())
    }

    /// The variables that the body assigns are saved first, and put back for each rerun.
    fn transaction(
        &mut self,
        database: &'a Expr,
        body: &'a Expr,
        assigned: &[VarId],
        target: Target,
    ) -> Emitted {
        let (database, slot, result) =
            (self.fresh(database)?, self.temporary()?, self.temporary()?);
        let (retry, begin, commit) = (self.new_label(), self.new_label(), self.new_label());
        let mut saved: Vec<(Reg, Reg)> = Vec::new();
        for &id in assigned {
            let (register, copy) = (self.register_to_assign(id), self.temporary()?);
            let (location, _) = self.find(id);
            self.load(location, copy);
            saved.push((register, copy));
        }
        self.emit(Op::Jump { to: begin });
        self.bind(retry);
        saved.iter().for_each(|&(dst, src)| self.emit(Op::Move { take: false, dst, src }));
        self.bind(begin);
        self.primitive("begin", Some(database))?;
        self.emit(Op::Enter { guard: Guard::Transaction, slot, to: commit, retry });
        self.guarded(&[retry, commit], |this| {
            this.expr(body, inner_target(target, result))?;
            this.emit(Op::Void { dst: slot });
            this.bind(commit);
            this.primitive("commit", None)
        })?;
        self.emit(Op::Continue { slot });
        saved.iter().for_each(|&(_, dst)| self.emit(Op::Void { dst }));
        self.deliver(result, target);
        Ok(())
    }
}

/// Inside a guard there are no tail calls, so a wanted value goes through `register`.
fn inner_target(target: Target, register: Reg) -> Target {
    if target == Target::Nowhere { target } else { Target::Register(register) }
}

//! Calls.

use super::exposure::Reach;
use super::variable::Location;
use super::{Emitted, Emitter, Instruction, Line, Target};
use crate::Sym;
use crate::bytecode::{Global, Op, PRIMITIVES, Reg};
use crate::compile::tree::{Expr, Kind};

enum Callee {
    Global(&'static Global),
    Local(Reg),
    Capture(u16),
    /// Evaluated into the base of the new frame.
    Computed,
}

impl<'a> Emitter<'a> {
    pub(super) fn call(
        &mut self,
        callee: &'a Expr,
        arguments: &'a [Expr],
        target: Target,
    ) -> Emitted {
        let is_tail = target == Target::Return;
        let is_stable = !is_tail && !arguments.iter().any(|argument| argument.assigns);
        let how = match *callee.kind {
            Kind::Global(global) => Callee::Global(global),
            Kind::Read(id) => match self.find(id) {
                (Location::Nowhere, _) => {
                    self.global_behind(id).map_or(Callee::Computed, Callee::Global)
                }
                (Location::Register(register), true) if is_stable => Callee::Local(register),
                (Location::Capture(index), true) if is_stable => Callee::Capture(index),
                _ => Callee::Computed,
            },
            _ => Callee::Computed,
        };
        let reach =
            self.reach_of(if let Callee::Global(global) = how { Some(global) } else { None });
        if is_tail && reach != Reach::Nobody {
            // For the variables of the tail calls that follow this one.
            self.temporary()?;
        }
        let base = match target {
            Target::Register(dst)
                if self.is_temporary(dst) && dst.index() + 1 == self.clause().top =>
            {
                dst
            }
            _ => self.temporary()?,
        };
        if matches!(how, Callee::Computed) {
            self.expr(callee, Target::Register(base))?;
        }
        self.temporaries(Reg::ARGUMENTS - 1)?;
        let (_, count) = self.run(arguments)?;
        if let (Kind::Read(id), Callee::Local(_) | Callee::Capture(_) | Callee::Computed) =
            (&*callee.kind, &how)
        {
            let fallback = self.global_behind(*id).map(|global| Line::Fallback(base, global));
            self.writer().lines.extend(fallback);
        }
        let used = self.used();
        let op = || match how {
            Callee::Global(global) if is_tail => Op::TailCallGlobal { base, count, used, global },
            Callee::Computed if is_tail => Op::TailCall { base, count, used },
            Callee::Global(global) => Op::CallGlobal { base, count, global },
            Callee::Local(src) => Op::CallLocal { base, count, src },
            Callee::Capture(index) => Op::CallCapture { base, count, index },
            Callee::Computed => Op::Call { base, count },
        };
        if reach == Reach::Nobody {
            self.emit(op());
        } else {
            let mut exposing: Vec<Line> = Vec::new();
            if let (true, &Callee::Global(global)) = (is_tail, &how) {
                exposing
                    .push(Line::Instruction(self.instruction(Op::Global { dst: base, global })));
            }
            let call = if is_tail { Op::TailCallExposing { base, count, used } } else { op() };
            exposing
                .push(Line::Instruction(Instruction { exposes: true, ..self.instruction(call) }));
            let plain = vec![Line::Instruction(self.instruction(op()))];
            self.writer().lines.push(Line::Either(plain, exposing));
        }
        self.deliver(base, target);
        Ok(())
    }

    /// Calls a primitive for its effect, with a copy of `argument`.
    pub(super) fn primitive(&mut self, name: &str, argument: Option<Reg>) -> Emitted {
        let global = self.setting.host.global(Sym::new(PRIMITIVES), Sym::new(name), false);
        let base = self.temporaries(Reg::ARGUMENTS + 1)?;
        if let Some(src) = argument {
            self.emit(Op::Move { take: false, dst: Reg::new(base.index() + Reg::ARGUMENTS), src });
        }
        self.emit(Op::CallGlobal { base, count: argument.is_some().into(), global });
        self.clause().top = base.index();
        Ok(())
    }
}

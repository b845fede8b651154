//! Pushing and popping frames: calls of every kind, and the steps of routines.

use super::frame::builtin_of;
use super::frame::{self, Pc, ROUTINE_FRAME};
use super::{Guarded, Machine, Next, Stop};
use kc3_lang::bytecode::{Proto, Purpose, Reg};
use kc3_lang::{Fault, FaultKind, Value, limits, print};

/// Where a routine's calls have their frames.
pub(super) const ROUTINE_CALL: Reg = Reg::new(ROUTINE_FRAME - 1);

pub(super) fn no_clause(proto: &Proto, arguments: &[Value]) -> Fault {
    let shown: Vec<String> = arguments.iter().take(8).map(print::brief).collect();
    let name = if proto.name.is_some() { proto.label() } else { "the function".to_owned() };
    let fault = Fault::new(
        FaultKind::NoClause,
        format!("no clause of {name} takes ({})", shown.join(", ")),
    );
    if proto.arities().any(|arity| arity == arguments.len()) {
        return fault;
    }
    let arities: Vec<String> = proto.arities().map(|arity| arity.to_string()).collect();
    let noun = if arities == ["1"] { "argument" } else { "arguments" };
    fault.with_hint(format!("it takes {} {noun}, not {}", arities.join(" or "), arguments.len()))
}

/// Whether a function takes one argument and cannot take two.
pub fn takes_only_one(function: &Value) -> bool {
    let takes = |proto: &Proto, count: u16| {
        builtin_of(proto).map_or(proto.entry(count).is_some(), |it| it.takes(count.into()))
    };
    function
        .as_function()
        .is_some_and(|function| takes(function.proto, 1) && !takes(function.proto, 2))
}

impl Machine<'_, '_> {
    #[inline(always)]
    pub(super) fn reserve(&mut self, needed: usize) -> Result<(), Fault> {
        if needed > self.stack.len() { self.grow_stack(needed) } else { Ok(()) }
    }

    #[cold]
    fn grow_stack(&mut self, needed: usize) -> Result<(), Fault> {
        const MOST: usize = u32::MAX as usize;
        if needed > MOST {
            return Err(limits::CALLS.exceeded());
        }
        let mut stack = std::mem::take(self.stack).into_vec();
        let len = needed.max(stack.len() * 2).min(MOST);
        stack.reserve_exact(len - stack.len());
        stack.resize(len, Value::VOID);
        *self.stack = stack.into();
        Ok(())
    }

    #[inline(always)]
    fn push_frame(
        &mut self,
        base: Reg,
        size: usize,
        resume_at: Pc,
        start: Pc,
    ) -> Result<(), Fault> {
        self.reserve(self.cx.base + base.index() + size)?;
        self.calls_left = self.calls_left.checked_sub(1).ok_or_else(|| limits::CALLS.exceeded())?;
        self.cx.base += base.index();
        self.stack[self.cx.base + 1] = frame::link(base.index(), resume_at);
        self.pc = start;
        Ok(())
    }

    /// The size of the frame and the start of the code, if a call needs no more than these.
    #[inline(always)]
    fn plain_entry(function: &Value, count: u16) -> Option<(usize, Pc)> {
        let proto = function.as_function().filter(|it| it.proto.starts_with(count))?.proto;
        Some((proto.frame_size(), Pc::at(proto.code().as_ptr())))
    }

    #[inline(always)]
    fn enter_function(
        &mut self,
        base: Reg,
        (size, start): (usize, Pc),
        resume_at: Pc,
    ) -> Result<(), Stop> {
        self.push_frame(base, size, resume_at, start)?;
        self.cx.spend(2);
        self.cx.check_budget()
    }

    /// Leaves the current frame with a result.
    pub(super) fn pop_frame(&mut self, result: Value) {
        let size =
            frame::function_of(&self.stack[self.cx.base]).proto.frame_size().max(ROUTINE_FRAME);
        let (distance, resume_at) = frame::follow(&self.stack[self.cx.base + 1]);
        self.stack[self.cx.base + Reg::ARGUMENTS..self.cx.base + size].fill(Value::VOID);
        self.stack[self.cx.base] = result;
        (self.cx.base, self.pc, self.calls_left) =
            (self.cx.base - distance, resume_at, self.calls_left + 1);
    }

    /// Calls the function in `base` for the current instruction. A tail call says how many
    /// registers of the frame are in use.
    pub(super) fn call_at(&mut self, base: Reg, count: u16, tail: Option<u16>) -> Result<(), Stop> {
        self.call(base, count, tail, self.pc.offset(1), false)
    }

    fn call(
        &mut self,
        base: Reg,
        count: u16,
        tail: Option<u16>,
        resume_at: Pc,
        expands: bool,
    ) -> Result<(), Stop> {
        let callee = self.cx.base + base.index();
        let arguments = callee + Reg::ARGUMENTS..callee + Reg::ARGUMENTS + usize::from(count);
        if self.stack[callee].is_cell() {
            self.stack[callee] = self.cx.state.read_through(self.stack[callee].clone());
        }
        if self.stack[callee].as_function().is_none() {
            // After `type = :a`, `type(x)` still calls the global function.
            let global = frame::frames(self.stack, self.pc, self.cx.base)
                .next()
                .and_then(|frame| frame.call_fallback(base));
            let function =
                global.and_then(|global| global.get().or_else(|| self.cx.world().load(global)));
            let function = function.filter(|value| value.as_function().is_some());
            self.stack[callee] = function
                .ok_or_else(|| Fault::expected("a function to call", &self.stack[callee]))?;
        }
        let function = frame::function_of(&self.stack[callee]);
        let proto = function.proto;
        if let Some(builtin) = builtin_of(proto) {
            self.cx.captured = function.captures.first().cloned().unwrap_or_default();
            return match builtin.call(|| proto, &mut self.cx, &mut self.stack[arguments.clone()]) {
                Ok(result) => {
                    self.stack[arguments].fill(Value::VOID);
                    (self.stack[callee], self.pc) = (result, resume_at);
                    Ok(())
                }
                Err(stop) => {
                    self.stop_at_call(stop, self.stack[callee].clone(), base, count, resume_at)
                }
            };
        } else if proto.purpose == Purpose::Macro && !expands {
            let message = format!("the macro {} cannot be called as a function", proto.label());
            let hint =
                "a macro is expanded where it is called by its name, so define it before that";
            return Err(Fault::new(FaultKind::Type, message).with_hint(hint).into());
        }
        let entry =
            proto.entry(count).ok_or_else(|| no_clause(proto, &self.stack[arguments.clone()]))?;
        let start = Pc::at(&raw const proto.code()[entry]);
        let Some(used) = tail else {
            return self.enter_function(base, (proto.frame_size(), start), resume_at);
        };
        self.reserve(self.cx.base + proto.frame_size())?;
        let function = self.stack[callee].take();
        for at in arguments {
            self.stack[at - base.index()] = self.stack[at].take();
        }
        let unused =
            self.cx.base + Reg::ARGUMENTS + usize::from(count)..self.cx.base + usize::from(used);
        self.stack[unused].fill(Value::VOID);
        (self.stack[self.cx.base], self.pc) = (function, start);
        self.cx.spend(2);
        self.cx.check_budget()
    }

    /// A built-in gave no result. If it goes on as a routine, this gives it a frame.
    #[cold]
    pub(super) fn stop_at_call(
        &mut self,
        stop: Stop,
        function: Value,
        base: Reg,
        count: u16,
        resume_at: Pc,
    ) -> Result<(), Stop> {
        self.tiering.note_break();
        let first = self.cx.base + base.index() + Reg::ARGUMENTS;
        let arguments = first..first + usize::from(count);
        let routine = match stop {
            Stop::Routine(routine) => routine,
            Stop::Delegate => {
                let frame = &mut self.stack[first - Reg::ARGUMENTS..arguments.end];
                let [in_base, _, callee, argument, others @ ..] = frame else {
                    unreachable!("a built-in that delegates has two arguments")
                };
                if let Some(entry) = Self::plain_entry(callee, 1) {
                    *in_base = std::mem::replace(callee, argument.take());
                    others.iter_mut().filter(|it| it.is_heap()).for_each(|it| *it = Value::VOID);
                    return self.enter_function(base, entry, resume_at);
                }
                let stop = Stop::call(callee.take(), [argument.take()]);
                return self.stop_at_call(stop, function, base, count, resume_at);
            }
            stop => return Err(stop),
        };
        self.stack[arguments].fill(Value::VOID);
        *self.register(base) = function;
        let pushed = self.push_frame(base, ROUTINE_FRAME, resume_at, Pc::routine());
        self.cx.state.guards.push(Guarded::Routine { base: self.cx.base as u32, routine });
        pushed?;
        self.resume()
    }

    /// Gives the routine of the current frame the result of its last call, and does what it asks.
    pub(super) fn resume(&mut self) -> Result<(), Stop> {
        if self.pc.is_under_frames() {
            return Err(Stop::Finished);
        } else if let Some(count) =
            self.cx.state.existing_extras().and_then(|extras| extras.retried_call.take())
        {
            return self.call_for_routine(count, false);
        }
        let Some(Guarded::Routine { base, mut routine }) = self.cx.state.guards.pop() else {
            unreachable!("a routine's frame has its guard on top")
        };
        let input = self.register(ROUTINE_CALL).take();
        let next = routine.resume(&mut self.cx, input);
        if !matches!(next, Err(Stop::Wait)) {
            self.cx.turn.end_outside_wait();
        }
        let (function, mut arguments, expands) = match next {
            Ok(Next::Done(result)) => {
                routine.close(self.cx.state);
                self.pop_frame(result);
                return Ok(());
            }
            Ok(Next::Call(function, arguments)) => (function, arguments, false),
            Ok(Next::Expand(function, arguments)) => (function, arguments.into(), true),
            Err(Stop::Routine(successor)) => {
                routine.close(self.cx.state);
                self.cx.state.guards.push(Guarded::Routine { base, routine: successor });
                return Ok(());
            }
            Err(stop) => {
                self.cx.state.guards.push(Guarded::Routine { base, routine });
                return Err(self.blame_routine(stop));
            }
        };
        self.cx.state.guards.push(Guarded::Routine { base, routine });
        let count = u16::try_from(arguments.len())
            .map_err(|_| Fault::new(FaultKind::Limit, "too many arguments"))?;
        let first = self.cx.base + ROUTINE_CALL.index() + Reg::ARGUMENTS;
        self.reserve(first + arguments.len())?;
        let entry = Self::plain_entry(&function, count);
        *self.register(ROUTINE_CALL) = function;
        self.stack[first..][..arguments.len()].swap_with_slice(&mut arguments);
        match entry {
            Some(entry) => self.enter_function(ROUTINE_CALL, entry, Pc::routine()),
            None => self.call_for_routine(count, expands),
        }
    }

    fn call_for_routine(&mut self, count: u16, expands: bool) -> Result<(), Stop> {
        let base = self.cx.base;
        let outcome = self.call(ROUTINE_CALL, count, None, Pc::routine(), expands);
        // A built-in that must wait before it starts is called again, unseen by the routine.
        if matches!(outcome, Err(Stop::Wait | Stop::Yield)) && self.cx.base == base {
            self.cx.state.extras().retried_call = Some(count);
        }
        outcome
    }

    fn blame_routine(&self, stop: Stop) -> Stop {
        let proto = frame::function_of(&self.stack[self.cx.base]).proto;
        match builtin_of(proto) {
            Some(builtin) => builtin.blame(proto, stop),
            None => stop,
        }
    }
}

//! Calls and returns that need no more stack.

use super::cursor::{Cursor, Detour, Done, slow};
use super::data::is_var;
use crate::machine::Builtin;
use crate::machine::frame::{self, Pc, builtin_of};
use crate::machine::registers::Registers;
use kc3_lang::Value;
use kc3_lang::bytecode::{Global, Op, Pinned, Reg};

impl Cursor<'_, '_, '_> {
    #[inline(always)]
    fn has_room(&self, frame: Registers, size: usize) -> bool {
        frame.skip(size).0.cast_const() <= self.end() && self.machine.calls_left > 0
    }

    /// Pushes a frame at `base`, whose first register has been set.
    #[inline(always)]
    fn enter(&mut self, base: Reg, code: *const Op) -> Done {
        self.machine.calls_left -= 1;
        self.at(base).skip(1).set(frame::link(base.index(), self.pc.offset(1)));
        self.registers = self.at(base);
        self.start(Pc::at(code))
    }

    /// Moves the arguments at `base` down into the current frame, and starts `function` there.
    #[inline(always)]
    fn reuse_frame(
        &mut self,
        function: Value,
        code: *const Op,
        base: Reg,
        count: u16,
        used: u16,
    ) -> Done {
        let arguments = Reg::ARGUMENTS..Reg::ARGUMENTS + usize::from(count);
        for index in arguments.clone() {
            self.registers.skip(index).set(self.at(base).skip(index).take());
        }
        self.registers.clear(arguments.end..used.into());
        self.registers.set(function);
        self.start(Pc::at(code))
    }

    /// Calls a function that stays where it is during the call.
    #[inline(always)]
    pub fn call(&mut self, value: &Value, is_in_base: bool, base: Reg, count: u16) -> Done {
        let Some(function) = value.as_function() else { return slow() };
        let proto = function.proto;
        if proto.starts_with(count) && self.has_room(self.at(base), proto.frame_size()) {
            if !is_in_base {
                self.at(base).set(frame::borrow(value));
            }
            return self.enter(base, proto.code().as_ptr());
        }
        let Some(builtin) = builtin_of(proto).filter(|_| function.captures.is_empty()) else {
            return slow();
        };
        self.call_builtin(builtin, value, base, count)
    }

    #[inline(always)]
    fn call_builtin(&mut self, builtin: &Builtin, value: &Value, base: Reg, count: u16) -> Done {
        self.save();
        let proto = || frame::function_of(value).proto;
        let arguments = self.at(base).skip(Reg::ARGUMENTS);
        match builtin.call(proto, &mut self.machine.cx, arguments.slice(count.into())) {
            Ok(result) => {
                arguments.clear(0..count.into());
                self.budget = self.machine.cx.budget;
                self.set(base, result)
            }
            Err(stop) => {
                let outcome =
                    self.machine.stop_at_call(stop, value.clone(), base, count, self.pc.offset(1));
                *self.machine.stopped = outcome.err();
                Err(Detour::Stopped)
            }
        }
    }

    #[inline(always)]
    pub fn call_global(&mut self, global: &Global, base: Reg, count: u16) -> Done {
        let Some(pinned) = global.pinned() else { return slow() };
        if pinned.arity == u32::from(count)
            && self.has_room(self.at(base), pinned.frame_size as usize)
        {
            self.at(base).set(frame::borrow(&pinned.value));
            return self.enter(base, pinned.code());
        }
        self.call_if_builtin(pinned, base, count)
    }

    /// What the interpreter cannot enter at once is slow, unless it is a built-in.
    #[inline(always)]
    fn call_if_builtin(&mut self, pinned: &Pinned, base: Reg, count: u16) -> Done {
        let Some(builtin) = frame::pinned_builtin(pinned) else { return slow() };
        self.call_builtin(builtin, &pinned.value, base, count)
    }

    #[inline(always)]
    pub fn call_capture(&mut self, index: u16, base: Reg, count: u16) -> Done {
        match frame::function_of(self.registers.get()).captures.get(usize::from(index)) {
            Some(function) => self.call(function, false, base, count),
            None => slow(),
        }
    }

    #[inline(always)]
    pub fn tail_call_global(&mut self, global: &Global, base: Reg, count: u16, used: u16) -> Done {
        let Some(pinned) = global.pinned() else { return slow() };
        if pinned.arity == u32::from(count)
            && self.has_room(self.registers, pinned.frame_size as usize)
        {
            self.reuse_frame(frame::borrow(&pinned.value), pinned.code(), base, count, used)
        } else {
            self.call_if_builtin(pinned, base, count)
        }
    }

    #[inline(always)]
    pub fn tail_call(&mut self, base: Reg, count: u16, used: u16) -> Done {
        match self.get(base).as_function().map(|function| function.proto) {
            Some(proto)
                if proto.starts_with(count)
                    && self.has_room(self.registers, proto.frame_size()) =>
            {
                self.reuse_frame(self.at(base).take(), proto.code().as_ptr(), base, count, used)
            }
            _ => slow(),
        }
    }

    #[inline(always)]
    pub fn leave_frame(&mut self, src: Reg, used: u16) -> Done {
        if is_var(self.get(src)) {
            return slow();
        }
        let result = self.at(src).take();
        let (distance, resume_at) = frame::follow(self.registers.skip(1).get());
        self.registers.clear(Reg::ARGUMENTS..used.into());
        self.registers.set(result);
        self.registers = Registers(self.registers.0.wrapping_sub(distance));
        self.machine.calls_left += 1;
        self.arrive(resume_at)
    }
}

//! Where the dispatch loop stands, and how it moves.

use crate::machine::Machine;
use crate::machine::frame::Pc;
use crate::machine::registers::Registers;
use kc3_lang::Value;
use kc3_lang::bytecode::Reg;
use std::hint::cold_path;

/// Why the loop stops.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Detour {
    /// The instruction is not a common case, and has done nothing.
    Slow,
    Yield,
    Wait,
    /// There is some for the next instruction.
    MachineCode,
    /// A built-in gave no result. The machine is up to date, and the cursor is not.
    Stopped,
}

pub(super) type Done<T = ()> = Result<T, Detour>;

#[inline(always)]
pub(super) fn slow<T>() -> Done<T> {
    cold_path();
    Err(Detour::Slow)
}

/// The machine's hottest fields, copied out until [`Self::save`].
pub(super) struct Cursor<'m, 'a, 't> {
    pub machine: &'m mut Machine<'a, 't>,
    /// The current frame.
    pub registers: Registers,
    pub pc: Pc,
    pub budget: i32,
    seeks_machine_code: bool,
}

impl<'m, 'a, 't> Cursor<'m, 'a, 't> {
    #[inline(always)]
    pub fn new(machine: &'m mut Machine<'a, 't>, seeks_machine_code: bool) -> Self {
        Self {
            registers: Registers(machine.stack.as_mut_ptr()).skip(machine.cx.base),
            pc: machine.pc,
            budget: machine.cx.budget,
            machine,
            seeks_machine_code,
        }
    }

    #[inline(always)]
    pub fn save(&mut self) {
        (self.machine.pc, self.machine.cx.budget) = (self.pc, self.budget);
        self.machine.cx.base =
            (self.registers.0.addr() - self.machine.stack.as_ptr().addr()) / size_of::<Value>();
    }

    /// Read each time, since more fields would push `pc` out of the processor's registers.
    #[inline(always)]
    pub fn end(&self) -> *const Value {
        self.machine.stack.as_ptr_range().end
    }

    #[inline(always)]
    pub fn at(&self, register: Reg) -> Registers {
        self.registers.from(register)
    }

    #[inline(always)]
    pub fn get<'v>(&self, register: Reg) -> &'v Value {
        self.at(register).get()
    }

    /// The value in a register, unless it has to be read through.
    #[inline(always)]
    pub fn plain<'v>(&self, register: Reg) -> Done<&'v Value> {
        if self.get(register).is_cell() { slow() } else { Ok(self.get(register)) }
    }

    /// Takes the registers of a run by their positions in it.
    #[inline(always)]
    pub fn taking(&self, first: Reg) -> impl Fn(usize) -> Value + use<> {
        let first = self.at(first);
        move |index| first.skip(index).take()
    }

    /// The registers from the current frame on.
    #[inline(always)]
    pub fn frame<'v>(&self) -> &'v mut [Value] {
        self.registers.slice((self.end().addr() - self.registers.0.addr()) / size_of::<Value>())
    }

    /// The loop moves on by one after every instruction.
    #[inline(always)]
    pub fn continue_at(&mut self, target: Pc) -> Done {
        self.pc = target.offset(-1);
        Ok(())
    }

    /// Writes the instruction's result.
    #[inline(always)]
    pub fn set(&mut self, dst: Reg, value: Value) -> Done {
        self.at(dst).set(value);
        Ok(())
    }

    /// Goes to the start of a function or of a loop, or back to a caller, where machine code may take over.
    #[inline(always)]
    pub fn arrive(&mut self, target: Pc) -> Done {
        if self.seeks_machine_code && target.may_have_entry() {
            cold_path();
            if target.entry(self.registers.get()) != 0 {
                self.pc = target;
                return Err(Detour::MachineCode);
            }
        }
        self.continue_at(target)
    }

    /// Each jump and call counts against the turn.
    #[inline(always)]
    fn charge(&mut self, target: Pc) -> Done {
        self.budget -= 1;
        if self.budget < 0 {
            cold_path();
            self.pc = target;
            return Err(Detour::Yield);
        }
        Ok(())
    }

    #[inline(always)]
    pub fn start(&mut self, code: Pc) -> Done {
        self.charge(code)?;
        self.arrive(code)
    }

    #[inline(always)]
    pub fn jump_if(&mut self, condition: bool, to: i32) -> Done {
        if !condition {
            return Ok(());
        }
        let target = self.pc.offset(to);
        self.charge(target)?;
        if to <= 0 { self.arrive(target) } else { self.continue_at(target) }
    }
}

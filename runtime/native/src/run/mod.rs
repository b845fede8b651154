//! Entering machine code, and all that it calls.
//!
//! Machine code keeps a frame's registers in the processor's, and calls on the thread's stack. A unit
//! takes a *depth*, the budget, and both words of each argument. It gives the two words of its result
//! and the budget; a negative budget says that it has left instead.
//! The depth has the frame's base in its lower half, and above that how many more calls may nest.
#![allow(unsafe_code)]

pub mod exit;
pub mod interpret;
pub mod queries;

use crate::limits::{self, BUDGET_SHIFT};
use crate::profile::{Request, Site, Start, Unit};
use kc3_lang::Value;
use kc3_lang::bytecode::{Global, Reg};
use kc3_lang::value::raw;
use kc3_vm::{Host, Outcome, Stop};
use std::mem::{ManuallyDrop, MaybeUninit, offset_of};

/// A value in two of the processor's registers. Whether it is counted is up to each function.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Words(u64, u64);

impl Words {
    #[inline(always)]
    fn of(value: &Value) -> Self {
        let (head, bits) = value.words();
        Self(head, bits)
    }

    #[inline(always)]
    fn giving(value: Value) -> Self {
        Self::of(&ManuallyDrop::new(value))
    }

    #[inline(always)]
    fn lent(self) -> ManuallyDrop<Value> {
        // SAFETY: machine code passes only values that are alive, and says which it gives away.
        unsafe { raw::value(self.0, self.1) }
    }

    #[inline(always)]
    fn owned(self) -> Value {
        ManuallyDrop::into_inner(self.lent())
    }
}

/// One stay in machine code. A register holds its address throughout.
#[repr(C)]
pub struct Run<'r, 'm, 'a, 't> {
    spare: *const [raw::Class; raw::CLASSES],
    /// The second word of the function that is being called, for a unit that does not know it.
    callee: u64,
    host: &'r mut Host<'m, 'a, 't>,
    epoch: u64,
    /// Globals that are not immortal, so that code can borrow them.
    globals: Vec<(&'static Global, Value)>,
    ending: Ending,
    /// The budget that built-ins and the interpreter have used.
    spent_outside: i64,
    miss: Option<Request>,
    /// What does not fit in registers passes through here.
    words: [MaybeUninit<u64>; limits::MOST_WORDS],
}

/// What is left to do once the frames are in the interpreter's stack.
enum Ending {
    Interpret,
    Stop(Stop),
    Builtin { function: Value, base: Reg, count: u16, outcome: Outcome },
}

impl Run<'_, '_, '_, '_> {
    pub const SPARE: usize = offset_of!(Self, spare);
    pub const CALLEE: usize = offset_of!(Self, callee);
    pub const WORDS: usize = offset_of!(Self, words);

    /// The buffer as values.
    #[inline(always)]
    fn values(&mut self) -> *mut Words {
        self.words.as_mut_ptr().cast()
    }

    #[inline(always)]
    fn store_budget(&mut self, budget: i64) {
        *self.host.budget() = (budget >> BUDGET_SHIFT).max(-1) as i32;
    }

    /// Whether code may go on after something that can hear from other threads.
    #[inline(always)]
    fn is_current(&self) -> bool {
        kc3_lang::bytecode::epoch() == self.epoch
    }
}

/// Calls a unit with the first words of the buffer as its arguments, and puts its result there.
pub type Gate = unsafe extern "C" fn(&mut Run, code: usize, depth: i64, budget: i64) -> i64;

pub struct Stay {
    /// As [`kc3_vm::Tier::run`] gives it.
    pub outcome: Result<bool, Stop>,
    /// A site whose guess has failed, or whose code was wanted.
    pub miss: Option<Request>,
    /// The budget that the code itself has used.
    pub spent: i64,
}

/// How many calls may nest below the current frame.
fn allowance(host: &Host) -> i64 {
    let bytes = stacker::remaining_stack().unwrap_or(0).saturating_sub(limits::STACK_RESERVE_BYTES);
    let calls = i64::from(host.calls_left()) - limits::MOST_INLINED_CALLS as i64;
    // Frames below half of the largest base cannot carry over into the depth's upper half.
    if host.base() >= 1 << 31 { -1 } else { calls.min((bytes / limits::MOST_FRAME_BYTES) as i64) }
}

/// Runs `unit`, which is current in `epoch`, on the current frame, which stands where its site starts.
#[inline]
pub fn enter(site: &Site, unit: &Unit, gate: Gate, epoch: u64, host: &mut Host) -> Stay {
    let (base, allowance, proto) = (host.base(), allowance(host), site.proto());
    if allowance < 0 {
        return Stay { outcome: Ok(false), miss: None, spent: 0 };
    }
    let before = i64::from(*host.budget()) << BUDGET_SHIFT;
    let mut place = MaybeUninit::<Run>::uninit();
    // SAFETY: field by field, so that the buffer is not copied. It needs no first value.
    let run = unsafe {
        let run = place.as_mut_ptr();
        (&raw mut (*run).spare).write(raw::classes());
        (&raw mut (*run).callee).write(0);
        (&raw mut (*run).host).write(host);
        (&raw mut (*run).epoch).write(epoch);
        (&raw mut (*run).globals).write(Vec::new());
        (&raw mut (*run).ending).write(Ending::Interpret);
        (&raw mut (*run).spent_outside).write(0);
        (&raw mut (*run).miss).write(None);
        &mut *run
    };
    let values = run.values();
    // SAFETY: the code either returns from the frame, or writes it back.
    let frame = unsafe { &mut run.host.registers(base, 0)[..proto.frame_size()] };
    if site.start == Start::Resume {
        // The code knows nothing of these, and a variable keeps its value alive.
        let mut variables = Reg::ARGUMENTS..proto.first_temporary(site.index);
        if variables.any(|at| frame[at].is_heap() && !unit.passed.contains(&at)) {
            return Stay { outcome: Ok(false), miss: Some(Request::new(site)), spent: 0 };
        }
    }
    for (position, &register) in unit.passed.iter().enumerate() {
        // SAFETY: the buffer holds a whole frame.
        unsafe { values.add(position).write(Words::giving(frame[register].take())) };
    }
    frame[Reg::ARGUMENTS..].iter_mut().filter(|it| it.is_heap()).for_each(|it| *it = Value::VOID);
    // Held here, since a tail call may replace it in the frame while its code still runs.
    let function = frame[0].take();
    // SAFETY: the gate is the one for the unit's number of arguments.
    let budget = unsafe {
        run.callee = function.words().1;
        gate(run, unit.address, allowance << 32 | base as i64, before)
    };
    if budget >= 0 {
        run.store_budget(budget);
    }
    let spent = before - (i64::from(*run.host.budget()) << BUDGET_SHIFT) - run.spent_outside;
    let outcome = if budget >= 0 {
        // SAFETY: the gate has put the result there, and no other frame was written.
        unsafe {
            let result = run.values().read().owned();
            run.host.give_result(base, result);
        }
        Ok(true)
    } else {
        match std::mem::replace(&mut run.ending, Ending::Interpret) {
            Ending::Interpret => run.host.context().check_budget().map(|()| false),
            Ending::Stop(stop) => Err(stop),
            Ending::Builtin { function, base, count, outcome } => {
                run.host.finish_call(function, base, count, outcome).map(|()| true)
            }
        }
    };
    drop(std::mem::take(&mut run.globals));
    Stay { outcome, miss: run.miss.take(), spent }
}

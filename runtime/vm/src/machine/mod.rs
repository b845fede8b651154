//! The virtual machine: one [`Process`] for each actor.
//!
//! It never recurses on the Rust stack. Frames live in the process, and a built-in that waits or
//! calls back is a [`Routine`] with a frame of its own, so an actor can stop anywhere.
//!
//! `fast` runs the common cases of the common instructions. It hands everything else to
//! `instruction`, which is safe code and gives each instruction its whole meaning.

pub mod access;
mod builtin;
mod call;
mod callers;
mod compare;
mod context;
mod fast;
mod frame;
mod handle;
mod instruction;
mod operate;
mod pattern;
mod registers;
mod routine;
mod sampling;
mod state;
mod tier;
mod trace;
mod transactions;
mod unwind;
mod weight;

pub use builtin::{Builtin, PlainBody, Shortcut};
pub use call::takes_only_one;
pub use compare::compared;
pub use context::Context;
pub use frame::{builtin_of, kept};
pub use handle::{actor_value, as_actor};
pub use operate::{LONG_WORK, arithmetic, concat_short, offload_above};
pub use routine::{Next, Outcome, Routine, Stop};
pub use sampling::{Sampler, Samples};
use state::Guarded;
pub use state::{Owned, Report, Scope, State, exit_fault};
use tier::Tiering;
pub use tier::{Host, Pace, Tier, guarded, install_tier};
pub use trace::nearest;
pub use transactions::Transactions;
pub use unwind::conflicts;
pub use weight::{hashing_work, weight};

use crate::world::World;
use frame::Pc;
use kc3_lang::value::Garbage;
use kc3_lang::{Fault, FaultKind, Value, limits, sym};
use kc3_scheduler::{ActorRef, Signal, Step, Turn};
use std::cell::Cell;
use std::mem::ManuallyDrop;
use unwind::Unwind;

pub type Actor = ActorRef<Process>;

/// Jumps and calls in one turn: about a fifth of a millisecond.
const TURN_BUDGET: i32 = 20_000;
/// How long a turn spends on freeing.
const SWEEP_TIME: std::time::Duration = std::time::Duration::from_micros(200);
/// The registers that an actor borrows for its first turn.
const FIRST_STACK: usize = 48;
/// The unused registers that a waiting actor may keep.
const SLACK: usize = 256;

thread_local! {
    /// Most actors end or wait in their first turn, so they need no stack of their own before that.
    static SPARE_STACK: Cell<Box<[Value]>> = Cell::default();
}

pub struct Process {
    /// Before the first turn, empty.
    stack: Box<[Value]>,
    pc: Pc,
    base: u32,
    /// How many more frames may be pushed.
    calls_left: u32,
    pub state: State,
}

/// Large values that a turn dropped, to be freed before the process goes on.
pub(super) struct Sweep {
    garbage: Garbage,
    then: Step<Value>,
}

/// A process during its turn.
struct Machine<'a, 't> {
    stack: &'a mut Box<[Value]>,
    pc: Pc,
    calls_left: u32,
    cx: Context<'a, 't>,
    /// Why a built-in that `fast` called gave no result.
    /// It is taken at once, so there is nothing to drop.
    stopped: ManuallyDrop<Option<Stop>>,
    tiering: Tiering,
}

impl Process {
    /// A process that calls `function` without arguments.
    pub fn new(world: &'static World, function: Value) -> Self {
        let calls_left = limits::CALLS.get() as u32;
        Self {
            stack: Box::default(),
            pc: Pc::start(),
            base: 0,
            calls_left,
            state: State::new(world, function),
        }
    }

    /// The calls in progress, innermost first, as they show in an error.
    pub fn trace(&self) -> Vec<String> {
        trace::lines(frame::frames(&self.stack, self.pc, self.base as usize))
    }

    /// The function in the innermost frame, such as `List.map`.
    pub fn current_function(&self) -> Option<String> {
        frame::frames(&self.stack, self.pc, self.base as usize)
            .next()
            .map(|frame| frame.proto.label())
    }

    /// The functions in progress, outermost first, with one entry for a run of calls of the same.
    pub fn functions(&self) -> Vec<String> {
        trace::functions(frame::frames(&self.stack, self.pc, self.base as usize))
    }

    /// Calls `visit` with its top-level variables, and with what its innermost calls hold.
    pub fn visit_values(&self, mut visit: impl FnMut(Option<kc3_lang::Sym>, &Value)) {
        const MOST_REGISTERS: usize = 4096;
        let variables = self.state.existing_variables().into_iter().flatten();
        variables.for_each(|(&name, value)| visit(Some(name), value));
        let innermost = frame::frames(&self.stack, self.pc, self.base as usize).next();
        let end = innermost.map_or(0, |frame| frame.base + frame.size()).min(self.stack.len());
        let registers = self.stack[..end].iter().rev().take(MOST_REGISTERS);
        registers.filter(|value| value.is_heap()).for_each(|value| visit(None, value));
    }

    #[inline(always)]
    fn run_code(&mut self, turn: &mut Turn<'_, Self>, mut budget: i32) -> Step<Value> {
        let is_first = self.stack.is_empty();
        if is_first {
            self.stack = SPARE_STACK.take();
            if self.stack.is_empty() {
                self.stack = vec![Value::VOID; FIRST_STACK].into();
            }
            self.stack[0] = self.state.take_function();
        }
        let signal = turn.take_signal();
        let tiering = Tiering::begin(&mut budget);
        let cx = Context::new(&mut self.state, turn, budget, self.base as usize);
        let mut machine = Machine {
            stack: &mut self.stack,
            pc: self.pc,
            calls_left: self.calls_left,
            cx,
            stopped: ManuallyDrop::new(None),
            tiering,
        };
        let step = machine.take_turn(signal);
        machine.tiering.end(machine.cx.budget + machine.cx.charged);
        (self.pc, self.base, self.calls_left) =
            (machine.pc, machine.cx.base as u32, machine.calls_left);
        self.state.release_warnings();
        match step {
            Step::Wait if is_first || self.stack.len() >= self.base as usize * 4 + SLACK => {
                self.shrink_stack()
            }
            Step::Done(_) => {
                self.pc = Pc::start();
                recycle(std::mem::take(&mut self.stack));
            }
            Step::Wait | Step::Yield => {}
        }
        step
    }

    #[inline(never)]
    fn run_sampled(&mut self, turn: &mut Turn<'_, Self>) -> Step<Value> {
        sampling::sampled(self, TURN_BUDGET, |process, budget| {
            let step = process.run_code(turn, budget);
            let was_cut_short = matches!(step, Step::Yield);
            (step, was_cut_short)
        })
    }

    #[cold]
    fn sweep(&mut self, Sweep { garbage, then }: Sweep) -> Step<Value> {
        match (garbage.free_for(SWEEP_TIME), then) {
            (None, Step::Done(reason)) => return Step::Done(reason),
            (Some(garbage), then) => {
                self.state.extras().sweep = Some(Box::new(Sweep { garbage, then }))
            }
            // A process that was waiting finds that out again in its next turn.
            (None, _) => {}
        }
        Step::Yield
    }

    /// Gives back the registers that no frame uses.
    #[inline(never)]
    fn shrink_stack(&mut self) {
        const MOST_FRAMES: usize = 16;
        let mut frames = frame::frames(&self.stack, self.pc, self.base as usize);
        let needed = frames.by_ref().take(MOST_FRAMES).map(|frame| frame.base + frame.size()).max();
        if let (Some(needed), None) = (needed, frames.next()) {
            drop(frames);
            let exact = self.stack[..needed].iter_mut().map(Value::take).collect();
            recycle(std::mem::replace(&mut self.stack, exact));
        }
    }
}

fn recycle(mut stack: Box<[Value]>) {
    if let Some(registers) = stack.as_mut_array::<FIRST_STACK>() {
        // Mostly none is, and this finds that out without a branch for each.
        if registers.iter().fold(false, |any, value| any | value.is_heap()) {
            registers.iter_mut().filter(|it| it.is_heap()).for_each(|it| *it = Value::VOID);
        }
        SPARE_STACK.set(stack);
    }
}

impl kc3_scheduler::Process for Process {
    type Message = Value;

    fn run(&mut self, turn: &mut Turn<'_, Self>) -> Step<Value> {
        crate::allocator::keep_freed_memory();
        if let Some(sweep) = self.state.existing_extras().and_then(|extras| extras.sweep.take()) {
            return self.sweep(*sweep);
        }
        Garbage::begin();
        let step = if sampling::is_on() {
            self.run_sampled(turn)
        } else {
            self.run_code(turn, TURN_BUDGET)
        };
        match (Garbage::finish(), step) {
            // Made anew, since copying what has just been written in part stalls the processor.
            (None, Step::Wait) => Step::Wait,
            (None, step) => step,
            (Some(garbage), then) => self.sweep(Sweep { garbage, then }),
        }
    }

    /// Built-ins have their panics turned into errors, so this is a fault of the machine itself.
    fn panicked(&mut self, cause: &str) -> Step<Value> {
        drop(Garbage::finish());
        (self.stack, self.pc) = (Box::default(), Pc::start());
        let fault = Fault::new(FaultKind::Panic, format!("internal error: {cause}"));
        Step::Done(self.state.end(Err(fault)))
    }

    #[inline]
    fn may_end(&mut self, turn: &mut Turn<'_, Self>) -> bool {
        self.state.may_end(turn)
    }

    fn unwatched(&mut self, me: &Actor, _reason: &Value) {
        self.state.log_failure(me);
    }

    fn is_normal(reason: &Value) -> bool {
        reason.as_sym() == Some(sym!("normal"))
    }

    fn gone_reason() -> Value {
        sym!("gone").into()
    }

    fn down_message(actor: &Actor, label: Option<Value>, reason: &Value) -> Value {
        let who = label.unwrap_or_else(|| actor_value(actor.clone()));
        Value::tuple([sym!("down").into(), who, reason.clone()])
    }

    fn exit_message(actor: &Actor, reason: &Value) -> Value {
        Value::tuple([sym!("exit").into(), actor_value(actor.clone()), reason.clone()])
    }
}

impl Machine<'_, '_> {
    #[inline(always)]
    fn take_turn(&mut self, signal: Option<Signal<Value>>) -> Step<Value> {
        let mut step = signal.and_then(|signal| self.heed(signal));
        loop {
            if let Some(step) = step {
                return step;
            }
            // `fast` saves its place before each built-in, so a panic in one is an error at its call.
            let stop = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.run()));
            step = match stop {
                Ok(stop @ Stop::Wait) => {
                    // It holds nothing, but dropping it is a call.
                    std::mem::forget(stop);
                    self.tiering.note_break();
                    return Step::Wait;
                }
                Ok(stop) => self.settle(stop),
                Err(cause) => self.settle(Stop::Fault(panic_fault(&*cause))),
            };
        }
    }

    #[cold]
    fn heed(&mut self, signal: Signal<Value>) -> Option<Step<Value>> {
        let unwind = match signal {
            Signal::Kill(reason) => Unwind::Exit(reason),
            Signal::Interrupt => {
                Unwind::Interrupt(self.locate(Fault::new(FaultKind::Interrupt, "interrupted")))
            }
        };
        self.unwind(unwind).map(Step::Done)
    }

    /// How the turn ends, unless the code can go on.
    #[inline(never)]
    fn settle(&mut self, stop: Stop) -> Option<Step<Value>> {
        let unwind = match stop {
            Stop::Yield => {
                let extras = self.cx.state.existing_extras();
                let Some(warning) = extras.and_then(|extras| extras.warning.take()) else {
                    return Some(Step::Yield);
                };
                let Err(fault) = self.warn(|| warning) else {
                    self.cx.state.extras().has_warned = true;
                    return None;
                };
                Unwind::Error(self.locate(fault))
            }
            Stop::Wait => return Some(Step::Wait),
            Stop::Finished => return Some(Step::Done(self.cx.state.end(Ok(self.stack[0].take())))),
            Stop::Fault(fault) => Unwind::Error(self.locate(fault)),
            Stop::Exit(reason) => Unwind::Exit(*reason),
            Stop::Conflict(level) => Unwind::Conflict(level),
            Stop::Unwind(unwind) => *unwind,
            Stop::Routine(_) | Stop::Delegate => unreachable!("a call turns it into a frame"),
        };
        self.unwind(unwind).map(Step::Done)
    }
}

fn panic_fault(cause: &(dyn std::any::Any + Send)) -> Fault {
    let text = cause
        .downcast_ref::<&str>()
        .copied()
        .or(cause.downcast_ref::<String>().map(String::as_str));
    Fault::new(FaultKind::Panic, format!("a built-in panicked: {}", text.unwrap_or("no message")))
}

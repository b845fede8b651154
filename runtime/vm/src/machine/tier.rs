//! What the machine asks of a compiler to machine code, and what it lets that compiler do.
#![allow(unsafe_code)]

use super::frame::{self, Pc};
use super::{Builtin, Context, Machine, Outcome, Stop, panic_fault};
use kc3_lang::bytecode::{Op, Proto, Reg};
use kc3_lang::{Fault, FaultKind, Value};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

/// A second way to run functions. There is one for the process, since runtimes share the library's code.
pub trait Tier: Sync {
    /// A turn begins, on a thread that has interpreted that much since it last asked.
    /// `None` keeps the turn to the interpreter.
    fn pace(&self, budget: i32, interpreted: i32) -> Option<Pace>;

    /// The instruction at `index` of `function` is about to be interpreted, on these registers.
    fn observe(&self, function: &Value, index: usize, registers: &[Value], is_last: bool);

    /// The instruction last shown has waited or called back, for which machine code would have to leave.
    fn observe_break(&self);

    /// Runs from a number in the function's `Entries`. True if the frame has returned; otherwise
    /// the interpreter runs at least one instruction.
    fn run(&self, entry: usize, machine: &mut Host<'_, '_, '_>) -> Result<bool, Stop>;
}

pub struct Pace {
    pub budget: i32,
    /// How many instructions to show to [`Tier::observe`], if a new run of them is wanted.
    pub to_show: Option<u32>,
    /// How much the thread may interpret before it asks again.
    pub quiet: i32,
}

/// What a thread keeps of that between turns.
struct Pacing {
    interpreted: Cell<i32>,
    quiet: Cell<i32>,
    to_show: Cell<u32>,
}

thread_local! {
    static PACING: Pacing = const { Pacing { interpreted: Cell::new(0), quiet: Cell::new(0), to_show: Cell::new(0) } };
}

impl Pacing {
    #[cold]
    fn ask(&self, tier: &dyn Tier, budget: &mut i32) -> Option<()> {
        let pace = tier.pace(*budget, self.interpreted.take());
        self.quiet.set(pace.as_ref().map_or(0, |pace| pace.quiet));
        let pace = pace?;
        *budget = pace.budget;
        self.to_show.update(|left| pace.to_show.unwrap_or(left));
        Some(())
    }
}

static TIER: OnceLock<&'static dyn Tier> = OnceLock::new();

/// Only the first call has an effect.
pub fn install_tier(tier: &'static dyn Tier) {
    TIER.get_or_init(|| tier);
}

/// A turn's dealings with the tier.
#[derive(Default)]
pub(super) struct Tiering {
    pub tier: Option<&'static dyn Tier>,
    pub to_show: u32,
    /// The budget, without what machine code has used.
    budget: i32,
    /// Whether an instruction runs for machine code, whose frames are not in the stack.
    lacks_frames: bool,
    has_wanted_frames: Cell<bool>,
}

impl Tiering {
    #[inline(always)]
    pub fn begin(budget: &mut i32) -> Self {
        PACING.with(|pacing| {
            let mut tier = TIER.get().copied();
            if pacing.interpreted.get() >= pacing.quiet.get() {
                tier = tier.filter(|&tier| pacing.ask(tier, budget).is_some());
            }
            let to_show = tier.map_or(0, |_| pacing.to_show.get());
            Self { tier, to_show, budget: *budget, ..Self::default() }
        })
    }

    #[inline(always)]
    pub fn end(&self, budget: i32) {
        if self.tier.is_some() {
            PACING.with(|pacing| {
                pacing.interpreted.update(|it| it.saturating_add(self.budget - budget));
                pacing.to_show.set(self.to_show);
            });
        }
    }

    #[inline]
    pub fn note_break(&self) {
        self.tier.filter(|_| self.to_show > 0).inspect(|tier| tier.observe_break());
    }

    /// Comes before each look at the frames from inside an instruction, and before its effects.
    /// If they are not there, machine code leaves and the instruction is run again.
    #[inline]
    pub fn need_frames(&self) -> Result<(), Fault> {
        self.has_wanted_frames.set(self.lacks_frames);
        if self.lacks_frames { Err(Fault::new(FaultKind::Panic, "no frames")) } else { Ok(()) }
    }
}

impl Machine<'_, '_> {
    /// The tier, if it has code for the current instruction or wants to see it.
    #[inline(always)]
    pub(super) fn interested_tier(&self) -> Option<&'static dyn Tier> {
        let has_code = || self.pc.may_have_entry() && self.pc.entry(&self.stack[self.cx.base]) != 0;
        self.tiering.tier.filter(|_| self.tiering.to_show > 0 || has_code())
    }

    /// Runs machine code for as long as there is some for the current instruction.
    #[inline(never)]
    pub(super) fn run_tier(&mut self, tier: &dyn Tier) -> Result<(), Stop> {
        let mut may_enter = true;
        while self.pc.op_index(&self.stack[self.cx.base]).is_some() {
            if self.tiering.to_show > 0 {
                self.show(tier);
            }
            let entry = self.pc.entry(&self.stack[self.cx.base]);
            // An instruction that waits for a job is half done.
            let is_waiting = self.cx.state.existing_extras().is_some_and(|it| it.job.is_some());
            if entry == 0 || !may_enter || is_waiting {
                break;
            }
            let before = self.cx.budget + self.cx.charged;
            let outcome = tier.run(entry, &mut Host(self));
            self.tiering.budget -= before - (self.cx.budget + self.cx.charged);
            may_enter = outcome?;
        }
        Ok(())
    }

    #[cold]
    fn show(&mut self, tier: &dyn Tier) {
        let registers = &self.stack[self.cx.base..];
        let index = self.pc.op_index(&registers[0]).unwrap_or_default();
        self.tiering.to_show -= 1;
        let is_last = self.tiering.to_show == 0;
        tier.observe(&frame::function_value(&registers[0]), index, registers, is_last);
    }
}

/// The machine, while machine code runs in its place.
pub struct Host<'m, 'a, 't>(&'m mut Machine<'a, 't>);

impl<'a, 't> Host<'_, 'a, 't> {
    #[inline]
    pub fn context(&mut self) -> &mut Context<'a, 't> {
        &mut self.0.cx
    }

    #[inline]
    pub fn budget(&mut self) -> &mut i32 {
        &mut self.0.cx.budget
    }

    #[inline]
    pub fn base(&self) -> usize {
        self.0.cx.base
    }

    #[inline]
    pub fn calls_left(&self) -> u32 {
        self.0.calls_left
    }

    #[inline]
    pub fn op(&self) -> *const Op {
        self.0.pc.as_ptr()
    }

    /// Counts that much budget as interpreted, which brings the next showing nearer.
    #[inline]
    pub fn count_as_interpreted(&mut self, budget: i32) {
        self.0.tiering.budget += budget;
    }

    /// Has at least that many more instructions shown.
    pub fn show_next(&mut self, count: u32) {
        self.0.tiering.to_show = self.0.tiering.to_show.max(count);
    }

    /// The second register of a frame that was called by `call`, from that many registers below.
    pub fn link(distance: usize, call: &Op) -> Value {
        frame::link(distance, Pc::at(call).offset(1))
    }

    /// The registers from `base` on, of which there are then at least `size`.
    ///
    /// # Safety
    /// The frames are whole again before the interpreter goes on.
    #[inline]
    pub unsafe fn registers(&mut self, base: usize, size: usize) -> &mut [Value] {
        self.0.reserve(base + size).expect("machine code keeps far below the end of the stack");
        &mut self.0.stack[base..]
    }

    /// # Safety
    /// As for `registers`; the frame at `base` will be one of the function that has `op`.
    #[inline]
    pub unsafe fn go_to(&mut self, base: usize, op: *const Op) {
        (self.0.cx.base, self.0.pc) = (base, Pc::at(op));
    }

    /// Counts frames that have been written to the stack.
    #[inline]
    pub fn count_calls(&mut self, count: u32) {
        self.0.calls_left -= count;
    }

    /// Leaves the frame at `base`, whose registers hold nothing more.
    ///
    /// # Safety
    /// It is the innermost frame, and its link is in place.
    #[inline]
    pub unsafe fn give_result(&mut self, base: usize, result: Value) {
        let (distance, resume_at) = frame::follow(&self.0.stack[base + 1]);
        self.0.stack[base] = result;
        (self.0.cx.base, self.0.pc) = (base - distance, resume_at);
        self.0.calls_left += 1;
    }

    /// Interprets the current instruction. `Err(None)` if that has to wait until the frames are there.
    ///
    /// # Safety
    /// It neither calls, nor returns, nor reads its function, and its operands are in their registers.
    #[inline]
    pub unsafe fn step(&mut self) -> Result<(), Option<Stop>> {
        self.0.tiering.lacks_frames = true;
        let outcome = guarded(|| self.0.run_one());
        self.0.tiering.lacks_frames = false;
        outcome.map_err(|stop| Some(stop).filter(|_| !self.0.tiering.has_wanted_frames.take()))
    }

    /// Calls a built-in that has captured nothing, for the frame at `base`.
    #[inline]
    pub fn call(
        &mut self,
        builtin: &Builtin,
        proto: &Proto,
        base: usize,
        arguments: &mut [Value],
    ) -> Outcome {
        let outer = std::mem::replace(&mut self.0.cx.base, base);
        let outcome = guarded(|| builtin.call(|| proto, &mut self.0.cx, arguments));
        self.0.cx.base = outer;
        outcome
    }

    /// Goes on from the current call, whose built-in has been called. Its arguments are in their registers.
    pub fn finish_call(
        &mut self,
        function: Value,
        base: Reg,
        count: u16,
        outcome: Outcome,
    ) -> Result<(), Stop> {
        let next = self.0.pc.offset(1);
        match outcome {
            Ok(result) => {
                let first = self.0.cx.base + base.index() + Reg::ARGUMENTS;
                self.0.stack[first..][..count.into()].fill(Value::VOID);
                (*self.0.register(base), self.0.pc) = (result, next);
                Ok(())
            }
            Err(stop) => self.0.stop_at_call(stop, function, base, count, next),
        }
    }
}

/// A panic cannot unwind through machine code, so it becomes an error here.
#[inline(always)]
pub fn guarded<T, E: From<Fault>>(work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|cause| Err(panic_fault(&*cause).into()))
}

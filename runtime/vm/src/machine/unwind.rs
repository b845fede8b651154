//! Leaving forms and frames early: errors, exits, conflicts and jumps all go this one way.

use super::frame::{self, Pc};
use super::state::Landing;
use super::{Guarded, Machine};
use kc3_lang::bytecode::{Guard, Reg};
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Sym, Value, print, sym};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub enum Unwind {
    Error(Fault),
    /// Like an error, but `try` does not stop it.
    Interrupt(Fault),
    Exit(Value),
    /// Seen by no `try` and no clean-up.
    Conflict(usize),
    /// To a place with that many guards open.
    Jump(usize, Destination),
}

pub enum Destination {
    InFrame {
        base: u32,
        pc: Pc,
    },
    Block(Landing, Value),
    /// Returns from the frame at that base.
    Caller(usize, Value),
}

/// An unwinding that waits in a register while a clean-up or a commit runs.
struct Paused(Mutex<Option<Unwind>>);

impl Handle for Paused {
    fn type_name(&self) -> Sym {
        sym!("Unwind")
    }
}

impl Unwind {
    pub(super) fn from_slot(slot: Value) -> Option<Self> {
        slot.as_handle::<Paused>()?.0.lock().take()
    }

    fn into_slot(self) -> Value {
        Value::handle(Paused(Mutex::new(Some(self))))
    }
}

impl Machine<'_, '_> {
    pub(super) fn enter(&mut self, guard: Guard, slot: Reg, to: i32, retry: i32) {
        let landing = Landing { base: self.cx.base as u32, slot, pc: self.pc.offset(to) };
        let guarded = match guard {
            Guard::Try => Guarded::Try(landing),
            Guard::Protect => Guarded::Protect(landing),
            Guard::Block => Guarded::Block(landing, self.register(slot).take()),
            Guard::Transaction => {
                let level = self.cx.state.any_transactions().map_or(0, |it| it.innermost_level());
                Guarded::Transaction { commit: landing, retry: self.pc.offset(retry), level }
            }
        };
        self.cx.state.guards.push(guarded);
    }

    pub(super) fn escape(&self, guards: u16, to: i32) -> Unwind {
        let destination =
            Destination::InFrame { base: self.cx.base as u32, pc: self.pc.offset(to) };
        Unwind::Jump(self.cx.state.guards.len() - usize::from(guards), destination)
    }

    /// To the innermost block of that name, or else out of the innermost function of that name.
    pub(super) fn return_from(&self, name: &Value, value: Value) -> Result<Unwind, Fault> {
        let guards = &self.cx.state.guards;
        let block = guards.iter().enumerate().rev().find_map(|(index, guard)| match guard {
            Guarded::Block(landing, other) if other == name => Some((index, *landing)),
            _ => None,
        });
        let inside_block =
            |base: usize| block.is_none_or(|(_, landing)| base > landing.base as usize);
        let mut frames = frame::frames(self.stack, self.pc, self.cx.base)
            .take_while(|frame| inside_block(frame.base));
        if let Some(frame) =
            frames.find(|frame| frame.proto.name.is_some() && frame.proto.name == name.as_sym())
        {
            let outer = guards.iter().rposition(|guard| guard.base() < frame.base);
            return Ok(Unwind::Jump(
                outer.map_or(0, |index| index + 1),
                Destination::Caller(frame.base, value),
            ));
        }
        let (index, landing) = block.ok_or_else(|| {
            Fault::new(
                FaultKind::Unbound,
                format!("no block or function named {} is running", print::brief(name)),
            )
        })?;
        Ok(Unwind::Jump(index, Destination::Block(landing, value)))
    }

    /// Pops frames until the one at `base` is the innermost.
    fn pop_to(&mut self, base: usize) {
        while self.cx.base > base {
            self.pop_frame(Value::VOID);
        }
    }

    fn land(&mut self, landing: Landing, value: Value) -> Option<Value> {
        self.pop_to(landing.base as usize);
        self.pc = landing.pc;
        *self.register(landing.slot) = value;
        None
    }

    /// Goes on where the unwinding stops. If nothing stops it, gives the actor's exit reason.
    pub(super) fn unwind(&mut self, unwind: Unwind) -> Option<Value> {
        self.cx.charge(if matches!(unwind, Unwind::Error(_)) { 200 } else { 8 });
        self.abandon_work(&unwind);
        let floor = if let Unwind::Jump(guards, _) = unwind { guards } else { 0 };
        while self.cx.state.guards.len() > floor {
            match (self.cx.state.guards.pop()?, &unwind) {
                (Guarded::Try(landing), Unwind::Error(fault)) => {
                    return self.land(landing, fault.to_value());
                }
                (Guarded::Protect(_), Unwind::Conflict(_)) => {}
                (Guarded::Protect(landing), _) => return self.land(landing, unwind.into_slot()),
                (guard @ Guarded::Transaction { commit, .. }, Unwind::Jump(..)) => {
                    self.cx.state.guards.push(guard);
                    return self.land(commit, unwind.into_slot());
                }
                (Guarded::Transaction { commit, retry, level }, _) => {
                    let reruns = matches!(unwind, Unwind::Conflict(lost) if lost == level);
                    if reruns {
                        CONFLICTS.fetch_add(1, Relaxed);
                    }
                    let world = self.cx.world();
                    if let Some(transactions) = self.cx.state.any_transactions() {
                        transactions.roll_back(level, reruns, world);
                    }
                    if reruns {
                        return self.land(Landing { pc: retry, ..commit }, Value::VOID);
                    }
                }
                (Guarded::Routine { base, mut routine }, _) => {
                    if let Unwind::Error(fault) | Unwind::Interrupt(fault) = &unwind
                        && self.cx.state.ending().is_none()
                        && routine.catch(fault)
                    {
                        self.cx.state.guards.push(Guarded::Routine { base, routine });
                        return self.land(
                            Landing { base, slot: super::call::ROUTINE_CALL, pc: Pc::routine() },
                            Value::VOID,
                        );
                    }
                    routine.close(self.cx.state);
                }
                (Guarded::Scope(_, mut scope), _) => scope.close(self.cx.state),
                (Guarded::Try(_) | Guarded::Disarmed(_) | Guarded::Block(..), _) => {}
            }
        }
        let outcome = match unwind {
            Unwind::Jump(_, destination) => return self.arrive(destination),
            Unwind::Error(fault) | Unwind::Interrupt(fault) => Err(fault),
            Unwind::Exit(_) | Unwind::Conflict(_) => Ok(Value::VOID),
        };
        Some(self.cx.state.end(outcome))
    }

    fn abandon_work(&mut self, unwind: &Unwind) {
        if let Some(extras) = self.cx.state.existing_extras() {
            (extras.job, extras.retried_call) = (None, None);
            extras.verdicts.clear();
        }
        self.cx.state.any_transactions().into_iter().for_each(|it| it.abandon_wait());
        if !matches!(unwind, Unwind::Jump(..)) {
            self.cx.turn.abandon_wait();
        }
        if let Unwind::Exit(reason) = unwind
            && self.cx.state.ending().is_none()
        {
            self.cx.state.extras().ending = Some(reason.clone());
            for guard in
                self.cx.state.guards.iter_mut().filter(|guard| matches!(guard, Guarded::Try(_)))
            {
                *guard = Guarded::Disarmed(guard.base() as u32);
            }
        }
    }

    fn arrive(&mut self, destination: Destination) -> Option<Value> {
        match destination {
            Destination::Block(landing, value) => return self.land(landing, value),
            Destination::InFrame { base, pc } => {
                self.pop_to(base as usize);
                self.pc = pc;
            }
            Destination::Caller(base, value) => {
                self.pop_to(base);
                self.pop_frame(value);
            }
        }
        None
    }
}

impl Guarded {
    /// The frame that it belongs to.
    fn base(&self) -> usize {
        match self {
            Self::Try(landing)
            | Self::Protect(landing)
            | Self::Block(landing, _)
            | Self::Transaction { commit: landing, .. } => landing.base as usize,
            Self::Disarmed(base) | Self::Routine { base, .. } | Self::Scope(base, _) => {
                *base as usize
            }
        }
    }
}

static CONFLICTS: AtomicU64 = AtomicU64::new(0);

/// How often a transaction's block has been run again after a conflict, in the whole process.
pub fn conflicts() -> u64 {
    CONFLICTS.load(Relaxed)
}

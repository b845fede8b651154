//! What a built-in can reach.

use super::{Guarded, LONG_WORK, Process, Scope, State, Stop, actor_value, hashing_work};
use crate::world::World;
use kc3_lang::{Fault, Value};
use kc3_scheduler::Turn;
use std::any::Any;
use std::task::{self, Poll, Waker};

pub struct Context<'a, 't> {
    pub state: &'a mut State,
    pub turn: &'a mut Turn<'t, Process>,
    /// What the running built-in was made with, by `Builtin::with_captured`.
    pub captured: Value,
    /// Never below -1.
    pub(super) budget: i32,
    /// How much of the budget has gone to work that machine code would not speed up.
    pub(super) charged: i32,
    /// Where the current frame starts in the stack.
    pub(super) base: usize,
}

impl<'a, 't> Context<'a, 't> {
    pub(super) fn new(
        state: &'a mut State,
        turn: &'a mut Turn<'t, Process>,
        budget: i32,
        base: usize,
    ) -> Self {
        Self { state, turn, captured: Value::VOID, budget, charged: 0, base }
    }

    #[inline]
    pub fn world(&self) -> &'static World {
        self.state.world
    }

    /// Counts work against this turn, in units of about ten nanoseconds.
    #[inline]
    pub fn charge(&mut self, work: usize) {
        let before = self.budget;
        self.spend(work.min(1 << 30) as i32);
        self.charged += before - self.budget;
    }

    /// The same for the interpreter's own work.
    #[inline(always)]
    pub(super) fn spend(&mut self, units: i32) {
        self.budget = (self.budget - units).max(-1);
    }

    /// Comes before these keys are hashed or compared in this turn, which huge ones make long.
    #[inline(always)]
    pub fn expect_keys(&mut self, keys: &[Value]) {
        if keys.iter().any(|key| key.is_heap() && !key.is_cell()) {
            self.expect_large_keys(keys);
        }
    }

    fn expect_large_keys(&mut self, keys: &[Value]) {
        if keys.iter().any(|key| hashing_work(key) > LONG_WORK) {
            self.turn.release_others();
            self.charge(usize::MAX);
        }
    }

    /// `Yield` if the turn is used up.
    #[inline]
    pub fn check_budget(&self) -> Result<(), Stop> {
        if self.budget < 0 { Err(Stop::Yield) } else { Ok(()) }
    }

    /// Warns at the place of the call, which is then made again: nothing may be done before this.
    pub fn warn(&mut self, warning: impl FnOnce() -> Fault) -> Result<(), Stop> {
        let extras = self.state.extras();
        if std::mem::take(&mut extras.has_warned) {
            return Ok(());
        }
        extras.warning = Some(warning());
        Err(Stop::Yield)
    }

    /// The running actor, as a value.
    #[inline(always)]
    pub fn me(&mut self) -> Value {
        if self.state.me.is_void() {
            self.state.me = actor_value(self.turn.me().clone());
        }
        self.state.me.clone()
    }

    /// A process for a new actor, which prints where this one does.
    #[inline]
    pub fn new_process(&mut self, function: Value) -> Process {
        let mut process = Process::new(self.world(), function);
        if let Some(output) = self.state.existing_extras().and_then(|extras| extras.output.clone())
        {
            process.state.extras().output = Some(output);
        }
        process
    }

    /// Polls something that is woken from outside the pool, and gives `Wait` if it is pending.
    pub fn poll<T>(
        &mut self,
        poll: impl FnOnce(&mut task::Context<'_>) -> Poll<T>,
    ) -> Result<T, Stop> {
        Stop::unless_ready(self.turn.poll(poll))
    }

    /// The same for what is mostly ready: a waker is made only if it is not.
    #[inline]
    pub fn poll_likely<T>(
        turn: &mut Turn<'_, Process>,
        mut poll: impl FnMut(&mut task::Context<'_>) -> Poll<T>,
    ) -> Result<T, Stop> {
        match poll(&mut task::Context::from_waker(Waker::noop())) {
            Poll::Ready(value) => Ok(value),
            Poll::Pending => Stop::unless_ready(turn.poll(poll)),
        }
    }

    #[inline]
    pub fn is_in_transaction(&mut self) -> bool {
        self.state.any_transactions().is_some_and(|transactions| transactions.is_open())
    }

    /// Comes before each effect outside the actor: open transactions will not be rerun after it.
    #[inline]
    pub fn secure(&mut self) -> Result<(), Stop> {
        self.state.any_transactions().map_or(Ok(()), |transactions| transactions.secure(self.turn))
    }

    /// Keeps `scope` open until the form that called this built-in is left.
    pub fn enter(&mut self, scope: impl Scope) {
        self.state.guards.push(Guarded::Scope(self.base as u32, Box::new(scope)));
    }

    /// Works on the scope of the innermost form, if that has one of this type.
    #[inline]
    pub fn in_scope<S: Scope, T>(
        &mut self,
        work: impl FnOnce(&mut S, &mut Self) -> T,
    ) -> Option<T> {
        let mut guard = self.state.guards.pop()?;
        let result = match &mut guard {
            Guarded::Scope(_, scope) => {
                (&mut **scope as &mut dyn Any).downcast_mut().map(|scope| work(scope, self))
            }
            _ => None,
        };
        self.state.guards.push(guard);
        result
    }
}

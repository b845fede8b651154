//! How a built-in gives no result yet: it waits, calls back, or fails.

use super::unwind::Unwind;
use super::{Context, State};
use kc3_lang::compile::Variables;
use kc3_lang::{Fault, Sym, Value};
use smallvec::SmallVec;
use std::task::Poll;

pub type Outcome = Result<Value, Stop>;

pub enum Stop {
    Fault(Fault),
    /// Park, and then call or resume again. A built-in that gives this has not taken its arguments.
    Wait,
    /// The same, but only let others run.
    Yield,
    /// Go on as this routine.
    Routine(Box<dyn Routine>),
    /// Give what the built-in's first argument gives for its second. Not for a routine.
    Delegate,
    /// End the actor with this reason. `try` does not stop it.
    Exit(Box<Value>),
    /// Rerun the transaction at this level.
    Conflict(usize),
    Unwind(Box<Unwind>),
    /// The first function has returned.
    Finished,
}

pub enum Next {
    Done(Value),
    /// Call a function, and resume with its result.
    Call(Value, SmallVec<[Value; 2]>),
    /// The same for a macro.
    Expand(Value, Vec<Value>),
}

/// A built-in in progress.
pub trait Routine: Send {
    /// `input` is the result of the call that it asked for, and else `void`.
    fn resume(&mut self, cx: &mut Context<'_, '_>, input: Value) -> Result<Next, Stop>;

    /// An error or an interrupt has come up from its call. To stop it and be resumed, give true.
    fn catch(&mut self, _fault: &Fault) -> bool {
        false
    }

    /// The code that it works on, for errors that have no better place.
    fn place(&self) -> Option<&kc3_lang::Place> {
        None
    }

    /// A variable that the functions which it calls can read.
    fn variable(&self, _name: Sym) -> Option<Value> {
        None
    }

    /// The top-level variables of its callers, if it has put others in their place.
    fn outer_variables(&self) -> Option<&Variables> {
        None
    }

    /// Called once, however it ends.
    fn close(&mut self, _state: &mut State) {}
}

struct Polling<F>(F);

impl<F: FnMut(&mut Context<'_, '_>) -> Outcome + Send> Routine for Polling<F> {
    fn resume(&mut self, cx: &mut Context<'_, '_>, _input: Value) -> Result<Next, Stop> {
        (self.0)(cx).map(Next::Done)
    }
}

struct Calling(Option<Next>);

impl Routine for Calling {
    fn resume(&mut self, _cx: &mut Context<'_, '_>, input: Value) -> Result<Next, Stop> {
        Ok(self.0.take().unwrap_or(Next::Done(input)))
    }
}

impl Stop {
    /// Calls `poll` now, and again each time that it has given `Wait` or `Yield`.
    pub fn poll(poll: impl FnMut(&mut Context<'_, '_>) -> Outcome + Send + 'static) -> Self {
        Self::Routine(Box::new(Polling(poll)))
    }

    /// Parks the actor on a future that something outside the pool completes.
    pub fn future<E: Into<Stop>>(
        future: impl Future<Output = Result<Value, E>> + Send + 'static,
    ) -> Self {
        let mut future = Box::pin(future);
        Self::poll(move |cx| cx.poll(|cx| future.as_mut().poll(cx))?.map_err(Into::into))
    }

    /// Does slow or blocking work on another thread.
    pub fn offload(work: impl FnOnce() -> Result<Value, Fault> + Send + 'static) -> Self {
        Self::future(kc3_scheduler::offload(work))
    }

    /// Gives what a function gives.
    pub fn call(function: Value, arguments: impl IntoIterator<Item = Value>) -> Self {
        Self::Routine(Box::new(Calling(Some(Next::Call(
            function,
            arguments.into_iter().collect(),
        )))))
    }

    /// `Wait` for what is pending.
    pub fn unless_ready<T>(poll: Poll<T>) -> Result<T, Self> {
        match poll {
            Poll::Ready(value) => Ok(value),
            Poll::Pending => Err(Self::Wait),
        }
    }
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<std::io::Error> for Stop {
    fn from(error: std::io::Error) -> Self {
        Self::Fault(error.into())
    }
}

impl From<Unwind> for Stop {
    fn from(unwind: Unwind) -> Self {
        Self::Unwind(Box::new(unwind))
    }
}

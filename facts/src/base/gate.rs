//! Withdrawing a commit that is on its way.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

use super::{Error, Result};

#[derive(Default)]
struct State {
    is_closed: bool,
    passages: usize,
    /// Who waits for the passages to end, and who for the gate to close.
    waiting: Option<Waker>,
    watching: Option<Waker>,
}

/// Lies between a commit and each step that may make it. Whoever began the transaction can close
/// it from any thread, and then learn when no such step is under way. Clones are the same gate.
#[derive(Clone, Default)]
pub struct Gate(Arc<Mutex<State>>);

/// While it lasts, the commit may be made although its gate is closed.
#[must_use]
pub struct Passage(Gate);

fn withdrawn() -> Error {
    Error::Unavailable("the commit was withdrawn".into())
}

impl Gate {
    pub fn pass(&self) -> Result<Passage> {
        let mut state = self.0.lock();
        if state.is_closed {
            return Err(withdrawn());
        }
        state.passages += 1;
        Ok(Passage(self.clone()))
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.0.lock().is_closed
    }

    /// Fails if the gate is closed, and else has `cx` woken when it is.
    pub(crate) fn watch(&self, cx: &mut Context) -> Result<()> {
        let mut state = self.0.lock();
        state.watching = Some(cx.waker().clone());
        if state.is_closed { Err(withdrawn()) } else { Ok(()) }
    }

    /// Withdraws the commit. False if it may still be made.
    pub fn close(&self) -> bool {
        let mut state = self.0.lock();
        state.is_closed = true;
        let (watching, is_settled) = (state.watching.take(), state.passages == 0);
        drop(state);
        watching.into_iter().for_each(Waker::wake);
        is_settled
    }

    /// Withdraws the commit, and is ready once it has been made or never will be.
    pub fn poll_close(&self, cx: &mut Context) -> Poll<()> {
        self.0.lock().waiting = Some(cx.waker().clone());
        if self.close() { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl Drop for Passage {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.passages -= 1;
        let waiting = if state.passages == 0 { state.waiting.take() } else { None };
        drop(state);
        waiting.into_iter().for_each(Waker::wake);
    }
}

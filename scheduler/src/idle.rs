//! Putting workers to sleep and calling them back.
//!
//! Whoever queues work then reads `spare`; a worker that gives up raises `spare` and then looks at
//! the queues again. A fence stands between the two steps on each side, so one sees the other.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::Waker;

use crate::sync::{AtomicBool, AtomicUsize, Condvar, Mutex, fence};

pub(crate) struct Idle {
    /// Workers that are asleep and not yet called, or not yet started.
    spare: AtomicUsize,
    closed: AtomicBool,
    state: Mutex<State>,
    bell: Condvar,
}

#[derive(Default)]
struct State {
    started: usize,
    asleep: usize,
    /// Calls that no sleeper has answered yet.
    calls: usize,
    /// Woken when the last worker falls asleep in a stalled pool.
    watchers: Vec<Waker>,
}

impl Idle {
    pub fn new(workers: usize) -> Self {
        Self {
            spare: AtomicUsize::new(workers),
            closed: AtomicBool::new(false),
            state: Mutex::default(),
            bell: Condvar::default(),
        }
    }

    /// Calls a spare worker to newly queued work. True if the caller must start its thread.
    #[inline]
    #[must_use]
    pub fn call(&self) -> bool {
        fence(SeqCst);
        self.spare.load(Relaxed) > 0 && self.call_spare()
    }

    fn call_spare(&self) -> bool {
        let mut state = self.state.lock();
        if self.spare.load(Relaxed) == 0 || self.is_closed() {
            return false;
        }
        self.spare.fetch_sub(1, Relaxed);
        if state.asleep == state.calls {
            state.started += 1;
            return true;
        }
        state.calls += 1;
        drop(state);
        self.bell.notify_one();
        false
    }

    /// The thread that `call` asked for could not be started. True if others can do its work.
    pub fn start_failed(&self) -> bool {
        let mut state = self.state.lock();
        state.started -= 1;
        state.started > 0
    }

    pub fn sleep(&self, has_work: impl Fn() -> bool, stalled: impl Fn() -> bool) {
        let mut state = self.state.lock();
        self.spare.fetch_add(1, Relaxed);
        fence(SeqCst);
        if has_work() {
            self.spare.fetch_sub(1, Relaxed);
            return;
        }
        state.asleep += 1;
        if state.asleep == state.started && stalled() {
            state.watchers.drain(..).for_each(Waker::wake);
        }
        while state.calls == 0 && !self.is_closed() {
            state = self.bell.wait(state);
        }
        state.calls = state.calls.saturating_sub(1);
        state.asleep -= 1;
    }

    /// Whether every worker sleeps and `stalled` holds. If not, `watcher` is woken when the answer
    /// may have changed; it must not use the pool as it wakes.
    pub fn watch(&self, watcher: &Waker, stalled: impl Fn() -> bool) -> bool {
        let mut state = self.state.lock();
        if state.asleep == state.started && state.calls == 0 && stalled() {
            return true;
        }
        if !state.watchers.iter().any(|known| known.will_wake(watcher)) {
            state.watchers.push(watcher.clone());
        }
        false
    }

    pub fn unwatch(&self, watcher: &Waker) {
        self.state.lock().watchers.retain(|known| !known.will_wake(watcher));
    }

    pub fn wake_watchers(&self) {
        self.state.lock().watchers.drain(..).for_each(Waker::wake);
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    pub fn close(&self) {
        let state = self.state.lock();
        self.closed.store(true, Relaxed);
        drop(state);
        self.bell.notify_all();
    }
}

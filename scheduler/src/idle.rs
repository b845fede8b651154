//! Putting workers to sleep and calling them back.
//!
//! Whoever queues work then reads `spare`; a worker that gives up raises `spare` and then looks at
//! the queues again. A fence stands between the two steps on each side, so one sees the other.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::Waker;

use crate::events::{EventSource, note_called_worker};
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
    /// Calls by the bell that no sleeper has answered yet.
    calls: usize,
    sentry: Sentry,
    /// Woken when the last worker falls asleep in a stalled pool.
    watchers: Vec<Waker>,
}

/// The one of the sleepers that waits for events, and not for the bell.
#[derive(Clone, Copy, Default)]
enum Sentry {
    #[default]
    None,
    Waiting(&'static dyn EventSource),
    Called,
}

impl Idle {
    /// With one worker that is not started yet.
    pub fn new() -> Self {
        Self {
            spare: AtomicUsize::new(1),
            closed: AtomicBool::new(false),
            state: Mutex::default(),
            bell: Condvar::default(),
        }
    }

    pub fn add_workers(&self, count: usize) {
        self.spare.fetch_add(count, Relaxed);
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
        note_called_worker();
        if state.asleep > state.calls + usize::from(!matches!(state.sentry, Sentry::None)) {
            state.calls += 1;
            drop(state);
            self.bell.notify_one();
        } else if let Sentry::Waiting(source) = state.sentry {
            state.sentry = Sentry::Called;
            drop(state);
            source.interrupt();
        } else {
            state.started += 1;
            return true;
        }
        false
    }

    /// The thread that `call` asked for could not be started. True if others can do its work.
    pub fn start_failed(&self) -> bool {
        let mut state = self.state.lock();
        state.started -= 1;
        state.started > 0
    }

    /// `post` is a source of events with the call that waits for them. Gives what that gave.
    pub fn sleep<T>(
        &self,
        has_work: impl Fn() -> bool,
        stalled: impl Fn() -> bool,
        post: Option<(&'static dyn EventSource, impl FnOnce() -> T)>,
    ) -> Option<T> {
        let mut state = self.state.lock();
        self.spare.fetch_add(1, Relaxed);
        fence(SeqCst);
        if has_work() || self.is_closed() {
            self.spare.fetch_sub(1, Relaxed);
            return None;
        }
        state.asleep += 1;
        if state.asleep == state.started && stalled() {
            state.watchers.drain(..).for_each(Waker::wake);
        }
        // The last sentry may have given up the post and not yet have said so here.
        if let Some((source, wait)) = post.filter(|_| matches!(state.sentry, Sentry::None)) {
            state.sentry = Sentry::Waiting(source);
            drop(state);
            let events = wait();
            let mut state = self.state.lock();
            if let Sentry::Waiting(_) = std::mem::take(&mut state.sentry) {
                self.spare.fetch_sub(1, Relaxed);
            }
            state.asleep -= 1;
            return Some(events);
        }
        while state.calls == 0 && !self.is_closed() {
            state = self.bell.wait(state);
        }
        state.calls = state.calls.saturating_sub(1);
        state.asleep -= 1;
        None
    }

    /// Whether every worker sleeps and `stalled` holds. If not, `watcher` is woken when the answer
    /// may have changed; it must not use the pool as it wakes.
    pub fn watch(&self, watcher: &Waker, stalled: impl Fn() -> bool) -> bool {
        let mut state = self.state.lock();
        let is_called = state.calls > 0 || matches!(state.sentry, Sentry::Called);
        if state.asleep == state.started && !is_called && stalled() {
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
        if let Sentry::Waiting(source) = state.sentry {
            source.interrupt();
        }
        drop(state);
        self.bell.notify_all();
    }
}

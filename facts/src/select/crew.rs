//! The threads of one query. Any of them may hand a batch to whichever is free.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Condvar, Mutex};

pub(super) struct Crew<T> {
    state: Mutex<State<T>>,
    changed: Condvar,
    /// How many more tasks may wait. None may until helpers are hired.
    room: AtomicUsize,
    has_failed: AtomicBool,
}

struct State<T> {
    tasks: VecDeque<T>,
    busy: usize,
}

/// Counts a thread as busy until it is dropped, also by a panic.
pub(super) struct Shift<'a, T>(&'a Crew<T>);

impl<T> Drop for Shift<'_, T> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.busy -= 1;
        if state.busy == 0 {
            self.0.changed.notify_all();
        }
    }
}

impl<T> Crew<T> {
    pub fn new() -> Crew<T> {
        let state = Mutex::new(State { tasks: VecDeque::new(), busy: 0 });
        let (changed, room, has_failed) = Default::default();
        Crew { state, changed, room, has_failed }
    }

    pub fn begin(&self) -> Shift<'_, T> {
        self.state.lock().busy += 1;
        Shift(self)
    }

    pub fn make_room(&self, tasks: usize) {
        self.room.fetch_add(tasks, Relaxed);
    }

    /// Gives the task back if enough are waiting.
    #[inline]
    pub fn offer(&self, task: T) -> Option<T> {
        if self.room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(1)).is_err() {
            return Some(task);
        }
        self.state.lock().tasks.push_back(task);
        self.changed.notify_one();
        None
    }

    /// `None` once there is no task, and nobody who could offer one.
    pub fn next(&self) -> Option<(T, Shift<'_, T>)> {
        let mut state = self.state.lock();
        loop {
            if let Some(task) = state.tasks.pop_front() {
                state.busy += 1;
                self.room.fetch_add(1, Relaxed);
                return Some((task, Shift(self)));
            } else if state.busy == 0 {
                return None;
            }
            self.changed.wait(&mut state);
        }
    }

    pub fn fail(&self) {
        self.has_failed.store(true, Relaxed);
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }
}

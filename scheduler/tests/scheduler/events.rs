//! Who waits for events. A process has one source of them, so one test goes through the cases.

use std::sync::mpsc::channel;
use std::task::Waker;
use std::thread::{self, ThreadId};

use kc3_scheduler::{EventSource, Pool, Step, block_on, promise, serve_events};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::script::*;

struct Source(Mutex<State>, Condvar);

struct State {
    ready: Vec<Waker>,
    is_interrupted: bool,
    waiter: Option<ThreadId>,
}

static SOURCE: Source = Source(
    Mutex::new(State { ready: Vec::new(), is_interrupted: false, waiter: None }),
    Condvar::new(),
);

impl Source {
    fn when(&self, holds: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let mut state = self.0.lock();
        self.1.wait_while(&mut state, |state| !holds(state));
        state
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.0.lock());
        self.1.notify_all();
    }

    /// Awaits an event as a plain thread does.
    fn await_event(&self) {
        let mut has_asked = false;
        block_on(std::future::poll_fn(|context| {
            if std::mem::replace(&mut has_asked, true) {
                return std::task::Poll::Ready(());
            }
            self.change(|state| state.ready.push(context.waker().clone()));
            std::task::Poll::Pending
        }));
    }
}

impl EventSource for Source {
    fn collect(&self, waits: bool, woken: &mut Vec<Waker>) {
        self.change(|state| state.waiter = waits.then(|| thread::current().id()));
        let mut state = self.when(|it| !waits || it.is_interrupted || !it.ready.is_empty());
        (state.is_interrupted, state.waiter) = (false, None);
        woken.append(&mut state.ready);
    }

    fn interrupt(&self) {
        self.change(|state| state.is_interrupted = true);
    }
}

#[test]
fn an_idle_worker_waits_for_events_and_they_are_served_when_it_is_busy_or_gone() {
    serve_events(&SOURCE).unwrap();
    let (pool, (turns, seen_turns)) = (Pool::new(1), channel());
    let (release, released) = promise::<()>();
    let listener = pool.spawn(script(move |turn| {
        turns.send((thread::current().id(), turn.waker())).unwrap();
        if receive(turn).is_some() {
            block_on(released.clone());
        }
        Step::Wait
    }));
    // Another thread may take the post first, so this sends events until the worker has it.
    let put_worker_on_post = || loop {
        let (worker, waker) = seen_turns.recv().unwrap();
        if SOURCE.when(|state| state.waiter.is_some()).waiter == Some(worker) {
            break;
        }
        SOURCE.change(|state| state.ready.push(waker));
    };

    put_worker_on_post();
    listener.try_send(1).unwrap();
    seen_turns.recv().unwrap();
    SOURCE.await_event();
    release.resolve(());

    Waker::from(listener).wake();
    put_worker_on_post();
    drop(pool);
    SOURCE.await_event();
}

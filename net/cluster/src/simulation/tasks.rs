//! Runs tasks in an order that depends only on which of them are woken. tokio's channels wake
//! several waiters in a random order, which no seed would replay.

use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;

use crate::surroundings::Task;

/// One run of one member, or the world itself.
pub type Owner = u64;
pub const WORLD: Owner = 0;

#[derive(Default)]
struct State {
    made: u64,
    new: Vec<(u64, Owner, Task)>,
    woken: BTreeSet<u64>,
    ended: BTreeSet<Owner>,
    has_newly_ended: bool,
    runner: Option<Waker>,
}

#[derive(Clone, Default)]
pub struct Tasks(Arc<Mutex<State>>);

struct TaskWaker(Tasks, u64);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.0.change(|state| _ = state.woken.insert(self.1));
    }
}

impl Tasks {
    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.0.lock();
        change(&mut state);
        let runner = state.runner.take();
        drop(state);
        runner.into_iter().for_each(Waker::wake);
    }

    pub fn spawn(&self, owner: Owner, task: Task) {
        self.change(|state| {
            state.made += 1;
            state.new.push((state.made, owner, task));
            state.woken.insert(state.made);
        });
    }

    /// Drops the owner's tasks, also those that it spawns later.
    pub fn end(&self, owner: Owner) {
        self.change(|state| state.has_newly_ended |= state.ended.insert(owner));
    }

    pub fn has_ended(&self, owner: Owner) -> bool {
        self.0.lock().ended.contains(&owner)
    }

    /// Runs `main`, and the tasks beside it, until it ends.
    pub async fn run<T>(&self, main: impl Future<Output = T>) -> T {
        const MAIN: u64 = 0;
        let waker_of = |number| Waker::from(Arc::new(TaskWaker(self.clone(), number)));
        let (mut main, main_waker) = (pin!(main), waker_of(MAIN));
        let mut tasks: BTreeMap<u64, (Owner, Task, Waker)> = BTreeMap::new();
        main_waker.wake_by_ref();
        let outcome = poll_fn(|cx| {
            let mut state = self.0.lock();
            state.runner = Some(cx.waker().clone());
            let (new, woken) = (std::mem::take(&mut state.new), std::mem::take(&mut state.woken));
            let must_sweep = std::mem::take(&mut state.has_newly_ended);
            drop(state);
            tasks.extend(
                new.into_iter()
                    .map(|(number, owner, task)| (number, (owner, task, waker_of(number)))),
            );
            if must_sweep {
                tasks.retain(|_, (owner, ..)| !self.has_ended(*owner));
            }
            for number in woken {
                if number == MAIN
                    && let Poll::Ready(outcome) =
                        main.as_mut().poll(&mut Context::from_waker(&main_waker))
                {
                    return Poll::Ready(outcome);
                }
                let Some((owner, task, waker)) = tasks.get_mut(&number) else { continue };
                if self.has_ended(*owner)
                    || task.as_mut().poll(&mut Context::from_waker(waker)).is_ready()
                {
                    tasks.remove(&number);
                }
            }
            Poll::Pending
        })
        .await;
        drop(tasks);
        let never_run = std::mem::take(&mut self.0.lock().new);
        drop(never_run);
        outcome
    }
}

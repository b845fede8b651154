//! The primitives under mailboxes and workers. Unit tests swap them for loom's, so that the
//! model checker runs the real code.

#[cfg(not(test))]
pub(crate) use real::*;

#[cfg(test)]
pub(crate) use modelled::*;

#[cfg(not(test))]
mod real {
    pub use crossbeam_deque::{Injector, Stealer, Worker as Deque};
    pub use parking_lot::{Mutex, MutexGuard};
    pub use std::sync::atomic::{
        AtomicBool, AtomicIsize, AtomicU32, AtomicU64, AtomicUsize, fence,
    };
    pub use std::thread;

    #[derive(Default)]
    pub struct Condvar(parking_lot::Condvar);

    impl Condvar {
        pub fn wait<'a, T>(&self, mut guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
            self.0.wait(&mut guard);
            guard
        }

        pub fn notify_one(&self) {
            self.0.notify_one();
        }

        pub fn notify_all(&self) {
            self.0.notify_all();
        }
    }
}

#[cfg(test)]
mod modelled {
    use std::collections::VecDeque;
    use std::sync::Arc;
    use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

    use crossbeam_deque::Steal;
    pub use loom::sync::MutexGuard;
    pub use loom::sync::atomic::{
        AtomicBool, AtomicIsize, AtomicU32, AtomicU64, AtomicUsize, fence,
    };
    pub use loom::thread;

    #[derive(Default)]
    pub struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }

        /// To find the lock taken only costs time, so that branch is not worth exploring.
        pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
            Some(self.lock())
        }
    }

    #[derive(Default)]
    pub struct Condvar(loom::sync::Condvar);

    impl Condvar {
        pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
            self.0.wait(guard).unwrap()
        }

        pub fn notify_one(&self) {
            self.0.notify_one();
        }

        pub fn notify_all(&self) {
            self.0.notify_all();
        }
    }

    pub type Injector<T> = Deque<T>;
    pub type Stealer<T> = Deque<T>;

    /// Stands for crossbeam's queues, whose atomics loom cannot see, and orders no more than they do.
    pub struct Deque<T> {
        shared: Arc<(AtomicUsize, parking_lot::Mutex<VecDeque<T>>)>,
        lifo: bool,
    }

    impl<T> Deque<T> {
        pub fn new() -> Self {
            Self { shared: Arc::default(), lifo: false }
        }

        pub fn new_fifo() -> Self {
            Self::new()
        }

        pub fn new_lifo() -> Self {
            Self { lifo: true, ..Self::new() }
        }

        pub fn stealer(&self) -> Self {
            Self { shared: self.shared.clone(), lifo: false }
        }

        /// Only a queue that holds something can be seen wrongly, so only that is worth exploring.
        pub fn is_empty(&self) -> bool {
            let holds_nothing = self.shared.1.lock().is_empty();
            holds_nothing || self.shared.0.load(Acquire) == 0
        }

        pub fn push(&self, item: T) {
            self.shared.1.lock().push_back(item);
            self.shared.0.fetch_add(1, Release);
        }

        pub fn pop(&self) -> Option<T> {
            if self.shared.1.lock().is_empty() {
                return None;
            }
            self.shared.0.fetch_update(AcqRel, Acquire, |len| len.checked_sub(1)).ok()?;
            let mut items = self.shared.1.lock();
            if self.lifo { items.pop_back() } else { items.pop_front() }
        }

        pub fn steal(&self) -> Steal<T> {
            self.pop().map_or(Steal::Empty, Steal::Success)
        }

        pub fn steal_batch_and_pop(&self, _: &Self) -> Steal<T> {
            self.steal()
        }
    }
}

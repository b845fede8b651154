//! A value that comes once, awaited by actors or by threads.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use crate::sync::{Condvar, Mutex};

struct Slot<T> {
    settled: bool,
    value: Option<T>,
    wakers: Vec<Waker>,
}

/// The receiving end. As a future it takes the value, and gives `None` if there will be none.
pub struct Promise<T>(Arc<Mutex<Slot<T>>>);

/// The sending end. Dropping it settles the promise without a value.
pub struct Resolver<T>(Arc<Mutex<Slot<T>>>);

pub fn promise<T>() -> (Resolver<T>, Promise<T>) {
    let slot = Arc::new(Mutex::new(Slot { settled: false, value: None, wakers: Vec::new() }));
    (Resolver(slot.clone()), Promise(slot))
}

impl<T> Resolver<T> {
    pub fn resolve(self, value: T) {
        self.0.lock().value = Some(value);
    }

    /// Whether the promise still exists.
    pub fn is_awaited(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

impl<T> Drop for Resolver<T> {
    fn drop(&mut self) {
        let mut slot = self.0.lock();
        slot.settled = true;
        let wakers = std::mem::take(&mut slot.wakers);
        drop(slot);
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl<T> Promise<T> {
    fn poll_with(&self, waker: &Waker, read: fn(&mut Option<T>) -> Option<T>) -> Poll<Option<T>> {
        let mut slot = self.0.lock();
        if slot.settled {
            return Poll::Ready(read(&mut slot.value));
        }
        if !slot.wakers.iter().any(|known| known.will_wake(waker)) {
            slot.wakers.push(waker.clone());
        }
        Poll::Pending
    }

    /// Polls without taking the value, so that many can wait for it, and more than once.
    pub fn poll_cloned(&self, waker: &Waker) -> Poll<Option<T>>
    where
        T: Clone,
    {
        self.poll_with(waker, |value| value.clone())
    }
}

impl<T> Clone for Promise<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Future for Promise<T> {
    type Output = Option<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        self.poll_with(context.waker(), Option::take)
    }
}

/// The waker of a plain thread.
pub(crate) struct Blocker {
    woken: Mutex<bool>,
    bell: Condvar,
}

impl Blocker {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { woken: Mutex::new(false), bell: Condvar::default() })
    }

    pub fn block(&self) {
        let mut woken = self.woken.lock();
        while !*woken {
            woken = self.bell.wait(woken);
        }
        *woken = false;
    }
}

impl Wake for Blocker {
    fn wake(self: Arc<Self>) {
        *self.woken.lock() = true;
        self.bell.notify_one();
    }
}

/// Blocks this thread, which must not be a worker, until the future is ready.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    let blocker = Blocker::new();
    let waker = blocker.clone().into();
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => blocker.block(),
        }
    }
}

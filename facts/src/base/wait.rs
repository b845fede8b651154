//! Waiting through a `Waker`, so that actors and plain threads wait alike.

use std::collections::BTreeMap;
use std::pin::{Pin, pin};
use std::sync::{Arc, Once};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::base::{Error, Result};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs a future on this thread. Never call it on a worker of the scheduler.
pub fn block_on<F: Future>(future: F) -> F::Output {
    thread_local! {
        static WAKER: Waker = Arc::new(Unpark(thread::current())).into();
    }
    let mut future = pin!(future);
    WAKER.with(|waker| {
        loop {
            match future.as_mut().poll(&mut Context::from_waker(waker)) {
                Poll::Ready(output) => return output,
                Poll::Pending => thread::park(),
            }
        }
    })
}

struct Slot<T> {
    outcome: Option<Result<T>>,
    waker: Option<Waker>,
}

/// The duty to answer a [`Ticket`]. Dropping it answers that the outcome is unknown.
pub struct Promise<T>(Option<Arc<Mutex<Slot<T>>>>);

/// An answer that another thread will give.
pub struct Ticket<T>(Arc<Mutex<Slot<T>>>);

impl<T> Ticket<T> {
    pub fn new() -> (Promise<T>, Ticket<T>) {
        let slot = Arc::new(Mutex::new(Slot { outcome: None, waker: None }));
        (Promise(Some(slot.clone())), Ticket(slot))
    }
}

impl<T> Promise<T> {
    pub fn answer(mut self, outcome: Result<T>) {
        self.fill(outcome);
    }

    fn fill(&mut self, outcome: Result<T>) {
        let Some(slot) = self.0.take() else { return };
        let mut slot = slot.lock();
        slot.outcome = Some(outcome);
        let waker = slot.waker.take();
        drop(slot);
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        if self.0.is_some() {
            let cause = "the database stopped before it answered";
            self.fill(Err(Error::Unknown(cause.into())));
        }
    }
}

impl<T> Future for Ticket<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let mut slot = self.0.lock();
        match slot.outcome.take() {
            Some(outcome) => Poll::Ready(outcome),
            None => {
                slot.waker = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}

struct Alarms {
    set: BTreeMap<(Instant, u64), Waker>,
    issued: u64,
    /// When the alarm thread looks next; `None` while it sleeps without a limit.
    next_look: Option<Instant>,
}

static ALARMS: Mutex<Alarms> =
    Mutex::new(Alarms { set: BTreeMap::new(), issued: 0, next_look: None });
static EARLIER_ALARM: Condvar = Condvar::new();

/// Wakes a waker at a deadline, unless it is dropped first.
pub(crate) struct Alarm((Instant, u64));

impl Alarm {
    pub fn set(deadline: Instant, waker: &Waker) -> Alarm {
        static START: Once = Once::new();
        START.call_once(|| {
            // Without the thread a wait still ends with its grant, only not by its deadline.
            let _ = thread::Builder::new().name("facts-alarm".into()).spawn(ring_alarms);
        });
        let mut alarms = ALARMS.lock();
        alarms.issued += 1;
        let key = (deadline, alarms.issued);
        alarms.set.insert(key, waker.clone());
        if alarms.next_look.is_none_or(|look| deadline < look) {
            alarms.next_look = Some(deadline);
            EARLIER_ALARM.notify_one();
        }
        Alarm(key)
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let _waker = ALARMS.lock().set.remove(&self.0);
    }
}

fn ring_alarms() {
    let mut alarms = ALARMS.lock();
    loop {
        let now = Instant::now();
        let first = alarms.set.first_key_value().map(|(key, _)| key.0);
        if first.is_some_and(|deadline| deadline <= now) {
            let due = alarms.set.pop_first();
            drop(alarms);
            if let Some((_, waker)) = due {
                waker.wake();
            }
            alarms = ALARMS.lock();
            continue;
        }
        let planned = alarms.next_look.filter(|look| *look > now);
        alarms.next_look = first.into_iter().chain(planned).min();
        match alarms.next_look {
            Some(look) => drop(EARLIER_ALARM.wait_until(&mut alarms, look)),
            None => EARLIER_ALARM.wait(&mut alarms),
        }
    }
}

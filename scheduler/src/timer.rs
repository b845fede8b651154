//! One timer thread for the whole program, started by the first timer.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::limits::LONGEST_WAIT;

enum Action {
    Wake(Waker),
    Call(Box<dyn FnOnce() + Send>),
}

struct Agenda {
    /// The serial number keeps timers with one deadline in the order of their making.
    due: BTreeMap<(Instant, u64), Action>,
    serial: u64,
    started: bool,
    /// When the thread will next look at the agenda by itself.
    next_look: Option<Instant>,
}

static AGENDA: Mutex<Agenda> =
    Mutex::new(Agenda { due: BTreeMap::new(), serial: 0, started: false, next_look: None });
static BELL: Condvar = Condvar::new();

pub(crate) fn deadline_after(now: Instant, delay: Duration) -> Instant {
    now + delay.min(LONGEST_WAIT)
}

/// A pending action. Dropping this does not cancel it.
#[derive(Debug)]
pub struct Timer {
    key: (Instant, u64),
}

impl Timer {
    pub(crate) fn waking(deadline: Instant, waker: Waker) -> Self {
        Self::set(deadline, Action::Wake(waker))
    }

    pub(crate) fn calling(deadline: Instant, action: impl FnOnce() + Send + 'static) -> Self {
        Self::set(deadline, Action::Call(Box::new(action)))
    }

    fn set(deadline: Instant, action: Action) -> Self {
        let mut agenda = AGENDA.lock();
        if !agenda.started {
            let thread = std::thread::Builder::new().name("kc3-timer".into());
            thread.spawn(keep_time).expect("cannot start the timer thread");
            agenda.started = true;
        }
        agenda.serial += 1;
        let key = (deadline, agenda.serial);
        agenda.due.insert(key, action);
        if agenda.next_look.is_none_or(|look| deadline < look) {
            agenda.next_look = Some(deadline);
            BELL.notify_one();
        }
        Self { key }
    }

    pub fn deadline(&self) -> Instant {
        self.key.0
    }

    /// True if the action had not run yet, and now never will.
    pub fn cancel(&self) -> bool {
        let action = AGENDA.lock().due.remove(&self.key);
        action.is_some()
    }
}

fn keep_time() {
    let mut agenda = AGENDA.lock();
    loop {
        let now = Instant::now();
        if let Some(first) = agenda.due.first_entry()
            && first.key().0 <= now
        {
            let action = first.remove();
            MutexGuard::unlocked(&mut agenda, || {
                // One bad action must not stop every clock in the program.
                let _ = catch_unwind(AssertUnwindSafe(|| match action {
                    Action::Wake(waker) => waker.wake(),
                    Action::Call(call) => call(),
                }));
            });
            continue;
        }
        // A look that is still ahead stays, so that timers set and cancelled ring no bell.
        let first = agenda.due.first_key_value().map(|(key, _)| key.0);
        agenda.next_look = first.or(agenda.next_look.filter(|look| *look > now));
        match agenda.next_look {
            Some(look) => drop(BELL.wait_until(&mut agenda, look)),
            None => BELL.wait(&mut agenda),
        }
    }
}

/// A future that is ready after a delay. Dropping it cancels its timer.
#[derive(Debug)]
pub struct Sleep {
    deadline: Instant,
    armed: Option<(Timer, Waker)>,
}

pub fn sleep(delay: Duration) -> Sleep {
    Sleep { deadline: deadline_after(Instant::now(), delay), armed: None }
}

impl Sleep {
    fn disarm(&mut self) {
        if let Some((timer, _)) = self.armed.take() {
            timer.cancel();
        }
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if Instant::now() >= self.deadline {
            return Poll::Ready(());
        }
        let waker = context.waker();
        if !self.armed.as_ref().is_some_and(|(_, armed)| armed.will_wake(waker)) {
            self.disarm();
            self.armed = Some((Timer::waking(self.deadline, waker.clone()), waker.clone()));
        }
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.disarm();
    }
}

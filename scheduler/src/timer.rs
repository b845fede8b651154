//! One timer thread for the whole program, started by the first timer.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::limits::{HELPED_TIMERS, LONGEST_WAIT};

enum Action {
    Wake(Waker),
    Call(Box<dyn FnOnce() + Send>),
}

struct Agenda {
    /// The serial number keeps timers with one deadline in the order of their making.
    due: BTreeMap<(Instant, u64), Action>,
    serial: u64,
    started: bool,
    is_firing: bool,
    /// The thread waits for a worker to finish firing.
    awaits_helper: bool,
    /// When the thread will next look at the agenda by itself.
    next_look: Option<Instant>,
}

static AGENDA: Mutex<Agenda> = Mutex::new(Agenda {
    due: BTreeMap::new(),
    serial: 0,
    started: false,
    is_firing: false,
    awaits_helper: false,
    next_look: None,
});
static IS_PENDING: AtomicBool = AtomicBool::new(false);
static BELL: Condvar = Condvar::new();

pub(crate) fn deadline_after(now: Instant, delay: Duration) -> Instant {
    now + delay.min(LONGEST_WAIT)
}

/// A pending action. Dropping this does not cancel it.
#[derive(Clone, Debug)]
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
        if agenda.due.len() == 1 {
            IS_PENDING.store(true, Relaxed);
        }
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

/// Lets a busy worker fire what is due, since the timer thread may be waiting for that very core.
#[inline]
pub(crate) fn help() {
    if IS_PENDING.load(Relaxed)
        && let Some(mut agenda) = AGENDA.try_lock()
        && !agenda.is_firing
        && fire_due(&mut agenda, HELPED_TIMERS)
        && std::mem::take(&mut agenda.awaits_helper)
    {
        BELL.notify_one();
    }
}

/// One thread fires at a time, which keeps the order. Gives whether anything was due.
fn fire_due(agenda: &mut MutexGuard<'_, Agenda>, most: usize) -> bool {
    let (now, mut fired) = (Instant::now(), 0);
    agenda.is_firing = true;
    while let Some(first) =
        agenda.due.first_entry().filter(|first| first.key().0 <= now && fired < most)
    {
        let action = first.remove();
        fired += 1;
        MutexGuard::unlocked(agenda, || {
            // One bad action must not stop every clock in the program.
            let _ = catch_unwind(AssertUnwindSafe(|| match action {
                Action::Wake(waker) => waker.wake(),
                Action::Call(call) => call(),
            }));
        });
    }
    agenda.is_firing = false;
    IS_PENDING.store(!agenda.due.is_empty(), Relaxed);
    fired > 0
}

fn keep_time() {
    let mut agenda = AGENDA.lock();
    loop {
        if agenda.is_firing {
            agenda.awaits_helper = true;
            BELL.wait(&mut agenda);
            continue;
        }
        fire_due(&mut agenda, usize::MAX);
        let now = Instant::now();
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

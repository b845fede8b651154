//! Who waits for events from outside, such as those of sockets.
//!
//! A worker without work does, so that it runs the actors that they wake with no other thread in
//! between. A thread of their own does whenever no worker has come for a moment.

use std::cell::Cell;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use crate::limits::{BUSY_EVENTS, EVENTS_GRACE, EVENTS_PERIOD};

/// One thread at a time collects from it.
pub trait EventSource: Sync {
    /// Adds the wakers of what has happened. If it `waits`, it does so for an event or an interrupt.
    fn collect(&self, waits: bool, woken: &mut Vec<Waker>);

    /// Ends the current wait, or else the next.
    fn interrupt(&self);
}

static SOURCE: OnceLock<&'static dyn EventSource> = OnceLock::new();
/// Held by whoever collects. It says when that last ended.
static COLLECTED: Mutex<Option<Instant>> = Mutex::new(None);
/// Whether an idle worker has found events, or a busy one many, since the source's thread last looked.
static IS_SERVED: AtomicBool = AtomicBool::new(false);
static ARE_MANY: AtomicBool = AtomicBool::new(false);

thread_local!(static HAS_CALLED_WORKER: Cell<bool> = const { Cell::new(false) });

/// Starts to serve the one source of this process.
pub fn serve_events(source: &'static dyn EventSource) -> io::Result<()> {
    std::thread::Builder::new().name("kc3-reactor".into()).spawn(|| stand_by(source))?;
    SOURCE.get_or_init(|| source);
    Ok(())
}

fn stand_by(source: &dyn EventSource) -> ! {
    let mut woken: Vec<Waker> = Vec::new();
    loop {
        ARE_MANY.store(false, Relaxed);
        let collected = COLLECTED.lock();
        source.collect(true, &mut woken);
        drop(collected);
        woken.drain(..).for_each(Waker::wake);
        // A worker that was idle will soon be again, and come. A busy one would be late.
        let mut is_served = HAS_CALLED_WORKER.take();
        while is_served {
            std::thread::sleep(EVENTS_GRACE);
            is_served = IS_SERVED.swap(false, Relaxed);
        }
    }
}

/// Whether workers have found many at once, since they took over from the source's thread.
pub(crate) fn are_many() -> bool {
    ARE_MANY.load(Relaxed)
}

pub(crate) fn note_called_worker() {
    HAS_CALLED_WORKER.set(true);
}

/// A worker's sole right to collect.
pub(crate) struct Post {
    pub source: &'static dyn EventSource,
    collected: MutexGuard<'static, Option<Instant>>,
}

impl Post {
    #[inline]
    pub fn take() -> Option<Self> {
        Some(Self { source: *SOURCE.get()?, collected: COLLECTED.try_lock()? })
    }

    pub fn collect(mut self, waits: bool) -> Vec<Waker> {
        let mut woken: Vec<Waker> = Vec::new();
        self.source.collect(waits, &mut woken);
        *self.collected = Some(Instant::now());
        let are_many = woken.len() >= BUSY_EVENTS;
        ARE_MANY.fetch_or(are_many, Relaxed);
        if are_many || waits && !woken.is_empty() {
            IS_SERVED.store(true, Relaxed);
        }
        woken
    }
}

/// A busy worker calls this now and then, so that events need not wait for it to be idle.
pub(crate) fn help(now: Instant) {
    let is_due = |post: &Post| post.collected.is_none_or(|then| now > then + EVENTS_PERIOD);
    if let Some(post) = Post::take().filter(is_due) {
        post.collect(false).into_iter().for_each(Waker::wake);
    }
}

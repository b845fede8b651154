//! Keeps the timers that a test sets, which would outlive its actors.

use kc3_scheduler::Timer;
use kc3_vm::State;
use kc3_vm::output::Output;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Spares every other program the lock.
static IS_WATCHING: AtomicBool = AtomicBool::new(false);
/// The address of the watched actors' output, and their timers.
static WATCHED: Mutex<(usize, Vec<Timer>)> = Mutex::new((0, Vec::new()));

/// There is one at a time.
pub struct TimerWatch(());

impl TimerWatch {
    /// Watches the actors that print to `output`.
    pub fn begin(output: &Arc<dyn Output>) -> Self {
        *WATCHED.lock() = (Arc::as_ptr(output).addr(), Vec::new());
        IS_WATCHING.store(true, SeqCst);
        Self(())
    }

    pub(crate) fn notice(setter: &State, timer: &Timer) {
        if IS_WATCHING.load(SeqCst) {
            let (output, mut watched) = (Arc::as_ptr(&setter.output()).addr(), WATCHED.lock());
            if watched.0 == output {
                watched.1.push(timer.clone());
            }
        }
    }

    pub fn cancel_all(self) {
        IS_WATCHING.store(false, SeqCst);
        let timers = std::mem::take(&mut WATCHED.lock().1);
        timers.iter().for_each(|timer| _ = timer.cancel());
    }
}

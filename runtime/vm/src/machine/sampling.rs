//! Samples of the call stacks, taken where a turn ends, so that both tiers have their frames.
//!
//! A thread owes a sample for each millisecond that it has spent in turns. Turns get budgets of
//! random sizes, and ever smaller ones while a sample is owed, until one is cut short.

use super::Process;
use parking_lot::Mutex;
use std::cell::Cell;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_millis(1);

/// Microseconds for each stack, whose functions are listed outermost first.
pub type Samples = HashMap<Vec<String>, u64>;

static SAMPLERS: Mutex<Vec<Arc<Mutex<Samples>>>> = Mutex::new(Vec::new());
static COUNT: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The time that no sample stands for yet, and the turns that have missed giving one.
    static OWED: Cell<(Duration, u32)> = const { Cell::new((Duration::ZERO, 0)) };
}

/// Samples every actor of the process until it is dropped.
pub struct Sampler(Arc<Mutex<Samples>>);

impl Sampler {
    pub fn start() -> Self {
        let samples: Arc<Mutex<Samples>> = Arc::default();
        SAMPLERS.lock().push(samples.clone());
        COUNT.fetch_add(1, Relaxed);
        Self(samples)
    }

    /// Those since the last call.
    pub fn take(&self) -> Samples {
        std::mem::take(&mut self.0.lock())
    }
}

impl Drop for Sampler {
    fn drop(&mut self) {
        SAMPLERS.lock().retain(|other| !Arc::ptr_eq(other, &self.0));
        COUNT.fetch_sub(1, Relaxed);
    }
}

#[inline]
pub(super) fn is_on() -> bool {
    COUNT.load(Relaxed) > 0
}

/// Runs a turn of at most `usual` jumps and calls. `run` tells whether it used them up.
#[cold]
pub(super) fn sampled<T>(
    process: &mut Process,
    usual: i32,
    run: impl FnOnce(&mut Process, i32) -> (T, bool),
) -> T {
    let (owed, misses) = OWED.get();
    let most = (usual >> misses).max(1);
    let budget = 1 + (RandomState::new().hash_one(0) % most as u64) as i32;
    let start = Instant::now();
    let (step, was_cut_short) = run(process, budget);
    let owed = owed + start.elapsed();
    if owed < INTERVAL {
        OWED.set((owed, 0));
    } else if !was_cut_short && most > 1 {
        OWED.set((owed, misses + 1));
    } else {
        OWED.take();
        let mut stack = process.functions();
        if stack.is_empty() {
            stack.push("(starting and ending actors)".to_owned());
        }
        for samples in SAMPLERS.lock().iter() {
            *samples.lock().entry(stack.clone()).or_default() += owed.as_micros() as u64;
        }
    }
    step
}

//! Random names, for sessions and for the salts of files.

use std::cell::RefCell;
use std::hash::{BuildHasher, RandomState};

thread_local!(static SEEDED: RefCell<Option<fastrand::Rng>> = const { RefCell::new(None) });

/// A name that no other session has, also on a copy or a restored backup of this machine.
pub fn fresh_name() -> u64 {
    let seeded = SEEDED.with_borrow_mut(|seeded| seeded.as_mut().map(|random| random.u64(..)));
    seeded.or_else(|| getrandom::u64().ok()).unwrap_or_else(|| {
        RandomState::new().hash_one((std::time::SystemTime::now(), std::process::id()))
    })
}

/// Runs a simulation, in which this thread's names follow from a seed.
pub fn with_seeded_names<T>(seed: u64, work: impl FnOnce() -> T) -> T {
    SEEDED.set(Some(fastrand::Rng::with_seed(seed)));
    let outcome = work();
    SEEDED.set(None);
    outcome
}

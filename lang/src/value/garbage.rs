//! Freeing a large value in slices, so that the actor that drops it can be preempted meanwhile.

use super::repr::{Remains, surplus};
use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// Drops free everything at once.
    Off,
    Collecting,
    Collected,
}

thread_local! {
    static MODE: Cell<Mode> = const { Cell::new(Mode::Off) };
    static COLLECTED: RefCell<Vec<Remains>> = const { RefCell::new(Vec::new()) };
}

/// What long drops have left unfreed. Dropping it frees all of that.
#[doc(hidden)]
#[derive(Default)]
pub struct Garbage(Vec<Remains>);

impl Garbage {
    /// Until [`Self::finish`], long drops on this thread stop early, and copies of handles are reused.
    #[inline]
    pub fn begin() {
        MODE.set(Mode::Collecting);
        surplus::open();
    }

    /// What they left, if anything.
    #[inline]
    pub fn finish() -> Option<Self> {
        surplus::close();
        (MODE.replace(Mode::Off) == Mode::Collected).then(|| Self(COLLECTED.take()))
    }

    pub(super) fn accept(remains: impl FnOnce() -> Remains) -> bool {
        let is_collecting = MODE.get() != Mode::Off;
        if is_collecting {
            MODE.set(Mode::Collected);
            COLLECTED.with_borrow_mut(|collected| collected.push(remains()));
        }
        is_collecting
    }

    /// Frees for about that long, and gives the rest, if any.
    pub fn free_for(mut self, time: Duration) -> Option<Self> {
        let start = Instant::now();
        while start.elapsed() < time {
            let remains = self.0.pop()?;
            Self::begin();
            drop(remains);
            self.0.extend(Self::finish().into_iter().flat_map(|more| more.0));
        }
        Some(self)
    }
}

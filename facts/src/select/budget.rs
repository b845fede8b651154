//! What a query may spend, and how it is stopped.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use kc3_lang::{Fault, FaultKind};

/// The clock is read once in so much work.
const CLOCK_PERIOD: usize = 2048;

/// Shared by the threads of one query, and by whoever may cancel it.
pub struct Budget {
    deadline: Option<(Instant, Duration)>,
    most_bytes: usize,
    most_work: usize,
    work: AtomicUsize,
    bytes: AtomicUsize,
    is_cancelled: AtomicBool,
}

impl Budget {
    /// The time starts now.
    pub fn new(time: Option<Duration>, bytes: usize) -> Budget {
        Budget {
            deadline: time.and_then(|time| Some((Instant::now().checked_add(time)?, time))),
            most_bytes: bytes,
            most_work: usize::MAX,
            work: AtomicUsize::new(0),
            bytes: AtomicUsize::new(0),
            is_cancelled: AtomicBool::new(false),
        }
    }

    /// For a first try on a thread that must not be held: it ends after about so many facts.
    pub fn for_work(self, most_work: usize) -> Budget {
        Budget { most_work, ..self }
    }

    /// About the facts and rows looked at so far.
    pub fn work(&self) -> usize {
        self.work.load(Relaxed)
    }

    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    /// Counts work, and fails if the query is to stop.
    #[inline]
    pub fn spend(&self, work: usize) -> Result<(), Fault> {
        let before = self.work.fetch_add(work, Relaxed);
        if self.is_cancelled.load(Relaxed) || before + work > self.most_work {
            return Err(Fault::new(FaultKind::Interrupt, "the query was stopped"));
        }
        match self.deadline {
            Some((deadline, time))
                if before % CLOCK_PERIOD + work >= CLOCK_PERIOD && Instant::now() > deadline =>
            {
                let message = format!("the query is past its limit of {} s", time.as_secs_f64());
                Err(Fault::new(FaultKind::Timeout, message))
            }
            _ => Ok(()),
        }
    }

    /// Counts memory, and fails if that is too much.
    #[inline]
    pub fn hold(&self, bytes: usize) -> Result<(), Fault> {
        if self.bytes.fetch_add(bytes, Relaxed).saturating_add(bytes) <= self.most_bytes {
            return Ok(());
        }
        let message = format!("the query is past its limit of {} bytes of memory", self.most_bytes);
        Err(Fault::new(FaultKind::Limit, message))
    }

    pub fn held(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn release(&self, bytes: usize) {
        self.bytes.fetch_sub(bytes, Relaxed);
    }

    /// Whether so much may go to what only makes the query faster.
    pub(super) fn can_spare(&self, bytes: usize) -> bool {
        self.bytes.load(Relaxed).saturating_add(bytes) <= self.most_bytes / 4
    }
}

/// The memory that one part of a query holds, until this is dropped.
pub(super) struct Share<'a> {
    budget: &'a Budget,
    bytes: usize,
}

impl<'a> Share<'a> {
    pub fn new(budget: &'a Budget) -> Share<'a> {
        Share { budget, bytes: 0 }
    }

    pub fn budget(&self) -> &'a Budget {
        self.budget
    }

    /// Says that it holds at least so much now.
    #[inline]
    pub fn reach(&mut self, bytes: usize) -> Result<(), Fault> {
        match bytes.saturating_sub(self.bytes) {
            0 => Ok(()),
            more => {
                self.bytes = bytes;
                self.budget.hold(more)
            }
        }
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.budget.release(self.bytes);
    }
}

//! The committed state: reading it, validating and applying commits, telling subscribers, and
//! taking or installing an image. It does not know where commits become final.

mod apply;
mod commit;
mod deadlock;
mod image;
mod memory;
mod merge;
mod read;
mod serial;
mod store;
mod stripe;
mod subscribers;
mod token;

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicI16, AtomicI64, AtomicU32, AtomicU64, Ordering::*};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use kc3_lang::{Fault, Value, codec};
use parking_lot::Mutex;

pub(crate) use commit::Verdict;
pub(crate) use image::Exclusive;
pub(crate) use serial::{Mode, SerialState};
use store::{Locked, Store};
pub(crate) use token::{Claim, Place, Token, TokenName};

use crate::base::dictionary::Dictionary;
use crate::base::fact::Stamp;
use crate::base::limits::LOCK_TIMEOUT;
use crate::base::{Error, Result};

/// Tells the user of something that went wrong though no call failed.
pub(crate) type Warner = Arc<dyn Fn(&str) + Send + Sync>;

pub(crate) struct Engine {
    pub store: Store,
    pub token: Arc<Token>,
    pub dictionary: Dictionary,
    pub serial: Mutex<SerialState>,
    /// This and `origin` are copied from `serial`, while all stripes are locked.
    mode: AtomicU32,
    origin: AtomicU32,
    pub priority: AtomicI16,
    /// Microseconds that are added to the time of day.
    pub clock_error: AtomicI64,
    pub lock_timeout_ms: AtomicU64,
    pub warner: Mutex<Warner>,
}

impl Engine {
    pub fn new() -> Engine {
        Engine {
            store: Store::new(),
            token: Arc::default(),
            dictionary: Dictionary::new(),
            serial: Mutex::new(SerialState::new()),
            mode: AtomicU32::new(0),
            origin: AtomicU32::new(0),
            priority: AtomicI16::new(0),
            clock_error: AtomicI64::new(0),
            lock_timeout_ms: AtomicU64::new(LOCK_TIMEOUT.as_millis() as u64),
            warner: Mutex::new(Arc::new(|text| _ = writeln!(std::io::stderr(), "warning: {text}"))),
        }
    }

    #[inline]
    pub fn mode(&self) -> Mode {
        Mode(self.mode.load(Acquire))
    }

    pub fn lock_timeout(&self) -> Duration {
        Duration::from_millis(self.lock_timeout_ms.load(Relaxed))
    }

    /// Whether the database could hold such a fact.
    #[inline]
    pub fn could_hold(&self, terms: &[Value; 3]) -> bool {
        !self.mode().has(Mode::PORTABLE)
            || terms.iter().all(|term| codec::check_storable(term).is_ok())
    }

    /// Interns the terms. If they are to leave the process, they must pass `check`.
    #[inline]
    pub fn admit_terms(
        &self,
        mut terms: [Value; 3],
        check: impl Fn(&Value) -> Result<(), Fault>,
    ) -> Result<[Value; 3]> {
        if self.mode().has(Mode::PORTABLE) {
            terms.iter().try_for_each(check).map_err(Error::NotPortable)?;
        }
        terms.iter_mut().for_each(|value| self.dictionary.intern_in_place(value));
        Ok(terms)
    }

    pub fn stamp(&self) -> Stamp {
        let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let time = since_1970.as_secs() * 1_000_000 + u64::from(since_1970.subsec_micros());
        let time = time.saturating_add_signed(self.clock_error.load(Relaxed));
        Stamp { priority: self.priority.load(Relaxed), time: time.max(1) }
    }
}

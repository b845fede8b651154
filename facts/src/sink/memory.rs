//! The sinks that keep nothing.

use kc3_lang::Value;
use parking_lot::Mutex;

use super::{Basis, Lease, Sink, Submitted};
use crate::base::wait::Ticket;
use crate::base::{Error, Result};
use crate::change::Commit;
use crate::engine::{Engine, Mode, Verdict};

/// A commit is final once it is applied.
pub(crate) struct Memory;

impl Sink for Memory {
    fn flags(&self) -> u32 {
        0
    }

    #[inline]
    fn submit(&self, engine: &Engine, commit: Commit, basis: Basis) -> Result<Submitted> {
        engine.commit(commit, basis.to_validate(), basis.route, None).map(Submitted::Decided)
    }
}

/// Memory, for a database that had a file or a cluster. Its first commit gets this warning.
pub(crate) struct Detached(Mutex<Option<String>>);

impl Detached {
    pub fn after(what: impl std::fmt::Display) -> Detached {
        Detached(Mutex::new(Some(format!(
            "a database was written to after {what}, so the write is in memory only"
        ))))
    }
}

impl Sink for Detached {
    fn flags(&self) -> u32 {
        Mode::ROUTED
    }

    fn submit(&self, engine: &Engine, commit: Commit, basis: Basis) -> Result<Submitted> {
        let submitted = Memory.submit(engine, commit, basis)?;
        if matches!(submitted, Submitted::Decided(Verdict::Committed)) {
            let (warning, warn) = (self.0.lock().take(), engine.warner.lock().clone());
            warning.inspect(|text| warn(text));
        }
        Ok(submitted)
    }
}

/// No commit can become final any more. What was a cluster's member cannot be read either, since
/// the others go on.
pub(crate) struct Closed {
    pub cause: Error,
    pub was_clustered: bool,
}

impl Closed {
    fn refusal<T>(&self) -> Option<Ticket<T>> {
        let (promise, ticket) = Ticket::new();
        promise.answer(Err(self.cause.clone()));
        Some(ticket)
    }
}

impl Sink for Closed {
    fn flags(&self) -> u32 {
        let clustered = if self.was_clustered { Mode::CLUSTERED } else { 0 };
        Mode::ROUTED | Mode::SERIAL | Mode::PORTABLE | clustered
    }

    fn submit(&self, _: &Engine, _: Commit, _: Basis) -> Result<Submitted> {
        Err(self.cause.clone())
    }

    fn barrier(&self) -> Option<Ticket<()>> {
        self.refusal()
    }

    fn lease(&self, _: &Value) -> Option<Ticket<Lease>> {
        self.refusal()
    }
}

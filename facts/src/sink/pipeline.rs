//! An engine and the sink that its commits go to.

use std::any::Any;
use std::future::poll_fn;
use std::sync::Arc;

use kc3_lang::Value;
use parking_lot::RwLock;

use super::{Basis, Hold, Lease, Memory, Sink, Submitted};
use crate::base::wait::{Ticket, block_on};
use crate::base::{Error, Gate, Result};
use crate::change::{Commit, ReadSet};
use crate::engine::{Engine, Mode, SerialState, Verdict};

pub(crate) struct Pipeline {
    pub engine: Engine,
    sink: RwLock<Arc<dyn Sink>>,
}

impl Pipeline {
    pub fn new(engine: Engine) -> Arc<Pipeline> {
        engine.configure(|serial| serial.sink_mode = Mode::default());
        Arc::new(Pipeline { engine, sink: RwLock::new(Arc::new(Memory)) })
    }

    /// A number that no other live pipeline has.
    #[inline]
    pub fn identity(&self) -> u64 {
        std::ptr::from_ref(self).addr() as u64
    }

    fn sink(&self) -> Arc<dyn Sink> {
        self.sink.read().clone()
    }

    /// The sink, if it is of this kind.
    pub fn sink_as<S: Sink>(&self) -> Option<Arc<S>> {
        (self.sink() as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    /// Changes the sink, inside `Engine::configure`. Gives the old one, to be dropped outside.
    pub fn attach(&self, serial: &mut SerialState, sink: Arc<dyn Sink>) -> Arc<dyn Sink> {
        serial.sink_mode = serial.sink_mode.with_next_sink(sink.flags());
        std::mem::replace(&mut self.sink.write(), sink)
    }

    /// Refuses all later transactions. What peers send is still taken in.
    pub fn stop_writes(&self) {
        self.engine.configure(|serial| {
            serial.is_stopped = true;
            // Commits that have passed the check, and wait for their stripes, are sent back.
            self.attach(serial, self.sink())
        });
    }

    #[inline]
    pub fn submit(&self, commit: Commit, basis: Basis) -> Result<Submitted> {
        let _passage = basis.gate.as_ref().map(Gate::pass).transpose()?;
        if basis.route.has(Mode::STOPPED) && commit.is_own() {
            return Err(Error::Io(
                "the database takes no more writes: the process is ending".into(),
            ));
        }
        if basis.route.has(Mode::LIMITED) {
            self.engine.check_room_for(&commit)?;
        }
        if matches!(basis.hold, Hold::Lease(_)) && !basis.route.has(Mode::CLUSTERED) {
            return Err(Error::Conflict);
        }
        // Commits in memory share no lock and no count, not even the sink's.
        match basis.route.has(Mode::ROUTED) {
            true => self.sink().submit(&self.engine, commit, basis),
            false => Memory.submit(&self.engine, commit, basis),
        }
    }

    #[inline]
    pub fn barrier(&self) -> Option<Ticket<()>> {
        self.engine.mode().has(Mode::CLUSTERED).then(|| self.sink().barrier())?
    }

    pub fn lease(&self, owner: &Value) -> Option<Ticket<Lease>> {
        self.engine.mode().has(Mode::CLUSTERED).then(|| self.sink().lease(owner))?
    }

    /// Takes the engine's own token, on a thread that may block.
    pub fn await_token(&self, owner: &str) -> Result<Hold> {
        let mut claim = self.engine.token.claim(&owner.into());
        block_on(poll_fn(|cx| claim.poll_grant(cx, self.engine.lock_timeout(), &[])))?;
        Ok(Hold::Token(claim))
    }

    /// Makes a commit that rests on no read, on a thread that may block.
    pub fn commit_blindly(&self, mut commit: Commit, owner: &str) -> Result<()> {
        let (reads, mut hold) = (&ReadSet::default(), Hold::None);
        loop {
            let route = self.engine.mode();
            let basis =
                Basis { reads, patterns: None, since: 0, hold: &mut hold, gate: &mut None, route };
            let verdict = match self.submit(commit, basis)? {
                Submitted::Decided(verdict) => verdict,
                Submitted::Pending(verdict) => block_on(verdict)?,
            };
            commit = match verdict {
                Verdict::Committed => return Ok(()),
                Verdict::Rerouted(commit) => commit,
                Verdict::Blocked(commit) => {
                    hold = self.await_token(owner)?;
                    commit
                }
            };
        }
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        self.sink.get_mut().abandon(&self.engine);
    }
}

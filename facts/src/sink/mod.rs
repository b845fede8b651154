//! Where a commit goes to become final: memory, a log, a cluster, or nowhere.

mod memory;
mod pipeline;

use std::any::Any;
use std::pin::Pin;

use kc3_lang::Value;

pub(crate) use memory::{Closed, Detached, Memory};
pub(crate) use pipeline::Pipeline;

use crate::base::wait::Ticket;
use crate::base::{Gate, Result};
use crate::change::{Commit, ReadSet};
use crate::engine::{Claim, Engine, Mode, Verdict};

pub(crate) trait Sink: Any + Send + Sync {
    /// The flags of [`Mode`] that it needs.
    fn flags(&self) -> u32;

    /// Validates a commit, makes it final and has it applied; or says why not.
    fn submit(&self, engine: &Engine, commit: Commit, basis: Basis) -> Result<Submitted>;

    /// What to await before a read, if the engine may lack acknowledged commits.
    fn barrier(&self) -> Option<Ticket<()>> {
        None
    }

    /// Asks for the token, if the engine's own does not keep all other commits back.
    fn lease(&self, _owner: &Value) -> Option<Ticket<Lease>> {
        None
    }

    /// The database is being dropped.
    fn abandon(&self, _engine: &Engine) {}
}

/// The token of a cluster. While it lasts, the leader commits nothing else. Dropping it gives it
/// back.
pub struct Lease {
    /// The version of the database when it was granted. At any other it has been lost.
    pub version: u64,
    pub keeper: Box<dyn Any + Send + Sync>,
}

/// How far a committer is with the token.
#[derive(Default)]
pub(crate) enum Hold {
    #[default]
    None,
    Queued(Claim),
    Token(Claim),
    Asked(Ticket<Lease>),
    Lease(Lease),
}

impl Hold {
    #[inline]
    pub fn is_granted(&self) -> bool {
        matches!(self, Hold::Token(_) | Hold::Lease(_))
    }
}

/// What a commit rests on.
pub(crate) struct Basis<'a> {
    pub reads: &'a ReadSet,
    /// The same reads in full, if the transaction began on a cluster.
    pub patterns: Option<&'a [[Option<Value>; 3]]>,
    /// The version at which the reads hold.
    pub since: u64,
    /// A sink that answers later takes the token along.
    pub hold: &'a mut Hold,
    /// A sink that answers later makes this if need be, and passes it before it decides.
    pub gate: &'a mut Option<Gate>,
    /// The engine's mode when the sink was chosen.
    pub route: Mode,
}

impl Basis<'_> {
    /// What must still hold. Nobody can have changed what the token's holder has read.
    #[inline]
    pub fn to_validate(&self) -> Option<(&ReadSet, u64)> {
        (!self.hold.is_granted()).then_some((self.reads, self.since))
    }
}

pub(crate) type PendingVerdict = Pin<Box<dyn Future<Output = Result<Verdict>> + Send>>;

pub(crate) enum Submitted {
    Decided(Verdict),
    Pending(PendingVerdict),
}

//! The sinks that keep nothing.

use super::{Basis, Sink, Submitted};
use crate::base::Result;
use crate::change::Commit;
use crate::engine::Engine;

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

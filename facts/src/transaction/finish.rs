//! Committing a transaction.

use std::task::{Context, Poll, ready};

use super::Transaction;
use crate::base::{Error, Gate, Result};
use crate::change::Commit;
use crate::engine::Verdict;
use crate::sink::{Basis, Hold, PendingVerdict, Submitted};

/// A commit that could not be made at once.
pub(super) enum Finishing {
    /// It would change what the token's holder has read.
    Blocked(Commit),
    Pending(PendingVerdict),
}

pub(super) fn changed_hands() -> Error {
    Error::Unavailable("the database changed hands under a transaction that cannot be rerun".into())
}

impl Transaction {
    /// Commits, once all children have ended. Nested transactions that are open commit too.
    ///
    /// After `Ok` only drop the transaction. If it is dropped while this is pending, the commit is
    /// withdrawn, unless it is with the disk or the leader already: see [`gate`](Self::gate).
    pub fn poll_commit(&mut self, cx: &mut Context) -> Poll<Result<()>> {
        self.check_not_lost()?;
        while self.is_nested() {
            ready!(self.poll_commit_nested(cx))?;
        }
        ready!(self.poll_end_family(cx));
        self.poll_finish(cx)
    }

    /// Commits a transaction that has neither nested ones nor children.
    #[inline]
    pub(super) fn poll_finish(&mut self, cx: &mut Context) -> Poll<Result<()>> {
        self.check_not_lost()?;
        let outcome = ready!(match self.membership {
            Some(_) => self.poll_deliver(cx),
            None => self.poll_publish(cx),
        });
        Poll::Ready(match outcome {
            Ok(()) => {
                (self.hold, self.membership) = (Hold::None, None);
                Ok(())
            }
            Err(Error::Conflict) if self.irrevocable => Err(changed_hands()),
            Err(error) => {
                self.lost = matches!(error, Error::Conflict);
                Err(error)
            }
        })
    }

    /// Commits a child into its parent.
    fn poll_deliver(&mut self, cx: &mut Context) -> Poll<Result<()>> {
        // A child that has not used the database does not care what becomes of its parent.
        let has_used = self.has_read_kin || !self.writes.list().is_empty();
        while let Some(member) = self.membership.as_ref().filter(|_| has_used) {
            let _passage = self.gate.as_ref().map(Gate::pass).transpose()?;
            let validate = (!self.hold.is_granted()).then_some((&self.reads, self.since));
            if member.0.deliver(self.writes.list(), validate)? {
                break;
            }
            ready!(self.poll_token(cx))?;
        }
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn poll_publish(&mut self, cx: &mut Context) -> Poll<Result<()>> {
        let mut next = match self.finishing.take() {
            Some(finishing) => Some(*finishing),
            // A lease may have been lost, and only the leader knows.
            None if self.writes.list().is_empty() && !matches!(self.hold, Hold::Lease(_)) => None,
            None => {
                self.db.engine.store.expect_commit();
                let writes = std::mem::take(&mut self.writes);
                self.submit(Commit::local(writes, || self.db.engine.stamp()))?
            }
        };
        while let Some(finishing) = next {
            next = match finishing {
                Finishing::Blocked(commit) if self.poll_token(cx)?.is_ready() => {
                    self.submit(commit)?
                }
                Finishing::Pending(mut pending) => match pending.as_mut().poll(cx)? {
                    Poll::Ready(Verdict::Committed) => None,
                    Poll::Ready(Verdict::Blocked(commit)) => Some(Finishing::Blocked(commit)),
                    Poll::Ready(Verdict::Rerouted(commit)) => self.submit(commit)?,
                    Poll::Pending => return self.pause(Finishing::Pending(pending)),
                },
                blocked => return self.pause(blocked),
            };
        }
        Poll::Ready(Ok(()))
    }

    fn pause(&mut self, finishing: Finishing) -> Poll<Result<()>> {
        self.finishing = Some(Box::new(finishing));
        Poll::Pending
    }

    /// Gives the commit to the sink. `None` if it is made.
    #[inline]
    fn submit(&mut self, mut commit: Commit) -> Result<Option<Finishing>> {
        loop {
            let basis = Basis {
                reads: &self.reads,
                patterns: self.clustered.as_ref().map(|clustered| &clustered.patterns[..]),
                since: self.since,
                hold: &mut self.hold,
                gate: &mut self.gate,
                route: self.db.engine.mode(),
            };
            commit = match self.db.submit(commit, basis)? {
                Submitted::Decided(Verdict::Committed) => return Ok(None),
                Submitted::Decided(Verdict::Blocked(commit)) => {
                    return Ok(Some(Finishing::Blocked(commit)));
                }
                Submitted::Decided(Verdict::Rerouted(commit)) => commit,
                Submitted::Pending(pending) => return Ok(Some(Finishing::Pending(pending))),
            };
        }
    }
}

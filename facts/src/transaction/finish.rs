//! Committing a transaction.

use std::task::{Context, Poll, ready};

use super::Transaction;
use crate::base::{Error, Result};
use crate::change::Commit;
use crate::engine::Verdict;
use crate::sink::{Basis, Hold, PendingVerdict, Submitted};

/// A commit that could not be made at once.
pub(super) enum Finishing {
    /// It would change what the token's holder has read.
    Blocked(Commit),
    Pending(PendingVerdict),
}

impl Transaction {
    /// Commits, once all children have ended. Nested transactions that are open commit too.
    ///
    /// After `Ok` only drop the transaction. If it is dropped while this is pending, it commits
    /// whole or not at all.
    pub fn poll_commit(&mut self, cx: &mut Context) -> Poll<Result<()>> {
        self.check_not_lost()?;
        while self.depth() > 0 {
            ready!(self.poll_commit_nested(cx));
        }
        if let Some(family) = &self.family {
            let mut household = family.household.lock();
            ready!(household.poll_end(cx, 0, 0));
            self.writes = std::mem::take(&mut household.writes);
            drop(household);
            self.family = None;
        }
        let outcome = ready!(match self.membership {
            Some(_) => self.poll_deliver(cx),
            None => self.poll_publish(cx),
        });
        Poll::Ready(match outcome {
            Ok(()) => {
                (self.hold, self.membership) = (Hold::None, None);
                Ok(())
            }
            Err(Error::Conflict) if self.irrevocable => Err(Error::Unavailable(
                "the database changed hands under a transaction that cannot be rerun".into(),
            )),
            Err(error) => {
                self.lost = matches!(error, Error::Conflict);
                Err(error)
            }
        })
    }

    /// Commits a child into its parent.
    fn poll_deliver(&mut self, cx: &mut Context) -> Poll<Result<()>> {
        while let Some(member) = &self.membership {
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

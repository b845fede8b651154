//! Committing a transaction.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::{Hold, Transaction};
use crate::commit::{Input, Proposal, Verdict};
use crate::wait::Ticket;
use crate::{Error, Result};

/// A commit that could not be made at once.
pub(super) enum Finishing {
    /// It would change what the token's holder has read.
    Blocked(Input),
    /// It is yet to be proposed.
    Fresh(Input),
    Logging(Ticket<Verdict>),
    Voting(Ticket<()>),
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

    /// Makes `input` what this transaction commits.
    pub(crate) fn adopt(&mut self, input: Input) -> Result<()> {
        if self.clustered.is_some() {
            return Err(Error::Usage("a member of a cluster cannot have peers".into()));
        }
        self.finishing = Some(Box::new(Finishing::Fresh(input)));
        Ok(())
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
                self.db.0.store.expect_commit();
                let input = Input::local(std::mem::take(&mut self.writes), &self.db.0);
                self.propose(input)?
            }
        };
        while let Some(mut finishing) = next {
            let verdict = match &mut finishing {
                Finishing::Fresh(_) => Poll::Ready(None),
                Finishing::Blocked(_) => self.poll_token(cx)?.map(|()| None),
                Finishing::Logging(ticket) => Pin::new(ticket).poll(cx)?.map(Some),
                Finishing::Voting(ticket) => Pin::new(ticket).poll(cx)?.map(|()| None),
            };
            next = match (verdict, finishing) {
                (Poll::Pending, finishing) => {
                    self.finishing = Some(Box::new(finishing));
                    return Poll::Pending;
                }
                (_, Finishing::Blocked(input) | Finishing::Fresh(input)) => self.propose(input)?,
                (Poll::Ready(Some(Verdict::Blocked(input))), _) => Some(Finishing::Blocked(input)),
                _ => None,
            };
        }
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn propose(&mut self, mut input: Input) -> Result<Option<Finishing>> {
        let shared = &self.db.0;
        loop {
            if let Some(cluster) = shared.cluster() {
                let Some(clustered) = &self.clustered else {
                    return Err(Error::Conflict);
                };
                let request = crate::cluster::request(&clustered.patterns, self.since, &input)?;
                let lease = match std::mem::take(&mut self.hold) {
                    Hold::Lease(lease) => Some(lease),
                    _ => None,
                };
                return Ok(Some(Finishing::Voting(cluster.commit(request, lease))));
            }
            if let Some(log) = shared.group_log() {
                let claim = match std::mem::take(&mut self.hold) {
                    Hold::Token(claim) => Some(claim),
                    _ => None,
                };
                let proposal = Proposal::new(input, self.reads.clone(), self.since, claim)?;
                match log.submit(proposal) {
                    Ok(ticket) => return Ok(Some(Finishing::Logging(ticket))),
                    // The file is being closed, which takes one flush.
                    Err(refused) => {
                        self.hold = refused.claim.map_or(Hold::None, Hold::Token);
                        input = refused.input;
                        std::thread::yield_now();
                        continue;
                    }
                }
            }
            let validate = (!self.hold.is_granted()).then_some((&self.reads, self.since));
            input = match shared.commit(input, validate)? {
                Verdict::Committed => return Ok(None),
                Verdict::Blocked(input) => return Ok(Some(Finishing::Blocked(input))),
                Verdict::Rerouted(input) => input,
            };
        }
    }
}

//! Transactions: optimistic, until they take the token.
//!
//! Reads are of the latest state, and each is checked to be consistent with those before it.
//! Writes stay in the transaction until it commits.

mod family;
mod finish;
mod read;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use kc3_lang::Value;
use parking_lot::Mutex;
use smallvec::SmallVec;

use family::{Family, Household, Membership};
use finish::Finishing;

use crate::base::limits::{BULK_WRITES, CONFLICTS_BEFORE_TOKEN};
use crate::base::wait::{Ticket, block_on};
use crate::base::{Error, Fact, Result};
use crate::change::{ReadSet, Write, Writes};
use crate::engine::Mode;
use crate::index::Snapshot;
use crate::sink::{Hold, Pipeline};

/// What only a transaction on a cluster member needs.
#[derive(Default)]
struct Clustered {
    barrier: Option<Ticket<()>>,
    caught_up: bool,
    /// The patterns read, for the leader to validate.
    patterns: Vec<[Option<Value>; 3]>,
}

/// Where a nested transaction began.
struct Savepoint {
    writes: usize,
    arrivals: usize,
}

/// A hold on a database with a count of its own, so that threads need not share one.
pub(crate) type CountedApart = Arc<Arc<Pipeline>>;

/// An open transaction. Dropping it aborts it.
///
/// After [`Error::Conflict`] from any call, call [`restart`](Self::restart) and run it again.
pub struct Transaction {
    db: CountedApart,
    owner: Value,
    reads: ReadSet,
    /// The version of the database, or for a child the arrivals, at which the reads hold.
    since: u64,
    /// Empty once `family` has them.
    writes: Writes,
    savepoints: SmallVec<[Savepoint; 2]>,
    hold: Hold,
    /// The token must be taken before the next read.
    wants_token: bool,
    irrevocable: bool,
    lost: bool,
    conflicts: u32,
    clustered: Option<Box<Clustered>>,
    family: Option<Arc<Family>>,
    finishing: Option<Box<Finishing>>,
    /// Last, so that the parent goes on only when all else is let go.
    membership: Option<Membership>,
}

impl Transaction {
    #[inline]
    pub(crate) fn new(db: CountedApart, owner: Value) -> Transaction {
        Transaction {
            clustered: db.engine.mode().has(Mode::CLUSTERED).then(Box::default),
            db,
            owner,
            reads: ReadSet::default(),
            since: 0,
            writes: Writes::default(),
            savepoints: SmallVec::new(),
            hold: Hold::None,
            wants_token: false,
            irrevocable: false,
            lost: false,
            conflicts: 0,
            family: None,
            finishing: None,
            membership: None,
        }
    }

    #[inline]
    pub(crate) fn pipeline(&self) -> &Arc<Pipeline> {
        &self.db
    }

    /// The `identity` of its database.
    #[inline]
    pub fn database_identity(&self) -> u64 {
        self.db.identity()
    }

    /// How many nested transactions are open inside this one.
    pub fn depth(&self) -> usize {
        self.savepoints.len()
    }

    #[inline]
    pub fn is_irrevocable(&self) -> bool {
        self.irrevocable
    }

    /// Whether the next read may take long, because it has to index many writes.
    #[inline]
    pub fn read_is_long(&self) -> bool {
        self.writes.unindexed() >= BULK_WRITES
    }

    /// Whether polling the commit may take long, because there are many writes.
    #[inline]
    pub fn commit_is_long(&self) -> bool {
        self.write_count() >= BULK_WRITES
    }

    #[inline]
    fn write_count(&self) -> usize {
        match &self.family {
            None => self.writes.list().len(),
            Some(family) => family.household.lock().writes.list().len(),
        }
    }

    #[inline]
    pub fn add(&mut self, terms: [Value; 3]) -> Result<()> {
        let terms = self.db.engine.admit_terms(terms)?;
        self.push(Write::Add(Fact::new(terms)));
        Ok(())
    }

    /// Adds all facts of a snapshot, in the order of their ids.
    pub fn add_all(&mut self, facts: &Snapshot) -> Result<()> {
        facts.by_id().iter().try_for_each(|fact| self.add(fact.terms().clone()))
    }

    #[inline]
    pub fn remove(&mut self, terms: [Value; 3]) {
        // What the database would refuse is not in it.
        if self.db.engine.check_portable(&terms).is_ok() {
            self.push(Write::Remove(Fact::new(terms)));
        }
    }

    /// Makes the object the only one of its subject and predicate.
    #[inline]
    pub fn replace(&mut self, terms: [Value; 3]) -> Result<()> {
        let terms = self.db.engine.admit_terms(terms)?;
        self.push(Write::Replace(Fact::wide(terms, 0)));
        Ok(())
    }

    #[inline]
    fn push(&mut self, write: Write) {
        match &self.family {
            None => self.writes.push(write),
            Some(family) => family.household.lock().push_own(write),
        }
    }

    #[inline]
    pub fn begin_nested(&mut self) {
        let arrivals = (self.family.as_ref()).map_or(0, |f| f.household.lock().arrivals());
        let writes = self.write_count();
        self.savepoints.push(Savepoint { writes, arrivals });
    }

    /// Ends the innermost nested transaction and keeps its writes, once its children have ended.
    #[inline]
    pub fn poll_commit_nested(&mut self, cx: &mut Context) -> Poll<()> {
        if let (Some(family), Some(start)) = (&self.family, self.savepoints.last()) {
            ready!((family.household.lock()).poll_end(cx, self.depth(), start.arrivals));
        }
        self.savepoints.pop();
        Poll::Ready(())
    }

    /// Ends the innermost nested transaction and undoes its writes. Its children fail from now on.
    pub fn abort_nested(&mut self) {
        let depth = self.depth();
        let Some(start) = self.savepoints.pop() else {
            return;
        };
        match &self.family {
            None => self.writes.truncate(start.writes),
            Some(family) => {
                (family.household.lock()).roll_back(depth, start.writes, start.arrivals)
            }
        }
    }

    /// Must be ready before each read. It mostly is at once.
    #[inline]
    pub fn poll_ready(&mut self, cx: &mut Context) -> Poll<Result<()>> {
        if self.wants_token {
            ready!(self.poll_token(cx))?;
        }
        let Some(clustered) = self.clustered.as_mut().filter(|c| !c.caught_up) else {
            return Poll::Ready(Ok(()));
        };
        if clustered.barrier.is_none() {
            clustered.barrier = self.db.barrier();
        }
        if let Some(barrier) = &mut clustered.barrier {
            let passed = ready!(Pin::new(barrier).poll(cx));
            clustered.barrier = None;
            passed?;
        }
        clustered.caught_up = true;
        Poll::Ready(Ok(()))
    }

    /// Must be ready before an outside effect. After `Ok` the transaction is never rerun.
    pub fn poll_irrevocable(&mut self, cx: &mut Context) -> Poll<Result<()>> {
        if !self.irrevocable {
            if self.membership.is_some() && self.reads.is_empty() && !self.lost {
                // A child that has read nothing cannot lose, so its siblings need not wait yet.
                self.wants_token = !self.hold.is_granted();
            } else {
                ready!(self.poll_token(cx))?;
            }
            self.irrevocable = true;
        }
        Poll::Ready(Ok(()))
    }

    /// Takes the token, and checks that the reads so far still hold.
    fn poll_token(&mut self, cx: &mut Context) -> Poll<Result<()>> {
        self.check_not_lost()?;
        loop {
            self.hold = match std::mem::take(&mut self.hold) {
                Hold::None => match &self.membership {
                    Some(member) => Hold::Queued(member.0.family.token.claim(&self.owner)),
                    None if let Some(asked) = self.db.lease(&self.owner) => Hold::Asked(asked),
                    None => Hold::Queued(self.db.engine.token.claim(&self.owner)),
                },
                Hold::Queued(mut claim) => {
                    if claim.poll_grant(cx, self.db.engine.lock_timeout())?.is_pending() {
                        self.hold = Hold::Queued(claim);
                        return Poll::Pending;
                    }
                    claim.protect_only(&self.reads);
                    self.hold = Hold::Token(claim);
                    break;
                }
                Hold::Asked(mut ticket) => {
                    let Poll::Ready(lease) = Pin::new(&mut ticket).poll(cx)? else {
                        self.hold = Hold::Asked(ticket);
                        return Poll::Pending;
                    };
                    self.hold = Hold::Lease(lease);
                    break;
                }
                granted => {
                    self.hold = granted;
                    return Poll::Ready(Ok(()));
                }
            };
        }
        self.wants_token = false;
        if let (Some(clustered), Hold::Lease(_)) = (&mut self.clustered, &self.hold) {
            clustered.caught_up = true;
        }
        let valid = match &self.membership {
            Some(member) => (member.0.family.household.lock()).spares(&self.reads, self.since),
            None => (self.db.engine.store).spares_for_certain(&self.reads, self.since),
        };
        self.lost = !valid;
        Poll::Ready(self.check_not_lost())
    }

    #[inline]
    fn check_not_lost(&self) -> Result<()> {
        if self.lost { Err(Error::Conflict) } else { Ok(()) }
    }

    /// Starts a child for a task, which makes this transaction irrevocable.
    ///
    /// The child sees this transaction's writes and commits into it. The nesting level that is
    /// open now does not end before the child is committed or dropped.
    pub fn poll_child(&mut self, cx: &mut Context, owner: &Value) -> Poll<Result<Transaction>> {
        ready!(self.poll_token(cx))?;
        self.irrevocable = true;
        let family = self.family.get_or_insert_with(|| {
            Arc::new(Family {
                household: Mutex::new(Household::new(std::mem::take(&mut self.writes))),
                token: Arc::default(),
                parent_place: match &self.hold {
                    Hold::Token(claim) => Some(claim.place().clone()),
                    _ => None,
                },
                elder: self.membership.as_ref().map(|member| member.0.clone()),
            })
        });
        let mut child = Transaction::new(self.db.clone(), owner.clone());
        child.membership = Some(family.adopt(self.savepoints.len()));
        child.clustered = None;
        Poll::Ready(Ok(child))
    }

    /// Sets who is named when another transaction times out waiting for this one.
    pub fn set_owner(&mut self, owner: Value) {
        self.owner = owner;
    }

    /// Forgets all reads, writes and nesting after a conflict. One that keeps losing gets the token.
    pub fn restart(&mut self) {
        self.conflicts += 1;
        (self.reads, self.writes) = Default::default();
        self.savepoints.clear();
        (self.lost, self.finishing) = (false, None);
        if let Hold::Token(claim) = &self.hold {
            claim.protect_only(&self.reads);
        }
        self.wants_token = self.conflicts >= self.patience() && !self.hold.is_granted();
        if let Some(clustered) = &mut self.clustered {
            **clustered = Clustered::default();
        } else if self.membership.is_none() && self.db.engine.mode().has(Mode::CLUSTERED) {
            self.clustered = Some(Box::default());
        }
    }

    /// Conflicts to bear before taking the token. A cluster's token stops every other commit.
    fn patience(&self) -> u32 {
        CONFLICTS_BEFORE_TOKEN * if self.clustered.is_some() { 4 } else { 1 }
    }

    /// Runs `body` as a nested transaction, on a thread that may block.
    pub fn nested<T, E>(&mut self, body: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        self.begin_nested();
        let outcome = body(self);
        match outcome {
            Ok(_) => block_on(poll_fn(|cx| self.poll_commit_nested(cx))),
            Err(_) => self.abort_nested(),
        }
        outcome
    }

    /// The blocking form of [`poll_irrevocable`](Self::poll_irrevocable).
    pub fn make_irrevocable(&mut self) -> Result<()> {
        block_on(poll_fn(|cx| {
            ready!(self.poll_irrevocable(cx))?;
            self.poll_ready(cx)
        }))
    }

    /// The blocking form of [`poll_child`](Self::poll_child).
    pub fn child(&mut self, owner: &Value) -> Result<Transaction> {
        block_on(poll_fn(|cx| self.poll_child(cx, owner)))
    }

    /// Runs `body` and commits, again after each conflict, on a thread that may block.
    pub fn run<T>(mut self, mut body: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        loop {
            let outcome = block_on(poll_fn(|cx| self.poll_ready(cx)))
                .and_then(|()| body(&mut self))
                .and_then(|value| block_on(poll_fn(|cx| self.poll_commit(cx))).map(|()| value));
            match outcome {
                Err(Error::Conflict) if !self.irrevocable => self.restart(),
                outcome => return outcome,
            }
        }
    }
}

impl Drop for Transaction {
    #[inline]
    fn drop(&mut self) {
        if let Some(family) = &self.family {
            family.household.lock().dissolve();
        }
    }
}

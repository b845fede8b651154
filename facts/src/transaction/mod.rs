//! Transactions: optimistic, until they take the token.
//!
//! Reads are of the latest state, and each is checked to be consistent with those before it.
//! Writes stay in the transaction until it commits.

mod family;
mod finish;
mod nesting;
mod read;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use kc3_lang::Value;
use kc3_lang::codec::{check_portable, check_storable};
use smallvec::SmallVec;

use family::{Family, Membership};
use finish::Finishing;
use nesting::Savepoint;

use crate::base::limits::{BULK_WRITES, CONFLICTS_BEFORE_TOKEN};
use crate::base::wait::{Ticket, block_on};
use crate::base::{Error, Fact, Gate, Result};
use crate::change::{ReadSet, Write, Writes};
use crate::engine::{Mode, TokenName};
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
    /// While this stands in for a transaction that has running children: that one.
    outer: Option<Box<Transaction>>,
    /// The bytes that it has added, if the database has a limit.
    growth: u64,
    hold: Hold,
    /// The version of the lease that it, or an ancestor, reads under.
    lease_version: Option<u64>,
    /// The tokens of other databases that its owner holds meanwhile.
    held_elsewhere: Vec<TokenName>,
    gate: Option<Gate>,
    /// Whether it has seen writes of a parent.
    has_read_kin: bool,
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
            outer: None,
            growth: 0,
            hold: Hold::None,
            lease_version: None,
            held_elsewhere: Vec::new(),
            gate: None,
            has_read_kin: false,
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
            Some(family) => family.household().writes.list().len(),
        }
    }

    #[inline]
    pub fn add(&mut self, terms: [Value; 3]) -> Result<()> {
        let terms = self.db.engine.admit_terms(terms, check_portable)?;
        self.grow(Write::Add(Fact::new(terms)))
    }

    /// Adds all facts of a snapshot, in the order of their ids, however deeply they are nested.
    pub fn add_all(&mut self, facts: &Snapshot) -> Result<()> {
        facts.by_id().iter().try_for_each(|fact| {
            let terms = self.db.engine.admit_terms(fact.to_terms(), check_storable)?;
            self.grow(Write::Add(Fact::new(terms)))
        })
    }

    #[inline]
    pub fn remove(&mut self, terms: [Value; 3]) {
        // What the database would refuse is not in it.
        if self.db.engine.could_hold(&terms) {
            self.push(Write::Remove(Fact::new(terms)));
        }
    }

    /// Makes the object the only one of its subject and predicate.
    #[inline]
    pub fn replace(&mut self, terms: [Value; 3]) -> Result<()> {
        let terms = self.db.engine.admit_terms(terms, check_portable)?;
        self.grow(Write::Replace(Fact::wide(terms, 0)))
    }

    /// The limit of memory is checked at each write too, so that no open transaction outgrows it.
    #[inline]
    fn grow(&mut self, write: Write) -> Result<()> {
        if self.db.engine.mode().has(Mode::LIMITED) {
            let growth = self.growth + write.fact().memory();
            self.db.engine.check_room(growth)?;
            self.growth = growth;
        }
        self.push(write);
        Ok(())
    }

    #[inline]
    fn push(&mut self, write: Write) {
        match &self.family {
            None => self.writes.push(write),
            Some(family) => family.push_own(write),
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
        if self.reads.is_empty() {
            // The leader may remember no older changes than those of its last snapshot.
            self.since = self.db.engine.store.version();
        }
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
                    Some(member) => Hold::Queued(member.0.token.claim(&self.owner)),
                    None if let Some(asked) = self.db.lease(&self.owner) => Hold::Asked(asked),
                    None => Hold::Queued(self.db.engine.token.claim(&self.owner)),
                },
                Hold::Queued(mut claim) => {
                    if claim
                        .poll_grant(cx, self.db.engine.lock_timeout(), &self.held_elsewhere)?
                        .is_pending()
                    {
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
                    self.lease_version = Some(lease.version);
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
            Some(member) => member.0.household_of_child()?.spares(&self.reads, self.since),
            None => (self.db.engine.store).spares_for_certain(&self.reads, self.since),
        };
        self.lost = !valid;
        Poll::Ready(self.check_not_lost())
    }

    #[inline]
    fn check_not_lost(&self) -> Result<()> {
        if self.lost { Err(Error::Conflict) } else { Ok(()) }
    }

    /// Says which irrevocable transactions on other databases its owner has open. Then a wait
    /// that could never end fails at once, with [`Error::Deadlock`].
    pub fn set_enclosing<'a>(&mut self, others: impl IntoIterator<Item = &'a Transaction>) {
        self.held_elsewhere.clear();
        for other in others {
            if let Hold::Token(claim) = &other.hold {
                self.held_elsewhere.push(claim.place().token_name());
            }
            let line = other.membership.iter().flat_map(|member| member.0.line());
            let places = line.flat_map(|family| &family.parent_place);
            self.held_elsewhere.extend(places.map(|place| place.token_name()));
        }
    }

    /// Closing this withdraws the commit, from any thread.
    pub fn gate(&mut self) -> Gate {
        self.gate.get_or_insert_default().clone()
    }

    /// Forgets all reads, writes and nesting after a conflict. One that keeps losing gets the token.
    pub fn restart(&mut self) {
        self.gate.take_if(|gate| gate.is_closed());
        self.restart_behind_gate();
    }

    /// As `restart`, but a commit that was withdrawn stays so.
    fn restart_behind_gate(&mut self) {
        self.conflicts += 1;
        (self.reads, self.writes) = Default::default();
        self.savepoints.clear();
        (self.lost, self.finishing, self.growth) = (false, None, 0);
        if self.membership.is_none()
            && self.lease_version.is_some_and(|version| {
                version != self.db.engine.store.version() || !self.hold.is_granted()
            })
        {
            (self.hold, self.lease_version) = (Hold::None, None);
        }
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

    /// The blocking form of [`poll_irrevocable`](Self::poll_irrevocable).
    pub fn make_irrevocable(&mut self) -> Result<()> {
        block_on(poll_fn(|cx| {
            ready!(self.poll_irrevocable(cx))?;
            self.poll_ready(cx)
        }))
    }

    /// The blocking form of [`poll_commit`](Self::poll_commit). It also ends when the gate is closed.
    pub fn commit(&mut self) -> Result<()> {
        block_on(poll_fn(|cx| {
            let outcome = self.poll_commit(cx);
            if outcome.is_pending()
                && let Some(gate) = &self.gate
            {
                gate.watch(cx)?;
            }
            outcome
        }))
    }

    /// Runs `body` and commits, again after each conflict, on a thread that may block.
    pub fn run<T>(mut self, mut body: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        loop {
            let outcome = block_on(poll_fn(|cx| self.poll_ready(cx)))
                .and_then(|()| body(&mut self))
                .and_then(|value| self.commit().map(|()| value));
            match outcome {
                Err(Error::Conflict) if !self.irrevocable => self.restart_behind_gate(),
                outcome => return outcome,
            }
        }
    }
}

impl Drop for Transaction {
    #[inline]
    fn drop(&mut self) {
        if let Some(gate) = &self.gate {
            gate.close();
        }
        self.end_family();
        // One by one, since the chain is as long as the nesting is deep.
        let mut outer = self.outer.take();
        if outer.is_some() {
            self.membership = None;
        }
        while let Some(mut next) = outer {
            outer = next.outer.take();
        }
    }
}

//! A transaction with children. To them it is what the database is to it: they validate against
//! each other's commits, share a token, and commit by adding their writes to its own.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::{Mutex, MutexGuard};

use crate::base::{Error, Result};
use crate::change::{Footprint, ReadSet, Write, Writes};
use crate::engine::{Place, Token};

/// Writes that reached the parent while it had children.
struct Arrival {
    writes: Vec<Write>,
    /// The nesting level that a child's writes belong to, until that is rolled back.
    depth: Option<usize>,
}

struct Level {
    id: u64,
    running: usize,
}

#[derive(Default)]
pub(super) struct Household {
    pub writes: Writes,
    arrivals: Vec<Arrival>,
    /// For each nesting level of the parent, as deep as it has started children.
    levels: Vec<Level>,
    levels_made: u64,
    waiting_parent: Option<Waker>,
}

pub(super) struct Family {
    pub household: Mutex<Household>,
    pub token: Arc<Token>,
    /// The parent's own hold on a token, which protects what the children read too.
    pub parent_place: Option<Place>,
    /// The parent's own parent.
    pub elder: Option<Kin>,
}

/// Names the nesting level of a transaction in which a child was started.
#[derive(Clone)]
pub(super) struct Kin {
    pub family: Arc<Family>,
    depth: usize,
    level: u64,
}

/// A running child, which its parent waits for.
pub(super) struct Membership(pub Kin);

impl Household {
    pub fn new(writes: Writes) -> Household {
        Household { writes, ..Household::default() }
    }

    pub fn arrivals(&self) -> usize {
        self.arrivals.len()
    }

    /// Whether nothing that arrived after the first `since` changes what `reads` saw.
    pub fn spares(&self, reads: &ReadSet, since: u64) -> bool {
        reads.is_empty()
            || !(self.arrivals[since as usize..].iter())
                .flat_map(|arrival| &arrival.writes)
                .any(|write| reads.meets(&write.touch()))
    }

    pub fn push_own(&mut self, write: Write) {
        if self.levels.iter().any(|level| level.running > 0) {
            let writes = vec![write.clone()];
            self.arrivals.push(Arrival { writes, depth: None });
        }
        self.writes.push(write);
    }

    /// Waits for the children of the level at `depth`, and hands their writes to the one outside.
    pub fn poll_end(&mut self, cx: &mut Context, depth: usize, arrivals: usize) -> Poll<()> {
        if (self.levels.get(depth)).is_some_and(|level| level.running > 0) {
            self.waiting_parent = Some(cx.waker().clone());
            return Poll::Pending;
        }
        self.levels.truncate(depth);
        for arrival in &mut self.arrivals[arrivals..] {
            arrival.depth = arrival.depth.map(|own| own.min(depth.saturating_sub(1)));
        }
        Poll::Ready(())
    }

    /// Rolls back the level at `depth`. What children of outer levels wrote meanwhile stays.
    pub fn roll_back(&mut self, depth: usize, writes: usize, arrivals: usize) {
        self.levels.truncate(depth);
        let undone = self.writes.list()[writes..].to_vec();
        self.writes.truncate(writes);
        for arrival in &mut self.arrivals[arrivals..] {
            arrival.depth = arrival.depth.filter(|own| *own < depth);
            if arrival.depth.is_some() {
                (arrival.writes.iter()).for_each(|write| self.writes.push(write.clone()));
            }
        }
        // Children that saw the undone writes must not build on them.
        self.arrivals.push(Arrival { writes: undone, depth: None });
    }

    /// Disowns every child.
    pub fn dissolve(&mut self) {
        self.levels.clear();
        self.writes = Writes::default();
    }
}

impl Family {
    pub fn adopt(self: &Arc<Family>, depth: usize) -> Membership {
        let mut household = self.household.lock();
        while household.levels.len() <= depth {
            household.levels_made += 1;
            let id = household.levels_made;
            household.levels.push(Level { id, running: 0 });
        }
        household.levels[depth].running += 1;
        Membership(Kin { family: self.clone(), depth, level: household.levels[depth].id })
    }
}

impl Kin {
    /// This kin, then the parent's, and so on outward.
    pub fn line(&self) -> impl Iterator<Item = &Kin> {
        std::iter::successors(Some(self), |kin| kin.family.elder.as_ref())
    }

    /// Locks the household, unless the level that started the child was rolled back.
    pub fn household(&self) -> Result<MutexGuard<'_, Household>> {
        let household = self.family.household.lock();
        match household.levels.get(self.depth) {
            Some(level) if level.id == self.level => Ok(household),
            _ => Err(Error::Usage("the transaction that started this task was rolled back".into())),
        }
    }

    /// Commits a child's writes. False if it must first have the family's token.
    pub fn deliver(&self, writes: &[Write], validate: Option<(&ReadSet, u64)>) -> Result<bool> {
        if writes.is_empty() {
            return Ok(true);
        }
        let mut household = self.household()?;
        if let Some((reads, since)) = validate {
            if !household.spares(reads, since) {
                return Err(Error::Conflict);
            }
            if (self.family.token).blocks(|| Footprint::of(writes.iter().map(Write::touch))) {
                return Ok(false);
            }
        }
        (writes.iter()).for_each(|write| household.writes.push(write.clone()));
        household.arrivals.push(Arrival { writes: writes.to_vec(), depth: Some(self.depth) });
        Ok(true)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let Ok(mut household) = self.0.household() else {
            return;
        };
        let level = &mut household.levels[self.0.depth];
        level.running -= 1;
        if level.running == 0
            && let Some(parent) = household.waiting_parent.take()
        {
            drop(household);
            parent.wake();
        }
    }
}

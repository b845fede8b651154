//! A transaction with children. To them it is what the database is to it: they validate against
//! each other's commits, share a token, and commit by adding their writes to its own.
//!
//! A family belongs to one nesting level of the parent, and ends with it. A transaction that the
//! parent nests while children run is one more child.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::{Mutex, MutexGuard};

use crate::base::{Error, Result};
use crate::change::{Footprint, ReadSet, Touch, Write, Writes};
use crate::engine::{Place, Token};

#[derive(Default)]
pub(super) struct Household {
    pub writes: Writes,
    /// The parent's own writes that would change what the token's holder has read. They follow
    /// its commit, and meanwhile only the parent sees them.
    pub held_back: Writes,
    /// The holder that they wait for.
    held_for: Option<u64>,
    /// What was written since the first child started.
    arrivals: Vec<Touch>,
    running: usize,
    has_ended: bool,
    waiting_parent: Option<Waker>,
}

pub(super) struct Family {
    household: Mutex<Household>,
    pub token: Arc<Token>,
    /// The parent's own hold on a token, which protects what the children read too.
    pub parent_place: Option<Place>,
    /// The family in which the parent is a child.
    elder: Option<Arc<Family>>,
}

/// A running child, which its parent waits for.
pub(super) struct Membership(pub Arc<Family>);

impl Household {
    pub fn arrivals(&self) -> u64 {
        self.arrivals.len() as u64
    }

    /// Whether nothing that arrived after the first `since` changes what `reads` saw.
    pub fn spares(&self, reads: &ReadSet, since: u64) -> bool {
        reads.is_empty() || !self.arrivals[since as usize..].iter().any(|touch| reads.meets(touch))
    }

    pub fn holds_back(&self) -> bool {
        !self.held_back.list().is_empty()
    }

    fn take_in(&mut self, writes: impl IntoIterator<Item = Write>) {
        for write in writes {
            if self.running > 0 {
                self.arrivals.push(write.touch());
            }
            self.writes.push(write);
        }
    }

    fn release(&mut self) {
        let held = std::mem::take(&mut self.held_back);
        self.take_in(held.into_list());
    }
}

fn footprint(writes: &[Write]) -> Footprint {
    Footprint::of(writes.iter().map(Write::touch))
}

impl Family {
    pub fn new(writes: Writes, parent_place: Option<Place>, elder: Option<Arc<Family>>) -> Family {
        let household = Mutex::new(Household { writes, ..Household::default() });
        Family { household, token: Arc::default(), parent_place, elder }
    }

    /// This family, then the parent's, and so on outward.
    pub fn line(&self) -> impl Iterator<Item = &Family> {
        std::iter::successors(Some(self), |family| family.elder.as_deref())
    }

    /// Locks the household, with those writes released that no longer need to be held back.
    pub fn household(&self) -> MutexGuard<'_, Household> {
        let mut household = self.household.lock();
        if household.holds_back() && self.token.holder() != household.held_for {
            household.held_for = self.token.holder();
            if !self.token.blocks(|| footprint(household.held_back.list())) {
                household.release();
            }
        }
        household
    }

    /// As `household`, for a child, which has none once its parent is rolled back.
    pub fn household_of_child(&self) -> Result<MutexGuard<'_, Household>> {
        Some(self.household()).filter(|household| !household.has_ended).ok_or_else(|| {
            Error::Usage("the transaction that started this task was rolled back".into())
        })
    }

    pub fn adopt(self: &Arc<Family>) -> Membership {
        self.household.lock().running += 1;
        Membership(self.clone())
    }

    pub fn has_children(&self) -> bool {
        self.household.lock().running > 0
    }

    /// Takes a write of the parent itself.
    pub fn push_own(&self, write: Write) {
        let mut household = self.household();
        let holder = self.token.holder();
        if household.holds_back() || self.token.blocks(|| footprint(std::slice::from_ref(&write))) {
            if !household.holds_back() {
                household.held_for = holder;
            }
            household.held_back.push(write);
        } else {
            household.take_in([write]);
        }
    }

    /// Commits a child's writes. False if it must first have the family's token.
    pub fn deliver(&self, writes: &[Write], validate: Option<(&ReadSet, u64)>) -> Result<bool> {
        let mut household = self.household_of_child()?;
        if let Some((reads, since)) = validate.filter(|_| !writes.is_empty()) {
            if !household.spares(reads, since) {
                return Err(Error::Conflict);
            }
            if household.holds_back() || self.token.blocks(|| footprint(writes)) {
                return Ok(false);
            }
        }
        household.take_in(writes.iter().cloned());
        Ok(true)
    }

    pub fn poll_children(&self, cx: &mut Context) -> Poll<()> {
        let mut household = self.household.lock();
        if household.running == 0 {
            return Poll::Ready(());
        }
        household.waiting_parent = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Disowns the children that still run, and gives all writes back to the parent.
    pub fn end(&self) -> Writes {
        let mut household = self.household.lock();
        household.release();
        (household.has_ended, household.arrivals) = (true, Vec::new());
        std::mem::take(&mut household.writes)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let mut household = self.0.household.lock();
        household.running -= 1;
        let parent = if household.running == 0 { household.waiting_parent.take() } else { None };
        drop(household);
        parent.into_iter().for_each(Waker::wake);
    }
}

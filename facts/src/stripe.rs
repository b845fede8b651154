//! One stripe of the subject index, and what it remembers of its changes.

use std::collections::VecDeque;

use crate::index::Tree;
use crate::limits::{INDEX_BACKLOG, RECENT_CHANGES, STRIPES};
use crate::transaction::{Hashes, ReadSet};
use crate::{Fact, prefetch};

pub(crate) const ALL_STRIPES: u64 = u64::MAX;

/// The latest additions, among which a removal looks for the one that it cancels.
const CANCELLED_WITHIN: usize = 32;

#[inline]
pub(crate) fn stripe_of(subject_hash: u64) -> usize {
    (subject_hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - STRIPES.ilog2())) as usize
}

#[inline]
pub(crate) fn stripe_bit(fact: &Fact) -> u64 {
    1 << stripe_of(fact.subject().hash64())
}

/// The numbers of the bits that are set, rising.
#[inline]
pub(crate) fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let member = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(member)
    })
}

/// Changes that the followers lack.
#[derive(Default)]
pub(crate) struct Backlog {
    pub added: Vec<Fact>,
    pub removed: Vec<Fact>,
}

impl Backlog {
    #[inline]
    pub fn len(&self) -> usize {
        self.added.len() + self.removed.len()
    }
}

#[derive(Default)]
pub(crate) struct Stripe {
    pub tree: Tree,
    /// The latest changes and their versions. They hold no row, so the core that removes a row
    /// is the one that frees it, and uses its memory again.
    recent: VecDeque<(u64, Hashes)>,
    /// `recent` is complete only after this version.
    floor: u64,
    /// Some of its additions may have been removed again.
    backlog: Backlog,
    /// The greatest id that the followers have taken from here. Ids rise within a stripe.
    followed_id: u64,
}

impl Stripe {
    pub fn of(tree: Tree) -> Stripe {
        Stripe { tree, ..Stripe::default() }
    }

    /// Notes that all up to this version and id went in without notes, and into the followers too.
    pub fn level_at(&mut self, version: u64, last_id: u64) {
        (self.floor, self.followed_id) = (version, last_id);
    }

    /// Asks for the memory that `note` writes, which another core may have.
    #[inline]
    pub fn expect_note(&self) {
        let next = self.recent.front().filter(|_| self.recent.len() == RECENT_CHANGES);
        let next = next.map_or(std::ptr::null(), std::ptr::from_ref);
        let added = self.backlog.added.as_ptr_range().end;
        [next, next.wrapping_add(1)].into_iter().for_each(prefetch::to_write);
        [added, added.wrapping_sub(8)].into_iter().for_each(prefetch::to_write);
    }

    /// Notes a change that was made to the tree.
    #[inline]
    pub fn note(&mut self, version: u64, hashes: Hashes, fact: Fact, added: bool) {
        if self.recent.len() == RECENT_CHANGES
            && let Some((forgotten, _)) = self.recent.pop_front()
        {
            self.floor = self.floor.max(forgotten);
        }
        self.recent.push_back((version, hashes));
        let backlog = &mut self.backlog;
        if added {
            return backlog.added.push(fact);
        }
        fact.mark_removed();
        if fact.id() <= self.followed_id {
            return backlog.removed.push(fact);
        }
        let mut latest = backlog.added.iter().enumerate().rev().take(CANCELLED_WITHIN);
        if let Some((at, _)) = latest.find(|(_, other)| other.is(&fact)) {
            backlog.added.swap_remove(at);
        }
    }

    /// Whether no change after `since` has touched what `reads` saw.
    pub fn spares(&self, reads: &ReadSet, since: u64) -> bool {
        let mut later = self.recent.iter().rev().take_while(|(version, _)| *version > since);
        self.floor <= since && !later.any(|(_, hashes)| reads.covers(*hashes))
    }

    #[inline]
    pub fn backlog(&self) -> usize {
        self.backlog.len()
    }

    /// Hands over the changes that the followers lack, less those that cancel out.
    pub fn hand_over(&mut self, to: &mut Backlog) {
        for fact in self.backlog.added.drain(..).filter(|fact| !fact.is_removed()) {
            self.followed_id = self.followed_id.max(fact.id());
            to.added.push(fact);
        }
        to.removed.append(&mut self.backlog.removed);
        self.backlog.added.shrink_to(2 * INDEX_BACKLOG);
        self.backlog.removed.shrink_to(2 * INDEX_BACKLOG);
    }
}

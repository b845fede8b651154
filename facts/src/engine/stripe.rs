//! One stripe of the subject index, and what it remembers of its changes.

use std::collections::VecDeque;

use crate::base::fact::Hashes;
use crate::base::limits::{INDEX_BACKLOG, RECENT_CHANGES};
use crate::base::{Fact, prefetch};
use crate::change::ReadSet;
use crate::index::Tree;
use crate::index::secondary::Backlog;

/// The latest additions, among which a removal looks for the one that it cancels.
const CANCELLED_WITHIN: usize = 32;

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
    /// The greatest id that the secondary indexes have taken from here. Ids rise within a stripe.
    followed_id: u64,
}

impl Stripe {
    pub fn of(tree: Tree) -> Stripe {
        Stripe { tree, ..Stripe::default() }
    }

    /// Notes that all up to this version and id went in without notes, and into the secondary indexes too.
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
        let first = backlog.added.len().saturating_sub(CANCELLED_WITHIN);
        if let Some(at) = backlog.added[first..].iter().rposition(|other| other.is(&fact)) {
            backlog.added.swap_remove(first + at);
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

    /// Hands over the changes that the secondary indexes lack, less those that cancel out.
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

//! The predicate and object indexes, which follow the stripes, and merging much into an index.

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::{Order, Sorted, Tree, pick};
use crate::base::Fact;
use crate::base::limits::{BULK_WRITES, REBUILD_SHARE, THREADED_MERGE};

/// Which of some facts go into the indexes. `None` is all.
pub(crate) type Keep<'a> = Option<&'a [bool]>;

#[derive(Clone, Default)]
pub(crate) struct SecondaryIndexes {
    by_predicate: Tree,
    by_object: Tree,
}

impl SecondaryIndexes {
    #[inline]
    pub fn tree(&self, order: Order) -> &Tree {
        match order {
            Order::Pos => &self.by_predicate,
            _ => &self.by_object,
        }
    }

    /// Whether so many changes are best taken together.
    pub fn are_many(&self, changes: usize) -> bool {
        changes >= BULK_WRITES && changes * REBUILD_SHARE >= self.by_predicate.len()
    }

    pub fn take(&mut self, backlog: Backlog) {
        if !backlog.removed.is_empty() && self.are_many(backlog.len()) {
            let removed: HashSet<u32> = backlog.removed.iter().map(Fact::number).collect();
            let (added, stays) = (&backlog.added, |fact: &Fact| !removed.contains(&fact.number()));
            let sorted = Sorted::on_this_thread(added);
            let in_order = |positions| pick(added, positions).map(|(_, fact)| fact.clone());
            self.by_predicate.rebuild(Order::Pos, stays, in_order(&sorted.by_predicate));
            return self.by_object.rebuild(Order::Osp, stays, in_order(&sorted.by_object));
        }
        for fact in &backlog.removed {
            self.by_predicate.remove(Order::Pos, fact);
            self.by_object.remove(Order::Osp, fact);
        }
        if backlog.added.len() >= BULK_WRITES {
            return self.merge(&backlog.added, &Sorted::on_this_thread(&backlog.added), None);
        }
        for fact in &backlog.added {
            self.by_predicate.insert(Order::Pos, fact);
            self.by_object.insert(Order::Osp, fact);
        }
    }

    pub fn merge(&mut self, facts: &[Fact], sorted: &Sorted, keep: Keep) {
        both(
            facts.len(),
            || merge(&mut self.by_predicate, Order::Pos, facts, &sorted.by_predicate, keep),
            || merge(&mut self.by_object, Order::Osp, facts, &sorted.by_object, keep),
        );
    }
}

pub(crate) fn merge(tree: &mut Tree, order: Order, facts: &[Fact], positions: &[u32], keep: Keep) {
    let kept = pick(facts, positions).filter(|(at, _)| keep.is_none_or(|keep| keep[*at]));
    tree.merge(order, positions.len(), kept.map(|(_, fact)| fact.clone()));
}

/// Does two works on `count` facts, side by side if they are many. It is used under locks, which
/// the threads of rayon's pool might be waiting for, so it starts a thread of its own.
pub(crate) fn both(count: usize, first: impl FnOnce(), second: impl FnOnce() + Send) {
    let second = Mutex::new(Some(second));
    let run_second = || {
        let work = second.lock().take();
        work.into_iter().for_each(|work| work());
    };
    std::thread::scope(|scope| {
        if count >= THREADED_MERGE {
            // Without the thread, the work is done here.
            let _ = std::thread::Builder::new().spawn_scoped(scope, run_second);
        }
        first();
        run_second();
    });
}

/// Changes that the secondary indexes lack.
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

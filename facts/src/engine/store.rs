//! The committed facts: a subject index in stripes, and two indexes that follow it.
//!
//! A commit changes only the stripes of its subjects and notes each change there. The predicate
//! and object indexes take those notes when a query needs them or a stripe has too many, so
//! commits on different subjects share no tree.
//!
//! Locks are taken in this order: the secondary indexes, stripes by rising number, the serial state.

use std::sync::atomic::{AtomicU64, Ordering::*};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::stripe::Stripe;
use crate::base::limits::{INDEX_BACKLOG, STRIPES};
use crate::base::stripes::{ALL_STRIPES, count, members, stripe_of};
use crate::base::{Fact, prefetch};
use crate::change::ReadSet;
use crate::index::secondary::{Backlog, Keep, both, merge};
use crate::index::{Order, Probe, SecondaryIndexes, Snapshot, Sorted, Tree, pick};

/// The version of a stripe while a commit has it.
const CHANGING: u64 = u64::MAX;

#[derive(Default)]
#[repr(align(128))]
struct StripeCell {
    /// The last commit that had this stripe.
    version: AtomicU64,
    stripe: Mutex<Stripe>,
}

impl StripeCell {
    /// Both lines of the cell are taken from another core at once.
    #[inline]
    fn lock(&self) -> MutexGuard<'_, Stripe> {
        let first = std::ptr::from_ref(self).cast::<[u8; 64]>();
        [first, first.wrapping_add(1)].into_iter().for_each(prefetch::to_write);
        self.stripe.lock()
    }
}

/// What every commit writes, on a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Clock {
    version: AtomicU64,
    last_id: AtomicU64,
    /// That of all facts.
    weight: AtomicU64,
}

pub(crate) struct Store {
    cells: [StripeCell; STRIPES],
    clock: Clock,
    /// Stripes that the secondary indexes may lag behind. A bit changes only under its stripe's lock.
    ahead: AtomicU64,
    secondary: Mutex<SecondaryIndexes>,
}

/// A set of locked stripes.
pub(crate) struct Locked<'a> {
    pub store: &'a Store,
    set: u64,
    /// The stripes being written, and the version that they get when the locks go.
    written: u64,
    pub version: u64,
    guards: SmallVec<[MutexGuard<'a, Stripe>; 6]>,
}

impl Store {
    pub fn new() -> Store {
        Store {
            cells: std::array::from_fn(|_| StripeCell::default()),
            clock: Clock::default(),
            ahead: AtomicU64::new(0),
            secondary: Mutex::default(),
        }
    }

    /// The number of commits so far. All of them are seen by any later read.
    #[inline]
    pub fn version(&self) -> u64 {
        self.clock.version.load(SeqCst)
    }

    #[inline]
    pub fn last_id(&self) -> u64 {
        self.clock.last_id.load(Relaxed)
    }

    pub fn weight(&self) -> u64 {
        self.clock.weight.load(Relaxed)
    }

    /// The caller holds the stripes of the facts that came and went.
    #[inline]
    pub fn change_weight(&self, gained: u64, lost: u64) {
        if gained != lost {
            self.clock.weight.fetch_add(gained.wrapping_sub(lost), Relaxed);
        }
    }

    /// The first of `count` new ids. The caller holds the stripes that they go to.
    #[inline]
    pub fn issue_ids(&self, count: u64) -> u64 {
        self.clock.last_id.fetch_add(count, Relaxed) + 1
    }

    /// Asks for the clock, which another core may have, while a commit is still being prepared.
    #[inline]
    pub fn expect_commit(&self) {
        prefetch::to_write(&self.clock);
    }

    /// Reads one stripe, and gives the version at which the answer holds, at least `since`.
    #[inline]
    pub fn read_stripe<T>(&self, at: usize, since: u64, read: impl FnOnce(&Tree) -> T) -> (T, u64) {
        let cell = &self.cells[at];
        let stripe = cell.lock();
        (read(&stripe.tree), since.max(cell.version.load(Relaxed)))
    }

    /// The secondary indexes, exactly as of the version given with them.
    pub fn secondary(&self) -> (MutexGuard<'_, SecondaryIndexes>, u64) {
        let mut secondary = self.secondary.lock();
        let mut set = self.ahead.load(SeqCst);
        loop {
            let mut locked = self.lock(set);
            // A commit marks its stripes before it takes a version.
            let version = self.version();
            let ahead = self.ahead.load(SeqCst);
            if ahead & !set == 0 {
                let backlog = locked.hand_over();
                drop(locked);
                secondary.take(backlog);
                return (secondary, version);
            }
            set |= ahead;
        }
    }

    /// Lets the secondary indexes take the changes of `set`. Gives how many changes that were.
    pub fn follow(&self, set: u64, wait: bool) -> usize {
        let secondary = match wait {
            true => Some(self.secondary.lock()),
            false => self.secondary.try_lock(),
        };
        secondary.map_or(0, |mut secondary| {
            // The other stripes are about as far ahead.
            let ahead = self.ahead.load(Relaxed);
            let all_at_once = secondary.are_many(ahead.count_ones() as usize * INDEX_BACKLOG / 2);
            let backlog = self.lock(if all_at_once { set | ahead } else { set }).hand_over();
            let changes = backlog.len();
            secondary.take(backlog);
            changes
        })
    }

    /// The whole committed state.
    pub fn snapshot(&self) -> Snapshot {
        let mut secondary = self.secondary.lock();
        let mut locked = self.lock(ALL_STRIPES);
        let backlog = locked.hand_over();
        let stripes = locked.guards.iter().map(|held| held.tree.clone()).collect();
        let (version, weight) = (self.version(), self.weight());
        drop(locked);
        secondary.take(backlog);
        Snapshot::new(version, weight, stripes, secondary.clone())
    }

    #[inline]
    pub fn lock(&self, set: u64) -> Locked<'_> {
        let mut guards = SmallVec::new();
        for at in members(set) {
            guards.push(self.cells[at].lock());
        }
        Locked { store: self, set, written: 0, version: 0, guards }
    }

    /// Locks everything, for a change that goes to all three indexes at once.
    pub fn lock_all(&self) -> (MutexGuard<'_, SecondaryIndexes>, Locked<'_>) {
        let mut secondary = self.secondary.lock();
        let mut locked = self.lock(ALL_STRIPES);
        secondary.take(locked.hand_over());
        (secondary, locked)
    }

    /// Whether no commit after `since` has changed what `reads` saw.
    #[inline]
    pub fn spares(&self, reads: &ReadSet, since: u64) -> bool {
        members(reads.stripes()).all(|at| {
            let cell = &self.cells[at];
            cell.version.load(SeqCst) <= since || cell.stripe.lock().spares(reads, since)
        })
    }

    /// As `spares`, but it also waits for commits that hold a stripe and have no version yet.
    pub fn spares_for_certain(&self, reads: &ReadSet, since: u64) -> bool {
        members(reads.stripes()).all(|at| self.cells[at].stripe.lock().spares(reads, since))
    }
}

impl Locked<'_> {
    #[inline]
    pub fn stripe(&mut self, at: usize) -> &mut Stripe {
        let below = self.set & ((1 << at) - 1);
        &mut self.guards[count(below) as usize]
    }

    #[inline]
    pub fn stripe_of(&mut self, fact: &Fact) -> &mut Stripe {
        self.stripe(stripe_of(fact.subject().hash64()))
    }

    pub fn len(&self) -> usize {
        self.guards.iter().map(|stripe| stripe.tree.len()).sum()
    }

    pub fn trees(&self) -> impl Iterator<Item = &Tree> {
        self.guards.iter().map(|stripe| &stripe.tree)
    }

    #[inline]
    pub fn spares(&mut self, reads: &ReadSet, since: u64) -> bool {
        members(reads.stripes()).all(|at| {
            self.store.cells[at].version.load(Relaxed) <= since
                || self.stripe(at).spares(reads, since)
        })
    }

    /// Makes readers of the secondary indexes wait for the stripes in `written`.
    #[inline]
    pub fn announce(&self, written: u64) {
        if self.store.ahead.load(SeqCst) & written != written {
            self.store.ahead.fetch_or(written, SeqCst);
        }
    }

    /// Takes the next version, for a commit to the announced stripes.
    #[inline]
    pub fn begin(&mut self, written: u64) {
        for at in members(written) {
            self.store.cells[at].version.store(CHANGING, Release);
            self.stripe(at).expect_note();
        }
        self.written = written;
        self.version = self.store.clock.version.fetch_add(1, SeqCst) + 1;
    }

    /// Sets the clock, for a state that is loaded whole.
    pub fn set_clock(&mut self, version: u64, last_id: u64) {
        self.version = version;
        self.store.clock.version.store(version, SeqCst);
        self.store.clock.last_id.store(last_id, Relaxed);
        self.guards.iter_mut().for_each(|stripe| stripe.level_at(version, last_id));
    }

    /// The written stripes that the secondary indexes should take now, and whether that is urgent.
    #[inline]
    pub fn overdue(&mut self) -> (u64, bool) {
        let (mut set, mut urgent) = (0, false);
        for at in members(self.written) {
            let backlog = self.stripe(at).backlog();
            set |= u64::from(backlog >= INDEX_BACKLOG) << at;
            urgent |= backlog >= 2 * INDEX_BACKLOG;
        }
        (set, urgent)
    }

    /// Brings the secondary indexes up to date in the middle of a commit. Needs `lock_all`.
    pub fn catch_up(&mut self, secondary: &mut SecondaryIndexes) {
        secondary.take(self.hand_over());
        self.announce(self.written);
    }

    fn hand_over(&mut self) -> Backlog {
        let mut backlog = Backlog::default();
        let ahead = self.store.ahead.load(SeqCst) & self.set;
        for at in members(ahead) {
            self.stripe(at).hand_over(&mut backlog);
        }
        if ahead != 0 {
            self.store.ahead.fetch_and(!ahead, SeqCst);
        }
        backlog
    }

    /// For each fact, whether it is the first of its equals and `probe` finds nothing for it.
    pub fn absent(
        &mut self,
        facts: &[Fact],
        sorted: &Sorted,
        probe: impl Fn(&Fact) -> Probe<'_>,
    ) -> Vec<bool> {
        let mut absent = vec![false; facts.len()];
        for (stripe, positions) in self.guards.iter().zip(&sorted.by_stripe) {
            let tree = &stripe.tree;
            if tree.len() == 0 {
                positions.iter().for_each(|&at| absent[at as usize] = true);
            } else {
                pick(facts, positions)
                    .for_each(|(at, fact)| absent[at] = tree.first(&probe(fact)).is_none());
            }
        }
        absent
    }

    /// Merges the facts marked in `keep`, which have their ids, into all indexes. Needs `lock_all`.
    pub fn merge(
        &mut self,
        secondary: &mut SecondaryIndexes,
        facts: &[Fact],
        sorted: &Sorted,
        keep: Keep,
    ) {
        let (version, last_id) = (self.version, self.store.last_id());
        let stripes = self.guards.iter_mut().zip(&sorted.by_stripe);
        let by_subject = || {
            for (stripe, positions) in stripes.filter(|(_, positions)| !positions.is_empty()) {
                merge(&mut stripe.tree, Order::Spo, facts, positions, keep);
                stripe.level_at(version, last_id);
            }
        };
        both(facts.len(), by_subject, || secondary.merge(facts, sorted, keep));
    }

    /// Makes `state` all that the store holds. Needs `lock_all`, and `set_clock` after it.
    pub fn install(&mut self, secondary: &mut SecondaryIndexes, state: Snapshot) {
        self.store.clock.weight.store(state.weight, Relaxed);
        let stripes;
        (stripes, *secondary) = state.into_trees();
        for (stripe, tree) in self.guards.iter_mut().zip(stripes) {
            **stripe = Stripe::of(tree);
        }
    }

    /// The whole state. Needs `lock_all`.
    pub fn snapshot(&self, secondary: &SecondaryIndexes) -> Snapshot {
        Snapshot::new(
            self.store.version(),
            self.store.weight(),
            self.trees().cloned().collect(),
            secondary.clone(),
        )
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        for at in members(self.written) {
            self.store.cells[at].version.store(self.version, Release);
        }
    }
}

//! The committed facts: a subject index in stripes, and two indexes that follow it.
//!
//! A commit changes only the stripes of its subjects and notes each change there. The predicate
//! and object indexes take those notes when a query needs them or a stripe has too many, so
//! commits on different subjects share no tree.
//!
//! Locks are taken in this order: the followers, stripes by rising number, the journal.

use std::sync::atomic::{AtomicU64, Ordering::*};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use crate::index::{Order, Probe, Sorted, Tree, pick};
use crate::limits::{BULK_WRITES, INDEX_BACKLOG, RECENT_CHANGES, STRIPES, THREADED_MERGE};
use crate::query::Snapshot;
use crate::transaction::ReadSet;
use crate::{Fact, prefetch};

pub(crate) const ALL_STRIPES: u64 = u64::MAX;
/// The version of a stripe while a commit has it.
const CHANGING: u64 = u64::MAX;

#[inline]
pub(crate) fn stripe_of(subject_hash: u64) -> usize {
    (subject_hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58) as usize
}

#[inline]
pub(crate) fn stripe_bit(fact: &Fact) -> u64 {
    1 << stripe_of(fact.subject().hash64())
}

#[inline]
pub(crate) fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let stripe = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(stripe)
    })
}

struct Change {
    version: u64,
    fact: Fact,
    added: bool,
}

#[derive(Default)]
pub(crate) struct Stripe {
    pub tree: Tree,
    changes: Vec<Change>,
    /// How many of `changes` the followers have taken.
    followed: usize,
    /// The greatest id that the followers have taken from here. Ids rise within a stripe.
    followed_id: u64,
    /// `changes` is complete only after this version.
    floor: u64,
}

impl Stripe {
    #[inline]
    pub fn note(&mut self, version: u64, fact: Fact, added: bool) {
        if !added {
            fact.mark_removed();
        }
        self.changes.push(Change { version, fact, added });
    }

    fn spares(&self, reads: &ReadSet, since: u64) -> bool {
        let later = self.changes.iter().rev();
        self.floor <= since
            && !later
                .take_while(|change| change.version > since)
                .any(|change| reads.covers(&change.fact))
    }

    /// Hands over the changes that the followers lack, less those that cancel out.
    fn hand_over(&mut self, backlog: &mut Backlog) {
        let known = self.followed_id;
        for change in &self.changes[self.followed..] {
            let id = change.fact.id();
            self.followed_id = self.followed_id.max(id);
            match change.added {
                true if !change.fact.is_removed() => backlog.added.push(change.fact.clone()),
                false if id <= known => backlog.removed.push(change.fact.clone()),
                _ => {}
            }
        }
        if self.changes.len() > 2 * RECENT_CHANGES {
            let old = self.changes.len() - RECENT_CHANGES;
            self.floor = self.floor.max(self.changes[old - 1].version);
            self.changes.drain(..old);
            self.changes.shrink_to(4 * INDEX_BACKLOG);
        }
        self.followed = self.changes.len();
    }
}

#[derive(Default)]
struct Backlog {
    added: Vec<Fact>,
    removed: Vec<Fact>,
}

/// The predicate and object indexes.
#[derive(Default)]
pub(crate) struct Followers {
    by_predicate: Tree,
    by_object: Tree,
}

impl Followers {
    pub fn tree(&self, order: Order) -> &Tree {
        match order {
            Order::Pos => &self.by_predicate,
            _ => &self.by_object,
        }
    }

    fn take(&mut self, backlog: Backlog) {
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

    fn merge(&mut self, facts: &[Fact], sorted: &Sorted, keep: Keep) {
        both(
            facts.len(),
            || merge(&mut self.by_predicate, Order::Pos, facts, &sorted.by_predicate, keep),
            || merge(&mut self.by_object, Order::Osp, facts, &sorted.by_object, keep),
        );
    }
}

/// Does two works on `count` facts, side by side if they are many. It is used under locks, which
/// the threads of rayon's pool might be waiting for, so it starts a thread of its own.
fn both(count: usize, first: impl FnOnce(), second: impl FnOnce() + Send) {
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

/// Which of some facts go into the indexes. `None` is all.
pub(crate) type Keep<'a> = Option<&'a [bool]>;

fn merge(tree: &mut Tree, order: Order, facts: &[Fact], positions: &[u32], keep: Keep) {
    let kept = pick(facts, positions).filter(|(at, _)| keep.is_none_or(|keep| keep[*at]));
    tree.merge(order, positions.len(), kept.map(|(_, fact)| fact.clone()));
}

#[derive(Default)]
#[repr(align(128))]
struct StripeCell {
    /// The last commit that had this stripe.
    version: AtomicU64,
    stripe: Mutex<Stripe>,
}

/// What every commit writes, on a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Clock {
    version: AtomicU64,
    last_id: AtomicU64,
}

pub(crate) struct Store {
    cells: [StripeCell; STRIPES],
    clock: Clock,
    /// Stripes that the followers may lag behind. A bit changes only under its stripe's lock.
    ahead: AtomicU64,
    followers: Mutex<Followers>,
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
            followers: Mutex::default(),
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
        let stripe = cell.stripe.lock();
        (read(&stripe.tree), since.max(cell.version.load(Relaxed)))
    }

    /// The followers, exactly as of the version given with them.
    pub fn followers(&self) -> (MutexGuard<'_, Followers>, u64) {
        let mut followers = self.followers.lock();
        let mut set = self.ahead.load(SeqCst);
        loop {
            let mut locked = self.lock(set);
            // A commit marks its stripes before it takes a version.
            let version = self.version();
            let ahead = self.ahead.load(SeqCst);
            if ahead & !set == 0 {
                let backlog = locked.hand_over();
                drop(locked);
                followers.take(backlog);
                return (followers, version);
            }
            set |= ahead;
        }
    }

    /// Lets the followers take the changes of `set`. Gives how many changes that were.
    pub fn follow(&self, set: u64, wait: bool) -> usize {
        let followers = match wait {
            true => Some(self.followers.lock()),
            false => self.followers.try_lock(),
        };
        followers.map_or(0, |mut followers| {
            let backlog = self.lock(set).hand_over();
            let changes = backlog.added.len() + backlog.removed.len();
            followers.take(backlog);
            changes
        })
    }

    /// The whole committed state, and what `also` reads while no commit is under way.
    pub fn snapshot_with<T>(&self, also: impl FnOnce() -> T) -> (Snapshot, T) {
        let mut followers = self.followers.lock();
        let mut locked = self.lock(ALL_STRIPES);
        let backlog = locked.hand_over();
        let stripes = locked.guards.iter().map(|held| held.tree.clone()).collect();
        let (version, extra) = (self.version(), also());
        drop(locked);
        followers.take(backlog);
        let trees = [&followers.by_predicate, &followers.by_object].map(Tree::clone);
        (Snapshot::new(version, stripes, trees), extra)
    }

    pub fn snapshot(&self) -> Snapshot {
        self.snapshot_with(|| ()).0
    }

    #[inline]
    pub fn lock(&self, set: u64) -> Locked<'_> {
        let mut guards = SmallVec::new();
        for at in members(set) {
            guards.push(self.cells[at].stripe.lock());
        }
        Locked { store: self, set, written: 0, version: 0, guards }
    }

    /// Locks everything, for a change that goes to all three indexes at once.
    pub fn lock_all(&self) -> (MutexGuard<'_, Followers>, Locked<'_>) {
        let mut followers = self.followers.lock();
        let mut locked = self.lock(ALL_STRIPES);
        followers.take(locked.hand_over());
        (followers, locked)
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
        &mut self.guards[below.count_ones() as usize]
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

    /// Makes readers of the followers wait for the stripes in `written`.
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
            prefetch::to_write(self.stripe(at).changes.as_ptr_range().end);
        }
        self.written = written;
        self.version = self.store.clock.version.fetch_add(1, SeqCst) + 1;
    }

    /// Sets the clock, for a state that is loaded whole.
    pub fn set_clock(&mut self, version: u64, last_id: u64) {
        self.version = version;
        self.store.clock.version.store(version, SeqCst);
        self.store.clock.last_id.store(last_id, Relaxed);
        for stripe in &mut self.guards {
            (stripe.floor, stripe.followed_id) = (version, last_id);
        }
    }

    /// The written stripes that the followers should take now, and whether that is urgent.
    #[inline]
    pub fn overdue(&mut self) -> (u64, bool) {
        let (mut set, mut urgent) = (0, false);
        for at in members(self.written) {
            let stripe = self.stripe(at);
            let backlog = stripe.changes.len() - stripe.followed;
            set |= u64::from(backlog >= INDEX_BACKLOG) << at;
            urgent |= backlog >= 2 * INDEX_BACKLOG;
        }
        (set, urgent)
    }

    /// Brings the followers up to date in the middle of a commit. Needs `lock_all`.
    pub fn catch_up(&mut self, followers: &mut Followers) {
        followers.take(self.hand_over());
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
        followers: &mut Followers,
        facts: &[Fact],
        sorted: &Sorted,
        keep: Keep,
    ) {
        let (version, last_id) = (self.version, self.store.last_id());
        let stripes = self.guards.iter_mut().zip(&sorted.by_stripe);
        let by_subject = || {
            for (stripe, positions) in stripes.filter(|(_, positions)| !positions.is_empty()) {
                merge(&mut stripe.tree, Order::Spo, facts, positions, keep);
                (stripe.floor, stripe.followed_id) = (version, last_id);
            }
        };
        both(facts.len(), by_subject, || followers.merge(facts, sorted, keep));
    }

    /// Makes `state` all that the store holds. Needs `lock_all`, and `set_clock` after it.
    pub fn install(&mut self, followers: &mut Followers, state: Snapshot) {
        let (stripes, [by_predicate, by_object]) = state.into_trees();
        *followers = Followers { by_predicate, by_object };
        for (stripe, tree) in self.guards.iter_mut().zip(stripes) {
            **stripe = Stripe { tree, ..Stripe::default() };
        }
    }

    /// The whole state. Needs `lock_all`.
    pub fn snapshot(&self, followers: &Followers) -> Snapshot {
        let trees = [&followers.by_predicate, &followers.by_object].map(Tree::clone);
        Snapshot::new(self.store.version(), self.trees().cloned().collect(), trees)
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

//! What needs commits in one order: subscribers, the log and the peers.
//!
//! A database that has none of them commits without the journal, and so in parallel.

use std::sync::atomic::Ordering::{Relaxed, Release};

use kc3_lang::Value;

use crate::database::{Shared, Sink};
use crate::index::{Order, Pattern};
use crate::replica::Lineage;
use crate::store::Locked;
use crate::stripe::ALL_STRIPES;
use crate::{Database, Fact, WeakDatabase};

/// A summary of what is attached to a database, for one atomic load.
#[derive(Clone, Copy)]
pub(crate) struct Mode(pub u8);

impl Mode {
    const JOURNALED: u8 = 1;
    const PORTABLE: u8 = 2;
    const GROUPED: u8 = 4;
    const CLUSTERED: u8 = 8;
    const LOGGED: u8 = 16;

    #[inline]
    pub fn is_journaled(self) -> bool {
        self.0 & Mode::JOURNALED != 0
    }

    /// Values leave the process.
    #[inline]
    pub fn is_portable(self) -> bool {
        self.0 & Mode::PORTABLE != 0
    }

    /// The log's thread makes the commits.
    #[inline]
    pub fn is_grouped(self) -> bool {
        self.0 & Mode::GROUPED != 0
    }

    /// Each commit writes to the log itself.
    #[inline]
    pub fn is_logged(self) -> bool {
        self.0 & Mode::LOGGED != 0
    }

    #[inline]
    pub fn is_clustered(self) -> bool {
        self.0 & Mode::CLUSTERED != 0
    }
}

type Callback = Box<dyn FnMut(&[Fact], &[Fact]) -> bool + Send>;

struct Subscriber {
    number: u64,
    patterns: Vec<[Option<Value>; 3]>,
    callback: Callback,
}

/// Ends its subscription when it is dropped.
#[must_use]
pub struct Subscription {
    db: WeakDatabase,
    number: u64,
}

/// The subscribers, and the changes of the commit under way.
#[derive(Default)]
pub(crate) struct Audience {
    subscribers: Vec<Subscriber>,
    subscribed: u64,
    added: Vec<Fact>,
    removed: Vec<Fact>,
}

pub(crate) struct Journal {
    pub lineage: Lineage,
    pub audience: Audience,
    /// How many facts there are.
    pub len: usize,
    /// The bytes of the strings removed since the file was compacted.
    pub retired_bytes: u64,
    /// A file is being replayed, whose commits were all made through a journal.
    pub replaying: bool,
    /// The version at which commits last stopped using the journal.
    left_at: u64,
}

impl Journal {
    pub fn new() -> Journal {
        Journal {
            lineage: Lineage::new(),
            audience: Audience::default(),
            len: 0,
            retired_bytes: 0,
            replaying: false,
            left_at: 0,
        }
    }
}

impl Audience {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.subscribers.is_empty()
    }

    #[inline]
    pub fn note(&mut self, fact: &Fact, added: bool) {
        if !self.is_empty() {
            if added { &mut self.added } else { &mut self.removed }.push(fact.clone());
        }
    }

    /// Tells each subscriber its part of the net change.
    pub fn notify(&mut self) {
        if self.added.is_empty() && self.removed.is_empty() {
            return;
        }
        let (added, removed) =
            net(std::mem::take(&mut self.added), std::mem::take(&mut self.removed));
        self.tell(&added, &removed);
    }

    pub fn tell(&mut self, added: &[Fact], removed: &[Fact]) {
        self.subscribers.retain_mut(|subscriber| {
            let fits = |pattern: &[Option<Value>; 3], fact: &Fact| {
                let mut pairs = pattern.iter().zip(fact.terms());
                pairs.all(|(wanted, value)| wanted.as_ref().is_none_or(|wanted| wanted == value))
            };
            let [added, removed] = [added, removed].map(|facts| -> Vec<Fact> {
                let wanted = |fact: &&Fact| subscriber.patterns.iter().any(|p| fits(p, fact));
                facts.iter().filter(wanted).cloned().collect()
            });
            (added.is_empty() && removed.is_empty()) || (subscriber.callback)(&added, &removed)
        });
    }
}

/// Drops what was added and removed again, and what was removed and added back as it was.
fn net(added: Vec<Fact>, mut removed: Vec<Fact>) -> (Vec<Fact>, Vec<Fact>) {
    if added.is_empty() || removed.is_empty() {
        return (added, removed);
    }
    let first_id = added.iter().map(Fact::id).min().unwrap_or(0);
    removed.retain(|fact| fact.id() < first_id);
    removed.sort_unstable_by(|a, b| Order::Spo.compare(a, b));
    let mut restored = vec![false; removed.len()];
    let mut is_new = |fact: &Fact| {
        let old = removed.binary_search_by(|old| Order::Spo.compare(old, fact)).ok();
        old.filter(|&at| removed[at].identical(fact)).map(|at| restored[at] = true).is_none()
    };
    let added = added.into_iter().filter(|fact| !fact.is_removed() && is_new(fact)).collect();
    let mut restored = restored.into_iter();
    removed.retain(|_| restored.next() == Some(false));
    (added, removed)
}

impl Shared {
    /// Changes what is attached to the database. `locked` has every stripe.
    pub fn reconfigure<T>(
        &self,
        locked: &mut Locked,
        change: impl FnOnce(&mut Locked, &mut Journal) -> T,
    ) -> T {
        let mut journal = self.journal.lock();
        if !self.mode().is_journaled() && self.store.version() != journal.left_at {
            journal.lineage.count_own_commit(self.store.last_id());
        }
        let outcome = change(locked, &mut journal);
        (journal.len, journal.left_at) = (locked.len(), self.store.version());
        let portable = Mode::JOURNALED | Mode::PORTABLE;
        let mode = match &*self.sink.read() {
            Sink::Cluster(_) => portable | Mode::CLUSTERED,
            Sink::Log(log) if log.groups_commits() => portable | Mode::GROUPED,
            Sink::Log(_) => portable | Mode::LOGGED,
            Sink::Memory if journal.lineage.shared => portable,
            Sink::Memory if journal.audience.is_empty() && !journal.replaying => 0,
            Sink::Memory => Mode::JOURNALED,
        };
        self.origin.store(journal.lineage.own, Relaxed);
        self.mode.store(mode, Release);
        outcome
    }
}

impl Database {
    /// Calls `callback(added, removed)` for each commit that changes a match, in commit order,
    /// for as long as it gives true.
    ///
    /// The callback runs inside the commit, before anyone can read the changes. It must be quick,
    /// and must neither use this database nor drop a subscription to it.
    pub fn subscribe(
        &self,
        pattern: Pattern,
        callback: impl FnMut(&[Fact], &[Fact]) -> bool + Send + 'static,
    ) -> Subscription {
        let patterns = vec![pattern.map(|term| term.cloned())];
        let number = self.0.reconfigure(&mut self.0.store.lock(ALL_STRIPES), |_, journal| {
            let audience = &mut journal.audience;
            audience.subscribed += 1;
            let number = audience.subscribed;
            audience.subscribers.push(Subscriber {
                number,
                patterns,
                callback: Box::new(callback),
            });
            number
        });
        Subscription { db: self.downgrade(), number }
    }
}

impl Subscription {
    /// Widens the subscription by a pattern. False if it has ended.
    pub fn also(&self, pattern: Pattern) -> bool {
        let Some(db) = self.db.upgrade() else { return false };
        let subscribers = &mut db.0.journal.lock().audience.subscribers;
        let own = subscribers.iter_mut().find(|subscriber| subscriber.number == self.number);
        own.map(|own| own.patterns.push(pattern.map(|term| term.cloned()))).is_some()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let Some(db) = self.db.upgrade() else { return };
        let _dropped_after_the_locks =
            db.0.reconfigure(&mut db.0.store.lock(ALL_STRIPES), |_, journal| {
                let subscribers = &mut journal.audience.subscribers;
                let at = subscribers.iter().position(|subscriber| subscriber.number == self.number);
                at.map(|at| subscribers.remove(at))
            });
    }
}

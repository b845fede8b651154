//! The database: a handle that many threads share.

use std::sync::atomic::{AtomicI16, AtomicI64, AtomicU8, AtomicU32, AtomicU64, Ordering::*};
use std::sync::{Arc, Weak};
use std::time::Duration;

use kc3_lang::{Value, codec};
use parking_lot::{Mutex, RwLock};

use crate::cluster::Coordinator;
use crate::dictionary::Dictionary;
use crate::file::Log;
use crate::index::{Order, Pattern, Probe, Run};
use crate::journal::{Journal, Mode};
use crate::limits::LOCK_TIMEOUT;
use crate::query::{Cursor, Join, Matches, Snapshot, Solved, Term, Variables, constants};
use crate::store::Store;
use crate::stripe::{ALL_STRIPES, stripe_of};
use crate::transaction::{Read, ReadSet, Token};
use crate::{Error, Fact, Result, Ticket, Transaction};

/// A set of triples. Clones are the same database.
#[derive(Clone)]
pub struct Database(pub(crate) Arc<Shared>);

/// A handle that does not keep the database alive.
#[derive(Clone)]
pub struct WeakDatabase(Weak<Shared>);

/// Where commits go before they are applied.
#[derive(Clone, Default)]
pub(crate) enum Sink {
    #[default]
    Memory,
    Log(Arc<Log>),
    Cluster(Arc<dyn Coordinator>),
}

pub(crate) struct Shared {
    pub store: Store,
    pub token: Arc<Token>,
    pub dictionary: Dictionary,
    pub journal: Mutex<Journal>,
    /// This, `mode` and `origin` change only while all stripes are locked.
    pub sink: RwLock<Sink>,
    pub mode: AtomicU8,
    /// A copy of the journal's own origin, for commits that need no journal.
    pub origin: AtomicU32,
    pub priority: AtomicI16,
    /// Microseconds that are added to the time of day.
    pub clock_error: AtomicI64,
    lock_timeout_ms: AtomicU64,
}

impl Shared {
    #[inline]
    pub fn mode(&self) -> Mode {
        Mode(self.mode.load(Acquire))
    }

    #[inline]
    pub fn cluster(&self) -> Option<Arc<dyn Coordinator>> {
        match &*self.mode().is_clustered().then(|| self.sink.read())? {
            Sink::Cluster(cluster) => Some(cluster.clone()),
            _ => None,
        }
    }

    pub fn log(&self) -> Option<Arc<Log>> {
        match &*self.sink.read() {
            Sink::Log(log) => Some(log.clone()),
            _ => None,
        }
    }

    /// The log, if its thread makes the commits.
    #[inline]
    pub fn group_log(&self) -> Option<Arc<Log>> {
        self.mode().is_grouped().then(|| self.log())?
    }

    #[inline]
    pub fn check_portable(&self, terms: &[Value; 3]) -> Result<()> {
        if self.mode().is_portable() {
            terms.iter().try_for_each(codec::check_portable).map_err(Error::NotPortable)?;
        }
        Ok(())
    }

    #[inline]
    pub fn admit_terms(&self, terms: [Value; 3]) -> Result<[Value; 3]> {
        self.check_portable(&terms)?;
        Ok(terms.map(|value| self.dictionary.intern(value)))
    }

    /// At least the first `limit` matches, and a version, not below `since`, at which they hold.
    #[inline]
    pub fn read(
        &self,
        probe: &Probe,
        stripe: Option<usize>,
        since: u64,
        limit: usize,
    ) -> (Matches, u64) {
        let run = |tree: &_| Matches::run(Run::new(tree, probe, limit));
        match (probe.order, stripe) {
            (Order::Spo, Some(stripe)) => self.store.read_stripe(stripe, since, run),
            (Order::Spo, None) => {
                let snapshot = self.store.snapshot();
                (snapshot.probe(probe), snapshot.version())
            }
            (order, _) => {
                let (followers, version) = self.store.followers();
                (run(followers.tree(order)), version)
            }
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let Sink::Log(log) = self.sink.get_mut() {
            log.abandon();
        }
    }
}

impl Default for Database {
    fn default() -> Database {
        Database::new()
    }
}

impl Database {
    /// An empty database in memory.
    pub fn new() -> Database {
        Database(Arc::new(Shared {
            store: Store::new(),
            token: Arc::default(),
            dictionary: Dictionary::new(),
            journal: Mutex::new(Journal::new()),
            sink: RwLock::default(),
            mode: AtomicU8::new(0),
            origin: AtomicU32::new(0),
            priority: AtomicI16::new(0),
            clock_error: AtomicI64::new(0),
            lock_timeout_ms: AtomicU64::new(LOCK_TIMEOUT.as_millis() as u64),
        }))
    }

    /// A number that no other live database has.
    #[inline]
    pub fn identity(&self) -> u64 {
        Arc::as_ptr(&self.0).addr() as u64
    }

    pub fn downgrade(&self) -> WeakDatabase {
        WeakDatabase(Arc::downgrade(&self.0))
    }

    pub fn lock_timeout(&self) -> Duration {
        Duration::from_millis(self.0.lock_timeout_ms.load(Relaxed))
    }

    pub fn set_lock_timeout(&self, timeout: Duration) {
        let ms = timeout.as_millis().min(u32::MAX.into());
        self.0.lock_timeout_ms.store(ms as u64, Relaxed);
    }

    /// Of concurrent replacements on two peers, the one with the higher priority stays.
    pub fn set_priority(&self, priority: i16) {
        self.0.priority.store(priority, Relaxed);
    }

    /// Makes the database's clock wrong, to test that peers converge all the same.
    #[doc(hidden)]
    pub fn set_clock_error(&self, microseconds: i64) {
        self.0.clock_error.store(microseconds, Relaxed);
    }

    /// Opens a transaction. `owner` is named when another times out waiting for this one.
    #[inline]
    pub fn begin(&self, owner: Value) -> Transaction {
        Transaction::new(Arc::new(self.clone()), owner)
    }

    /// As `begin`, but counted in this `Arc` alone. With one each, threads share no count.
    #[doc(hidden)]
    #[inline]
    pub fn begin_on(self: &Arc<Database>, owner: Value) -> Transaction {
        Transaction::new(self.clone(), owner)
    }

    /// Runs `body` as a transaction, again after each conflict, on a thread that may block.
    pub fn transaction<T>(&self, body: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        thread_local! {
            static NAME: Value = {
                let thread = std::thread::current();
                thread.name().map_or_else(|| format!("{:?}", thread.id()), String::from).into()
            };
        }
        self.begin(NAME.with(Value::clone)).run(body)
    }

    /// Adds a fact in a transaction of its own, on a thread that may block.
    pub fn add(&self, terms: [Value; 3]) -> Result<()> {
        self.transaction(|tx| tx.add(terms.clone()))
    }

    /// Removes a fact in a transaction of its own, on a thread that may block.
    pub fn remove(&self, terms: [Value; 3]) -> Result<()> {
        self.transaction(|tx| {
            tx.remove(terms.clone());
            Ok(())
        })
    }

    /// Replaces the objects of a subject and predicate, on a thread that may block.
    pub fn replace(&self, terms: [Value; 3]) -> Result<()> {
        self.transaction(|tx| tx.replace(terms.clone()))
    }

    /// On a cluster member, what to await before a read outside a transaction, so that it sees
    /// every acknowledged write.
    #[inline]
    pub fn read_barrier(&self) -> Option<Ticket<()>> {
        self.0.cluster().map(|cluster| cluster.barrier())
    }

    pub fn len(&self) -> usize {
        self.0.store.lock(ALL_STRIPES).len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    fn read(&self, pattern: Pattern, limit: usize) -> Matches {
        let probe = Probe::new(pattern);
        let stripe = probe.subject().map(|subject| stripe_of(subject.hash64()));
        self.0.read(&probe, stripe, 0, limit).0
    }

    /// The matches of a pattern, in order.
    #[inline]
    pub fn matches(&self, pattern: Pattern) -> Matches {
        self.read(pattern, usize::MAX)
    }

    #[inline]
    pub fn first(&self, pattern: Pattern) -> Option<Fact> {
        self.read(pattern, 1).next()
    }

    /// Counts the matches without visiting them.
    pub fn count(&self, pattern: Pattern) -> usize {
        match pattern {
            [None, None, None] => self.len(),
            _ => self.matches(pattern).most(),
        }
    }

    /// The solutions of the patterns, in the order of nested loops over them.
    #[inline]
    pub fn query(&self, patterns: &[[Term; 3]]) -> Cursor {
        let variables = Variables::of(patterns);
        if let [terms] = patterns {
            return Cursor::single(variables, self.matches(constants(terms)));
        }
        if let Ok(Some(solved)) = Solved::new(patterns, &variables, self.consistent_reader()) {
            return Cursor::solved(variables, solved);
        }
        let join = Join::new(self.snapshot(), Vec::new(), patterns, &variables);
        Cursor::join(variables, join)
    }

    /// Gives the matches of pattern after pattern, or a conflict once they are not of one state.
    fn consistent_reader(&self) -> impl FnMut(Pattern) -> Result<Matches> {
        let (mut reads, mut since) = (ReadSet::default(), 0);
        move |pattern| {
            let read = Read::new(pattern);
            let (matches, version) =
                self.0.read(&Probe::new(pattern), read.stripe(), since, usize::MAX);
            if version > since && !self.0.store.spares(&reads, since) {
                return Err(Error::Conflict);
            }
            since = version;
            reads.insert(&read);
            Ok(matches)
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        self.0.store.snapshot()
    }
}

impl WeakDatabase {
    pub fn upgrade(&self) -> Option<Database> {
        self.0.upgrade().map(Database)
    }

    pub fn is_alive(&self) -> bool {
        self.0.strong_count() > 0
    }

    pub fn is(&self, db: &Database) -> bool {
        self.0.as_ptr() == Arc::as_ptr(&db.0)
    }
}

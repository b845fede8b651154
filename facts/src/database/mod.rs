//! The database: a handle that many threads share.

pub mod file;
mod subscription;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use kc3_lang::Value;

pub use subscription::Subscription;

use crate::base::stripes::ALL_STRIPES;
use crate::base::wait::Ticket;
use crate::base::{Fact, Result};
use crate::cluster::{Coordinator, Machine};
use crate::engine::Engine;
use crate::index::{Matches, Pattern, Snapshot};
use crate::query::{Cursor, Term};
use crate::replica::{Bookkeeping, Replica};
use crate::sink::Pipeline;
use crate::transaction::{CountedApart, Transaction};

/// A set of triples. Clones are the same database.
#[derive(Clone)]
pub struct Database(pub(crate) Arc<Pipeline>);

/// A handle that does not keep the database alive.
#[derive(Clone)]
pub struct WeakDatabase(Weak<Pipeline>);

/// Begins transactions that are counted in it alone. With one each, threads share no count.
pub struct Lane(CountedApart);

impl Lane {
    #[inline]
    pub fn begin(&self, owner: Value) -> Transaction {
        Transaction::new(self.0.clone(), owner)
    }
}

impl From<&Transaction> for Database {
    fn from(transaction: &Transaction) -> Database {
        Database(transaction.pipeline().clone())
    }
}

impl From<&Machine> for Database {
    fn from(machine: &Machine) -> Database {
        Database(machine.pipeline().clone())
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
        Database(Pipeline::new(Engine::new()))
    }

    /// A number that no other live database has.
    #[inline]
    pub fn identity(&self) -> u64 {
        self.0.identity()
    }

    pub fn downgrade(&self) -> WeakDatabase {
        WeakDatabase(Arc::downgrade(&self.0))
    }

    pub fn lock_timeout(&self) -> Duration {
        self.0.engine.lock_timeout()
    }

    pub fn set_lock_timeout(&self, timeout: Duration) {
        let ms = timeout.as_millis().min(u32::MAX.into());
        self.0.engine.lock_timeout_ms.store(ms as u64, Relaxed);
    }

    /// Of concurrent replacements on two peers, the one with the higher priority stays.
    pub fn set_priority(&self, priority: i16) {
        self.0.engine.priority.store(priority, Relaxed);
    }

    /// From now on a transaction that would take the facts past so many bytes fails with
    /// [`Error::Limit`](crate::base::Error::Limit).
    pub fn set_memory_limit(&self, bytes: Option<u64>) {
        self.0.engine.configure(|serial| serial.memory_limit = bytes);
    }

    /// About the bytes that the facts take, as the limit counts them.
    pub fn memory(&self) -> u64 {
        self.0.engine.memory(self.len())
    }

    /// Says where warnings go, instead of standard error.
    pub fn on_warning(&self, warn: impl Fn(&str) + Send + Sync + 'static) {
        *self.0.engine.warner.lock() = Arc::new(warn);
    }

    /// Refuses all later transactions, for a process that is about to exit.
    pub fn stop_writes(&self) {
        self.0.stop_writes();
    }

    /// Makes the database's clock wrong, to test that peers converge all the same.
    #[doc(hidden)]
    pub fn set_clock_error(&self, microseconds: i64) {
        self.0.engine.clock_error.store(microseconds, Relaxed);
    }

    /// Opens a transaction. `owner` is named when another times out waiting for this one.
    #[inline]
    pub fn begin(&self, owner: Value) -> Transaction {
        Transaction::new(Arc::new(self.0.clone()), owner)
    }

    pub fn lane(&self) -> Lane {
        Lane(Arc::new(self.0.clone()))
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
        self.0.barrier()
    }

    /// Awaits that barrier, if there is one.
    pub async fn caught_up(&self) -> Result<()> {
        match self.read_barrier() {
            Some(barrier) => barrier.await,
            None => Ok(()),
        }
    }

    pub fn len(&self) -> usize {
        self.0.engine.store.lock(ALL_STRIPES).len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The matches of a pattern, in order.
    #[inline]
    pub fn matches(&self, pattern: Pattern) -> Matches {
        self.0.engine.matches(pattern, usize::MAX)
    }

    #[inline]
    pub fn first(&self, pattern: Pattern) -> Option<Fact> {
        self.0.engine.matches(pattern, 1).next()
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
        self.0.engine.query(patterns)
    }

    pub fn snapshot(&self) -> Snapshot {
        self.0.engine.store.snapshot()
    }

    /// Readies the database for peers, for good. It may block.
    pub fn replica(&self) -> Result<Replica> {
        Replica::of(self.0.clone())
    }

    pub fn bookkeeping(&self) -> Bookkeeping {
        Bookkeeping::of(&self.0.engine)
    }

    /// Empties the database and puts it under a cluster. Gives the facts that it held.
    pub fn join_cluster(&self, coordinator: Arc<dyn Coordinator>) -> Result<(Machine, Snapshot)> {
        Machine::join(self.0.clone(), coordinator)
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

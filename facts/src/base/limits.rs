//! Every limit of the store.

use std::time::Duration;

/// Lock stripes of a database. A set of stripes is one `u64`.
pub(crate) const STRIPES: usize = 64;

/// How long a transaction waits for the token, unless the database says otherwise.
pub const LOCK_TIMEOUT: Duration = Duration::from_secs(30);

/// Conflicts after which a transaction takes the token before it runs again.
pub(crate) const CONFLICTS_BEFORE_TOKEN: u32 = 3;

/// Changes that a stripe keeps to validate open transactions.
pub(crate) const RECENT_CHANGES: usize = 128;

/// Changes of a stripe that may await the predicate and object indexes.
pub(crate) const INDEX_BACKLOG: usize = 256;

/// Writes from which a commit sorts them and merges them in, and counts as long work.
pub(crate) const BULK_WRITES: usize = 2048;

/// An index in which one fact of so many changes is made anew, which costs less than a descent for each.
pub(crate) const REBUILD_SHARE: usize = 16;

/// Facts from which each index merges them on a thread of its own.
pub(crate) const THREADED_MERGE: usize = 32 << 10;

/// Matches that a query copies out under the lock. A longer answer shares the tree.
pub(crate) const COPIED_MATCHES: usize = 24;

/// Reads and matches, together, up to which a join is solved at once and without a snapshot.
pub(crate) const SMALL_JOIN: usize = 48;

/// Look-ups that a join makes in step, so that their waits for memory overlap.
pub(crate) const PROBES_IN_STEP: usize = 8;

/// Facts that a cursor visits before it reports a pause.
pub(crate) const STEP_BUDGET: u32 = 512;

/// Changes kept for peers that are away: this many, or half the facts if that is more.
pub(crate) const MIN_HISTORY: usize = 8192;

/// And values of this many bytes, or half those of the facts if that is more.
pub(crate) const MIN_HISTORY_WEIGHT: u64 = 2 << 20;

/// What a fact takes in a wide row and the three indexes, and a change in the history.
pub(crate) const FACT_BYTES: u64 = 96;

/// Values of this many bytes are freed by their size, and not only by their number.
pub(crate) const HEAVY_VALUE: u64 = 1024;

/// The bytes of heavy values that come or go between two sweeps of the dictionary, at least.
pub(crate) const SWEEP_BYTES: u64 = 4 << 20;

/// Sessions that have written to one replicated database, over all its peers.
pub(crate) const MAX_ORIGINS: usize = 1 << 20;

/// Entries of history that go to a peer in one message, but for one large transaction.
pub(crate) const FEED_ENTRIES: usize = 2048;

/// The size at which a chunk of a message ends.
pub(crate) const CHUNK_BYTES: usize = 256 << 10;

/// No chunk is larger: it may end with three values of the greatest size, at their longest.
pub const MAX_CHUNK_BYTES: usize = 13 * kc3_lang::codec::MAX_VALUE_BYTES;

/// Commits that share one flush, at most.
pub(crate) const GROUP_SIZE: usize = 1024;

/// How soon a flush follows a write under `Sync::Interval`. The flush has the rest of 100 ms.
pub(crate) const FLUSH_INTERVAL: Duration = Duration::from_millis(50);

/// A file is compacted when it has this many bytes more than twice what its facts need.
pub(crate) const COMPACTION_SLACK: u64 = 64 << 10;

/// Sessions of a database that never had peers, beyond which their origins are made one.
pub(crate) const PRIVATE_ORIGINS: usize = 1024;

/// Clauses of one query, and columns.
pub(crate) const QUERY_CLAUSES: usize = 1000;

/// Levels of `not`, `optional` and `or` inside each other.
pub(crate) const QUERY_DEPTH: usize = 32;

/// Values in one query, counting the items of its lists and tuples.
pub(crate) const QUERY_PARTS: usize = 10_000_000;

/// Rows that go from one step of a query to the next at once.
pub(crate) const BATCH_ROWS: usize = 1024;

/// Facts and rows that a query looks at before it starts more threads.
pub(crate) const SHARED_WORK: usize = 20_000;

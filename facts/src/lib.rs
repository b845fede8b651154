//! Facts: a store of triples with serializable transactions, a durable log, and the state that
//! replication and a cluster need. `docs/internals/store.md` says why it is built so.
//!
//! Layers: base < index < change < query, wire, disk < select, engine < sink < transaction, log, replica, cluster < database < simulation
//!
//! Invariants:
//! - The indexes hold only what is committed, and with a file only what is logged.
//! - Every change is one `Commit`. The log, the peers and the cluster carry commits, and
//!   applying the same commits to the same state gives the same state.
//! - No lock is held between calls, or while waiting. Every wait is on a `Waker`.
//! - Nothing here knows of actors or sockets, and nothing read is evaluated.

mod base;
mod change;
pub mod cluster;
mod database;
mod disk;
mod engine;
mod index;
mod log;
mod query;
pub mod replica;
pub mod select;
pub mod simulation;
mod sink;
mod transaction;
mod wire;

pub use base::limits::LOCK_TIMEOUT;
pub use base::wait::{Promise, Ticket, block_on};
pub use base::{Error, Fact, Gate, Passage, Result, fresh_name, with_seeded_names};
pub use database::{Database, Lane, Subscription, WeakDatabase, file};
pub use index::{Matches, Pattern, Snapshot, View};
pub use query::{Cursor, Nested, Part, Step, Term};
pub use transaction::Transaction;

//! Facts: a store of triples with serializable transactions, a durable log, and the state that
//! replication and a cluster need. `docs/internals/store.md` says why it is built so.
//!
//! Invariants:
//! - The indexes hold only what is committed, and with a file only what is logged.
//! - A commit is one [`commit::Input`]. The log, the peers and the cluster carry inputs, and
//!   applying the same inputs to the same state gives the same state.
//! - No lock is held between calls, or while waiting. Every wait is on a `Waker`.
//! - Nothing here knows of actors or sockets, and nothing read is evaluated.

pub mod cluster;
mod commit;
mod database;
mod dictionary;
mod edit;
mod error;
mod fact;
pub mod file;
mod followers;
mod index;
mod journal;
mod limits;
mod message;
mod prefetch;
mod query;
pub mod replica;
mod store;
mod stripe;
mod transaction;
mod wait;

pub use database::{Database, WeakDatabase};
pub use error::{Error, Result};
pub use fact::Fact;
pub use index::Pattern;
pub use journal::Subscription;
pub use limits::LOCK_TIMEOUT;
pub use query::{Cursor, Matches, Snapshot, Step, Term};
pub use transaction::Transaction;
pub use wait::{Promise, Ticket, block_on};

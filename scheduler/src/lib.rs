//! Actors on a work-stealing pool. This crate knows nothing of KC3: it runs any [`Process`].
//!
//! Invariants:
//! - The right to run an actor is the ownership of its boxed body. A parked body lies behind the
//!   actor's lock, and whoever takes it out schedules it, so an actor is never queued twice.
//! - An actor decides to park under that same lock, so no wake-up is lost. A process may be run
//!   with nothing to do, and must then check again what it waits for.
//! - No thread holds the locks of two actors at once.
//! - Every actor ends through `exit::finish`, whether it returned, was killed or panicked.
//! - A worker thread blocks only when it has no work. Slow native work goes to [`offload`].

#[cfg(test)]
extern crate self as kc3_scheduler;

mod actor;
mod call;
mod events;
mod exit;
mod idle;
mod inspect;
pub mod limits;
mod mailbox;
#[cfg(test)]
mod model;
mod nearby;
mod offload;
mod outside;
mod pool;
mod process;
mod promise;
mod registry;
mod relief;
mod sync;
mod timer;
mod turn;
mod weights;
mod worker;

pub use actor::{Actor, ActorRef};
pub use call::{CallError, CallId};
pub use events::{EventSource, serve_events};
pub use inspect::Info;
pub use mailbox::{Search, SendError, Sent};
pub use offload::{Job, compute, offload};
pub use outside::Observer;
pub use pool::{Deadlock, Handle, Hold, Pool, Unstarted};
pub use process::{Process, Signal, Step};
pub use promise::{Promise, Resolver, block_on, promise};
pub use registry::NameError;
pub use timer::{Sleep, Timer, sleep};
pub use turn::Turn;

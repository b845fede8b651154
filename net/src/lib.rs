//! Everything that crosses a network. This crate knows nothing of the VM.
//!
//! Invariants:
//! - A waiting [`socket`] costs no thread: one reactor thread wakes whoever waits.
//! - What a remote end sends is bounded, in size and in time, before it is buffered.
//! - With a secret, no payload moves on a [`secure`] link before both ends have proved it.

pub mod crew;
pub mod frame;
pub mod http;
pub mod node;
pub mod peer;
mod reactor;
pub mod secure;
pub mod socket;
pub mod tls;

pub use crew::listen;

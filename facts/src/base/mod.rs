//! What every layer uses: limits, errors, waiting, a fact, and the dictionary.

pub(crate) mod dictionary;
mod error;
pub(crate) mod fact;
pub(crate) mod limits;
pub(crate) mod prefetch;
pub(crate) mod stripes;
pub(crate) mod wait;

pub use error::{Error, Result};
pub use fact::Fact;

/// A name that no other session has, also on a copy or a restored backup of this machine.
pub(crate) fn fresh_name() -> u64 {
    getrandom::u64().unwrap_or_else(|_| {
        use std::hash::BuildHasher;
        std::hash::RandomState::new().hash_one((std::time::SystemTime::now(), std::process::id()))
    })
}

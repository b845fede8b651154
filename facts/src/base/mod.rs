//! What every layer uses: limits, errors, waiting, a fact, and the dictionary.

pub(crate) mod dictionary;
mod error;
pub(crate) mod fact;
mod gate;
pub(crate) mod limits;
mod names;
pub(crate) mod prefetch;
mod row;
mod slots;
pub(crate) mod stripes;
pub(crate) mod wait;

pub use error::{Error, Result};
pub use fact::Fact;
pub use gate::{Gate, Passage};
pub use names::{fresh_name, with_seeded_names};

//! Compiled functions.

use crate::{Sym, Value};

/// The code that all closures made from one `fn` share.
pub struct Proto {
    /// The `fn` as it was read, for printing.
    pub source: Value,
    /// The names of the captured variables, in the order of a closure's slots.
    pub captures: Box<[Sym]>,
}

impl Proto {
    pub(crate) fn pin_constants(&self) {}
}

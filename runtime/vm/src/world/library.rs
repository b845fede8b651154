//! What a runtime asks of its library.

use kc3_lang::bytecode::Global;
use kc3_lang::{Place, Sym, Value};

/// Starts the name of each source of the library's own. Errors are shown at the user's code instead.
pub const LIBRARY_SOURCE: &str = "library:";

pub fn is_library_source(place: &Place) -> bool {
    place.source().name().starts_with(LIBRARY_SOURCE)
}

/// The definitions that every program starts with.
pub trait Library: Sync {
    /// With repeats.
    fn modules(&self) -> Vec<Sym>;

    fn has_module(&self, module: Sym) -> bool;

    /// Whether `require` would find a file for the module, from a source of that name.
    fn can_require(&self, module: Sym, from: &str) -> bool;

    fn defines(&self, module: Sym, name: Sym) -> bool;

    /// The library's own cell, which all runtimes share and no program can change. It is empty
    /// until a function written in KC3 has been compiled. With `inherits`, it may be `KC3`'s.
    fn cell(&self, module: Sym, name: Sym, inherits: bool) -> &'static Global;

    fn owns(&self, cell: &Global) -> bool;

    /// A definition, compiled now if this is its first use.
    fn value(&self, module: Sym, name: Sym) -> Option<Value>;

    /// Everything that programs may use by name.
    fn documentation(&self) -> Vec<Entry>;
}

/// What `help` and the library reference say of one function.
pub struct Entry {
    pub module: &'static str,
    pub name: &'static str,
    pub usage: &'static str,
    pub doc: String,
}

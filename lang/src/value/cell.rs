//! The two values that can change: cows and variables.

use super::Value;
use crate::{Fault, FaultKind, Sym};
use parking_lot::Mutex;
use std::sync::OnceLock;

/// A cell whose content `<-` replaces.
pub struct Cow(Mutex<Value>);

impl Cow {
    pub fn new(content: Value) -> Self {
        Self(Mutex::new(content))
    }

    pub fn get(&self) -> Value {
        self.0.lock().clone()
    }

    pub fn set(&self, content: Value) {
        // The old content is dropped after the lock is released.
        let _old = std::mem::replace(&mut *self.0.lock(), content);
    }
}

/// A variable that is set once. What a query binds is kept by its actor, not here.
pub struct Var {
    type_name: Option<Sym>,
    is_blank: bool,
    value: OnceLock<Value>,
}

impl Var {
    pub fn new(type_name: Option<Sym>) -> Self {
        Self { type_name, is_blank: false, value: OnceLock::new() }
    }

    /// One that cannot be set, for a default that the whole process shares.
    pub fn blank() -> Self {
        Self { is_blank: true, ..Self::new(None) }
    }

    /// The only type that it takes, if it has one.
    pub fn type_name(&self) -> Option<Sym> {
        self.type_name
    }

    #[inline]
    pub fn get(&self) -> Option<&Value> {
        self.value.get()
    }

    pub fn set(&self, value: Value) -> Result<(), Fault> {
        if self.is_blank {
            return Err(Fault::new(FaultKind::Type, "this `?` is the default of a struct's field")
                .with_hint("make a changed struct, as in `%HTTP.Response{old | body: text}`"));
        }
        self.value.set(value).map_err(|_| {
            Fault::new(FaultKind::Type, "the variable is already set")
                .with_hint("a `?` is set once; use `cow` for a cell that changes")
        })
    }
}

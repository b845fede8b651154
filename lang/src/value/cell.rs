//! The two values that can change: cows and variables.

use super::{Kind, Value};
use crate::{Fault, FaultKind, Sym};
use parking_lot::Mutex;
use std::sync::Once;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Whether this process has made a cell of one kind. Until it has, machine code looks for none.
struct Debut {
    has_begun: AtomicBool,
    is_told: Once,
}

static COWS: Debut = Debut { has_begun: AtomicBool::new(false), is_told: Once::new() };
static VARS: Debut = Debut { has_begun: AtomicBool::new(false), is_told: Once::new() };

impl Debut {
    #[inline]
    fn note(&self) {
        self.is_told.call_once(|| {
            self.has_begun.store(true, SeqCst);
            crate::bytecode::end_epoch();
        });
    }
}

/// False if no value of that kind has been made yet. The first one ends the epoch.
#[doc(hidden)]
pub fn may_exist(kind: Kind) -> bool {
    match kind {
        Kind::Cow => COWS.has_begun.load(SeqCst),
        Kind::Var => VARS.has_begun.load(SeqCst),
        _ => true,
    }
}

/// A cell whose content `<-` replaces.
pub struct Cow(Mutex<Value>);

impl Cow {
    pub fn new(content: Value) -> Self {
        COWS.note();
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
        VARS.note();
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

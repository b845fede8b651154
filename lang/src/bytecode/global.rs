//! The cell behind a global name. Code holds the cell, and `def` swaps what is in it.

use super::Op;
use crate::{Sym, Value};
use arc_swap::ArcSwapOption;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering, fence};

/// A cell pins at most this many of its definitions, which bounds what redefinition can leak.
/// Later ones are counted like any value, and a little slower to use.
const PINNED_DEFINITIONS: u32 = 256;

pub struct Global {
    pinned: AtomicPtr<Pinned>,
    value: ArcSwapOption<Value>,
    pins: AtomicU32,
    is_watched: AtomicBool,
    /// How often it has changed while it was watched.
    surprises: AtomicU32,
    pub module: Sym,
    pub name: Sym,
    /// Whether it stands for a bare name, which means `KC3`'s when the module has none.
    pub inherits: bool,
}

/// A definition that is never freed, so that using it writes to no shared memory.
pub struct Pinned {
    pub value: Value,
    /// For a compiled function: the arguments of its first clause; else more than any call has.
    pub arity: u32,
    pub frame_size: u32,
    code: usize,
    native: usize,
}

impl Pinned {
    /// That of its `Proto` if it captures nothing, and else 0.
    #[inline(always)]
    pub fn native(&self) -> usize {
        self.native
    }

    #[inline(always)]
    pub fn code(&self) -> *const Op {
        ptr::with_exposed_provenance(self.code)
    }
}

impl Global {
    pub fn leak(module: Sym, name: Sym, inherits: bool) -> &'static Self {
        let (pinned, value, pins, is_watched, surprises) = Default::default();
        Box::leak(Box::new(Self {
            pinned,
            value,
            pins,
            is_watched,
            surprises,
            module,
            name,
            inherits,
        }))
    }

    /// Makes its next change end the epoch, so that what is read after this holds until then.
    /// False for a cell that changes too often to rely on.
    #[inline]
    pub fn watch(&self) -> bool {
        const MOST_SURPRISES: u32 = 8;
        if self.is_watched.load(Ordering::SeqCst) {
            return true;
        } else if self.surprises.load(Ordering::Relaxed) >= MOST_SURPRISES {
            return false;
        }
        self.is_watched.store(true, Ordering::SeqCst);
        fence(Ordering::SeqCst);
        true
    }

    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn pinned(&self) -> Option<&'static Pinned> {
        // SAFETY: `set` stores null or a leaked box.
        unsafe { self.pinned.load(Ordering::Acquire).as_ref() }
    }

    #[inline]
    pub fn get(&self) -> Option<Value> {
        match self.pinned() {
            Some(pinned) => Some(pinned.value.clone()),
            None => self.value.load().as_deref().cloned(),
        }
    }

    /// Callers do not race with each other.
    pub fn set(&self, value: Option<Value>) {
        let pins = |value: &&Value| {
            let is_code = value
                .as_function()
                .is_some_and(|function| function.captures.iter().all(Value::is_pinned));
            (is_code || value.is_pinned()) && self.pins.load(Ordering::Relaxed) < PINNED_DEFINITIONS
        };
        let pinned = value.as_ref().filter(pins).map_or(ptr::null_mut(), |value| {
            self.pins.fetch_add(1, Ordering::Relaxed);
            value.pin_code();
            let proto = value
                .as_function()
                .map(|it| it.proto)
                .filter(|it| it.purpose != super::Purpose::Macro);
            Box::into_raw(Box::new(Pinned {
                value: value.clone(),
                arity: proto.and_then(|proto| proto.arity).map_or(u32::MAX, u32::from),
                frame_size: proto.map_or(0, |proto| proto.frame_size),
                code: proto.map_or(0, |proto| proto.code.as_ptr().expose_provenance()),
                native: (value.as_function().filter(|it| it.captures.is_empty()))
                    .map_or(0, |it| it.proto.native),
            }))
        });
        self.value.store(value.map(Arc::new));
        self.pinned.store(pinned, Ordering::Release);
        fence(Ordering::SeqCst);
        if self.is_watched.swap(false, Ordering::SeqCst) {
            self.surprises.fetch_add(1, Ordering::Relaxed);
            super::end_epoch();
        }
    }
}

/// The name as it was written.
impl std::fmt::Display for Global {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if !self.inherits && self.module != crate::sym!("KC3") {
            write!(out, "{}.", self.module)?;
        }
        write!(out, "{}", self.name)
    }
}

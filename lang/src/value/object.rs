//! Arrays, functions, pointers and handles.

use super::{Kind, Value};
use crate::Sym;
use crate::bytecode::Proto;
use std::any::Any;

/// A rectangular array. `items` holds the product of `dimensions`, last index fastest.
#[derive(Clone)]
pub struct Array {
    pub item_type: Sym,
    pub dimensions: Box<[usize]>,
    pub items: Box<[Value]>,
}

/// A C pointer. Its type is `Ptr`, `PtrFree` or `T*`.
pub struct Pointer {
    pub type_name: Sym,
    pub address: usize,
}

/// A Rust object held by a value: an actor, a database, a socket. It prints as a pointer.
pub trait Handle: Any + Send + Sync {
    /// What `type(x)` gives, and the cast that it prints with.
    fn type_name(&self) -> Sym;

    /// Handles of one type are equal, and ordered, by this number.
    fn identity(&self) -> u64 {
        std::ptr::from_ref(self).cast::<()>().addr() as u64
    }
}

/// A function or a macro, with the values that it captured.
#[derive(Clone, Copy)]
pub struct Function<'a> {
    pub proto: &'a Proto,
    pub captures: &'a [Value],
}

impl Value {
    /// An array to change, which is copied first if it is shared.
    pub fn array_mut(&mut self) -> Option<&mut Array> {
        if !self.is_unique() {
            *self = self.as_array()?.clone().into();
        }
        self.unique_payload()
    }

    /// `proto` is a value made from a [`Proto`].
    #[doc(hidden)]
    #[inline]
    pub fn closure(proto: &Self, captures: usize, mut capture: impl FnMut(usize) -> Self) -> Self {
        assert!(proto.kind() == Kind::Proto);
        Self::slab(Kind::Closure, 0, captures + 1, |index| match index {
            0 => proto.clone(),
            _ => capture(index - 1),
        })
    }

    /// Makes a function and its constants immortal, so that calling it writes to no shared count.
    #[doc(hidden)]
    pub fn pin_code(&self) {
        if self.is_pinned() {
            return;
        }
        self.pin();
        match self.as_proto() {
            Some(proto) => crate::deep(|| proto.pin_constants()),
            None if self.kind() == Kind::Closure => self.slots()[0].pin_code(),
            None => {}
        }
    }
}

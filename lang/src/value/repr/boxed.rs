//! Objects that hold one Rust value.

use super::{Header, Kind, Value};
use crate::bytecode::Proto;
use crate::value::{Array, Code, Cow, Function, Handle, Pointer, Shape, Var};
use num_bigint::BigInt;
use num_rational::BigRational;
use rustc_apfloat::ieee::Quad;
use std::any::TypeId;
use std::mem::ManuallyDrop;
use std::sync::atomic::AtomicU32;

#[repr(C)]
struct Boxed<T> {
    header: Header,
    content: T,
}

/// Where a function's code lies in its box.
pub(super) const PROTO_OFFSET: usize = std::mem::offset_of!(Boxed<Proto>, content);

/// A handle's object up to its content, whose type only its class knows.
#[repr(C)]
struct HandleHead {
    header: Header,
    class: &'static HandleClass,
}

struct HandleClass {
    id: TypeId,
    widen: fn(*mut HandleHead) -> *mut HandleBox<dyn Handle>,
}

#[repr(C)]
struct HandleBox<T: ?Sized> {
    head: HandleHead,
    content: T,
}

/// A Rust type that lives in a box of its own kind.
pub(crate) trait Payload: Send + Sync + Sized {
    const KIND: Kind;
}

macro_rules! payloads {
    ($($kind:ident => $type:ty),* $(,)?) => {
        $(impl Payload for $type { const KIND: Kind = Kind::$kind; })*

        /// # Safety
        /// `address` is an unreferenced box of that kind.
        pub(super) unsafe fn free_box(kind: Kind, address: *mut Header) {
            match kind {
                // SAFETY: `Value::boxed` made it from a `Box` of this type.
                $(Kind::$kind => drop(unsafe { Box::from_raw(address.cast::<Boxed<$type>>()) }),)*
                // SAFETY: the one other box is a handle, made by `Value::handle`.
                _ => unsafe {
                    let head = address.cast::<HandleHead>();
                    drop(Box::from_raw(((*head).class.widen)(head)));
                },
            }
        }
    };
}

payloads! {
    BigInt => BigInt, Ratio => BigRational, F128 => Quad, Pointer => Pointer, Array => Array,
    Code => Code, Proto => Proto, Shape => Shape, Cow => Cow, Var => Var,
}

impl Value {
    /// The function whose second word is `bits`, without counting a reference.
    ///
    /// # Safety
    /// A value with that function outlives the result.
    #[doc(hidden)]
    #[inline(always)]
    pub unsafe fn function_at(bits: u64) -> ManuallyDrop<Self> {
        ManuallyDrop::new(Self { head: Kind::Closure as u64, bits })
    }

    /// The code and the captures of a function.
    #[inline(always)]
    pub fn as_function(&self) -> Option<Function<'_>> {
        // SAFETY: `closure` is the only maker of this kind, and puts a `Proto` in the first slot.
        (self.kind() == Kind::Closure).then(|| unsafe {
            let (proto, captures) = self.slots().split_first().unwrap_unchecked();
            Function { proto: &(*proto.address().cast::<Boxed<Proto>>()).content, captures }
        })
    }

    pub(crate) fn boxed<T: Payload>(content: T) -> Self {
        let header = Header { count: AtomicU32::new(1), len: 0 };
        Self::object(T::KIND, 0, Box::into_raw(Box::new(Boxed { header, content })).cast())
    }

    #[inline(always)]
    pub(crate) fn payload<T: Payload>(&self) -> Option<&T> {
        // SAFETY: only `boxed::<T>` makes the kind `T::KIND`.
        (self.kind() == T::KIND).then(|| unsafe { &(*self.address().cast::<Boxed<T>>()).content })
    }

    /// The content of a box that nobody else holds.
    #[inline]
    pub(crate) fn unique_payload<T: Payload>(&mut self) -> Option<&mut T> {
        // SAFETY: as for `payload`; this is the only reference, and it is borrowed mutably.
        (self.kind() == T::KIND && self.is_unique())
            .then(|| unsafe { &mut (*self.address().cast::<Boxed<T>>()).content })
    }

    /// Wraps a Rust object, which is dropped with the last copy of the value.
    pub fn handle<T: Handle>(content: T) -> Self {
        let head = HandleHead {
            header: Header { count: AtomicU32::new(1), len: 0 },
            class: const {
                &HandleClass { id: TypeId::of::<T>(), widen: |head| head.cast::<HandleBox<T>>() }
            },
        };
        Self::object(Kind::Handle, 0, Box::into_raw(Box::new(HandleBox { head, content })).cast())
    }

    /// The Rust object given to [`Value::handle`], if it is a `T`.
    #[inline]
    pub fn as_handle<T: Handle>(&self) -> Option<&T> {
        let head = self.address().cast::<HandleHead>();
        // SAFETY: only `handle` makes this kind, with the class of the content's type.
        unsafe {
            (self.kind() == Kind::Handle && (*head).class.id == TypeId::of::<T>())
                .then(|| &(*head.cast::<HandleBox<T>>()).content)
        }
    }

    #[inline]
    pub(crate) fn any_handle(&self) -> Option<&dyn Handle> {
        // SAFETY: only `handle` makes this kind, with the class of the content's type.
        (self.kind() == Kind::Handle).then(|| unsafe {
            let head = self.address().cast::<HandleHead>();
            &(*((*head).class.widen)(head)).content
        })
    }
}

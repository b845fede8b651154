//! The two words of a value and the heap objects behind them.
//!
//! `head` holds the kind in its low byte. Its next byte is an integer's cast or a short string's
//! length, and its upper half the length of a tuple, string or large map. `bits` holds a scalar or
//! the address of an object, which starts with a [`Header`]. Objects come in three layouts:
//! a *slab* of `len` values, the `len` bytes of a string's buffer, or one boxed Rust value.
#![allow(unsafe_code)]

mod boxed;
mod count;
#[doc(hidden)]
pub mod raw;
mod slab;
pub(super) mod surplus;
mod text;

pub(super) use count::Remains;

use crate::sym::{Interned, Sym};
use std::alloc::{self, Layout};
use std::ptr;
use std::sync::atomic::AtomicU32;

const _: () = assert!(cfg!(target_endian = "little") && size_of::<usize>() == 8);
const _: () = assert!(size_of::<Value>() == 16);

/// Any KC3 value. Cloning is cheap: values are immutable, and shared by counting references.
#[repr(C)]
pub struct Value {
    head: u64,
    bits: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Kind {
    Int,
    Void,
    Bool,
    F64,
    F32,
    Char,
    Sym,
    ShortStr,
    Nil,
    // Slabs.
    Tuple,
    Cons,
    Record,
    Trie,
    Closure,
    Complex,
    // Bytes.
    Str,
    // Boxes.
    BigInt,
    Ratio,
    F128,
    Pointer,
    Array,
    Code,
    Proto,
    Shape,
    Handle,
    Cow,
    Var,
    /// A register that was never bound, or a branch in a large map. Programs never see it. Its
    /// number is last without a sign and first with one: like a cell it is no plain operand, and
    /// like a scalar it is no object.
    Unset = 0x80,
}

#[repr(C, align(8))]
struct Header {
    count: AtomicU32,
    len: u32,
}

#[inline(always)]
fn layout(bytes: usize) -> Layout {
    // SAFETY: callers pass at most 2^32 items of 16 bytes, far from overflow.
    unsafe { Layout::from_size_align_unchecked(size_of::<Header>() + bytes, 8) }
}

#[inline(always)]
fn allocate(len: usize, item_size: usize) -> *mut Header {
    let stored = u32::try_from(len).expect("the size limits keep objects under 2^32 items");
    let layout = layout(len * item_size);
    // SAFETY: the layout is never empty, and a non-null result has room for a header.
    unsafe {
        let address = alloc::alloc(layout).cast::<Header>();
        if address.is_null() {
            alloc::handle_alloc_error(layout);
        }
        address.write(Header { count: AtomicU32::new(1), len: stored });
        address
    }
}

impl Value {
    pub const VOID: Self = Self::scalar(Kind::Void, 0);
    pub const NIL: Self = Self::scalar(Kind::Nil, 0);
    pub const TRUE: Self = Self::scalar(Kind::Bool, 1);
    pub const FALSE: Self = Self::scalar(Kind::Bool, 0);
    #[doc(hidden)]
    pub const UNSET: Self = Self::scalar(Kind::Unset, 0);

    /// `kind` is one of those before `Sym`, `Nil` or `Unset`; callers in this module tree keep to that.
    #[inline(always)]
    pub(super) const fn scalar(kind: Kind, bits: u64) -> Self {
        assert!((kind as u8) < Kind::Sym as u8 || matches!(kind, Kind::Nil | Kind::Unset));
        Self { head: kind as u64, bits }
    }

    #[inline(always)]
    fn object(kind: Kind, size: usize, address: *mut Header) -> Self {
        Self { head: kind as u64 | (size as u64) << 32, bits: address.expose_provenance() as u64 }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn kind(&self) -> Kind {
        // SAFETY: every constructor puts a `Kind` in the low byte.
        unsafe { std::mem::transmute::<u8, Kind>(self.head as u8) }
    }

    /// Both words. Two values with the same words are the same value.
    #[doc(hidden)]
    #[inline(always)]
    pub fn words(&self) -> (u64, u64) {
        (self.head, self.bits)
    }

    #[inline(always)]
    pub(super) fn bits(&self) -> u64 {
        self.bits
    }

    /// The length of a tuple, a long string or a large map.
    #[inline(always)]
    pub(super) fn size(&self) -> usize {
        (self.head >> 32) as usize
    }

    #[inline(always)]
    pub(super) fn set_map_size(&mut self, size: usize) {
        assert!(self.kind() == Kind::Trie);
        self.head = Kind::Trie as u64 | (size as u64) << 32;
    }

    #[inline(always)]
    pub(crate) fn cast_byte(&self) -> u8 {
        (self.head >> 8) as u8
    }

    #[inline]
    pub(crate) fn with_cast_byte(mut self, cast: u8) -> Self {
        assert!(matches!(self.kind(), Kind::Int | Kind::BigInt));
        self.head = self.kind() as u64 | u64::from(cast) << 8;
        self
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn is_heap(&self) -> bool {
        self.head as i8 >= Kind::Tuple as i8
    }

    #[inline(always)]
    fn is_slab(&self) -> bool {
        (Kind::Tuple..=Kind::Complex).contains(&self.kind())
    }

    #[inline(always)]
    fn address(&self) -> *mut Header {
        ptr::with_exposed_provenance_mut(self.bits as usize)
    }

    #[inline(always)]
    fn header(&self) -> Option<&Header> {
        // SAFETY: a heap value holds a reference to its object.
        self.is_heap().then(|| unsafe { &*self.address() })
    }

    /// Bookkeeping for the VM to keep in a register. It counts as unset.
    #[doc(hidden)]
    #[inline(always)]
    pub fn opaque(upper: u32, bits: u64) -> Self {
        Self { head: Kind::Unset as u64 | u64::from(upper) << 32, bits }
    }

    #[inline(always)]
    pub(super) fn symbol(sym: Sym) -> Self {
        Self { head: Kind::Sym as u64, bits: ptr::from_ref(sym.0).expose_provenance() as u64 }
    }

    #[inline(always)]
    pub fn as_sym(&self) -> Option<Sym> {
        // SAFETY: only `symbol` makes this kind, from a `&'static Interned`.
        (self.kind() == Kind::Sym)
            .then(|| Sym(unsafe { &*ptr::with_exposed_provenance::<Interned>(self.bits as usize) }))
    }
}

//! The two words of a value and the heap objects behind them. All `unsafe` of this crate is here.
//!
//! `head` holds the kind in its low byte. Its next byte is an integer's cast or a short string's
//! length, and its upper half the length of a tuple, string or large map. `bits` holds a scalar or
//! the address of an object, which starts with a [`Header`]. Objects come in three layouts:
//! a *slab* of `len` values, the `len` bytes of a string's buffer, or one boxed Rust value.
#![allow(unsafe_code)]

use super::{Array, Code, Cow, Function, Garbage, Handle, Pointer, Shape, Var, spare};
use crate::bytecode::Proto;
use crate::sym::{Interned, Sym};
use num_bigint::BigInt;
use num_rational::BigRational;
use rustc_apfloat::ieee::Quad;
use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU32, Ordering, fence};
use std::{ptr, slice};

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

#[repr(C)]
struct Boxed<T> {
    header: Header,
    content: T,
}

/// A handle's object up to its content, whose type only `widen` knows.
#[repr(C)]
struct HandleHead {
    header: Header,
    widen: fn(*mut HandleHead) -> *mut HandleBox<dyn Handle>,
}

#[repr(C)]
struct HandleBox<T: ?Sized> {
    head: HandleHead,
    content: T,
}

/// From this count on an object is never freed and its count is no longer written, so that
/// cores can share it without contention. A count that would overflow lands here too.
const IMMORTAL: u32 = 1 << 31;
pub(super) const SHORT_STR_MAX: usize = 14;

/// A Rust type that lives in a box of its own kind.
pub(crate) trait Payload: Send + Sync + Sized {
    const KIND: Kind;
}

macro_rules! payloads {
    ($($kind:ident => $type:ty),* $(,)?) => {
        $(impl Payload for $type { const KIND: Kind = Kind::$kind; })*

        /// # Safety
        /// `address` is an unreferenced box of that kind.
        unsafe fn free_box(kind: Kind, address: *mut Header) {
            match kind {
                // SAFETY: `Value::boxed` made it from a `Box` of this type.
                $(Kind::$kind => drop(unsafe { Box::from_raw(address.cast::<Boxed<$type>>()) }),)*
                // SAFETY: the one other box is a handle, made by `Value::handle`.
                _ => unsafe {
                    let head = address.cast::<HandleHead>();
                    drop(Box::from_raw(((*head).widen)(head)));
                },
            }
        }
    };
}

payloads! {
    BigInt => BigInt, Ratio => BigRational, F128 => Quad, Pointer => Pointer, Array => Array,
    Code => Code, Proto => Proto, Shape => Shape, Cow => Cow, Var => Var,
}

#[inline(always)]
fn layout(bytes: usize) -> Layout {
    // SAFETY: callers pass at most 2^32 items of 16 bytes, far from overflow.
    unsafe { Layout::from_size_align_unchecked(size_of::<Header>() + bytes, 8) }
}

#[inline(always)]
fn allocate_slab(len: usize) -> *mut Header {
    let Some(block) = spare::take(len) else { return allocate(len, size_of::<Value>()) };
    // SAFETY: the block had this layout before.
    unsafe { block.cast::<Header>().write(Header { count: AtomicU32::new(1), len: len as u32 }) };
    block.cast()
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

    /// Whether this is the only reference to a heap object.
    #[doc(hidden)]
    #[inline(always)]
    pub fn is_unique(&self) -> bool {
        // SAFETY: a heap value holds a reference to its object.
        self.is_heap() && unsafe { (*self.address()).count.load(Ordering::Acquire) } == 1
    }

    /// How many copies of a heap value there are just now.
    #[doc(hidden)]
    pub fn reference_count(&self) -> Option<usize> {
        self.header().map(|header| header.count.load(Ordering::Acquire) as usize)
    }

    /// Whether copies of this value cost nothing and outlive everything.
    #[doc(hidden)]
    pub fn is_pinned(&self) -> bool {
        self.header().is_none_or(|header| header.count.load(Ordering::Relaxed) >= IMMORTAL)
    }

    /// Makes the object immortal. What it refers to lives on with it.
    #[doc(hidden)]
    pub fn pin(&self) {
        if let Some(header) = self.header().filter(|_| !self.is_pinned()) {
            // Half way up the immortal range, where racing updates cannot carry it out again.
            header.count.store(IMMORTAL + IMMORTAL / 2, Ordering::Relaxed);
        }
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

    /// A slab of `len` values, of which the first `size` are a tuple's items.
    #[inline(always)]
    pub(super) fn slab(
        kind: Kind,
        size: usize,
        len: usize,
        mut slot: impl FnMut(usize) -> Self,
    ) -> Self {
        assert!(
            (Kind::Tuple..=Kind::Complex).contains(&kind) && (kind != Kind::Tuple || size <= len)
        );
        let address = allocate_slab(len);
        for index in 0..len {
            // SAFETY: there is room for `len` values. If `slot` panics the object leaks, unseen.
            unsafe { address.add(1).cast::<Self>().add(index).write(slot(index)) };
        }
        Self::object(kind, size, address)
    }

    /// The values in a slab; none for other kinds.
    #[inline(always)]
    pub(super) fn slots(&self) -> &[Self] {
        if !self.is_slab() {
            return &[];
        }
        // SAFETY: a slab holds `len` initialised values, which nobody writes while it is shared.
        unsafe {
            slice::from_raw_parts(self.address().add(1).cast(), (*self.address()).len as usize)
        }
    }

    /// The first `N` slots of a kind that always has that many.
    #[inline(always)]
    pub(super) fn pair(&self, kind: Kind) -> Option<&[Self; 2]> {
        assert!(matches!(kind, Kind::Cons | Kind::Complex));
        // SAFETY: `new_pair` is the only maker of these kinds.
        (self.kind() == kind).then(|| unsafe { &*self.address().add(1).cast() })
    }

    #[inline(always)]
    pub(super) fn new_pair(kind: Kind, first: Self, second: Self) -> Self {
        assert!(matches!(kind, Kind::Cons | Kind::Complex));
        let address = allocate_slab(2);
        // SAFETY: there is room for two values.
        unsafe { address.add(1).cast::<[Self; 2]>().write([first, second]) };
        Self::object(kind, 0, address)
    }

    /// The items of a tuple.
    #[inline(always)]
    pub fn as_tuple(&self) -> Option<&[Self]> {
        // SAFETY: `slab` checks that a tuple has at least `size` slots.
        (self.kind() == Kind::Tuple)
            .then(|| unsafe { slice::from_raw_parts(self.address().add(1).cast(), self.size()) })
    }

    /// The slots of a slab that nobody else holds.
    #[inline(always)]
    pub(super) fn unique_slots(&mut self) -> Option<&mut [Self]> {
        // SAFETY: as for `slots`; this is the only reference, and it is borrowed mutably.
        (self.is_slab() && self.is_unique()).then(|| unsafe {
            slice::from_raw_parts_mut(self.address().add(1).cast(), (*self.address()).len as usize)
        })
    }

    /// The slots of a slab, which is copied first if it is shared.
    #[inline(always)]
    pub(super) fn slots_mut(&mut self) -> &mut [Self] {
        if !self.is_unique() {
            self.unshare();
        }
        self.unique_slots().unwrap_or_default()
    }

    #[inline(never)]
    fn unshare(&mut self) {
        let slots = self.slots();
        *self = Self::slab(self.kind(), self.size(), slots.len(), |index| slots[index].clone());
    }

    /// Hands each slot of a slab to `take`. They are moved out, with no counting, if this is the
    /// only reference.
    #[inline(always)]
    pub(super) fn drain(self, mut take: impl FnMut(usize, Self)) {
        if !(self.is_slab() && self.is_unique()) {
            return self
                .slots()
                .iter()
                .enumerate()
                .for_each(|(index, slot)| take(index, slot.clone()));
        }
        let this = ManuallyDrop::new(self);
        let slots = this.slots();
        // SAFETY: each slot is read once, and then the object is freed without dropping them.
        unsafe {
            slots.iter().enumerate().for_each(|(index, slot)| take(index, ptr::read(slot)));
            spare::give(this.address().cast(), slots.len());
        }
    }

    /// The head and tail of a list, or the items of a pair.
    #[doc(hidden)]
    #[inline(always)]
    pub fn into_pair(self) -> (Self, Self) {
        let [first, second] = self.slots() else { return (Self::VOID, Self::VOID) };
        if !self.is_unique() {
            return (first.clone(), second.clone());
        }
        // SAFETY: both slots are read once, and then the object is freed without dropping them.
        unsafe {
            let pair = (ptr::read(first), ptr::read(second));
            spare::give(ManuallyDrop::new(self).address().cast(), 2);
            pair
        }
    }

    /// A string. It may hold any bytes.
    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self::joined(bytes, &[], bytes.len())
    }

    /// Strings that fit are always inline, so short ones are equal exactly when their words are.
    #[inline]
    fn joined(first: &[u8], second: &[u8], capacity: usize) -> Self {
        let len = first.len() + second.len();
        if len <= SHORT_STR_MAX {
            let text = packed(first) | packed(second) << (8 * first.len());
            let raw = Kind::ShortStr as u128 | (len as u128) << 8 | text << 16;
            return Self { head: raw as u64, bits: (raw >> 64) as u64 };
        }
        let address = allocate(capacity.max(len), 1);
        // SAFETY: the new buffer holds at least `len` bytes.
        unsafe {
            let buffer = address.add(1).cast::<u8>();
            buffer.copy_from_nonoverlapping(first.as_ptr(), first.len());
            buffer.add(first.len()).copy_from_nonoverlapping(second.as_ptr(), second.len());
        }
        Self::object(Kind::Str, len, address)
    }

    /// The bytes of a string.
    #[inline(always)]
    pub fn as_bytes(&self) -> Option<&[u8]> {
        // SAFETY: `joined` wrote that many bytes, after the first two of the value or after the header.
        unsafe {
            match self.kind() {
                Kind::ShortStr => Some(slice::from_raw_parts(
                    ptr::from_ref(self).cast::<u8>().add(2),
                    self.cast_byte() as usize,
                )),
                Kind::Str => Some(slice::from_raw_parts(self.address().add(1).cast(), self.size())),
                _ => None,
            }
        }
    }

    /// Adds to the end of a string, in place when nobody else holds it.
    pub(crate) fn append_bytes(&mut self, more: &[u8]) {
        let len = self.as_bytes().map_or(0, <[u8]>::len) + more.len();
        let growing = self.kind() == Kind::Str && self.is_unique();
        if growing && self.header().is_some_and(|header| len <= header.len as usize) {
            // SAFETY: the buffer is ours alone and has room; `more` cannot borrow from it.
            unsafe {
                let end = self.address().add(1).cast::<u8>().add(self.size());
                end.copy_from_nonoverlapping(more.as_ptr(), more.len());
            }
            self.head = Kind::Str as u64 | (len as u64) << 32;
        } else {
            let capacity = if growing { (len + len / 2).min(u32::MAX as usize) } else { len };
            *self = Self::joined(self.as_bytes().unwrap_or_default(), more, capacity);
        }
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
            widen: |head| head.cast::<HandleBox<T>>(),
        };
        Self::object(Kind::Handle, 0, Box::into_raw(Box::new(HandleBox { head, content })).cast())
    }

    #[inline]
    pub(crate) fn any_handle(&self) -> Option<&dyn Handle> {
        // SAFETY: only `handle` makes this kind, with a `widen` for the content's type.
        (self.kind() == Kind::Handle).then(|| unsafe {
            let head = self.address().cast::<HandleHead>();
            &(*((*head).widen)(head)).content
        })
    }
}

/// Up to 16 bytes as a number. Copying them through memory would stall the reads that follow.
#[inline(always)]
fn packed(bytes: &[u8]) -> u128 {
    let ends = |first: u64, last: u64, width: usize| {
        u128::from(first) | u128::from(last) << (8 * (bytes.len() - width))
    };
    if let Some((first, last)) = bytes.first_chunk().zip(bytes.last_chunk()) {
        ends(u64::from_le_bytes(*first), u64::from_le_bytes(*last), 8)
    } else if let Some((first, last)) = bytes.first_chunk().zip(bytes.last_chunk()) {
        ends(u32::from_le_bytes(*first).into(), u32::from_le_bytes(*last).into(), 4)
    } else {
        bytes.iter().rfold(0u32, |number, &byte| number << 8 | u32::from(byte)).into()
    }
}

impl Clone for Value {
    #[inline(always)]
    fn clone(&self) -> Self {
        if self.is_heap() {
            // SAFETY: a heap value holds a reference to its object.
            let count = unsafe { &(*self.address()).count };
            if count.load(Ordering::Relaxed) < IMMORTAL {
                count.fetch_add(1, Ordering::Relaxed);
            }
        }
        Self { head: self.head, bits: self.bits }
    }
}

impl Drop for Value {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_heap() {
            // SAFETY: this reference ends here.
            unsafe { release(self.kind(), self.address()) }
        }
    }
}

/// Gives up one reference, and tells whether it was the last.
#[inline(always)]
fn was_last(header: &Header) -> bool {
    // Nobody can copy the only reference while we drop it, so that case needs no atomic write.
    match header.count.load(Ordering::Acquire) {
        1 => true,
        IMMORTAL.. => false,
        _ => {
            let last = header.count.fetch_sub(1, Ordering::Release) == 1;
            fence(Ordering::Acquire);
            last
        }
    }
}

/// # Safety
/// The caller owns a reference to the object and does not use it again.
#[inline(never)]
unsafe fn release(kind: Kind, address: *mut Header) {
    // SAFETY: the reference keeps the object alive until `was_last` gives it up.
    unsafe {
        if was_last(&*address) {
            free(kind, address, 1, &mut { FREED_AT_ONCE });
        }
    }
}

/// Objects that one drop frees before it leaves the rest to [`Garbage`]: a fraction of a millisecond.
const FREED_AT_ONCE: i64 = 8192;

/// Whether the object was put off until later. If not, nothing more in this drop will be.
///
/// # Safety
/// Nothing refers to the object any more.
#[cold]
unsafe fn postpone(kind: Kind, address: *mut Header, budget: &mut i64) -> bool {
    let is_postponed = Garbage::accept(|| Remains(kind, address));
    if !is_postponed {
        *budget = i64::MAX;
    }
    is_postponed
}

/// An object that nothing refers to, and that is freed when this is dropped.
pub(super) struct Remains(Kind, *mut Header);

// SAFETY: it is the only way to the object, and values may be dropped on any thread.
unsafe impl Send for Remains {}

impl Drop for Remains {
    fn drop(&mut self) {
        // SAFETY: nothing else refers to the object.
        unsafe { free(self.0, self.1, 1, &mut { FREED_AT_ONCE }) }
    }
}

/// Frees an object and all that only it refers to. The last slot is a loop, so lists use no stack.
///
/// # Safety
/// Nothing refers to the object any more.
#[inline(never)]
unsafe fn free(mut kind: Kind, mut address: *mut Header, depth: u32, budget: &mut i64) {
    const STACK_CHECK_PERIOD: u32 = 32;
    // SAFETY: the object has the layout of its kind, and each of its slots is a reference we own.
    unsafe {
        while kind < Kind::Str {
            *budget -= 1;
            if *budget < 0 && postpone(kind, address, budget) {
                return;
            }
            let slots =
                slice::from_raw_parts(address.add(1).cast::<Value>(), (*address).len as usize);
            let mut pending: Option<(Kind, *mut Header)> = None;
            for slot in slots {
                if slot.header().is_some_and(was_last)
                    && let Some((kind, address)) = pending.replace((slot.kind(), slot.address()))
                {
                    if depth.is_multiple_of(STACK_CHECK_PERIOD) {
                        crate::deep(|| free(kind, address, depth + 1, budget));
                    } else {
                        free(kind, address, depth + 1, budget);
                    }
                }
            }
            spare::give(address.cast(), slots.len());
            let Some(next) = pending else { return };
            (kind, address) = next;
        }
        match kind {
            Kind::Str => alloc::dealloc(address.cast(), layout((*address).len as usize)),
            Kind::BigInt | Kind::Ratio | Kind::F128 | Kind::Pointer => free_box(kind, address),
            _ => crate::deep(|| free_box(kind, address)),
        }
    }
}

//! Objects that are a run of values: tuples, list cells, records, nodes of maps and closures.

use super::{Header, Kind, Value, allocate};
use crate::value::spare;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::{ptr, slice};

#[inline(always)]
fn allocate_slab(len: usize) -> *mut Header {
    let Some(block) = spare::take(len) else { return allocate(len, size_of::<Value>()) };
    // SAFETY: the block had this layout before.
    unsafe { block.cast::<Header>().write(Header { count: AtomicU32::new(1), len: len as u32 }) };
    block.cast()
}

impl Value {
    /// A slab of `len` values, of which the first `size` are a tuple's items.
    #[inline(always)]
    pub(in crate::value) fn slab(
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

    #[inline(always)]
    pub(in crate::value) fn slab_of<const N: usize>(
        kind: Kind,
        size: usize,
        slots: [Self; N],
    ) -> Self {
        let slots = ManuallyDrop::new(slots);
        // SAFETY: each is read once.
        Self::slab(kind, size, N, |index| unsafe { ptr::read(&slots[index]) })
    }

    /// The values in a slab; none for other kinds.
    #[inline(always)]
    pub(in crate::value) fn slots(&self) -> &[Self] {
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
    pub(in crate::value) fn pair(&self, kind: Kind) -> Option<&[Self; 2]> {
        assert!(matches!(kind, Kind::Cons | Kind::Complex));
        // SAFETY: `new_pair` is the only maker of these kinds.
        (self.kind() == kind).then(|| unsafe { &*self.address().add(1).cast() })
    }

    #[inline(always)]
    pub(in crate::value) fn new_pair(kind: Kind, first: Self, second: Self) -> Self {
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
    pub(in crate::value) fn unique_slots(&mut self) -> Option<&mut [Self]> {
        // SAFETY: as for `slots`; this is the only reference, and it is borrowed mutably.
        (self.is_slab() && self.is_unique()).then(|| unsafe {
            slice::from_raw_parts_mut(self.address().add(1).cast(), (*self.address()).len as usize)
        })
    }

    /// The slots of a slab, which is copied first if it is shared.
    #[inline(always)]
    pub(in crate::value) fn slots_mut(&mut self) -> &mut [Self] {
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

    /// Replaces some slots of a trie's node by others.
    pub(in crate::value) fn splice_slots<const N: usize>(
        &mut self,
        removed: Range<usize>,
        added: [Self; N],
    ) {
        assert!(self.kind() == Kind::Trie);
        self.slots_mut()[removed.clone()].fill(Self::VOID);
        let (size, len) = (self.size(), self.slots().len());
        let address = allocate_slab(len + N - removed.len());
        // SAFETY: this is the only reference. The slots that hold anything are moved, and then it is freed.
        unsafe {
            let (old, new) = (self.address().add(1).cast::<Self>(), address.add(1).cast::<Self>());
            new.copy_from_nonoverlapping(old, removed.start);
            new.add(removed.start).cast::<[Self; N]>().write(added);
            new.add(removed.start + N)
                .copy_from_nonoverlapping(old.add(removed.end), len - removed.end);
            spare::give(self.address().cast(), len);
            ptr::write(self, Self::object(Kind::Trie, size, address));
        }
    }

    /// Hands each slot of a slab to `take`. They are moved out, with no counting, if this is the
    /// only reference.
    #[inline(always)]
    pub(in crate::value) fn drain(self, mut take: impl FnMut(usize, Self)) {
        let is_own = self.is_slab() && self.is_unique();
        let this = ManuallyDrop::new(self);
        let slots = this.slots();
        // SAFETY: each slot of our own object is read once, and then it is freed without dropping them.
        unsafe {
            for (index, slot) in slots.iter().enumerate() {
                take(index, if is_own { ptr::read(slot) } else { slot.clone() });
            }
            if is_own {
                spare::give(this.address().cast(), slots.len());
            } else {
                drop(ManuallyDrop::into_inner(this));
            }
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
}

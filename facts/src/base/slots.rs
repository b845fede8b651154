//! Memory for rows, which are named by 31 bits so that an index spends four bytes on each.
//!
//! Slots come in chunks, and a chunk goes back to the allocator when all of its slots are free.
//! Each thread keeps some free slots, so that it takes the lock once in many rows.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::mem::MaybeUninit;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::thread::LocalKey;

use parking_lot::Mutex;

const CHUNK_SLOTS: usize = 4096;
const CHUNKS: usize = (1 << 31) / CHUNK_SLOTS;
/// How many slots a thread takes or gives back at once.
const BATCH: usize = 128;

/// Its size is a class of the allocator, and asking for an alignment would push it into the next.
struct Chunk<T>([MaybeUninit<T>; CHUNK_SLOTS]);

struct Ledger {
    /// For each chunk but the first, which is never used: a bit for each free slot.
    free: Vec<[u64; CHUNK_SLOTS / 64]>,
    /// The chunks that have some. The lowest is used first, so that the others can empty.
    with_room: BTreeSet<usize>,
}

pub(super) struct Slots<T> {
    /// Whoever has a slot's number got it after its chunk was stored, through a lock or a value.
    chunks: [AtomicPtr<Chunk<T>>; CHUNKS],
    ledger: Mutex<Option<Ledger>>,
}

/// A type that has [`Slots`] of its own.
pub(super) trait Slotted: Sized + 'static {
    fn slots() -> &'static Slots<Self>;
    fn spare() -> &'static LocalKey<Spare<Self>>;
}

/// The free slots of one thread.
pub(super) struct Spare<T: Slotted>(RefCell<Vec<NonZeroU32>>, std::marker::PhantomData<T>);

impl<T: Slotted> Spare<T> {
    pub const fn new() -> Self {
        Self(RefCell::new(Vec::new()), std::marker::PhantomData)
    }
}

impl<T: Slotted> Drop for Spare<T> {
    fn drop(&mut self) {
        T::slots().give_back(self.0.get_mut());
    }
}

impl<T: Slotted> Slots<T> {
    pub const fn new() -> Self {
        Self {
            chunks: [const { AtomicPtr::new(std::ptr::null_mut()) }; CHUNKS],
            ledger: Mutex::new(None),
        }
    }

    /// Up to `count` slots and at least one, the lowest last.
    #[cold]
    fn take(&self, count: usize) -> Vec<NonZeroU32> {
        let mut ledger = self.ledger.lock();
        let ledger =
            ledger.get_or_insert_with(|| Ledger { free: vec![[0; _]], with_room: BTreeSet::new() });
        let chunk = ledger.with_room.first().copied().unwrap_or_else(|| {
            assert!(ledger.free.len() < CHUNKS, "a process may hold 2^31 facts");
            ledger.free.push([u64::MAX; _]);
            ledger.with_room.insert(ledger.free.len() - 1);
            ledger.free.len() - 1
        });
        if self.chunks[chunk].load(Relaxed).is_null() {
            self.chunks[chunk].store(Box::into_raw(Box::<Chunk<T>>::new_uninit()).cast(), Relaxed);
        }
        let mut taken = Vec::with_capacity(2 * count);
        for (at, word) in ledger.free[chunk].iter_mut().enumerate() {
            while *word != 0 && taken.len() < count {
                let slot = chunk * CHUNK_SLOTS + at * 64 + word.trailing_zeros() as usize;
                taken.extend(NonZeroU32::new(slot as u32));
                *word &= *word - 1;
            }
        }
        if ledger.free[chunk] == [0; _] {
            ledger.with_room.remove(&chunk);
        }
        taken.reverse();
        taken
    }

    #[cold]
    fn give_back(&self, slots: &[NonZeroU32]) {
        let mut ledger = self.ledger.lock();
        let Some(Ledger { free, with_room }) = &mut *ledger else { return };
        for slot in slots.iter().map(|slot| slot.get() as usize) {
            let (chunk, word) = (slot / CHUNK_SLOTS, slot % CHUNK_SLOTS / 64);
            if free[chunk][word] == 0 {
                with_room.insert(chunk);
            }
            free[chunk][word] |= 1 << (slot % 64);
            if free[chunk][word] == u64::MAX && free[chunk] == [u64::MAX; _] {
                let memory = self.chunks[chunk].swap(std::ptr::null_mut(), Relaxed);
                // SAFETY: `take` made it so, and nobody has any of its slots.
                drop(unsafe { Box::from_raw(memory) });
            }
        }
    }

    /// Where a slot lies. It is valid from `insert` until `remove`.
    #[inline(always)]
    pub fn place(&self, slot: u32) -> *mut T {
        let chunk = self.chunks[slot as usize / CHUNK_SLOTS % CHUNKS].load(Relaxed);
        chunk.cast::<T>().wrapping_add(slot as usize % CHUNK_SLOTS)
    }

    #[inline]
    pub fn insert(&self, row: T) -> NonZeroU32 {
        let kept = T::spare().try_with(|spare| {
            let mut spare = spare.0.borrow_mut();
            if spare.is_empty() {
                *spare = self.take(BATCH);
            }
            spare.pop()
        });
        // A thread that is ending keeps none.
        let slot = kept.ok().flatten().unwrap_or_else(|| self.take(1)[0]);
        // SAFETY: the slot was free, and is ours alone.
        unsafe { self.place(slot.get()).write(row) };
        slot
    }

    /// # Safety
    /// The slot is from `insert`, and nobody uses it any more.
    #[inline]
    pub unsafe fn remove(&self, slot: NonZeroU32) {
        // SAFETY: it holds a row. Dropping that may drop others, so it comes after the slot is let go.
        let _row = unsafe { self.place(slot.get()).read() };
        let kept = T::spare().try_with(|spare| {
            let mut spare = spare.0.borrow_mut();
            spare.push(slot);
            if spare.len() >= 2 * BATCH {
                self.give_back(&spare[..BATCH]);
                spare.drain(..BATCH);
            }
        });
        if kept.is_err() {
            self.give_back(&[slot]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Slotted for String {
        fn slots() -> &'static Slots<Self> {
            static SLOTS: Slots<String> = Slots::new();
            &SLOTS
        }

        fn spare() -> &'static LocalKey<Spare<Self>> {
            thread_local!(static SPARE: Spare<String> = const { Spare::new() });
            &SPARE
        }
    }

    #[test]
    fn rows_keep_their_slots_across_threads_and_all_chunks_go_back() {
        let (slots, held) = (String::slots(), Mutex::new(Vec::new()));
        let churn = |seed: u64| {
            let mut random = fastrand::Rng::with_seed(seed);
            for step in 0..60_000 {
                let (text, mut held) = (format!("{seed} {step}"), held.lock());
                if step < 30_000 && random.u8(..4) > 0 {
                    held.push((slots.insert(text.clone()), text));
                } else if let count @ 1.. = held.len() {
                    let (slot, text) = held.swap_remove(random.usize(..count));
                    assert_eq!(unsafe { &*slots.place(slot.get()) }, &text);
                    unsafe { slots.remove(slot) };
                }
            }
        };
        std::thread::scope(|scope| {
            let threads = [1, 2, 3].map(|seed| scope.spawn(move || churn(seed)));
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        assert!(held.lock().is_empty() && slots.ledger.lock().as_ref().unwrap().free.len() > 3);
        assert!(slots.chunks.iter().all(|chunk| chunk.load(Relaxed).is_null()));
    }
}

//! The memory of a fact, and the counted reference to it.
#![allow(unsafe_code)]

use std::num::NonZeroU32;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use std::thread::LocalKey;

use kc3_lang::Value;

use super::prefetch;
use super::slots::{Slots, Slotted, Spare};

#[repr(C)]
pub(super) struct Row {
    count: AtomicU32,
    /// Its place in `PREDICATES`, unless the row is wide.
    predicate: u32,
    pub identity: AtomicU64,
    /// The subject and the object.
    ends: [Value; 2],
}

/// A row with a predicate of its own, and with what a replacement or a peer's fact must remember.
#[repr(C)]
pub(super) struct WideRow {
    row: Row,
    predicate: Value,
    pub counter_and_priority: AtomicU64,
    pub time: AtomicU64,
}

const _: () = assert!(size_of::<Row>() == 48 && size_of::<Option<RowRef>>() == 4);

macro_rules! slotted {
    ($($row:ty),*) => {$(
        impl Slotted for $row {
            #[inline(always)]
            fn slots() -> &'static Slots<Self> {
                static SLOTS: Slots<$row> = Slots::new();
                &SLOTS
            }

            #[inline(always)]
            fn spare() -> &'static LocalKey<Spare<Self>> {
                thread_local!(static SPARE: Spare<$row> = const { Spare::new() });
                &SPARE
            }
        }
    )*};
}

slotted!(Row, WideRow);

/// The symbols that have been predicates, by their hashes. Like all symbols they are never freed.
static PREDICATES: [OnceLock<Value>; 1 << 14] = [const { OnceLock::new() }; _];

/// `None` for what is no symbol, or finds no room.
#[inline]
fn place_of(predicate: &Value) -> Option<u32> {
    const PROBES: usize = 8;
    let first = predicate.as_sym().map(|_| predicate.hash64() as usize % PREDICATES.len())?;
    let mut places = (first..first + PROBES).map(|at| at % PREDICATES.len());
    places
        .find(|at| PREDICATES[*at].get_or_init(|| predicate.clone()).words() == predicate.words())
        .map(|at| at as u32)
}

const WIDE: u32 = 1 << 31;

/// The number of a slot, and whether it is among the wide ones.
#[derive(PartialEq)]
pub(super) struct RowRef(NonZeroU32);

impl Row {
    #[inline]
    fn new(ends: [Value; 2], predicate: u32) -> Row {
        Row { count: AtomicU32::new(1), predicate, identity: AtomicU64::new(0), ends }
    }

    /// Of one that is not wide.
    #[inline(always)]
    fn terms(&self) -> [&Value; 3] {
        static VOID: Value = Value::VOID;
        let predicate = PREDICATES[self.predicate as usize % PREDICATES.len()].get();
        [&self.ends[0], predicate.unwrap_or(&VOID), &self.ends[1]]
    }
}

impl RowRef {
    #[inline]
    pub fn new([subject, predicate, object]: [Value; 3]) -> RowRef {
        match place_of(&predicate) {
            Some(place) => RowRef(Row::slots().insert(Row::new([subject, object], place))),
            None => RowRef::wide([subject, predicate, object], 0),
        }
    }

    pub fn wide([subject, predicate, object]: [Value; 3], counter: u64) -> RowRef {
        let (row, time) = (Row::new([subject, object], 0), AtomicU64::new(0));
        RowRef(
            WideRow::slots().insert(WideRow {
                row,
                predicate,
                counter_and_priority: counter.into(),
                time,
            }) | WIDE,
        )
    }

    /// The same for all that share the row, and no other living row's.
    #[inline]
    pub fn number(&self) -> u32 {
        self.0.get()
    }

    #[inline(always)]
    fn is_wide(&self) -> bool {
        self.0.get() & WIDE != 0
    }

    #[inline(always)]
    fn place(&self) -> *const Row {
        match self.is_wide() {
            true => WideRow::slots().place(self.0.get()).cast(),
            false => Row::slots().place(self.0.get()),
        }
    }

    #[inline(always)]
    pub fn row(&self) -> &Row {
        // SAFETY: this reference keeps the slot filled, and a wide row starts with a plain one.
        unsafe { &*self.place() }
    }

    #[inline(always)]
    pub fn wide_row(&self) -> Option<&WideRow> {
        // SAFETY: as for `row`.
        self.is_wide().then(|| unsafe { &*self.place().cast() })
    }

    #[inline(always)]
    pub fn term(&self, position: usize) -> &Value {
        if position == 1 { self.terms()[1] } else { &self.row().ends[usize::from(position > 0)] }
    }

    /// Finds the row only once.
    #[inline(always)]
    pub fn terms(&self) -> [&Value; 3] {
        match self.wide_row() {
            Some(WideRow { row, predicate, .. }) => [&row.ends[0], predicate, &row.ends[1]],
            None => self.row().terms(),
        }
    }

    /// Its terms may lie across two cache lines.
    #[inline]
    pub fn prefetch(&self) {
        let start = self.place().cast::<u8>();
        prefetch::to_read(start);
        prefetch::to_read(start.wrapping_add(if self.is_wide() { 63 } else { 47 }));
    }

    #[inline(never)]
    fn free(&mut self) {
        fence(Acquire);
        // SAFETY: this was the last reference.
        unsafe {
            match NonZeroU32::new(self.0.get() ^ WIDE).filter(|_| self.is_wide()) {
                Some(slot) => WideRow::slots().remove(slot),
                None => Row::slots().remove(self.0),
            }
        }
    }
}

impl Clone for RowRef {
    #[inline]
    fn clone(&self) -> RowRef {
        // As `Arc` does, since a count that wraps would free a row in use.
        if self.row().count.fetch_add(1, Relaxed) > u32::MAX / 2 {
            std::process::abort();
        }
        RowRef(self.0)
    }
}

impl Drop for RowRef {
    #[inline]
    fn drop(&mut self) {
        if self.row().count.fetch_sub(1, Release) == 1 {
            self.free();
        }
    }
}

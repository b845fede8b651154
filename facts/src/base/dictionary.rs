//! Interning, so that facts with the same long string or tuple share one copy.
//!
//! Indexes compare values, not their addresses, so an entry can go whenever only the dictionary
//! holds its value, with no regard for open snapshots.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use hashbrown::HashTable;
use kc3_lang::Value;
use kc3_lang::codec::weight;
use kc3_lang::value::Kind;
use parking_lot::Mutex;

use crate::base::limits::{HEAVY_VALUE, STRIPES, SWEEP_BYTES};
use crate::base::stripes::stripe_of;

/// Entries that a shard gains, at least, between two sweeps.
const SWEEP_SLACK: usize = 16;

#[derive(Default)]
struct Shard {
    values: HashTable<Value>,
    /// The entries left by the last sweep.
    kept: usize,
    /// Changes to the facts that were charged to this shard since then.
    churn: usize,
}

impl Shard {
    fn sweep(&mut self) {
        self.values.retain(|value| !value.is_unique());
        (self.kept, self.churn) = (self.values.len(), 0);
        self.values.shrink_to(2 * self.kept, Value::hash64);
    }
}

pub(crate) struct Dictionary {
    shards: [Mutex<Shard>; STRIPES],
    next_to_age: AtomicUsize,
    /// The bytes of heavy values that came in, and that left the facts, since they last caused a
    /// sweep; and how many do.
    interned: AtomicU64,
    released: AtomicU64,
    sweep_at: AtomicU64,
}

impl Dictionary {
    pub fn new() -> Dictionary {
        Dictionary {
            shards: std::array::from_fn(|_| Mutex::default()),
            next_to_age: AtomicUsize::new(0),
            interned: AtomicU64::new(0),
            released: AtomicU64::new(0),
            sweep_at: AtomicU64::new(SWEEP_BYTES),
        }
    }

    #[inline]
    pub fn intern(&self, mut value: Value) -> Value {
        self.intern_in_place(&mut value);
        value
    }

    #[inline]
    pub fn intern_in_place(&self, value: &mut Value) {
        // Handles and cells are shared already, and must not outlive their last fact.
        if value.is_heap() && !matches!(value.kind(), Kind::Handle | Kind::Cow | Kind::Var) {
            self.share(value);
        }
    }

    fn share(&self, value: &mut Value) {
        let hash = value.hash64();
        let mut shard = self.shards[stripe_of(hash)].lock();
        if let Some(held) = shard.values.find(hash, |held| held.identical(value)) {
            *value = held.clone();
            return;
        }
        if shard.values.len() >= 2 * shard.kept + SWEEP_SLACK {
            shard.sweep();
        }
        (shard.values).insert_unique(hash, value.clone(), Value::hash64);
        drop(shard);
        if self.makes_sweep_due(&self.interned, weight(value)) {
            self.sweep_all();
        }
    }

    #[inline]
    fn makes_sweep_due(&self, counter: &AtomicU64, bytes: u64) -> bool {
        let is_due = bytes >= HEAVY_VALUE
            && counter.fetch_add(bytes, Relaxed) + bytes > self.sweep_at.load(Relaxed);
        if is_due {
            counter.store(0, Relaxed);
        }
        is_due
    }

    /// Notes that values of so many bytes left the facts. True if `sweep_all` is due.
    #[inline]
    pub fn release(&self, bytes: u64) -> bool {
        self.makes_sweep_due(&self.released, bytes)
    }

    pub fn sweep_all(&self) {
        let sweep = |shard: &Mutex<Shard>| {
            let mut shard = shard.lock();
            shard.sweep();
            shard.values.iter().map(weight).sum::<u64>()
        };
        let kept: u64 = self.shards.iter().map(sweep).sum();
        self.sweep_at.store(SWEEP_BYTES.max(kept), Relaxed);
    }

    /// Pays for sweeps with changes to the facts, so that values go also when none is added.
    pub fn age(&self, changes: usize) {
        let shards = changes.div_ceil(SWEEP_SLACK * STRIPES).min(STRIPES);
        for _ in 0..shards {
            let mut shard = self.shards[self.next_to_age.fetch_add(1, Relaxed) % STRIPES].lock();
            shard.churn += changes / shards;
            if !shard.values.is_empty() && shard.churn >= shard.values.len() / 4 {
                shard.sweep();
            }
        }
    }
}

//! A hash table of a pattern's facts, made once a scan has spent about as much on look-ups as
//! making it costs. So a join costs at most twice the better of the two, whatever was estimated.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use smallvec::SmallVec;

use super::batch::{Batch, hash_of};
use super::budget::Budget;
use super::scan::Scan;
use crate::base::{Fact, prefetch};
use crate::index::View;

const FEWEST_LOOK_UPS: usize = 2048;
/// How many facts enter a table in the time of one look-up in a tree.
const FACTS_PER_LOOK_UP: usize = 8;
/// With the list that it is made from.
const BYTES_PER_FACT: usize = 40;
/// Rows whose waits for memory overlap.
const IN_STEP: usize = 32;

#[derive(Default)]
pub(super) struct LazyTable<'a> {
    look_ups: AtomicUsize,
    facts: OnceLock<usize>,
    is_begun: AtomicBool,
    table: OnceLock<Table<'a>>,
}

pub(super) struct Table<'a> {
    /// Where each bucket starts in `entries`, and last their number.
    starts: Vec<u32>,
    entries: Vec<(u64, &'a Fact)>,
    shift: u32,
}

impl<'a> LazyTable<'a> {
    pub fn is_made(&self) -> bool {
        self.table.get().is_some()
    }

    /// Counts look-ups, and gives the table if it pays. While one thread makes it, the others
    /// go on with the index.
    #[inline]
    pub fn after(
        &self,
        more: usize,
        scan: &Scan,
        view: &'a View,
        budget: &Budget,
    ) -> Option<&Table<'a>> {
        if self.is_begun.load(Relaxed) {
            return self.table.get();
        }
        let look_ups = self.look_ups.fetch_add(more, Relaxed) + more;
        if look_ups < FEWEST_LOOK_UPS {
            return None;
        }
        let count = || view.spans(&scan.constants(), &[]).map(|span| span.len()).sum();
        let facts = *self.facts.get_or_init(count);
        if look_ups * FACTS_PER_LOOK_UP < facts || self.is_begun.swap(true, Relaxed) {
            return None;
        }
        let bytes = facts * BYTES_PER_FACT;
        let is_allowed = u32::try_from(facts).is_ok() && budget.can_spare(bytes);
        (is_allowed && budget.spend(facts).and_then(|()| budget.hold(bytes)).is_ok())
            .then(|| self.table.get_or_init(|| Table::new(scan, view, facts)))
    }
}

impl<'a> Table<'a> {
    fn new(scan: &Scan, view: &'a View, most: usize) -> Table<'a> {
        const AHEAD: usize = 16;
        let positions: SmallVec<[usize; 3]> = scan.joined().map(|(at, _)| at).collect();
        let mut found: Vec<(u64, &Fact)> = Vec::with_capacity(most);
        view.visit(&scan.constants(), &[], false, |fact| {
            found.push((0, fact));
            true
        });
        let bits = found.len().next_power_of_two().ilog2().max(2) - 1;
        let (shift, mut starts) = (u64::BITS - bits, vec![0u32; (1 << bits) + 1]);
        for at in 0..found.len() {
            found.get(at + AHEAD).inspect(|later| later.1.prefetch());
            let (hash, fact) = &mut found[at];
            *hash = hash_of(positions.iter().map(|at| fact.term(*at)));
        }
        found.iter().for_each(|(hash, _)| starts[(hash >> shift) as usize] += 1);
        (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut entries = found.clone();
        for entry in found.into_iter().rev() {
            let start = &mut starts[(entry.0 >> shift) as usize];
            *start -= 1;
            entries[*start as usize] = entry;
        }
        Table { starts, entries, shift }
    }

    /// Shows `offer` the facts that have each row's keys, until it has enough of that row's.
    #[inline]
    pub fn probe(&self, scan: &Scan, rows: &Batch, mut offer: impl FnMut(usize, &'a Fact) -> bool) {
        let joined: SmallVec<[(usize, usize); 3]> = scan.joined().collect();
        for first in (0..rows.len()).step_by(IN_STEP) {
            let mut group: [(u64, &[(u64, &Fact)]); IN_STEP] = [(0, &[]); IN_STEP];
            let group = &mut group[..IN_STEP.min(rows.len() - first)];
            for (at, (hash, _)) in (first..).zip(&mut *group) {
                let row = rows.row(at);
                *hash = hash_of(joined.iter().map(|(_, number)| row[*number]));
                prefetch::to_read(&self.starts[(*hash >> self.shift) as usize]);
            }
            for (hash, bucket) in &mut *group {
                let at = (*hash >> self.shift) as usize;
                *bucket = &self.entries[self.starts[at] as usize..self.starts[at + 1] as usize];
                prefetch::to_read(bucket.as_ptr());
            }
            for (hash, bucket) in &*group {
                let likely = bucket.iter().take(8).filter(|entry| entry.0 == *hash);
                likely.for_each(|entry| entry.1.prefetch());
            }
            for (at, (hash, bucket)) in (first..).zip(&*group) {
                let row = rows.row(at);
                let has_keys =
                    |fact: &Fact| joined.iter().all(|&(at, it)| fact.term(at) == row[it]);
                let mut matches = bucket.iter().filter(|it| it.0 == *hash && has_keys(it.1));
                matches.all(|entry| offer(at, entry.1));
            }
        }
    }
}

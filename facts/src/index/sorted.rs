//! Puts many facts in the three orders at once, before any lock is taken.
//!
//! Each distinct value is compared as a value only to rank it; the facts are sorted by rank.

use std::hint::black_box;

use kc3_lang::Value;
use rayon::prelude::*;

use crate::Fact;
use crate::limits::{BULK_WRITES, STRIPES};
use crate::store::stripe_of;

/// Values whose memory is asked for at once.
const BATCH: usize = 32;
const DIGIT_BITS: u32 = 11;

/// Positions in a list of facts. Of equal facts only the first is listed.
pub(crate) struct Sorted {
    /// For each stripe, its facts by subject, predicate, object.
    pub by_stripe: Vec<Vec<u32>>,
    pub by_predicate: Vec<u32>,
    pub by_object: Vec<u32>,
}

struct Column {
    /// For each fact, the rank of its value among the distinct ones.
    ranks: Vec<u32>,
    /// For each rank, the stripe of that value as a subject.
    stripes: Vec<u8>,
}

/// Numbers the distinct values of a column as they first occur.
///
/// It is no `HashTable`, because at millions of values each probe misses the cache twice, and only
/// with the slots in view can a batch of probes be fetched side by side.
struct Numbering {
    distinct: Vec<(Value, u32)>,
    /// Open addressing: 32 bits of the hash above the value's number plus one, or 0.
    slots: Vec<u64>,
}

impl Numbering {
    fn home(&self, hash: u32) -> usize {
        hash as usize & (self.slots.len() - 1)
    }

    /// The first slot from the hash's home on that is empty or `is_it`.
    fn find(&self, hash: u32, is_it: impl Fn(u64) -> bool) -> usize {
        let mut at = self.home(hash);
        while self.slots[at] != 0 && !is_it(self.slots[at]) {
            at = (at + 1) & (self.slots.len() - 1);
        }
        at
    }

    fn number(&mut self, facts: &[Fact], position: usize, numbers: &mut Vec<u32>) {
        while 2 * (self.distinct.len() + facts.len()) > self.slots.len() {
            let grown = vec![0; (2 * self.slots.len()).max(2)];
            for slot in
                std::mem::replace(&mut self.slots, grown).into_iter().filter(|slot| *slot != 0)
            {
                let at = self.find((slot >> 32) as u32, |_| false);
                self.slots[at] = slot;
            }
        }
        let mut hashes = [0; BATCH];
        let values = facts.iter().map(|fact| &fact.terms()[position]);
        hashes
            .iter_mut()
            .zip(values.clone())
            .for_each(|(hash, value)| *hash = value.hash64() as u32);
        let held = |slot: u64| (slot as u32).wrapping_sub(1) as usize;
        let fetch =
            |hash: &u32| self.distinct.get(held(self.slots[self.home(*hash)])).map_or(0, |it| it.1);
        black_box(hashes.iter().fold(0, |any, hash| any | self.slots[self.home(*hash)]));
        black_box(hashes.iter().fold(0, |any, hash| any | fetch(hash)));
        for (value, hash) in values.zip(hashes) {
            let at = self.find(hash, |slot| {
                (slot >> 32) as u32 == hash && self.distinct[held(slot)].0 == *value
            });
            if self.slots[at] == 0 {
                self.distinct.push((value.clone(), self.distinct.len() as u32));
                self.slots[at] = u64::from(hash) << 32 | self.distinct.len() as u64;
            }
            numbers.push(held(self.slots[at]) as u32);
        }
    }
}

impl Column {
    fn new(facts: &[Fact], position: usize, parallel: bool) -> Column {
        let mut numbering = Numbering { distinct: Vec::new(), slots: Vec::new() };
        let mut ranks = Vec::with_capacity(facts.len());
        facts.chunks(BATCH).for_each(|some| numbering.number(some, position, &mut ranks));
        drop(numbering.slots);
        let mut distinct = numbering.distinct;
        match parallel {
            true => distinct.par_sort_unstable_by(|a, b| a.0.cmp(&b.0)),
            false => distinct.sort_unstable_by(|a, b| a.0.cmp(&b.0)),
        }
        let mut rank_of = vec![0; distinct.len()];
        for (rank, (_, number)) in distinct.iter().enumerate() {
            rank_of[*number as usize] = rank as u32;
        }
        for rank in &mut ranks {
            *rank = rank_of[*rank as usize];
        }
        let stripe = |(value, _): &(Value, u32)| stripe_of(value.hash64()) as u8;
        let stripes = distinct.iter().map(stripe).collect();
        Column { ranks, stripes }
    }

    /// A stable radix sort of positions by this column, with digits small enough for the cache.
    fn sort(&self, positions: &[u32]) -> Vec<u32> {
        let bits = self.stripes.len().next_power_of_two().ilog2();
        let passes = bits.div_ceil(DIGIT_BITS);
        let width = bits.div_ceil(passes.max(1));
        let mut pairs: Vec<[u32; 2]> =
            positions.iter().map(|&at| [self.ranks[at as usize], at]).collect();
        let mut sorted = vec![[0; 2]; pairs.len()];
        for pass in 0..passes {
            let digit =
                |[rank, _]: &[u32; 2]| (rank >> (pass * width)) as usize & ((1 << width) - 1);
            let mut starts = vec![0u32; (1 << width) + 1];
            pairs.iter().for_each(|pair| starts[digit(pair) + 1] += 1);
            (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
            for pair in &pairs {
                let start = &mut starts[digit(pair)];
                sorted[*start as usize] = *pair;
                *start += 1;
            }
            std::mem::swap(&mut pairs, &mut sorted);
        }
        drop(sorted);
        pairs.iter().map(|[_, at]| *at).collect()
    }
}

impl Sorted {
    pub fn new(facts: &[Fact]) -> Sorted {
        if facts.len() < BULK_WRITES {
            return Sorted::on_this_thread(facts);
        }
        let column = |position| Column::new(facts, position, true);
        let ((subjects, predicates), objects) =
            rayon::join(|| (column(0), column(1)), || column(2));
        Sorted::by([subjects, predicates, objects])
    }

    /// For use under a lock, which the threads of rayon's pool might be waiting for.
    pub fn on_this_thread(facts: &[Fact]) -> Sorted {
        Sorted::by([0, 1, 2].map(|position| Column::new(facts, position, false)))
    }

    fn by([subjects, predicates, objects]: [Column; 3]) -> Sorted {
        let mut by_subject: Vec<u32> = (0..subjects.ranks.len() as u32).collect();
        for column in [&objects, &predicates, &subjects] {
            by_subject = column.sort(&by_subject);
        }
        by_subject.dedup_by(|a, b| {
            let same = |column: &&Column| column.ranks[*a as usize] == column.ranks[*b as usize];
            [&objects, &predicates, &subjects].iter().all(same)
        });
        // A stable sort by the last term of one order gives the next order.
        let by_object = objects.sort(&by_subject);
        let by_predicate = predicates.sort(&by_object);
        let mut by_stripe = vec![Vec::new(); STRIPES];
        for at in by_subject {
            let stripe = subjects.stripes[subjects.ranks[at as usize] as usize];
            by_stripe[usize::from(stripe)].push(at);
        }
        Sorted { by_stripe, by_predicate, by_object }
    }
}

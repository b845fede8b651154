//! Puts many facts in the three orders at once, before any lock is taken.
//!
//! Each distinct value is compared as a value only to rank it; the facts are sorted by rank.

use hashbrown::HashTable;
use kc3_lang::Value;
use rayon::prelude::*;

use crate::Fact;
use crate::limits::{BULK_WRITES, STRIPES};
use crate::store::stripe_of;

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

impl Column {
    fn new(facts: &[Fact], position: usize, parallel: bool) -> Column {
        let mut distinct: Vec<(Value, u32)> = Vec::new();
        let mut table: HashTable<u32> = HashTable::new();
        let mut last = 0;
        let mut number = |value: &Value| {
            if (distinct.get(last as usize)).is_some_and(|(held, _)| held == value) {
                return last;
            }
            let entry = table.entry(
                value.hash64(),
                |&at| distinct[at as usize].0 == *value,
                |&at| distinct[at as usize].0.hash64(),
            );
            last = *entry.or_insert(distinct.len() as u32).get();
            if last as usize == distinct.len() {
                distinct.push((value.clone(), last));
            }
            last
        };
        let mut ranks: Vec<u32> =
            (facts.iter()).map(|fact| number(&fact.terms()[position])).collect();
        drop(table);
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

    /// A stable counting sort of positions by this column.
    fn sort(&self, positions: &[u32]) -> Vec<u32> {
        let mut starts = vec![0u32; self.stripes.len() + 1];
        for &at in positions {
            starts[self.ranks[at as usize] as usize + 1] += 1;
        }
        for rank in 1..starts.len() {
            starts[rank] += starts[rank - 1];
        }
        let mut sorted = vec![0; positions.len()];
        for &at in positions {
            let start = &mut starts[self.ranks[at as usize] as usize];
            sorted[*start as usize] = at;
            *start += 1;
        }
        sorted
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

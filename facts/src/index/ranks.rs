//! Replaces the values of one column of many facts by their ranks, which sort as plain numbers.

use kc3_lang::Value;
use rayon::prelude::*;

use crate::base::{Fact, prefetch};

/// How many facts lie between the request for a piece of memory and its use.
const LEAD: usize = 16;

pub(super) struct Column {
    /// For each fact, the rank of its value among the distinct ones.
    pub ranks: Vec<u32>,
    /// The bits that a rank takes.
    pub bits: u32,
}

/// Numbers distinct values as they first occur.
///
/// It is no `HashTable`, because at millions of values each probe misses the cache twice, and only
/// with the slots in view can they be fetched ahead.
struct Numbering {
    distinct: Vec<(Value, u32)>,
    /// Open addressing: 32 bits of the hash above the value's number plus one, or 0.
    slots: Vec<u64>,
}

fn number_in(slot: u64) -> u32 {
    (slot as u32).wrapping_sub(1)
}

impl Numbering {
    /// By the top of the hash, so that growing the table passes over both in order.
    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u128::from(hash) * self.slots.len() as u128) >> 32) as usize
    }

    /// The first slot from the hash's home on that is empty or `is_it`.
    #[inline]
    fn find(&self, hash: u32, is_it: impl Fn(u64) -> bool) -> usize {
        let mut at = self.home(hash);
        while self.slots[at] != 0 && !is_it(self.slots[at]) {
            at = (at + 1) & (self.slots.len() - 1);
        }
        at
    }

    #[cold]
    fn grow(&mut self) {
        let grown = vec![0; 2 * self.slots.len()];
        for slot in std::mem::replace(&mut self.slots, grown).into_iter().filter(|it| *it != 0) {
            let at = self.find((slot >> 32) as u32, |_| false);
            self.slots[at] = slot;
        }
    }

    #[inline]
    fn prefetch_value(&self, hash: u32) {
        let slot = self.slots[self.find(hash, |slot| (slot >> 32) as u32 == hash)];
        if let Some(held) = self.distinct.get(number_in(slot) as usize) {
            prefetch::to_read(held);
        }
    }

    #[inline]
    fn number(&mut self, value: &Value, hash: u32) -> u32 {
        let at = self.find(hash, |slot| {
            (slot >> 32) as u32 == hash && self.distinct[number_in(slot) as usize].0 == *value
        });
        if self.slots[at] != 0 {
            return number_in(self.slots[at]);
        }
        let number = self.distinct.len() as u32;
        self.distinct.push((value.clone(), number));
        self.slots[at] = u64::from(hash) << 32 | u64::from(number + 1);
        if 8 * self.distinct.len() > 5 * self.slots.len() {
            self.grow();
        }
        number
    }
}

/// The distinct values with their numbers, and the number of each fact's value.
fn number(facts: &[Fact], position: usize) -> (Vec<(Value, u32)>, Vec<u32>) {
    let mut numbering = Numbering { distinct: Vec::new(), slots: vec![0; 64] };
    let mut numbers: Vec<u32> = Vec::with_capacity(facts.len());
    let value = |at: usize| facts.get(at).map(|fact| fact.term(position));
    // A ring, with `None` for a value that repeats the one before, as subjects mostly do.
    let mut hashes: [Option<u32>; 4 * LEAD] = [None; _];
    let mut previous = None;
    // Each fact passes three stages: its slot is asked for, then that slot's value, then both are used.
    for at in 0..facts.len() + 2 * LEAD {
        facts.get(at + LEAD).inspect(|fact| fact.prefetch());
        let fresh = value(at).filter(|it| previous.replace(it.words()) != Some(it.words()));
        let hash = fresh.map(|value| value.hash64() as u32);
        hash.inspect(|hash| prefetch::to_read(&numbering.slots[numbering.home(*hash)]));
        hashes[at % hashes.len()] = hash;
        let hash_at = |at: usize| hashes[at % hashes.len()];
        hash_at(at.wrapping_sub(LEAD)).inspect(|hash| numbering.prefetch_value(*hash));
        let due = at.wrapping_sub(2 * LEAD);
        if let Some(value) = value(due) {
            let number = hash_at(due).map(|hash| numbering.number(value, hash));
            numbers.push(number.unwrap_or_else(|| numbers[due - 1]));
        }
    }
    (numbering.distinct, numbers)
}

impl Column {
    /// The column, and what `describe` says of each distinct value, by rank.
    pub fn new<T>(
        facts: &[Fact],
        position: usize,
        parallel: bool,
        describe: impl Fn(&Value) -> T,
    ) -> (Column, Vec<T>) {
        let (mut distinct, mut ranks) = number(facts, position);
        let order = |a: &(Value, u32), b: &(Value, u32)| a.0.cmp_inline(&b.0);
        match parallel {
            true => distinct.par_sort_unstable_by(order),
            false => distinct.sort_unstable_by(order),
        }
        let mut rank_of = vec![0; distinct.len()];
        for (rank, (_, number)) in distinct.iter().enumerate() {
            rank_of[*number as usize] = rank as u32;
        }
        for rank in &mut ranks {
            *rank = rank_of[*rank as usize];
        }
        let bits = distinct.len().next_power_of_two().ilog2();
        (Column { ranks, bits }, distinct.iter().map(|(value, _)| describe(value)).collect())
    }
}

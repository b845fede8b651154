//! Puts many facts in the three orders at once, before any lock is taken.
//!
//! A fact becomes one number: its three ranks, then its position. One pass deals these out to
//! buckets that fit the cache, where they are sorted. So the cost of a fact hardly grows with
//! their count.

use rayon::prelude::*;

use super::ranks::Column;
use crate::base::Fact;
use crate::base::limits::{BULK_WRITES, STRIPES};
use crate::base::stripes::stripe_of;

/// A bucket is meant for 2^this facts.
const BUCKET_BITS: u32 = 9;
/// With more than 2^this buckets, the ends that are being written would not stay in the cache.
const MOST_BUCKETS_BITS: u32 = 11;

/// Positions in a list of facts. Of equal facts only the first is listed.
pub(crate) struct Sorted {
    /// For each stripe, its facts by subject, predicate, object.
    pub by_stripe: Vec<Vec<u32>>,
    pub by_predicate: Vec<u32>,
    pub by_object: Vec<u32>,
}

/// The part of a fact's number that its bucket does not tell. Mostly the short kind holds it.
trait Rest: Copy + Default + Ord + Send + Into<u128> {
    fn truncate(number: u128) -> Self;
}

impl Rest for u64 {
    fn truncate(number: u128) -> u64 {
        number as u64
    }
}

impl Rest for u128 {
    fn truncate(number: u128) -> u128 {
        number
    }
}

/// One order to be made, in lists that are each sorted on their own.
struct Sort<'a> {
    columns: [&'a Column; 3],
    /// The list of each rank of the first column. Empty if there is one list.
    list_of: &'a [u8],
    lists: usize,
    parallel: bool,
}

impl Sort<'_> {
    fn run(&self, scratch: &mut Vec<u64>) -> Vec<Vec<u32>> {
        let position_bits = self.columns[0].ranks.len().next_power_of_two().ilog2();
        let key_bits: u32 = self.columns.iter().map(|column| column.bits).sum();
        let all_buckets = position_bits.saturating_sub(BUCKET_BITS).min(MOST_BUCKETS_BITS);
        let top_bits = all_buckets.saturating_sub(self.lists.ilog2()).min(key_bits);
        let bits = (top_bits, key_bits - top_bits, position_bits);
        match key_bits - top_bits + position_bits {
            ..=u64::BITS => self.run_in(scratch, bits),
            _ => self.run_in::<u128>(&mut Vec::new(), bits),
        }
    }

    fn run_in<T: Rest>(
        &self,
        rests: &mut Vec<T>,
        (top_bits, low_bits, position_bits): (u32, u32, u32),
    ) -> Vec<Vec<u32>> {
        let [first, second, third] = self.columns;
        let low_mask = (1 << low_bits) - 1;
        let keys = || {
            first.ranks.iter().zip(&second.ranks).zip(&third.ranks).map(|((&a, &b), &c)| {
                let front = u64::from(a) << second.bits | u64::from(b);
                let key = u128::from(front) << third.bits | u128::from(c);
                let list = self.list_of.get(a as usize).map_or(0, |list| usize::from(*list));
                (list << top_bits | (key >> low_bits) as usize, key & low_mask)
            })
        };
        let mut sizes = vec![0usize; self.lists << top_bits];
        keys().for_each(|(bucket, _)| sizes[bucket] += 1);
        let start = |total: &mut usize, size: &usize| Some(std::mem::replace(total, *total + size));
        let mut ends: Vec<usize> = sizes.iter().scan(0, start).collect();
        rests.resize(first.ranks.len(), T::default());
        for (position, (bucket, low)) in keys().enumerate() {
            rests[ends[bucket]] = T::truncate(low << position_bits | position as u128);
            ends[bucket] += 1;
        }

        let mut unsplit = &mut rests[..];
        let mut buckets: Vec<&mut [T]> =
            sizes.iter().filter_map(|size| unsplit.split_off_mut(..*size)).collect();
        match self.parallel {
            true => buckets.par_iter_mut().for_each(|bucket| sort_skewed(bucket)),
            false => buckets.iter_mut().for_each(|bucket| bucket.sort_unstable()),
        }

        let is_same = |a: &T, b: &T| ((*a).into() ^ (*b).into()) >> position_bits == 0;
        let position = |equal: &[T]| (equal[0].into() & ((1 << position_bits) - 1)) as u32;
        let list = |buckets: &[&mut [T]]| {
            let mut list = Vec::with_capacity(buckets.iter().map(|bucket| bucket.len()).sum());
            buckets.iter().for_each(|bucket| list.extend(bucket.chunk_by(is_same).map(position)));
            list
        };
        buckets.chunks(1 << top_bits).map(list).collect()
    }
}

/// One frequent value can put most facts in one bucket.
fn sort_skewed<T: Rest>(bucket: &mut [T]) {
    const SHARED_FROM: usize = 1 << 16;
    if bucket.len() < SHARED_FROM { bucket.sort_unstable() } else { bucket.par_sort_unstable() }
}

impl Sorted {
    pub fn new(facts: &[Fact]) -> Sorted {
        Sorted::of(facts, facts.len() >= BULK_WRITES)
    }

    /// For use under a lock, which the threads of rayon's pool might be waiting for.
    pub fn on_this_thread(facts: &[Fact]) -> Sorted {
        Sorted::of(facts, false)
    }

    fn of(facts: &[Fact], parallel: bool) -> Sorted {
        let column = |position| Column::new(facts, position, parallel, |_| ()).0;
        let subjects = || Column::new(facts, 0, parallel, |it| stripe_of(it.hash64()) as u8);
        let (((s, stripes), p), o) = match parallel {
            true => rayon::join(|| rayon::join(subjects, || column(1)), || column(2)),
            false => ((subjects(), column(1)), column(2)),
        };
        let mut scratch = Vec::new();
        let mut whole = |columns| {
            Sort { columns, list_of: &[], lists: 1, parallel }.run(&mut scratch).swap_remove(0)
        };
        let (by_predicate, by_object) = (whole([&p, &o, &s]), whole([&o, &s, &p]));
        let by_stripe = Sort { columns: [&s, &p, &o], list_of: &stripes, lists: STRIPES, parallel };
        Sorted { by_stripe: by_stripe.run(&mut scratch), by_predicate, by_object }
    }
}

#[cfg(test)]
mod tests {
    use kc3_lang::Value;

    use super::*;
    use crate::index::Order;

    #[test]
    fn each_order_is_that_of_a_plain_sort_and_keeps_the_first_of_equal_facts() {
        let mut random = fastrand::Rng::with_seed(1);
        // The last has ranks too wide for the short kind of number.
        let shapes =
            [(0, 1), (1, 1), (70, 1), (300, 4), (5000, 12), (5000, 900), (140_000, 1 << 30)];
        for (count, variety) in shapes {
            let mut value = || match random.i64(0..variety) {
                n if n % 3 == 0 => Value::from(format!("{n:0width$}", width = n as usize % 20)),
                n if random.u8(..) == 0 => Value::from(n as f64),
                n => Value::from(n),
            };
            let facts: Vec<Fact> =
                (0..count).map(|_| Fact::new([value(), value(), value()])).collect();
            let fact = |at: &u32| &facts[*at as usize];
            let plainly = |order: Order| {
                let mut positions: Vec<u32> = (0..count).collect();
                positions.sort_by(|a, b| order.compare(fact(a), fact(b)));
                positions.dedup_by(|a, b| order.compare(fact(a), fact(b)).is_eq());
                positions
            };
            let mut by_stripe = vec![Vec::new(); STRIPES];
            for at in plainly(Order::Spo) {
                by_stripe[stripe_of(fact(&at).subject().hash64())].push(at);
            }
            let expected = (by_stripe, plainly(Order::Pos), plainly(Order::Osp));
            for sorted in [Sorted::new(&facts), Sorted::on_this_thread(&facts)] {
                assert!((sorted.by_stripe, sorted.by_predicate, sorted.by_object) == expected);
            }
        }
    }
}

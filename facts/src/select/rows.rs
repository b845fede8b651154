//! Collects rows: drops repeats, sorts, and cuts out the part that is asked for.

use std::cmp::Ordering;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use kc3_lang::{Fault, Value};

use super::batch::{Batch, Collector, Flow, Halt, hash_of, same};
use super::budget::{Budget, Share};
use super::query::{Column, Query};
use crate::base::limits::BATCH_ROWS;

/// The rows that a query gives.
pub struct Answer {
    width: usize,
    len: usize,
    cells: Vec<Value>,
}

impl Answer {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn row(&self, at: usize) -> &[Value] {
        &self.cells[at * self.width..][..self.width]
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[Value]> {
        (0..self.len).map(|at| self.row(at))
    }

    /// A list of lists.
    pub fn into_list(mut self) -> Value {
        (0..self.len).rev().fold(Value::list([]), |rest, at| {
            Value::cons(Value::list(self.cells.drain(at * self.width..)), rest)
        })
    }
}

pub(super) struct Rows<'a> {
    query: &'a Query,
    /// Where each column is in the rows that come in.
    places: Vec<usize>,
    /// The column of each key of `order`, and whether it descends.
    keys: Vec<(usize, bool)>,
    /// How many keys the rows come in the order of.
    sorted_keys: usize,
    cells: Vec<&'a Value>,
    len: usize,
    is_sorted: bool,
    /// With `distinct`, the hash and the number of each row.
    seen: HashTable<(u64, usize)>,
    /// Once rows were cut off: the last that is still wanted.
    worst: Vec<&'a Value>,
    share: Share<'a>,
}

impl<'a> Rows<'a> {
    pub fn new(
        query: &'a Query,
        columns: &[Column],
        places: Vec<usize>,
        sorted_keys: usize,
        budget: &'a Budget,
    ) -> Rows<'a> {
        let place = |column: &Column| columns.iter().position(|it| it == column);
        let keys =
            query.order.iter().filter_map(|key| Some((place(&key.column)?, key.is_descending)));
        let (cells, seen, worst) = Default::default();
        let (keys, share) = (keys.collect(), Share::new(budget));
        Rows {
            query,
            places,
            keys,
            sorted_keys,
            cells,
            len: 0,
            is_sorted: false,
            seen,
            worst,
            share,
        }
    }

    #[inline]
    fn row(&self, at: usize) -> &[&'a Value] {
        &self.cells[at * self.places.len()..][..self.places.len()]
    }

    #[inline]
    fn compare_by(keys: &[(usize, bool)], a: &[&Value], b: &[&Value]) -> Ordering {
        let one = |&(at, is_descending): &(usize, bool)| {
            let order = if is_descending { b[at].cmp(a[at]) } else { a[at].cmp(b[at]) };
            order.is_ne().then_some(order)
        };
        keys.iter().find_map(one).unwrap_or(Ordering::Equal)
    }

    /// Ties go by the columns, so that the answer does not depend on the threads.
    #[inline]
    fn compare(&self, a: &[&Value], b: &[&Value]) -> Ordering {
        Rows::compare_by(&self.keys, a, b).then_with(|| a.cmp(b))
    }

    /// Whether rows that differ may still be repeats in the answer.
    fn hides_repeats(&self) -> bool {
        self.query.distinct && self.places.len() > self.query.find.len()
    }

    /// Whether the row at `at` is the first with its first `width` cells.
    #[inline]
    fn is_new(&mut self, at: usize, width: usize) -> bool {
        let row = |at: usize| &self.cells[at * self.places.len()..][..width];
        let (hash, is_exact) = (hash_of(row(at).iter().copied()), self.query.exact_terms);
        let is_same = |it: &(u64, usize)| {
            it.0 == hash && row(it.1).iter().zip(row(at)).all(|(a, b)| same(a, b, is_exact))
        };
        match self.seen.entry(hash, is_same, |it| it.0) {
            Entry::Vacant(place) => place.insert((hash, at)),
            Entry::Occupied(_) => return false,
        };
        true
    }

    #[inline]
    fn add(&mut self, cells: impl Iterator<Item = &'a Value>, wanted: usize) -> Flow {
        let (at, width) = (self.len, self.places.len());
        self.cells.extend(cells);
        let is_past = at >= wanted
            && (at == 0
                || self.sorted_keys > 0 && {
                    Rows::compare_by(&self.keys[..self.sorted_keys], self.row(at - 1), self.row(at))
                        .is_ne()
                });
        let is_worse = !self.worst.is_empty() && self.compare(self.row(at), &self.worst).is_ge();
        if is_past || is_worse || self.query.distinct && !self.is_new(at, width) {
            self.cells.truncate(at * width);
            return if is_past { Err(Halt::Enough) } else { Ok(()) };
        }
        (self.len, self.is_sorted) = (at + 1, false);
        if self.len >= wanted && self.sorted_keys == self.keys.len() {
            return Err(Halt::Enough);
        } else if !self.query.distinct && self.len > wanted.saturating_mul(2).saturating_add(256) {
            self.sort();
            self.cells.truncate(wanted * width);
            (self.len, self.worst) = (wanted, self.row(wanted - 1).to_vec());
        }
        Ok(())
    }

    fn wanted(&self) -> usize {
        self.query.wanted().filter(|_| !self.hides_repeats()).unwrap_or(usize::MAX)
    }

    fn account(&mut self) -> Result<(), Fault> {
        const SORT_BYTES: usize = 40;
        let sorting =
            if self.keys.is_empty() { 0 } else { self.len * SORT_BYTES + self.cells.len() * 8 };
        self.share.reach(self.cells.capacity() * 8 + self.seen.capacity() * 20 + self.len + sorting)
    }

    fn sort(&mut self) {
        if std::mem::replace(&mut self.is_sorted, true) || self.sorted_keys == self.keys.len() {
            return;
        }
        // With a copy of the first key, most comparisons touch no fact.
        let (first, is_descending) = self.keys[0];
        let mut order: Vec<(Value, usize)> =
            (0..self.len).map(|at| (self.row(at)[first].clone(), at)).collect();
        order.sort_by(|a, b| {
            let by_first = if is_descending { b.0.cmp(&a.0) } else { a.0.cmp(&b.0) };
            by_first.then_with(|| self.compare(self.row(a.1), self.row(b.1)))
        });
        self.cells = order.iter().flat_map(|(_, at)| self.row(*at)).copied().collect();
    }

    /// The answer for rows that are there already, one after the other.
    pub fn answer_from(mut self, cells: &'a [Value]) -> Result<Answer, Fault> {
        let (width, wanted) = (self.places.len(), self.wanted());
        'rows: for batch in cells.chunks(BATCH_ROWS * width) {
            self.share.budget().spend(batch.len() / width)?;
            for row in batch.chunks(width) {
                if self.add(row.iter(), wanted).is_err() {
                    break 'rows;
                }
            }
            self.account()?;
        }
        self.into_answer()
    }

    pub fn into_answer(mut self) -> Result<Answer, Fault> {
        const BYTES_PER_CELL: usize = size_of::<Value>();
        self.sort();
        let (query, width) = (self.query, self.query.find.len());
        let hides_repeats = self.hides_repeats();
        self.seen.clear();
        let kept = (0..self.len).filter(|at| !hides_repeats || self.is_new(*at, width));
        let kept: Vec<usize> =
            kept.skip(query.offset).take(query.limit.unwrap_or(usize::MAX)).collect();
        self.share.budget().hold(kept.len() * width * BYTES_PER_CELL)?;
        let mut cells = Vec::with_capacity(kept.len() * width);
        for (step, at) in kept.iter().enumerate() {
            let later = kept.get(step + 8).map_or(&[][..], |at| self.row(*at));
            later.iter().for_each(|cell| crate::base::prefetch::to_read(*cell));
            cells.extend(self.row(*at)[..width].iter().copied().cloned());
        }
        Ok(Answer { width, len: kept.len(), cells })
    }
}

impl<'a> Collector<'a> for Rows<'a> {
    fn take(&mut self, rows: &Batch<'a>) -> Flow {
        let (wanted, places) = (self.wanted(), self.places.clone());
        rows.rows().try_for_each(|row| self.add(places.iter().map(|at| row[*at]), wanted))?;
        Ok(self.account()?)
    }

    fn settle(&mut self) {
        // The table of repeats goes by the rows' numbers.
        if !self.query.distinct {
            self.sort();
        }
    }

    fn merge(&mut self, other: Rows<'a>) -> Result<(), Fault> {
        // The sort that follows finds the sorted runs, and merges them.
        for at in 0..other.len {
            let _ = self.add(other.row(at).iter().copied(), usize::MAX);
        }
        self.account()
    }
}

//! Collects solutions into groups, with their aggregates.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use kc3_lang::limits::LIST_CELL_BYTES;
use kc3_lang::print::brief;
use kc3_lang::{Fault, FaultKind, Value};
use smallvec::SmallVec;

use super::batch::{Batch, Collector, Flow, VOID, hash_of, same};
use super::budget::{Budget, Share};
use super::query::{Aggregate, Column, Query};
use super::sum::Sum;

/// One aggregate, with an entry for each group.
enum Totals<'a> {
    Counts(Vec<u64>),
    /// Also the pairs of a group and a value that were counted.
    Distinct(Vec<u64>, HashTable<(u64, usize, &'a Value)>),
    Sums(Vec<Sum>),
    Extremes(Vec<&'a Value>),
    Lists(Vec<Vec<&'a Value>>, usize),
}

pub(super) struct Groups<'a> {
    query: &'a Query,
    columns: Vec<Column>,
    /// The variables that group.
    by: Vec<usize>,
    keys: Vec<&'a Value>,
    len: usize,
    /// The hash and the number of each group.
    table: HashTable<(u64, usize)>,
    totals: Vec<(Column, Totals<'a>)>,
    share: Share<'a>,
}

fn is_aggregate(column: Column, aggregate: Aggregate) -> bool {
    matches!(column, Column::Aggregate(own, _) if own == aggregate)
}

impl<'a> Totals<'a> {
    fn new(column: Column) -> Option<Totals<'a>> {
        Some(match column {
            Column::Variable(_) => return None,
            Column::Solutions | Column::Aggregate(Aggregate::Count, _) => {
                Totals::Counts(Vec::new())
            }
            Column::Aggregate(Aggregate::CountDistinct, _) => {
                Totals::Distinct(Vec::new(), HashTable::new())
            }
            Column::Aggregate(Aggregate::Sum | Aggregate::Mean, _) => Totals::Sums(Vec::new()),
            Column::Aggregate(Aggregate::Min | Aggregate::Max, _) => Totals::Extremes(Vec::new()),
            Column::Aggregate(Aggregate::List, _) => Totals::Lists(Vec::new(), 0),
        })
    }

    /// Makes room for so many groups, and gives about its bytes.
    fn grow(&mut self, len: usize) -> usize {
        fn grown<T>(list: &mut Vec<T>, len: usize, new: impl FnMut() -> T) -> usize {
            list.resize_with(len, new);
            list.capacity() * size_of::<T>()
        }
        match self {
            Totals::Counts(counts) => grown(counts, len, || 0),
            Totals::Distinct(counts, pairs) => grown(counts, len, || 0) + pairs.capacity() * 28,
            Totals::Sums(sums) => grown(sums, len, Sum::default),
            Totals::Extremes(values) => grown(values, len, || &VOID),
            Totals::Lists(lists, items) => {
                grown(lists, len, Vec::new) + *items * (16 + LIST_CELL_BYTES)
            }
        }
    }

    /// False if the value cannot be summed.
    #[inline]
    fn add(&mut self, column: Column, group: usize, value: &'a Value, is_exact: bool) -> bool {
        match self {
            _ if value.is_void() => {}
            Totals::Counts(counts) => counts[group] += 1,
            Totals::Distinct(counts, pairs) => {
                let hash = hash_of([value]) ^ (group as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
                let is_pair = |it: &(u64, usize, &Value)| {
                    (it.0, it.1) == (hash, group) && same(it.2, value, is_exact)
                };
                if let Entry::Vacant(place) = pairs.entry(hash, is_pair, |it| it.0) {
                    place.insert((hash, group, value));
                    counts[group] += 1;
                }
            }
            Totals::Sums(sums) => return sums[group].add(value),
            Totals::Extremes(values) => {
                let held = &mut values[group];
                if held.is_void() || (value < *held) == is_aggregate(column, Aggregate::Min) {
                    *held = value;
                }
            }
            Totals::Lists(lists, items) => {
                lists[group].push(value);
                *items += 1;
            }
        }
        true
    }

    /// `groups` gives our number for each of the other's.
    fn merge(&mut self, column: Column, other: Totals<'a>, groups: &[usize], is_exact: bool) {
        let mut add = |group: usize, value| _ = self.add(column, groups[group], value, is_exact);
        match other {
            Totals::Distinct(_, pairs) => pairs.into_iter().for_each(|it| add(it.1, it.2)),
            Totals::Extremes(values) => (0..).zip(values).for_each(|(at, value)| add(at, value)),
            Totals::Lists(lists, _) => {
                (0..).zip(lists).for_each(|(at, list)| list.into_iter().for_each(|it| add(at, it)))
            }
            other => match (self, other) {
                (Totals::Counts(own), Totals::Counts(more)) => {
                    groups.iter().zip(more).for_each(|(at, count)| own[*at] += count)
                }
                (Totals::Sums(own), Totals::Sums(more)) => {
                    groups.iter().zip(more).for_each(|(at, sum)| own[*at].merge(sum))
                }
                _ => unreachable!("all threads have the same columns"),
            },
        }
    }

    fn take(&mut self, column: Column, group: usize) -> Value {
        match self {
            Totals::Counts(counts) | Totals::Distinct(counts, _) => counts[group].into(),
            Totals::Extremes(values) => values[group].clone(),
            Totals::Sums(sums) => match std::mem::take(&mut sums[group]) {
                sum if is_aggregate(column, Aggregate::Sum) => sum.over(1),
                Sum { count: 0, .. } => Value::VOID,
                sum @ Sum { count, .. } => sum.over(count),
            },
            Totals::Lists(lists, _) => {
                let mut list = std::mem::take(&mut lists[group]);
                list.sort();
                Value::list(list.into_iter().cloned())
            }
        }
    }
}

impl<'a> Groups<'a> {
    pub fn new(query: &'a Query, columns: &[Column], budget: &'a Budget) -> Groups<'a> {
        let by: Vec<usize> = columns.iter().filter_map(Column::variable).collect();
        let totals = columns.iter().filter_map(|it| Some((*it, Totals::new(*it)?))).collect();
        // Aggregates alone have their one group, also without solutions.
        let (len, share) = (usize::from(by.is_empty()), Share::new(budget));
        let columns = columns.to_vec();
        Groups { query, columns, by, keys: Vec::new(), len, table: HashTable::new(), totals, share }
    }

    #[inline]
    fn group(&mut self, key: &[&'a Value]) -> usize {
        let (hash, is_exact) = (hash_of(key.iter().copied()), self.query.exact_terms);
        let is_key = |it: &(u64, usize)| {
            let held = &self.keys[it.1 * key.len()..];
            it.0 == hash && held.iter().zip(key).all(|(a, b)| same(a, b, is_exact))
        };
        let group = self.table.entry(hash, is_key, |it| it.0).or_insert((hash, self.len)).get().1;
        if group == self.len {
            self.keys.extend(key);
            self.len += 1;
        }
        group
    }

    fn grow(&mut self) -> Result<(), Fault> {
        let totals: usize = self.totals.iter_mut().map(|(_, totals)| totals.grow(self.len)).sum();
        self.share.reach(totals + self.keys.capacity() * 8 + self.table.capacity() * 20)
    }

    /// The columns of group after group.
    pub fn cells(mut self) -> Result<Vec<Value>, Fault> {
        self.grow()?;
        self.share.budget().hold(self.len * self.columns.len() * size_of::<Value>())?;
        let (mut cells, mut keys) =
            (Vec::with_capacity(self.len * self.columns.len()), self.keys.iter());
        for group in 0..self.len {
            self.share.budget().spend(1)?;
            let mut totals = self.totals.iter_mut();
            cells.extend(self.columns.iter().filter_map(|column| match column {
                Column::Variable(_) => keys.next().map(|key| Value::clone(key)),
                _ => totals.next().map(|(column, totals)| totals.take(*column, group)),
            }));
        }
        Ok(cells)
    }
}

impl<'a> Collector<'a> for Groups<'a> {
    fn take(&mut self, rows: &Batch<'a>) -> Flow {
        let mut groups = vec![0; rows.len()];
        let mut key: SmallVec<[&Value; 4]> = SmallVec::new();
        let mut last = 0;
        for (group, row) in groups.iter_mut().zip(rows.rows()) {
            // An index gives equal keys one after the other.
            let is_last = |(at, held): (&usize, &&Value)| row[*at].words() == held.words();
            if key.len() < self.by.len() || !self.by.iter().zip(&key).all(is_last) {
                key.clear();
                key.extend(self.by.iter().map(|at| row[*at]));
                last = self.group(&key);
            }
            *group = last;
        }
        self.grow()?;
        for (column, totals) in &mut self.totals {
            for (group, row) in groups.iter().zip(rows.rows()) {
                let Some(value) = column.input().map(|number| row[number]) else {
                    if let Totals::Counts(counts) = totals {
                        counts[*group] += 1;
                    }
                    continue;
                };
                if !totals.add(*column, *group, value, self.query.exact_terms) {
                    let (title, value) = (self.query.title(column), brief(value));
                    let message = format!("{title} takes real numbers, and met {value}");
                    return Err(Fault::new(FaultKind::Type, message).into());
                }
            }
        }
        Ok(())
    }

    fn merge(&mut self, mut other: Groups<'a>) -> Result<(), Fault> {
        other.grow()?;
        let groups: Vec<usize> = match self.by.len() {
            0 => vec![0],
            width => other.keys.chunks(width).map(|key| self.group(key)).collect(),
        };
        self.grow()?;
        for ((column, own), (_, more)) in self.totals.iter_mut().zip(other.totals) {
            own.merge(*column, more, &groups, self.query.exact_terms);
        }
        Ok(())
    }
}

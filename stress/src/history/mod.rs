//! Checks a history of transactions that append unique numbers to lists and read whole lists.
//!
//! The method is that of Jepsen's Elle: each read shows the order of the appends before it, so the
//! dependencies between transactions can be told from outside. A serializable history has no
//! cycle among them.

mod cycle;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

pub type Key = i64;
pub type Item = i64;

#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    Append(Key, Item),
    /// An append inside a nested transaction that was rolled back.
    Undone(Key, Item),
    Read(Key, Vec<Item>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    Aborted,
    /// It may or may not have committed. Its reads are not known.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Transaction {
    pub outcome: Outcome,
    /// When its client started it and when that heard of its end, on one clock.
    pub span: (u64, u64),
    pub operations: Vec<Operation>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    AbortedRead,
    IntermediateRead,
    /// A read of something twice, or of something that nobody wrote.
    Garbage,
    IncompatibleOrder,
    /// A transaction did not see its own work.
    Internal,
    /// Only some appends of a transaction are there, or none of an acknowledged one.
    LostWrite,
    WriteCycle,
    InformationCycle,
    ReadSkew,
    WriteSkew,
    StaleRead,
}

pub struct Anomaly {
    pub kind: Kind,
    explanation: String,
    /// The few that show it, each with its index in the history.
    pub transactions: Vec<(usize, Transaction)>,
}

impl fmt::Display for Anomaly {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?}: {}", self.kind, self.explanation)?;
        self.transactions.iter().try_for_each(
            |(index, Transaction { outcome, span, operations })| {
                write!(
                    out,
                    "\n  T{index} {outcome:?} from {} to {}: {operations:?}",
                    span.0, span.1
                )
            },
        )
    }
}

#[derive(Clone, Copy)]
struct Write {
    by: usize,
    is_undone: bool,
    /// Whether its transaction appends to the key again.
    is_intermediate: bool,
}

struct Checker<'a> {
    history: &'a [Transaction],
    writes: HashMap<(Key, Item), Write>,
    /// The longest read of each key, and whose it is.
    orders: HashMap<Key, (&'a [Item], usize)>,
    /// The first of each kind.
    found: BTreeMap<Kind, Anomaly>,
}

/// With `strict`, a transaction must also come after each that had ended when it started. The last
/// transaction of the history reads every key, after all others have ended.
pub fn check(history: &[Transaction], strict: bool) -> Vec<Anomaly> {
    let mut checker =
        Checker { history, writes: HashMap::new(), orders: HashMap::new(), found: BTreeMap::new() };
    checker.index();
    checker.check_orders();
    for (index, transaction) in history.iter().enumerate() {
        checker.check_reads(index, transaction);
    }
    checker.check_survival();
    if checker.found.is_empty() {
        checker.check_cycles(strict);
    }
    checker.found.into_values().collect()
}

/// The reads of a transaction that is known to have committed.
fn reads(transaction: &Transaction) -> impl Iterator<Item = (Key, &[Item])> {
    transaction.operations.iter().filter_map(|operation| match operation {
        Operation::Read(key, items) if transaction.outcome == Outcome::Committed => {
            Some((*key, items.as_slice()))
        }
        _ => None,
    })
}

fn appends(transaction: &Transaction) -> impl Iterator<Item = (Key, Item)> {
    transaction.operations.iter().filter_map(|operation| match *operation {
        Operation::Append(key, item) => Some((key, item)),
        _ => None,
    })
}

impl Checker<'_> {
    fn report(&mut self, kind: Kind, explanation: impl FnOnce() -> String, indexes: &[usize]) {
        self.found.entry(kind).or_insert_with(|| {
            let mut seen = HashSet::new();
            let shown = indexes.iter().filter(|&&index| seen.insert(index));
            Anomaly {
                kind,
                explanation: explanation(),
                transactions: shown.map(|&it| (it, self.history[it].clone())).collect(),
            }
        });
    }

    fn index(&mut self) {
        for (by, transaction) in self.history.iter().enumerate() {
            let mut later: HashSet<Key> = HashSet::new();
            for operation in transaction.operations.iter().rev() {
                let (key, item, write) = match *operation {
                    Operation::Append(key, item) => (
                        key,
                        item,
                        Write { by, is_undone: false, is_intermediate: !later.insert(key) },
                    ),
                    Operation::Undone(key, item) => {
                        (key, item, Write { by, is_undone: true, is_intermediate: false })
                    }
                    Operation::Read(..) => continue,
                };
                self.writes.insert((key, item), write);
            }
            for (key, items) in reads(transaction) {
                let longest = self.orders.entry(key).or_insert((items, by));
                if items.len() >= longest.0.len() {
                    *longest = (items, by);
                }
            }
        }
    }

    /// Every other read must be a prefix of the longest, so the items are checked there.
    fn check_orders(&mut self) {
        for (key, (items, reader)) in self.orders.clone() {
            self.check_items(key, items, reader);
        }
    }

    fn check_items(&mut self, key: Key, items: &[Item], reader: usize) {
        let mut seen: HashSet<Item> = HashSet::new();
        for &item in items {
            match self.writes.get(&(key, item)).copied().filter(|_| seen.insert(item)) {
                None => self.report(
                    Kind::Garbage,
                    || {
                        format!(
                            "T{reader} read {item} in key {key} more often than it was appended"
                        )
                    },
                    &[reader],
                ),
                Some(Write { by, is_undone, .. })
                    if is_undone || self.history[by].outcome == Outcome::Aborted =>
                {
                    self.report(
                        Kind::AbortedRead,
                        || format!("T{reader} read {item} in key {key}, which T{by} rolled back"),
                        &[by, reader],
                    );
                }
                Some(_) => {}
            }
        }
    }

    fn check_reads(&mut self, reader: usize, transaction: &Transaction) {
        // For each key: what it must read next, and whether that is the whole list or only its end.
        let mut expected: HashMap<Key, (Vec<Item>, bool)> = HashMap::new();
        for operation in
            transaction.operations.iter().filter(|_| transaction.outcome == Outcome::Committed)
        {
            let (key, items) = match operation {
                Operation::Append(key, item) => {
                    expected.entry(*key).or_default().0.push(*item);
                    continue;
                }
                Operation::Undone(..) => continue,
                Operation::Read(key, items) => (*key, items),
            };
            let (own, is_whole) = expected.insert(key, (items.clone(), true)).unwrap_or_default();
            if !items.ends_with(&own) || (is_whole && items.len() != own.len()) {
                self.report(Kind::Internal, || format!("T{reader} read key {key} as {items:?} after it had seen or added {own:?}"), &[reader]);
            }
            let (longest, other) = self.orders[&key];
            if !longest.starts_with(items) {
                self.report(
                    Kind::IncompatibleOrder,
                    || format!("neither read of key {key} is a prefix of the other"),
                    &[reader, other],
                );
                self.check_items(key, items, reader);
            }
            if let Some((item, Write { by, is_intermediate: true, .. })) =
                self.last_foreign(reader, key, items)
            {
                self.report(
                    Kind::IntermediateRead,
                    || format!("T{reader} saw key {key} end at {item}, in the middle of T{by}"),
                    &[by, reader],
                );
            }
        }
    }

    /// The last item of a read that another transaction appended.
    fn last_foreign(&self, reader: usize, key: Key, items: &[Item]) -> Option<(Item, Write)> {
        items
            .iter()
            .rev()
            .filter_map(|&item| Some((item, *self.writes.get(&(key, item))?)))
            .find(|(_, write)| write.by != reader)
    }

    fn check_survival(&mut self) {
        let Some((last, others)) = self.history.split_last() else { return };
        let at_end: HashSet<(Key, Item)> = reads(last)
            .flat_map(|(key, items)| items.iter().map(move |&item| (key, item)))
            .collect();
        for (by, transaction) in
            others.iter().enumerate().filter(|(_, it)| it.outcome != Outcome::Aborted)
        {
            let took_effect = transaction.outcome == Outcome::Committed
                || appends(transaction).any(|append| at_end.contains(&append));
            if let Some((key, item)) =
                appends(transaction).find(|append| took_effect && !at_end.contains(append))
            {
                self.report(
                    Kind::LostWrite,
                    || format!("T{by} took effect, but key {key} lacks its {item} in the end"),
                    &[by],
                );
            }
        }
    }
}

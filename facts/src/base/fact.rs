//! One fact: a row that the three indexes, the history and every cursor share.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use kc3_lang::Value;
use kc3_lang::codec::weight;

use super::row::{Row, RowRef, WideRow};

/// The hashes of a subject, a predicate and an object.
pub(crate) type Hashes = [u64; 3];

const ID_BITS: u32 = 43;
/// The greatest id, and the greatest counter of a dot.
pub(crate) const MAX_ID: u64 = (1 << ID_BITS) - 1;
/// A row's `identity` is its id, above that its origin, and on top this. The commit sets it.
/// Its `counter_and_priority` is the origin's id for it, or 0 if it is ours, and above that the
/// stamp's priority. Without a stamp its `time` is 0.
const REMOVED: u64 = 1 << 63;

/// Names one addition for good: the session that made it, and its id there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Dot {
    /// An index into the table of origins of whatever holds the fact.
    pub origin: u32,
    pub counter: u64,
}

/// Ranks concurrent replacements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp {
    pub priority: i16,
    /// Microseconds since 1970, and never 0.
    pub time: u64,
}

/// A triple as a database holds it. Cloning shares it.
#[derive(Clone)]
pub struct Fact(RowRef);

impl Fact {
    #[inline]
    pub(crate) fn new(terms: [Value; 3]) -> Fact {
        Fact(RowRef::new(terms))
    }

    /// A fact with room for a stamp and for another origin's counter.
    pub(crate) fn wide(terms: [Value; 3], counter: u64) -> Fact {
        Fact(RowRef::wide(terms, counter))
    }

    #[inline]
    fn row(&self) -> &Row {
        self.0.row()
    }

    /// Asks for the row ahead of its use.
    #[inline]
    pub(crate) fn prefetch(&self) {
        self.0.prefetch();
    }

    fn wide_row(&self) -> Option<&WideRow> {
        self.0.wide_row()
    }

    /// Subject, predicate and object.
    #[inline(always)]
    pub fn terms(&self) -> [&Value; 3] {
        self.0.terms()
    }

    #[inline]
    pub fn to_terms(&self) -> [Value; 3] {
        let [subject, predicate, object] = self.terms();
        [subject.clone(), predicate.clone(), object.clone()]
    }

    /// One of the three, counted from 0.
    #[inline(always)]
    pub fn term(&self, position: usize) -> &Value {
        self.0.term(position)
    }

    #[inline]
    pub fn subject(&self) -> &Value {
        self.term(0)
    }

    #[inline]
    pub fn predicate(&self) -> &Value {
        self.term(1)
    }

    #[inline]
    pub fn object(&self) -> &Value {
        self.term(2)
    }

    #[inline(always)]
    pub(crate) fn hashes(&self) -> Hashes {
        let [subject, predicate, object] = self.terms();
        [subject.hash64(), predicate.hash64(), object.hash64()]
    }

    /// About the bytes that its values take outside the row.
    #[inline(always)]
    pub(crate) fn weight(&self) -> u64 {
        let [subject, predicate, object] = self.terms();
        weight(subject) + weight(predicate) + weight(object)
    }

    /// About the bytes that it takes in a database.
    pub fn memory(&self) -> u64 {
        super::limits::FACT_BYTES + self.weight()
    }

    /// Counted from 1 as facts are added. Until the commit it is a forecast.
    #[inline]
    pub fn id(&self) -> u64 {
        self.row().identity.load(Relaxed) & MAX_ID
    }

    pub(crate) fn identify(&self, origin: u32, id: u64) {
        let identity = u64::from(origin) << ID_BITS | id;
        self.row().identity.store(identity, Relaxed);
    }

    pub(crate) fn dot(&self) -> Dot {
        let identity = self.row().identity.load(Relaxed) & !REMOVED;
        let foreign =
            self.wide_row().map_or(0, |wide| wide.counter_and_priority.load(Relaxed) & MAX_ID);
        Dot {
            origin: (identity >> ID_BITS) as u32,
            counter: if foreign == 0 { identity & MAX_ID } else { foreign },
        }
    }

    pub(crate) fn stamp(&self) -> Option<Stamp> {
        let wide = self.wide_row()?;
        let time = wide.time.load(Relaxed);
        let priority = (wide.counter_and_priority.load(Relaxed) >> ID_BITS) as i16;
        (time != 0).then_some(Stamp { priority, time })
    }

    /// Stamps a wide fact that no index holds yet.
    pub(crate) fn set_stamp(&self, stamp: Stamp) {
        if let Some(wide) = self.wide_row() {
            let counter = wide.counter_and_priority.load(Relaxed) & MAX_ID;
            let word = u64::from(stamp.priority as u16) << ID_BITS | counter;
            wide.counter_and_priority.store(word, Relaxed);
            wide.time.store(stamp.time, Relaxed);
        }
    }

    /// A new row for the same addition, with no id yet.
    pub(crate) fn renewed(&self) -> Fact {
        let dot = self.dot();
        let fact = Fact::wide(self.to_terms(), dot.counter);
        fact.identify(dot.origin, 0);
        if let Some(stamp) = self.stamp() {
            fact.set_stamp(stamp);
        }
        fact
    }

    /// Notes that the row has left its stripe, which it never enters again.
    pub(crate) fn mark_removed(&self) {
        let identity = &self.row().identity;
        identity.store(identity.load(Relaxed) | REMOVED, Relaxed);
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.row().identity.load(Relaxed) & REMOVED != 0
    }

    /// The same for all that share the row.
    #[inline]
    pub(crate) fn number(&self) -> u32 {
        self.0.number()
    }

    #[inline]
    pub(crate) fn is(&self, other: &Fact) -> bool {
        self.0 == other.0
    }

    pub(crate) fn identical(&self, other: &Fact) -> bool {
        (self.terms().into_iter().zip(other.terms())).all(|(a, b)| a.identical(b))
    }
}

impl fmt::Display for Fact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [subject, predicate, object] = self.terms();
        write!(f, "{{{subject}, {predicate}, {object}}}")
    }
}

impl fmt::Debug for Fact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

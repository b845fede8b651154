//! Ordered, copy-on-write indexes of facts.

mod batch;
mod leaf;
mod matches;
mod overlay;
mod ranks;
mod run;
pub(crate) mod secondary;
mod snapshot;
mod sorted;
mod span;
mod tree;
mod view;

use std::cmp::Ordering;

use kc3_lang::Value;

pub(crate) use batch::look_up;
pub use matches::Matches;
pub(crate) use overlay::Overlay;
pub(crate) use run::Run;
pub(crate) use secondary::SecondaryIndexes;
pub use snapshot::Snapshot;
pub(crate) use sorted::Sorted;
pub(crate) use span::{Bound, Edge, Span};
pub(crate) use tree::Tree;
pub use view::View;

use crate::base::Fact;

/// How far ahead a pass over many facts asks for their rows.
const ROWS_AHEAD: usize = 12;

/// The facts at these positions, each asked for before it is due.
pub(crate) fn pick<'a>(
    facts: &'a [Fact],
    positions: &'a [u32],
) -> impl Iterator<Item = (usize, &'a Fact)> {
    positions.iter().enumerate().map(|(step, &at)| {
        let ahead = |by: usize| positions.get(step + by).map(|&at| &facts[at as usize]);
        ahead(2 * ROWS_AHEAD).inspect(|&fact| crate::base::prefetch::to_read(fact));
        ahead(ROWS_AHEAD).inspect(|fact| fact.prefetch());
        (at as usize, &facts[at as usize])
    })
}

/// Subject, predicate and object of a pattern; `None` matches anything.
pub type Pattern<'a> = [Option<&'a Value>; 3];

/// The three rotations of subject, predicate, object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Spo,
    Pos,
    Osp,
}

impl Order {
    pub const ALL: [Order; 3] = [Order::Spo, Order::Pos, Order::Osp];

    /// The order in which the bound positions come first.
    #[inline]
    pub fn serving(bound: [bool; 3]) -> Order {
        match bound {
            [false, true, _] => Order::Pos,
            [_, false, true] => Order::Osp,
            _ => Order::Spo,
        }
    }

    #[inline]
    pub fn positions(self) -> [usize; 3] {
        match self {
            Order::Spo => [0, 1, 2],
            Order::Pos => [1, 2, 0],
            Order::Osp => [2, 0, 1],
        }
    }

    #[inline]
    pub fn compare(self, a: &Fact, b: &Fact) -> Ordering {
        Probe::of(self, a).locate(b).reverse()
    }
}

/// A prefix of an order: the facts that it matches lie side by side in that index.
#[derive(Clone, Copy)]
pub(crate) struct Probe<'a> {
    pub order: Order,
    /// The prefix, in index order.
    terms: [Option<&'a Value>; 3],
}

impl<'a> Probe<'a> {
    #[inline]
    pub fn new(pattern @ [s, p, o]: Pattern<'a>) -> Probe<'a> {
        let order = Order::serving([s.is_some(), p.is_some(), o.is_some()]);
        let [first, second, third] = order.positions();
        Probe { order, terms: [pattern[first], pattern[second], pattern[third]] }
    }

    /// `terms` are in the index's order, and none follows a `None`.
    #[inline]
    pub fn prefix(order: Order, terms: [Option<&'a Value>; 3]) -> Probe<'a> {
        Probe { order, terms }
    }

    /// Matches the facts equal to `fact`.
    #[inline]
    pub fn of(order: Order, fact: &'a Fact) -> Probe<'a> {
        let terms = order.positions().map(|position| Some(fact.term(position)));
        Probe { order, terms }
    }

    /// Matches the facts with the subject and the predicate of `fact`.
    #[inline]
    pub fn siblings(fact: &'a Fact) -> Probe<'a> {
        Probe::new([Some(fact.subject()), Some(fact.predicate()), None])
    }

    pub fn everything(order: Order) -> Probe<'a> {
        let terms = [None; 3];
        Probe { order, terms }
    }

    /// The subject, when one stripe holds every match.
    #[inline]
    pub fn subject(&self) -> Option<&'a Value> {
        self.terms[0].filter(|_| self.order == Order::Spo)
    }

    #[inline(always)]
    fn matches(&self, fact: &Fact) -> bool {
        let [first, second, third] = self.order.positions();
        let holds = |at: usize, position: usize| {
            self.terms[at].is_none_or(|term| term == fact.term(position))
        };
        holds(0, first) && holds(1, second) && holds(2, third)
    }

    /// Where `fact` lies with respect to the matches.
    #[inline(always)]
    pub fn locate(&self, fact: &Fact) -> Ordering {
        self.locate_led_by(fact.term(self.order as usize), fact)
    }

    /// As `locate`, given a copy of the fact's first term that saves reading its row.
    #[inline(always)]
    fn locate_led_by(&self, lead: &Value, fact: &Fact) -> Ordering {
        let Some(first) = self.terms[0] else { return Ordering::Equal };
        match compare(lead, first) {
            Ordering::Equal => self.locate_by_rest(fact),
            different => different,
        }
    }

    #[inline]
    fn locate_by_rest(&self, fact: &Fact) -> Ordering {
        let [_, second, third] = self.order.positions();
        let Some(term) = self.terms[1] else { return Ordering::Equal };
        match (compare(fact.term(second), term), self.terms[2]) {
            (Ordering::Equal, Some(last)) => fact.term(third).cmp(last),
            (order, _) => order,
        }
    }
}

/// Neighbours in an index mostly share their first terms, bit for bit.
#[inline(always)]
fn compare(a: &Value, b: &Value) -> Ordering {
    if a.words() == b.words() { Ordering::Equal } else { a.cmp_inline(b) }
}

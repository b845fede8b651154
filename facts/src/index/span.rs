//! Stretches of an index, borrowed from their tree: reading one counts no references.

use std::cmp::Ordering;
use std::ops::Range;

use kc3_lang::Value;

use super::{Probe, Tree};
use crate::base::Fact;

/// How a value is confined.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Edge {
    Below,
    AtMost,
    Above,
    AtLeast,
    Exactly,
    Prefix,
}

pub(crate) type Bound<'a> = (Edge, &'a Value);

impl Edge {
    /// Where `value` lies with respect to those that are let in, which are side by side.
    #[inline]
    pub fn locate(self, value: &Value, limit: &Value) -> Ordering {
        let starts =
            || value.as_bytes().zip(limit.as_bytes()).is_some_and(|(a, b)| a.starts_with(b));
        match (self, value.cmp(limit)) {
            (Edge::Prefix, _) if starts() => Ordering::Equal,
            (Edge::Prefix, order) => order.then(Ordering::Greater),
            (Edge::Exactly, order) => order,
            (Edge::Below, Ordering::Equal) => Ordering::Greater,
            (Edge::Above, Ordering::Equal) => Ordering::Less,
            (Edge::Below | Edge::AtMost, order) => order.max(Ordering::Equal),
            (Edge::Above | Edge::AtLeast, order) => order.min(Ordering::Equal),
        }
    }
}

/// Facts that lie side by side in one tree.
#[derive(Clone)]
pub(crate) struct Span<'a> {
    tree: &'a Tree,
    ranks: Range<usize>,
}

impl<'a> Span<'a> {
    /// The matches of the probe whose next term is within the bounds.
    pub fn new(tree: &'a Tree, probe: &Probe, bounds: &[Bound]) -> Span<'a> {
        let next = probe.order.positions()[probe.terms.iter().flatten().count().min(2)];
        let is_beyond = |fact: &Fact, side: Ordering| {
            bounds.iter().any(|(edge, limit)| edge.locate(fact.term(next), limit) == side)
        };
        let start = tree.rank_by(probe.order, |lead, fact| match probe.locate_led_by(lead, fact) {
            Ordering::Equal => is_beyond(fact, Ordering::Less),
            order => order.is_lt(),
        });
        let end = tree.rank_by(probe.order, |lead, fact| match probe.locate_led_by(lead, fact) {
            Ordering::Equal => !is_beyond(fact, Ordering::Greater),
            order => order.is_lt(),
        });
        Span { tree, ranks: start..end.max(start) }
    }

    pub fn len(&self) -> usize {
        self.ranks.len()
    }

    pub fn get(&self, at: usize) -> Option<&'a Fact> {
        let (leaf, place) = self.tree.leaf_at(self.ranks.start + at)?;
        leaf.facts().get(place).filter(|_| at < self.len())
    }

    /// Leaves out the first facts.
    pub fn skip(&mut self, count: usize) {
        self.ranks.start += count.min(self.len());
    }

    pub fn walk(self, is_backward: bool) -> Walk<'a> {
        Walk { rest: self, is_backward, leaf: [].iter() }
    }
}

pub(crate) struct Walk<'a> {
    rest: Span<'a>,
    is_backward: bool,
    leaf: std::slice::Iter<'a, Fact>,
}

impl Walk<'_> {
    fn enter_leaf(&mut self) -> Option<()> {
        let Span { tree, ranks } = &mut self.rest;
        let most = Some(ranks.len()).filter(|len| *len > 0)?;
        if self.is_backward {
            let (leaf, at) = tree.leaf_at(ranks.end - 1)?;
            self.leaf = leaf.facts()[(at + 1).saturating_sub(most)..=at].iter();
            ranks.end -= self.leaf.len();
        } else {
            let (leaf, at) = tree.leaf_at(ranks.start)?;
            self.leaf = leaf.facts()[at..leaf.facts().len().min(at + most)].iter();
            ranks.start += self.leaf.len();
        }
        Some(())
    }
}

impl<'a> Iterator for Walk<'a> {
    type Item = &'a Fact;

    #[inline]
    fn next(&mut self) -> Option<&'a Fact> {
        if self.leaf.len() == 0 {
            self.enter_leaf()?;
        }
        if self.is_backward { self.leaf.next_back() } else { self.leaf.next() }
    }
}

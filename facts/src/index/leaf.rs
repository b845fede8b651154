//! The leaves of a tree.
//!
//! Each comparison with a fact reads its row, which is mostly a miss in the cache. So a leaf of the
//! subject index keeps a byte of each subject's hash, and a look-up reads only the rows it is after.

use std::ops::Range;

use kc3_lang::Value;

use super::{Order, Probe};
use crate::Fact;

// With the fact that makes it overflow, a leaf fills a block of the allocator exactly.
const TAGGED_SIZE: usize = 63;
const PLAIN_SIZE: usize = 255;

/// The most facts that a leaf keeps.
pub(super) fn leaf_size(order: Order) -> usize {
    if order == Order::Spo { TAGGED_SIZE } else { PLAIN_SIZE }
}

#[derive(Clone)]
pub(crate) struct Leaf {
    facts: Vec<Fact>,
    /// In the subject index, a tag for each fact, with room for the one that makes it split.
    tags: [u8; TAGGED_SIZE + 1],
}

#[inline]
fn tag(subject: &Value) -> u8 {
    subject.hash64() as u8
}

impl Default for Leaf {
    fn default() -> Leaf {
        Leaf { facts: Vec::new(), tags: [0; _] }
    }
}

impl Leaf {
    pub fn new(order: Order, facts: Vec<Fact>) -> Leaf {
        let mut tags = [0; _];
        if order == Order::Spo {
            tags.iter_mut().zip(&facts).for_each(|(slot, fact)| *slot = tag(fact.subject()));
        }
        Leaf { facts, tags }
    }

    #[inline]
    pub fn facts(&self) -> &[Fact] {
        &self.facts
    }

    /// Moves facts between this leaf and the next, until this one has `len`.
    pub fn shift(&mut self, next: &mut Leaf, len: usize, order: Order) {
        let (own, other) = (self.facts.len(), next.facts.len());
        if order == Order::Spo {
            let mut tags = [0; 2 * (TAGGED_SIZE + 1)];
            tags[..own].copy_from_slice(&self.tags[..own]);
            tags[own..own + other].copy_from_slice(&next.tags[..other]);
            self.tags[..len].copy_from_slice(&tags[..len]);
            next.tags[..own + other - len].copy_from_slice(&tags[len..own + other]);
        }
        for leaf in [&mut *self, &mut *next] {
            leaf.facts.reserve_exact(leaf_size(order) + 1 - leaf.facts.len());
        }
        if len < own {
            next.facts.splice(0..0, self.facts.drain(len..));
        } else {
            self.facts.extend(next.facts.drain(..len - own));
        }
    }

    /// A range that holds every match. If it is empty, its place means nothing.
    #[inline]
    fn narrow(&self, probe: &Probe) -> Range<usize> {
        let Some(subject) = probe.subject() else { return 0..self.facts.len() };
        let (wanted, tags) = (tag(subject), &self.tags[..self.facts.len()]);
        let first = memchr::memchr(wanted, tags);
        first.zip(memchr::memrchr(wanted, tags)).map_or(0..0, |(first, last)| first..last + 1)
    }

    /// The facts from the first match on, as far as any may match, and where they begin.
    #[inline]
    pub fn candidates(&self, probe: &Probe) -> (usize, &[Fact]) {
        let range = self.narrow(probe);
        let facts = &self.facts[range.clone()];
        let skipped = match facts.len() {
            // A few rows are asked for all at once, so that their misses overlap.
            ..=8 => {
                std::hint::black_box(facts.iter().fold(0, |any, fact| any | fact.id()));
                facts.iter().take_while(|fact| probe.locate(fact).is_lt()).count()
            }
            _ => facts.partition_point(|fact| probe.locate(fact).is_lt()),
        };
        (range.start + skipped, &facts[skipped..])
    }

    /// `None` if an equal fact is there.
    pub fn insert(&mut self, probe: &Probe, fact: &Fact) -> Option<()> {
        let at = self.facts.binary_search_by(|held| probe.locate(held)).err()?;
        if probe.order == Order::Spo {
            self.tags.copy_within(at..self.facts.len(), at + 1);
            self.tags[at] = tag(fact.subject());
        }
        if self.facts.len() == self.facts.capacity() {
            self.facts.reserve_exact(
                (self.facts.len() + 1).next_power_of_two().max(4) - self.facts.len(),
            );
        }
        self.facts.insert(at, fact.clone());
        Some(())
    }

    pub fn remove(&mut self, probe: &Probe) -> Option<Fact> {
        let (at, candidates) = self.candidates(probe);
        candidates.first().filter(|held| probe.locate(held).is_eq())?;
        if probe.order == Order::Spo {
            self.tags.copy_within(at + 1.., at);
        }
        Some(self.facts.remove(at))
    }

    /// Puts `fact` in the place of the only match of `siblings`. Unless the leaf is the whole tree,
    /// a later fact of this leaf must show that no other match follows.
    #[inline]
    pub fn swap(&mut self, siblings: &Probe, fact: &Fact, is_root: bool) -> Option<Fact> {
        let (at, candidates) = self.candidates(siblings);
        let is_match =
            |at: usize| candidates.get(at).is_some_and(|held| siblings.locate(held).is_eq());
        let is_alone = is_match(0) && !is_match(1) && (is_root || at + 1 < self.facts.len());
        is_alone.then(|| std::mem::replace(&mut self.facts[at], fact.clone()))
    }
}
